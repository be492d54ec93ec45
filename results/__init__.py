"""Stored runs and stress tests, and what is computed from them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from results.errors import ResultsError

if TYPE_CHECKING:
    from results import effectiveness, plots
    from results.api import Run, StressTest, load, load_stress
    from results.report.sections import write_report
    from results.report.spreadsheets import export
    from results.summary.comparison import compare

__all__ = [
    "ResultsError", "Run", "StressTest", "compare", "effectiveness", "export", "load", "load_stress", "plots",
    "write_report",
]  # fmt: skip

# Imported on first use, so that the command line starts without Polars or Matplotlib.
_HOMES = {
    "Run": "api",
    "StressTest": "api",
    "compare": "summary.comparison",
    "export": "report.spreadsheets",
    "load": "api",
    "load_stress": "api",
    "write_report": "report.sections",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'results' has no attribute {name!r}")
    module = import_module(f"results.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return list(__all__)
