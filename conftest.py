"""A working folder for the docstrings' examples, holding whichever of these an example names in quotes.

demo.toml  a small study
run        a stored run with a statutory schedule, of the strategies "delta" and "full"
stress     a stress test of demo.toml with every part
"""

import shutil
from pathlib import Path

import pytest

STORED_RUN = Path(__file__).parent / "tests" / "results" / "stored_run"

DEMO = """
market.equity_premium = 0.04
market.variance = { initial = 0.04, kappa = 1.5, theta = 0.04, sigma = 0.4, rho = -0.7 }
market.rate = { initial = 0.03, kappa = 0.3, theta = 0.035, sigma = 0.06 }
contract = { type = "gmab", account = 100.0, benefit_base = 100.0, term = 2, rider_fee = 0.03 }
lapse = { model = "logistic", base = 0.1, floor = 0.02, cap = 0.18, slope = 6.0 }
hedge = { rebalances_per_year = 12, costs = { index = 0.0005, put = 0.002 } }
strategies = [{ name = "delta", type = "delta" }, { name = "full", type = "augmented" }]
simulation = { paths = 100, horizon = 1 }
valuation = { moneyness_step = 0.05, variance_nodes = 8, rate_nodes = 4 }
"""
EVERY_PART = {
    "standard": ["lapse", "matrix"],
    "matrix": ["level_up"],
    "sweep": {"lapse.slope": [3, 6], "hedge.costs.index": [0.0005, 0.001]},
    "trade_off": {"rebalances_per_year": [4, 12], "bands": [0]},
    "reverse": {},
}


@pytest.fixture(scope="session")
def _example_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("surfaces")


@pytest.fixture(scope="session")
def _example_stress(tmp_path_factory):
    import backtest

    folder = tmp_path_factory.mktemp("example")
    (folder / "demo.toml").write_text(DEMO)
    return backtest.stress(folder / "demo.toml", folder / "stress", {"stress": EVERY_PART}, report=False)


@pytest.fixture(autouse=True)
def _example_folder(request):
    if not isinstance(request.node, pytest.DoctestItem):
        return
    fixture = request.getfixturevalue
    fixture("monkeypatch").setenv("GIMMEL_CACHE", str(fixture("_example_cache")))
    fixture("monkeypatch").chdir(fixture("tmp_path"))
    code = "".join(example.source for example in request.node.dtest.examples)
    if '"demo.toml"' in code:
        Path("demo.toml").write_text(DEMO)
    if '"run"' in code:
        shutil.copytree(STORED_RUN, "run", ignore=shutil.ignore_patterns("stress"))
    if '"stress"' in code:
        shutil.copytree(fixture("_example_stress").location, "stress")
