import pytest

from backtest.stress_testing.running import stress
from backtest.study.loading import load_study

STUDY = """
[market]
variance = { initial = 0.04, kappa = 1.5, theta = 0.04, sigma = 0.4, rho = -0.7 }
rate = { initial = 0.03, kappa = 0.3, theta = 0.035, sigma = 0.06 }

[contract]
type = "gmab"
account = 100.0
benefit_base = 100.0
term = 2
events_per_year = 2
rider_fee = 0.04

[lapse]
model = "logistic"
base = 0.15
floor = 0.02
cap = 0.28
slope = 6.0

[hedge]
rebalances_per_year = 12

[[strategies]]
name = "none"
type = "unhedged"

[[strategies]]
name = "full"
type = "augmented"

[simulation]
paths = 400

[valuation]
moneyness_step = 0.03
variance_nodes = 10
rate_nodes = 4
"""


@pytest.fixture(scope="session")
def study_file(tmp_path_factory):
    """A short study with no equity premium, so that mean P&L is a risk-neutral value."""
    file = tmp_path_factory.mktemp("stress-study") / "study.toml"
    file.write_text(STUDY)
    return file


@pytest.fixture(scope="session")
def stressed(study_file, tmp_path_factory):
    """Runs the study with some keys changed."""

    def go(keys=(), report=False, **options):
        return stress(
            load_study(study_file, keys), tmp_path_factory.mktemp("stress"), report=report, **options
        )

    return go


@pytest.fixture(scope="session")
def standard(stressed):
    return stressed({"simulation.paths": 2000})


@pytest.fixture(scope="session")
def searched(stressed):
    """A reverse stress and a trade-off."""
    keys = {
        "stress.standard": [],
        "stress.reverse": {"cte_limit": 3.0, "pass_rate": 0.83, "highest": 6},
        "stress.trade_off": {"rebalances_per_year": [4, 12], "bands": [0, 0.3]},
        "hedge.costs": {"index": 0.001, "put": 0.002},
    }
    return stressed(keys)


@pytest.fixture(scope="session")
def ran(study_file, tmp_path_factory):
    """`gimmel run` of the study with some keys changed."""
    from backtest.runner.running import run

    return lambda keys: run(load_study(study_file, keys), tmp_path_factory.mktemp("run"), report=False)
