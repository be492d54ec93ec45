import pytest

from backtest.runner.running import run
from backtest.study.loading import load_study

STUDY = """
[market]
equity_premium = 0.04
variance = { initial = 0.04, kappa = 1.5, theta = 0.04, sigma = 0.4, rho = -0.7 }
rate = { initial = 0.03, kappa = 0.3, theta = 0.035, sigma = 0.06 }

[contract]
type = "gmab"
account = 100.0
benefit_base = 100.0
policies = 500
term = 1
events_per_year = 4
rider_fee = 0.012

[lapse]
model = "logistic"
base = 0.06
floor = 0.01
cap = 0.11
slope = 6.0

[experience]
shock = { volatility = 0.3, half_life = 1.0 }
sampling = true

[hedge]
rebalances_per_year = 12
costs = { index = 0.001, put = 0.01 }

[[strategies]]
name = "unhedged"
type = "unhedged"

[[strategies]]
name = "full"
type = "augmented"

[[strategies]]
name = "mine"
type = "hedge.py:Mine"

[simulation]
paths = 240
monthly_paths = 70
ledger_paths = 5
"""

# The environment lets a test slow the run, or kill a worker, at a known point without changing the study.
HEDGE = """
import os, signal, time
from pathlib import Path
from strategies import Strategy

chunks = []

class Mine(Strategy):
    instruments = ("index",)

    def target(self, view):
        if view.time == 0:
            chunks.append(len(view.index))
        if len(chunks) > int(os.environ.get("SLOW_AFTER_CHUNKS", 10**9)):
            time.sleep(0.3)
        if view.time > 0.5 and (fuse := os.environ.get("KILL_IF_FILE")):
            try:
                Path(fuse).unlink()
            except FileNotFoundError:
                pass
            else:
                os.kill(os.getpid(), signal.SIGKILL)
        return {"index": 0.5 * view.liability.delta}
"""


def _write_study(folder):
    folder.mkdir(exist_ok=True)
    (folder / "hedge.py").write_text(HEDGE)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@pytest.fixture
def study_file(tmp_path):
    return _write_study(tmp_path / "inputs")


@pytest.fixture
def study(study_file):
    """The small study, with some keys changed."""
    return lambda changes=(): load_study(study_file, changes)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The small study, run in one chunk on one thread."""
    folder = tmp_path_factory.mktemp("unbroken")
    return run(_write_study(folder), folder / "out", workers=1, report=False)


@pytest.fixture
def assert_same_figures(unbroken):
    def check(other):
        for table in ("paths", "monthly", "ledger", "gimmel_map"):
            assert other.table(table).equals(unbroken.table(table)), table
        assert other.summary == unbroken.summary
        for key in ("diagnostics", "warnings", "worst_paths", "opening"):
            assert other.manifest[key] == unbroken.manifest[key]
        assert other.manifest["files"]["paths.parquet"] == unbroken.manifest["files"]["paths.parquet"]

    return check
