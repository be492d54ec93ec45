"""The columns of `stress.parquet`, and the words that they hold.

Amounts are present values, for all policies together.
"""

UNSTRESSED = "unstressed"
AS_STUDY = "as in the study"

CHANGES = "assumption changes"
"""The liability is revalued, the hedge follows, and policyholders do as is now assumed."""
WRONG = "assumption is wrong"
"""The booking and the hedge stay, and policyholders do otherwise."""
BOTH = "assumption changes and is wrong"
NON_MARKET = "non-market lapses"
MARKET = "market shock"

BREACH, NO_BREACH, ALREADY, UNTESTED = "breach", "no breach in range", "fails unstressed", "not tested"
"""What a reverse stress can find."""

SINGLE_STRESSES = ("lapse", "market", "sweep", "scenario")
"""The parts whose cells are each read by themselves, against the unstressed study."""

STRESSED_LINES = ("lapse_assumption", "lapse_shock", "lapse_unlock", "unlock_at_horizon", "unexplained")

UNHEDGED = ("mean", "std", "var", "cte")
"""The measures that are also stored for the liability with no hedge."""

MEASURES = {
    "liability": "Opening liability",
    "revaluation": "Day-one revaluation (gain +)",
    "mean": "Mean P&L (gain +)",
    "std": "Std dev of P&L",
    "var95": "VaR95 (loss +)",
    "cte95": "CTE95 (loss +)",
    "var": "VaR at the study's level (loss +)",
    "cte": "CTE at the study's level (loss +)",
    **{f"unhedged_{measure}": f"`{measure}` with no hedge" for measure in UNHEDGED},
    "total": "Revaluation plus mean P&L (gain +)",
    "costs": "Mean costs",
    **{line: f"Mean of {line} (gain +)" for line in STRESSED_LINES},
    "unlock_at_horizon": "Mean gain from an unlock at the horizon",
    **{f"{line}_std": f"Std dev of {line}" for line in STRESSED_LINES},
    "pass_rate": "Share of quarters that pass",
}
"""P&L starts from the cell's own liability, so only `revaluation` and `total` hold the day-one change."""

FIGURES = {
    "value": "The measure in this cell.",
    "error": "Its standard error.",
    "change": "The value less that of the reference cell.",
    "change_error": "The standard error of that difference, taken path by path.",
}

COLUMNS = {
    "cell": "The cell's name.",
    "part": "unstressed, lapse, matrix, market, sweep, scenario, trade_off or reverse.",
    "stress": "The cell's name without its question.",
    "question": "Which question about lapses or markets the cell answers; null for any other.",
    "strategy": "The strategy's name.",
    "measure": "One of `MEASURES`.",
    **FIGURES,
    "reason": "Why a figure or an error is null.",
    "reference": "The cell that changes are measured from.",
    "common_draws": "Whether the cell has the random numbers of its reference.",
    "keys": "As JSON, the overrides that make the cell's study.",
}
"""A row per cell, strategy and measure. Each axis of a matrix or sweep adds a column of its own."""
