"""The statutory view of a run: nested reserves along its paths, and the deferral of hedge results."""

from typing import Any


def __getattr__(name: str) -> Any:
    # Imported on first use, as the study's schema reads this package's settings.
    if name not in ("check_statutory", "statutory_tables"):
        raise AttributeError(f"module 'backtest.statutory' has no attribute {name!r}")
    from backtest.statutory import tables

    return getattr(tables, name)
