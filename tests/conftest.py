import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_collection_modifyitems(items):
    """The slowest files start first, so that no worker is left alone with one at the end."""
    slowest = ("test_docs.py", "generated", "test_real_world.py")
    items.sort(key=lambda item: not any(name in item.path.parts[-2:] for name in slowest))


@pytest.fixture(scope="session", autouse=True)
def _own_surface_cache():
    with tempfile.TemporaryDirectory() as folder:
        os.environ["GIMMEL_CACHE"] = folder
        # Otherwise what a command prints would depend on how busy the machine is.
        os.environ["GIMMEL_PROGRESS"] = "off"
        yield


@pytest.fixture(scope="session")
def shared():
    """Finds a file that is kept outside the project, or skips the test."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"{name} is not beside the checkout")
        return SHARED / name

    return find


@pytest.fixture(scope="session")
def small_study():
    """A bundled study cut down to run in a moment; keys are changed as `section__key=value`."""
    from backtest.study.bundled import bundled_study
    from backtest.study.loading import load_study

    def make(name="gmab", **changes):
        small = {"simulation.paths": 200, "valuation": {"moneyness_step": 0.02, "variance_nodes": 12}}
        small |= {"contract.term": 2} if name in ("gmab", "demo") else {"simulation.horizon": 2}
        return load_study(bundled_study(name), small | {k.replace("__", "."): v for k, v in changes.items()})

    return make


@pytest.fixture(scope="session")
def simulated():
    """Runs a study in memory. Tables come as {strategy: {column: array}}, ledgers as (paths, dates)."""
    import numpy as np

    from backtest.engine.plan import prepare
    from backtest.engine.simulation import Recording, simulate

    def by_strategy(table, study, shape):
        return {
            entry.name: {key: column[table["strategy"] == n].reshape(shape) for key, column in table.items()}
            for n, entry in enumerate(study.strategies)
        }

    def run(study, ledger=0, plan=None):
        plan = plan or prepare([study])
        (result,) = simulate(plan, np.arange(plan.paths), Recording(ledger=ledger))
        return (
            by_strategy(result.ledger, study, (ledger, -1))
            if ledger
            else by_strategy(result.totals, study, -1)
        )

    return run
