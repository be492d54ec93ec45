"""Hedge-effectiveness tests, on a run or on a user's own series."""

from results.effectiveness.quarters import pass_rate
from results.effectiveness.rules import Rules
from results.effectiveness.runs import run_effectiveness
from results.effectiveness.series import assess

__all__ = ["Rules", "assess", "pass_rate", "run_effectiveness"]
