"""Hedging backtests for variable-annuity guarantees: each function is the `gimmel` command of its name."""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from backtest import calibration
    from backtest.api.optimise import optimise
    from backtest.api.validate import validate
    from backtest.api.value import value
    from backtest.liability.contracts import Contract
    from backtest.presentation import pictures
    from backtest.runner.replaying import replay
    from backtest.runner.running import run
    from backtest.stress_testing.running import stress
    from backtest.study.loading import load_study
    from backtest.study.schema import Study

__all__ = [
    "Contract",
    "Study",
    "calibration",
    "load_study",
    "optimise",
    "pictures",
    "replay",
    "run",
    "stress",
    "validate",
    "value",
]

# Imported on first use, so that `gimmel --help` is instant.
_HOMES = {
    "Contract": "liability.contracts",
    "Study": "study.schema",
    "load_study": "study.loading",
    "optimise": "api.optimise",
    "replay": "runner.replaying",
    "run": "runner.running",
    "stress": "stress_testing.running",
    "validate": "api.validate",
    "value": "api.value",
}
_MODULES = {"calibration": "calibration", "pictures": "presentation.pictures"}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"backtest.{_MODULES[name]}")
    if name not in _HOMES:
        raise AttributeError(f"module 'backtest' has no attribute {name!r}")
    return getattr(import_module(f"backtest.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)


def _check_siblings() -> None:
    """A script's own folder comes first on Python's path, and our packages have common names."""
    for name in ("market_data", "results", "strategies"):
        spec = find_spec(name)
        if spec and spec.origin and Path(spec.origin).parent.parent != Path(__file__).parent.parent:
            raise ImportError(
                f"{spec.origin} hides Gimmel's package `{name}`. Rename it, or run `python -P`."
            )


_check_siblings()
