"""The columns of a run's tables, with their units and signs.

Results are present values (divided by the money-market account), and gains are positive.
"""

from collections.abc import Sequence

MARKET_FACTORS = ("delta", "vega", "rho", "gamma", "cross")

LINES = {
    "delta": "Net index exposure times the index's excess return.",
    "vega": "Net variance exposure times the surprise in variance.",
    "rho": "Net rate exposure times the surprise in the short rate, or in an observed curve's level.",
    "gamma": "Hedge gamma less static liability gamma, on squared return less its expectation.",
    "gimmel": "The extra gamma from dynamic lapse, on squared return less its expectation.",
    "cross": "Vanna, vomma, rate convexity and the other second-order terms, net of expectation.",
    "lapse_assumption": "True market-driven lapses less assumed lapses, times the value each releases.",
    "lapse_shock": "The non-market lapse factor and mass lapses, likewise.",
    "lapse_sampling": "Binomial noise in lapses, likewise.",
    "lapse_unlock": "The fall in the liability when a new lapse assumption is booked.",
    "mortality": "Actual less assumed deaths, times the value each releases.",
    "index_basis": "Net dollar delta in each other index, times the return that is that index's own.",
    "fund_basis": "The fund's return less what its booked exposure to the indices implies.",
    "curve_basis": "What a change in the yield curve does beyond `rho`: its shape, or a shock to it.",
    "volatility_basis": "What a change in quoted volatilities does beyond `vega`.",
    "skew_basis": "The change in options' prices on a quoted surface, less that in their model prices.",
    "jump": "Revaluation across jumps and shocks, less its expectation and what the other lines hold.",
    "costs": "Transaction and funding costs; never positive.",
    "unexplained": "P&L less all other lines.",
}
LAPSE_BASIS_LINES = ("lapse_shock", "lapse_sampling")

CROSS_PARTS = {
    "cross_equity_rate": "The part of `cross` from the index and rates moving together.",
    "cross_vanna": "Its part from the index and variance moving together.",
    "cross_rate_convexity": "Its part from the squared move in rates.",
    "cross_other": "The rest of it: vomma, variance with rates, and the other indices' own moves.",
}
CARRY_PARTS = {
    "carry": "Carry and roll-down: what `rho` and `curve_basis` would be if no maturity's yield had changed.",
    "rho_move": "`rho` without its carry.",
    "curve_move": "`curve_basis` without its carry.",
}
"""Further columns of all three tables, unless rates are the model's own. They add up to those two lines."""


def index_part(index: str) -> str:
    """The column with one index's part of `index_basis`."""
    return f"delta_{index}"


def by_index(indices: Sequence[str]) -> list[str]:
    """The ledger's further columns in a study with these other indices."""
    levels = [f"index_{name}" for name in indices]
    return levels and [*levels, *(f"liability_dollar_delta_{name}" for name in ("index", *indices))]


TOTALS = {
    "pnl": "Change in assets less liability, from the cash ledger.",
    **LINES,
    **CROSS_PARTS,
    "gimmel_gross": "Memo, not a line: `gimmel` before its expectation is taken off.",
    "funding": "Memo: the part of `costs` that is the funding spread.",
    "hedge_pnl": "The hedge's result before costs.",
    "liability_pnl": "Income less benefits less the rise in the liability; pnl = hedge + liability + costs.",
}

FLOWS = {
    **TOTALS,
    "income": "Rider fees and surrender charges received; positive.",
    "benefits": "Guarantee payments made; positive.",
    "variation_margin": "Gains on futures and swaps, received as margin.",
    "premiums": "Cash from selling and settling options, less premiums paid.",
    **{f"hedge_from_{name}": f"The hedge's part of `{name}`." for name in MARKET_FACTORS},
    **{f"liability_from_{name}": f"The liability's part of `{name}`." for name in MARKET_FACTORS},
    **{
        f"static_from_{name}": f"Memo: `liability_from_{name}` as static-lapse Greeks would measure it."
        for name in MARKET_FACTORS[:3]
    },
}

TERM_FLOWS = {
    f"{side}_from_{line}": f"{whose} part of `{line}`."
    for line in ("curve_basis", "volatility_basis")
    for side, whose in (
        ("hedge", "The hedge's"),
        ("liability", "The liability's"),
        ("static", "Memo: static lapse's"),
    )
}
"""Further columns of `monthly/` and `ledger/`, where the term structures are observed or shocked."""

KEYS = {"strategy": "The strategy's name.", "path": "The path's number, from 0."}

STATE = {
    "time": "Years since the start.",
    "date": "The calendar day; only in runs on history.",
    "index": "Total-return index.",
    "variance": "The variance v, before any scale that fits quoted volatilities.",
    "rate": "Short rate.",
    "money": "Money-market account; multiply a result by it to undo the discounting.",
    "in_force": "Policies in force, after the date's events.",
    "account": "Accounts of all policies in force, undiscounted.",
    "benefit_base": "Benefit bases of all policies in force, undiscounted.",
    "liability": "Booked liability, on the dynamic basis, undiscounted.",
    "initial_margin": "Posted after the date's trades, undiscounted.",
    "cash_need": "That, and all that margin and premiums have taken so far with interest, undiscounted.",
}

PATHS = {
    **KEYS,
    **TOTALS,
    "hedge_from_vega": FLOWS["hedge_from_vega"],
    "peak_cash_need": "The greatest present value of `cash_need` on any date.",
    "unlock_at_horizon": "Memo, not in `pnl`: the gain from booking the true lapses at the horizon.",
    "greatest_deficiency": (
        "Greatest present value, over year ends, of benefits and costs less income and hedge results to "
        "date, less the accounts in force. At the horizon the accounts are paid out, and the remaining "
        "liability is added."
    ),
    "greatest_deficiency_unhedged": "The same without the hedge and its costs.",
}
"""`paths.parquet`: a row per strategy and path."""

MONTHLY = {**KEYS, "month": "Months since the start; month 0 holds the opening state.", **STATE, **FLOWS}
"""`monthly/`: a row per strategy, sampled path and month, with the results of that month."""

INSTRUMENT = {
    "price": "Price of one unit after any roll, undiscounted.",
    "held": "Units held after the date's trades.",
    "traded": "Units bought (sold if negative) after any roll; a roll first sells all of the old contract.",
    "proceeds": "Cash from selling the old contract on a roll or re-strike, from coupons and from "
    "settlements.",
}
"""Ledger columns `<instrument>_price` and so on, for each instrument that the run prices."""
LOT = ("price", "held", "strike", "expiry")
"""A lot's columns: `<instrument>_lot1_price` and so on if held to expiry, else `<instrument>_price`."""

LEDGER = {
    **KEYS,
    "step": "The date's number, from 0.",
    **STATE,
    "liability_delta": "Per point of the index.",
    "liability_gamma": "Per point of the index, squared.",
    "liability_vega": "Per unit of variance.",
    "liability_rho": "Per unit of the short rate; where the curve is observed, of a parallel shift.",
    "liability_gimmel": "Dynamic less static gamma.",
    "lapses": "Policies that lapsed on the date.",
    "deaths": "Policies that died on the date.",
    "cash": "Cash after the date's trades, undiscounted.",
    "hedge_value": "Market value of the holdings, undiscounted.",
    **FLOWS,
}
"""`ledger/`: a row per strategy, recorded path and date, with the results since the date before."""

ROLL_FORWARD = {
    "issuances": "In quarter 0, the value of new contracts: 0, unless their fees cannot cover the benefits.",
    "interest": "On the balance, at the short rate plus the own credit of issue.",
    "attributed_fees": "Attributed fees collected.",
    "benefits_paid": "Guarantee payments made; never positive.",
    "interest_rates": "The effect of changes in interest rates.",
    "equity_markets": "The effect of changes in the indices and the funds.",
    "equity_volatility": "The effect of changes in equity volatility.",
    "actual_behaviour": "The effect of lapses and deaths unlike those assumed.",
    "expected_behaviour": "The effect of booking a new lapse assumption.",
    "other_assumptions": "0, as a run changes no other assumption.",
    "own_credit": "The change in the value at today's own credit less that at the own credit of issue.",
    "unexplained": "`closing` less `opening` and all other lines.",
}
"""The changes in a market risk benefit. A positive one raises the liability."""

GAAP = {
    **KEYS,
    "quarter": "Quarters since the start; quarter 0 is the opening date.",
    **{name: STATE[name] for name in ("time", "date")},
    "money": "Money-market account; divide a result by it for its present value.",
    "opening": "The market risk benefit at the quarter's start.",
    **ROLL_FORWARD,
    "closing": "The market risk benefit at the quarter's end, at that day's own credit.",
    "net_amount_at_risk": "Benefit bases, or death bases where larger, above the accounts.",
    "average_age": "Attained age, weighted by the benefit base; null without ages or policies.",
    "attributed_fee": "The locked multiple of the rider fee; for a book, the mean by the fees' value.",
    "own_credit_spread": "The spread at the quarter's end.",
    "cash_flow": "Rider fees and surrender charges received, less benefits paid.",
    "other_income": "Rider fees and surrender charges received, less `attributed_fees`.",
    "investment_income": "The short rate on assets equal to the benefit, and on the quarter's cash flow.",
    "hedge_result": "The hedge's gain, after costs.",
    "net_income": "Cash flow, investment income and hedge result, less the benefit's rise before own credit.",
    "other_comprehensive_income": "`own_credit`, with a gain positive.",
    "accumulated_oci": "The value at the own credit of issue, less `closing`.",
    "economic_result": "The quarter's `pnl`, in money of its end.",
    "economic_liability": "The booked liability at the quarter's end.",
}
"""`gaap/`: a row per strategy, path with monthly results, and quarter. Amounts are undiscounted."""

CHECK = {
    "what": "The liability, a cohort of a book, or a put.",
    "path": KEYS["path"],
    "time": STATE["time"],
    "booked": "The run's value, per 100 of benefit base, or of the index for a put.",
    "afresh": "The value when solved afresh on that date's curve and volatilities.",
    "error": "Booked less afresh.",
    "delta_error": "The error in delta, as a share of it.",
    "rho_error": "The error in parallel rho, as a share of it.",
}
"""`valuation_check.parquet`: a row per sampled state."""
