"""Hedge-effectiveness tests. `assess` runs them on your own series."""

from results.effectiveness.rules import Rules
from results.effectiveness.series import assess

__all__ = ["Rules", "assess"]
