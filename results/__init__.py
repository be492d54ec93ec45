"""Stored runs and what is computed from them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from results.errors import ResultsError

if TYPE_CHECKING:
    from results.run import Run, load

__all__ = ["ResultsError", "Run", "load"]

# Imported on first use, so that the command line starts without Polars or Matplotlib.
_HOMES = {"Run": "run", "load": "run"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'results' has no attribute {name!r}")
    return getattr(import_module(f"results.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
