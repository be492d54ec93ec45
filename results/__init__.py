"""Stored runs and what is computed from them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from results.errors import ResultsError

if TYPE_CHECKING:
    from results import effectiveness, plots
    from results.report import write_report
    from results.run import Run, load

__all__ = ["ResultsError", "Run", "effectiveness", "load", "plots", "write_report"]

# Imported on first use, so that the command line starts without Polars or Matplotlib.
_HOMES = {"Run": "run", "load": "run", "write_report": "report"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'results' has no attribute {name!r}")
    module = import_module(f"results.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return list(__all__)
