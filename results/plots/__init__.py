"""Plots of a run. Each is a function that returns a Matplotlib figure."""

from results.plots.distributions import distribution, fan, loss_tails, ranges, windows
from results.plots.gimmel import gimmel_map, gimmel_profile
from results.plots.one_path import (
    path_holdings,
    path_lines,
    path_market,
    path_offset,
    path_pnl,
    path_policies,
)
from results.plots.shares import attribution

__all__ = [
    "attribution",
    "distribution",
    "fan",
    "gimmel_map",
    "gimmel_profile",
    "loss_tails",
    "path_holdings",
    "path_lines",
    "path_market",
    "path_offset",
    "path_pnl",
    "path_policies",
    "ranges",
    "windows",
]
