"""Hedge-effectiveness tests, on a run or on a user's own series."""

from results.effectiveness.quarters import pass_rate
from results.effectiveness.rules import Rules

__all__ = ["Rules", "pass_rate"]
