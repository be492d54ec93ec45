from dataclasses import replace
from importlib.resources import files

import pytest

from backtest.engine.plan import prepare
from backtest.runner.running import run
from backtest.study.loading import load_study

SMALL = {
    "contract.term": 3,
    "contract.surrender_charges": [0.03, 0.02],
    "hedge.costs.index": 0.0005,
    "effectiveness.low": 0.95,  # Over three years static rho is within 20% of augmented rho.
    "effectiveness.high": 1.05,
    "simulation.paths": 2000,
    "simulation.monthly_paths": 100,
    "statutory.paths": 30,
    "statutory.inner_paths": 200,
}


@pytest.fixture(scope="session")
def study():
    """The bundled study, made small, with further keys changed."""
    return lambda changes=(): load_study(files("backtest") / "examples/statutory.toml", SMALL | dict(changes))


@pytest.fixture(scope="session")
def stored(study, tmp_path_factory):
    return run(study(), tmp_path_factory.mktemp("statutory") / "run", report=False)


@pytest.fixture(scope="session")
def plan(study):
    """The plan of `stored`, with keys of `[statutory]` or `[effectiveness]` changed."""
    shared = prepare([study()])
    return lambda changes=(): replace(shared, cases=(replace(shared.cases[0], study=study(changes)),))
