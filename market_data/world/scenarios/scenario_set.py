"""Scenarios as either layout gives them."""

from dataclasses import dataclass

from market_data.base.arrays import Floats


@dataclass(frozen=True)
class ScenarioSet:
    """Arrays of shape (times, scenarios), from time 0."""

    times: Floats
    index: Floats
    """Total return, from 1."""
    rate: Floats
    """It may be negative."""
    variance: Floats | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
