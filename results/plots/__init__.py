"""Plots of a run or a stress test. Each is a function that returns a Matplotlib figure."""

from results.plots.distributions import distribution, fan, loss_tails, ranges, windows
from results.plots.effectiveness import offset_scatter, pass_rates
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
from results.plots.statutory import deferred_balance, statutory_income
from results.plots.stress import matrix, revaluation, reverse, sweep, tornado, trade_off

__all__ = [
    "attribution",
    "deferred_balance",
    "distribution",
    "fan",
    "gimmel_map",
    "gimmel_profile",
    "loss_tails",
    "matrix",
    "offset_scatter",
    "pass_rates",
    "path_holdings",
    "path_lines",
    "path_market",
    "path_offset",
    "path_pnl",
    "path_policies",
    "ranges",
    "revaluation",
    "reverse",
    "statutory_income",
    "sweep",
    "tornado",
    "trade_off",
    "windows",
]
