"""What must hold of any study, with no reference. To add an invariant, write a function and list it.

Each takes a `Trial`. One that does not apply to the study returns without comparing a figure.
"""

import copy

import choices
import made_up
import numpy as np
import polars as pl
import pytest
from made_up import OWN_CODE
from trial import GRID, ROUNDING, UNHEDGED, by_date

import backtest
from backtest.inputs.policies import cohorts_of
from market_data import InputError
from results.storage.columns import CARRY_PARTS, CROSS_PARTS, LINES, index_part
from strategies import Strategy


def the_books_balance(trial):
    """The lines add up to the P&L, dates to months and totals, and cash moves only for a reason."""
    ledger, run = trial.ledger, trial.run
    for name in ledger.select(pl.col(pl.Float64)).columns:
        assert ledger[name].is_finite().all(), f"{name} is not finite"
    trial.same("the sum of the lines", ledger.select(*LINES).sum_horizontal(), ledger["pnl"])
    trial.same(
        "the two sides", ledger["hedge_pnl"] + ledger["liability_pnl"] + ledger["costs"], ledger["pnl"]
    )
    splits = {("cross",): CROSS_PARTS, ("rho", "curve_basis"): CARRY_PARTS}
    splits["index_basis",] = list(map(index_part, trial.study.market.indices))
    for lines, parts in splits.items():
        if parts and set(parts) <= set(ledger.columns):
            trial.same(
                f"the parts of {lines}", *(ledger.select(*side).sum_horizontal() for side in (parts, lines))
            )
    trial.at_most("costs", ledger["costs"], 0.0)
    totals = run.paths().sort("strategy", "path").select("pnl", *LINES)
    for name, table in (("ledger", ledger), ("months", run.monthly())):
        added = table.group_by("strategy", "path").agg(pl.col(totals.columns).sum()).sort("strategy", "path")
        trial.same_tables(f"the total of the {name}", added, totals)
    for strategy in run.strategies:
        at = by_date(ledger, strategy)
        paid = at["money"] * (at["income"] - at["benefits"] + at["costs"])
        for name in (column.removesuffix("_traded") for column in at if column.endswith("_traded")):
            paid = paid + at[f"{name}_proceeds"] - at[f"{name}_traded"] * at[f"{name}_price"]
        grown = at["cash"][:, :-1] * at["money"][:, 1:] / at["money"][:, :-1]
        trial.same(f"the cash of {strategy}", at["cash"][:, 1:], grown + paid[:, 1:])
        surplus = (at["cash"] + at["hedge_value"] - at["liability"]) / at["money"]
        trial.same(f"the P&L of {strategy}", np.diff(surplus), at["pnl"][:, 1:])


def the_opening_has_the_policies_totals(trial):
    """Grouped or not, against amounts that the generator added up."""
    opening = dict(trial.run.manifest["opening"])
    # No output has the death bases.
    cohorts = cohorts_of(trial.study)
    opening["death_base"] = sum(
        (c.policies * c.contract.named(c.amounts).get("death_base", 0.0)).sum() for c in cohorts
    )
    grouped = bool(trial.draft.get("book.cohorts"))
    for name, total in trial.draft.totals.items():
        # Grouping meets its totals by an iteration, which stops within a millionth.
        share = 1e-6 if grouped else ROUNDING
        if grouped and name == "cash_surrender_value":
            # Few points cannot meet this total too. A book promises it to a basis point, and warns beyond.
            if "changes its cash surrender value" in " ".join(trial.run.manifest["warnings"]):
                assert abs(opening[name] / total - 1) > 1e-4, "the warning of the surrender value is false"
                continue
            share = 1e-4
        trial.same(f"the opening {name}", opening[name], total, 0.0, total * share)
    if grouped:
        assert sum(len(cohort.account) for cohort in cohorts) < len(trial.draft.rows), "nothing was grouped"
        trial.notes["grouped books"] += 1
        trial.notes["grouped books with death bases"] += bool(trial.draft.totals["death_base"])


def value_is_the_runs_opening(trial):
    """`value` reads the grid's series, and a run reads splines that were fitted to them."""
    opening, valuation = trial.run.manifest["opening"], trial.valuation
    trial.same(
        "parallel vega", valuation.dynamic["parallel_vega"], opening["parallel_vega"]["liability"], 10 * GRID
    )
    if valuation.variance != trial.study.market.variance.initial:
        # The two then lay their nodes round different variances, and six are too few for either.
        finer = UNHEDGED | {"valuation.variance_nodes": 12}
        opening, valuation = trial.run_with(finer).manifest["opening"], backtest.value(trial.file, finer)
    for basis in ("static", "dynamic"):
        trial.same(f"the {basis} value", getattr(valuation, basis)["value"], opening[basis]["value"], GRID)
    first = trial.ledger.filter(step=0, path=0)
    trial.same(
        "the ledger's first liability", first["liability"], trial.run.manifest["opening"]["dynamic"]["value"]
    )
    trial.same("the opening short rate", first["rate"], valuation.rate, 0.0, ROUNDING)
    trial.same("the opening variance", first["variance"], valuation.variance, 0.0, ROUNDING)


def _check_unexplained(trial, run):
    step = run.manifest["study"]["valuation"]["moneyness_step"]
    for strategy in run.strategies:
        at = by_date(run.ledger(), strategy)
        options = sum(np.abs(at[f"{name}_held"]) for name in _options(trial) if f"{name}_held" in at)
        size = (np.maximum(at["account"], at["benefit_base"]) + options * at["index"]) / at["money"]
        usual = np.sqrt(np.maximum(at["variance"][:, :-1], 0.04) * np.diff(at["time"]))
        # Crashes and jumps are revalued in full, and leave nothing.
        move = np.minimum(np.abs(np.diff(np.log(at["index"] / at["money"]))), 4 * usual) + usual
        left = np.abs(at["unexplained"][:, 1:]) / np.maximum(size[:, :-1], 1e-3 * trial.amount)
        # The worst case is an option on the whole amount that expires at the money. The expansion then misses
        # up to a fifth of the move, and the grid rounds the kink off by a tenth of its step.
        trial.at_most(f"the share of {strategy} that is unexplained", left, move / 5 + step / 10)
        # Elsewhere what is left is of the third order. This is the size of the second, at a gamma of 1/2.
        if left.shape[1] > 5:
            trial.at_most(
                f"the median of that over the squared move, for {strategy}", np.median(left / move**2), 0.25
            )


def little_is_unexplained(trial):
    _check_unexplained(trial, trial.run)


def little_is_unexplained_when_events_meet(trial):
    """Shocks, unlock and mass lapse all fall on an anniversary. In steps of hours little else moves."""
    terms, hours = trial.draft.get("contract"), 1 / 2000
    if not (terms and trial.draft.simulated):
        return
    anniversary = trial.rng.randint(int(terms["years_in_force"]) + 1, int(terms["term"]))
    moves = [entry for entry in choices.MOVES.values() if trial.rng.random() < 0.6]
    keys = UNHEDGED | {
        "contract.years_in_force": anniversary - 2 * hours,
        "market.shocks": [{"at": 2 * hours, **move} for move in moves],
        "unlocks": [unlock | {"at": 2 * hours} for unlock in trial.draft.get("unlocks") or ()],
        "experience.mass_lapse": {"share": 0.3, "at": 2 * hours},
        "simulation.horizon": (2 + (anniversary < terms["term"])) * hours,
        "simulation.steps_per_year": round(1 / hours),
        "valuation.moneyness_step": 0.02,
    }
    _check_unexplained(trial, trial.run_with(keys))


def _options(trial):
    named = trial.keys["instruments"].items()
    kinds = ("put", "call", "variance_swap")
    return ["put", "second_put", "variance_swap", *(name for name, terms in named if terms["type"] in kinds)]


def options_keep_to_their_cap(trial):
    """A holding that a built-in strategy has just added to is within `hedge.option_limit`."""
    study = trial.study
    for entry in study.strategies:
        at = by_date(trial.ledger, entry.name)
        cap = study.hedge.option_limit * at["benefit_base"] / at["index"]
        # An order was sized `lag` dates before.
        cap = np.max([np.c_[cap[:, [0] * late], cap][:, : cap.shape[1]] for late in range(entry.lag + 1)], 0)
        for name in (
            name for name in _options(trial) if f"{name}_held" in at and isinstance(entry.type, str)
        ):
            held, traded = at[f"{name}_held"], at[f"{name}_traded"]
            added = held * traded > 0
            trial.at_most(
                f"{entry.name}'s {name} over its cap", np.abs(held[added]) / cap[added], 1 + ROUNDING
            )
            trial.notes["holdings at their cap"] += int((np.abs(held[added]) > 0.999 * cap[added]).sum())


def a_fund_is_its_mix(trial):
    """Without managers it has no fund basis, and an instrument on each index leaves none of their lines."""
    draft, ledger = trial.draft, trial.ledger
    if not draft.get("market.indices"):
        return
    managed = any(cohort.fund.tracking_error for cohort in cohorts_of(trial.study)) or draft.fund_prices
    if not (managed or draft.get("experience.fund") or draft.get("market.history.funds")):
        trial.same("fund basis", ledger["fund_basis"], 0 * ledger["fund_basis"])
    names = ("index", *draft.get("market.indices"))
    futures = {f"on_{name}": {"type": "future", "underlying": name} for name in names}
    often = trial.study.simulation.steps_per_year if draft.simulated else 365
    hedge = {
        "name": "each",
        "type": "match",
        "params": {"delta": list(futures)},
        "rebalances_per_year": often,
    }
    hedged = trial.run_with({"instruments": futures, "strategies": [hedge], "statutory": None}).ledger()
    if draft.simulated:
        # Contract dates and other calendars add market dates, on which this hedge does not trade.
        start = pl.col("time").shift().over("path") * often
        hedged = hedged.filter((start - start.round()).abs() < 1e-6)
        assert hedged.height, "no step starts with a trade"
    for line in ("delta", "delta_small", "delta_bonds"):
        assert ledger.filter(strategy="none")[line].abs().max() > 0, f"{line} is nothing without a hedge"
        trial.same(f"{line} under a future on each index", hedged[line], 0 * hedged[line])


def a_conflict_is_refused(trial):
    """Features that cannot go together are refused by a message that names one."""
    draft = trial.draft
    conflicts = [
        (not draft.simulated, {"market.shocks": [{"equity": -0.1}]}, "shocks"),
        (not draft.simulated, {"market.real_world.variance.theta": 0.02}, "real_world"),
        (draft.get("market.scenarios"), {"market.volatility": {"tenors": [1], "vols": [0.2]}}, "volatility"),
        (draft.get("market.history.funds"), {"experience.fund": {"beta": 0.5}}, "experience.fund"),
        (draft.fund_prices, {"experience.fund": {"beta": 0.5}}, "experience.fund"),
        (draft.get("market.history.surface"), {"market.history.mode": "bootstrap"}, "surface"),
        (draft.get("contract.death_base"), {"mortality": None}, "mortality"),
        (draft.get("book"), {"contract": choices.policy(copy.deepcopy(draft), "gmab")}, "book"),
        (True, {"simulation.horizon": 50}, "horizon"),
        (True, {"unlocks": [{"at": draft.horizon + 0.5, "lapse": {"base": 0.01}}]}, "unlock"),
    ]
    overrides, word = trial.rng.choice([conflict for applies, *conflict in conflicts if applies])
    with pytest.raises(InputError, match=word):
        trial.run_with(overrides)
    trial.figures += 1


def a_book_is_the_sum_of_its_policies(trial):
    """On every path and date. A contract is joined by a second policy, and a book is taken apart."""
    draft = trial.draft
    if draft.get("book.cohorts") or draft.get("market.history.funds"):
        return
    # Lives are drawn by cohort, and lapse noise by contract date, so a policy has other draws in a book.
    shared = UNHEDGED | {"experience.sampling": False, "experience.shock": None}
    if draft.get("experience.mass_lapse.rate"):
        shared["experience.mass_lapse"] = {"share": 0.1, "at": 0.0}
    # Different funds have different draws, and a fund that is alone has the first.
    no_draws = {} if draft.fund_prices else {"experience.fund.tracking_error": 0.0}
    if draft.rows:
        shared |= no_draws
        parts = [
            {"book.file": made_up.write_table(trial.folder / f"part{number}.csv", [row])}
            for number, row in enumerate(draft.rows)
        ]
        whole = {}
    else:
        first = draft.get("contract")
        kinds = list(choices.RIDERS) if draft.get("mortality") else ["gmab"]
        second = choices.policy(copy.deepcopy(draft), trial.rng.choice(kinds))
        second |= {key: first[key] for key in ("surrender_charges",) if key in first}
        if not draft.get("mortality"):
            second = {key: entry for key, entry in second.items() if not key.startswith("death")}
        if trial.rng.random() < 0.5:
            second["fund"] = first.get("fund", {})
        else:
            shared |= no_draws
            second |= {"fund": choices.some_fund(copy.deepcopy(draft))} if draft.get("market.indices") else {}
        parts = [{"contract": terms} for terms in (first, second)]
        whole = {"contract": None, "book": choices.book_of(trial.folder, [first, second], "both.csv")[0]}
        shared["simulation.horizon"] = min(draft.horizon, second["term"] - second["years_in_force"])
        shared["unlocks"] = [u for u in draft.get("unlocks") or () if u["at"] <= shared["simulation.horizon"]]
    if draft.simulated:
        # Contract dates are market dates, so these hold every policy's and keep the paths the same.
        shared["simulation.steps_per_year"] = 60
    book = trial.run_with(shared | whole, "whole").ledger()
    ledgers = [trial.run_with(shared | part).ledger() for part in parts]
    if any(len(ledger) != len(book) for ledger in ledgers):
        # Observed dates cannot be made to hold them, and a contract date between two then adds a draw.
        book, *ledgers = (ledger.filter(step=0) for ledger in (book, *ledgers))
        trial.notes["sums at the opening only"] += 1
    size = book["benefit_base"][0]
    for name in ("in_force", "account", "benefit_base", "income", "benefits", "liability", "pnl"):
        added = sum(ledger[name] for ledger in ledgers)
        trial.same(f"the book's {name}", book[name], added, 0.0, ROUNDING * size)


def a_copy_of_a_rider_changes_nothing(trial):
    terms = trial.draft.get("contract") or {}
    built_in = terms.get("type") in ("gmab", "gmdb", "gmwb", "glwb")
    if not built_in or {"renewals", "starts"} & set(terms):
        return
    own = {"final_balance": 1.0} if terms["type"] == "gmab" else {}
    own |= {"death_benefit": True} if terms["type"] == "gmdb" else {}
    expected = trial.ledger.filter(strategy="none").select("liability", "income", "benefits", "lapses", "pnl")
    for rider in ("ByHooks", "ByOnDate"):
        keys = UNHEDGED | {"contract": terms | own | {"type": f"{OWN_CODE}:{rider}"}}
        trial.same_tables(rider, trial.run_with(keys).ledger(), expected)
    trial.notes[f"copies under {trial.draft.get('lapse.model') or 'no'} lapses"] += 1


def the_nested_reserve_opens_at_the_runs_own(trial):
    """Two samples of one distribution, once the run goes to the end and holds no surprises."""
    if not trial.draft.simulated:
        return
    paths = 2000
    keys = UNHEDGED | dict.fromkeys(("market.shocks", "unlocks", "experience", "simulation.horizon"))
    keys |= {"statutory": {"paths": 1, "inner_paths": paths, "hedged_risk": "all"}}
    keys |= {"simulation.paths": paths, "simulation.steps_per_year": 12}
    run = trial.run_with(keys | {"simulation.ledger_paths": 1, "simulation.monthly_paths": 1})
    statutory, opening = run.summary["statutory"], run.manifest["opening"]
    outer, nested = statutory["reserve"]["strategies"]["none"], statutory["deferral"]["opening"]
    # One is shown above the surrender value, and the other above the accounts.
    expected = outer["cte70_adjusted"] + opening["cash_surrender_value"] - opening["account"]
    # Five standard errors are passed by chance once in two million studies.
    error = np.hypot(outer["cte70_adjusted_error"], nested["reserve_error"])
    trial.same("the nested reserve", nested["reserve"], expected, plus=5 * error)
    trial.notes["nested reserves above their floor"] += error > 0


class Watched(Strategy):
    """Another strategy, whose targets are kept with the risk in one unit of each instrument."""

    def __init__(self, strategy):
        self.strategy, self.instruments, self.seen = strategy, strategy.instruments, {}

    def __deepcopy__(self, memo):
        return self

    def target(self, view):
        target = self.strategy.target(view)
        self.seen[view.time] = [
            (name, name in view.to_expiry, np.array(target.get(name, 0.0)), self._risks(view, name))
            for name in view.on_offer
        ]
        return target

    @staticmethod
    def _risks(view, name):
        unit = view.instruments[name]
        per_point = unit.vega * 2 * np.sqrt(view.variance) / 100
        deltas = np.array([unit.delta * view.index, *view.dollar_delta_by_index(unit).values()])
        return {
            "delta": deltas,
            "dv01": unit.parallel_rho / 1e4,
            "vega": per_point,
            "parallel_vega": unit.parallel_vega / 100,
        }


def limits_hold_after_every_date(trial):
    """Whatever the band, speed or calendar. A lag delays the trade, so it is taken away."""
    entries = trial.study.strategies
    watched = {entry.name: Watched(entry.build()) for entry in entries if entry.limits}
    if not watched:
        return
    given = [
        {key: rule for key, rule in entry.items() if key not in ("params", "corrections", "lag")}
        | {"type": watched[entry["name"]]}
        for entry in trial.keys["strategies"]
        if entry["name"] in watched
    ]
    ledger = trial.run_with({"strategies": given, "statutory": None}).ledger()
    for entry in given:
        at, ratio = by_date(ledger, entry["name"]), entry.get("hedge_ratio", 1.0)
        for step, time in enumerate(at["time"][0, :-1]):
            for risk, limit in entry["limits"].items():
                open_risk = sum(
                    (ratio * target - at[f"{name}_{'traded' if kept else 'held'}"][:, step]) * risks[risk]
                    for name, kept, target, risks in entry["type"].seen[time]
                )
                what = f"{entry['name']}'s open {risk} on date {step}"
                trial.at_most(what, np.abs(open_risk), limit + ROUNDING * trial.amount)
                trial.notes[f"dates with over half of the {risk} limit in use"] += int(
                    (np.abs(open_risk) > limit / 2).sum()
                )


def a_replay_does_not_depend_on_the_seed(trial):
    """Unless it asks for random experience, and then it does."""
    get = trial.draft.get
    if get("market.history.mode") not in ("single", "rolling"):
        return
    other = trial.run_with({"simulation.seed": trial.draft.seed + 1, "statutory": None}).ledger()
    asked = ("sampling", "shock", "mass_lapse.rate", "fund.tracking_error")
    if not any(get(f"experience.{key}") for key in asked):
        trial.same_tables("the ledger on another seed", other, trial.ledger)
    elif get("experience.fund.tracking_error"):
        assert not other["account"].equals(trial.ledger["account"]), "the fund's noise is not drawn"


def value_follows_the_ledger(trial):
    """Given a later date's market, `value` gives that date's liability, until the policies first change."""
    draft, terms = trial.draft, trial.draft.get("contract")
    if not (terms and draft.simulated) or "fund" in terms or draft.get("experience"):
        return
    # `value` takes one rate and one variance, which do not describe a real-world path's curve and quotes.
    if any(draft.get(f"market.real_world.{key}") for key in ("preset", "curve", "volatility")):
        return
    events = [event["at"] for key in ("unlocks", "market.shocks") for event in draft.get(key) or ()]
    period = 1 / terms["events_per_year"]
    until = min(period - terms["years_in_force"] % period, *events, draft.horizon)
    rows = trial.ledger.filter(pl.col("time").is_between(0, until - 1e-6, "none"), strategy="none")
    if rows.is_empty():
        return
    row = rows.row(trial.rng.randrange(len(rows)), named=True)
    found = backtest.value(trial.file, **{key: row[key] for key in ("time", "index", "variance", "rate")})
    trial.same(f"the value at {row['time']:.3g}", found.dynamic["value"], row["liability"], GRID)


def gaap_earnings_are_the_ledgers_cash(trial):
    """Apart from the balances at both ends. The opening is that of `value`."""
    if "gaap" not in trial.keys:
        return
    rows, keys, opening = trial.run.table("gaap"), ("strategy", "path"), trial.valuation.gaap
    balance = (pl.col("closing") + pl.col("accumulated_oci")) / pl.col("money")
    released = balance.first() - pl.col("issuances").sum() - balance.last()
    earned = rows.group_by(keys).agg(cash=(pl.col("net_income") / pl.col("money")).sum() - released)
    cash = pl.col("income") - pl.col("benefits") + pl.col("hedge_pnl") + pl.col("costs")
    paid = trial.run.monthly().group_by(keys).agg(cash=cash.sum())
    trial.same("the cash in net income", earned.sort(keys)["cash"], paid.sort(keys)["cash"])
    trial.same("the opening benefit", rows["closing"][0], opening.value, GRID)
    trial.notes["benefits with a solved fee"] += "attributed_fee" not in trial.keys["gaap"]


def little_of_the_roll_forward_is_unexplained(trial):
    """In any quarter. The study's own few nodes in variance and the rate cannot give their convexities."""
    if "gaap" in trial.keys:
        keys = UNHEDGED | {"gaap": trial.keys["gaap"], "valuation": {"moneyness_step": 0.025}}
        trial.at_most("its share", trial.run_with(keys).summary["gaap"]["worst_unexplained_share"], 0.02)


def the_benefit_can_be_the_liability(trial):
    """With the whole rider fee attributed, and neither own credit nor surrender charges."""
    if not trial.draft.get("contract") or trial.draft.get("lapse.shock_lapse"):
        return
    keys = {f"contract.{key}": [] for key in ("surrender_charges", "surrender_by_moneyness")}
    rows = trial.run_with(UNHEDGED | keys | {"gaap": {"attributed_fee": 1.0}}).table("gaap")
    trial.same("the benefit", rows["closing"], rows["economic_liability"], GRID)
    trial.same("net income", rows["net_income"], rows["economic_result"], 2 * GRID)


ON_EVERY_STUDY = (
    the_books_balance,
    the_opening_has_the_policies_totals,
    value_is_the_runs_opening,
    little_is_unexplained,
    options_keep_to_their_cap,
    a_conflict_is_refused,
    gaap_earnings_are_the_ledgers_cash,
)
IN_TURN = (
    little_is_unexplained_when_events_meet,
    a_book_is_the_sum_of_its_policies,
    a_copy_of_a_rider_changes_nothing,
    the_nested_reserve_opens_at_the_runs_own,
    limits_hold_after_every_date,
    a_replay_does_not_depend_on_the_seed,
    value_follows_the_ledger,
    a_fund_is_its_mix,
    the_benefit_can_be_the_liability,
    little_of_the_roll_forward_is_unexplained,
)
"""These need runs of their own, so a study takes only some of those that apply to it."""
