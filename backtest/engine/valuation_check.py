"""The error of valuing on each date's curve and volatilities, measured by solving afresh at some states."""

import hashlib
import pickle
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from backtest.base.workers import Mapper
from backtest.engine.accounts import Accounts
from backtest.engine.plan import Plan
from backtest.engine.simulation import unhedged_dates
from backtest.inputs.cache import cached, terms_of
from backtest.valuation.claim import LiabilityClaim
from backtest.valuation.greeks import series_at
from market_data.base.arrays import SAME_TIME, Floats
from market_data.base.threads import single_threaded_blas
from market_data.instruments.lots import contract
from market_data.instruments.terms import PutTerms
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.exposure import BUMP, DELTA, VALUE
from market_data.pricing.grid.axes import FactorAxis
from market_data.pricing.grid.claims import near_dates, solve_later
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.surface import State
from market_data.pricing.grid.table import for_later_dates
from market_data.pricing.market import MarketState
from market_data.pricing.options import european

LIMIT = 0.15
"""Per 100 of benefit base, or of the index."""
_PATHS, _SPREAD_STATES, _COHORTS = 24, 6, 3

Row = dict[str, Any]


@dataclass(frozen=True)
class _Sampled:
    """One cohort on one path and date, with the value, delta and parallel rho that the run reads there."""

    name: str
    path: int
    grid: Grid
    claim: LiabilityClaim
    state: State
    state_ratio: Floats
    policies: Floats
    booked: Floats


def valuation_check(plan: Plan, mapper: Mapper) -> list[Row]:
    """Rows of `results.storage.columns.CHECK`; none unless the term structures are observed."""
    if not (plan.facts.curve_reach or plan.facts.volatility_tenors):
        return []
    paths = np.unique(np.linspace(0, plan.paths - 1, _PATHS).astype(np.int64))
    chosen = _chosen_states(plan, paths)
    samples: list[_Sampled] = []
    puts: list[Row] = []
    for step, block in unhedged_dates(plan, paths):
        for place in sorted(place for at, place in chosen if at == step):
            samples += _liabilities(plan, block.accounts, place, int(paths[place]))
            puts += _puts(plan, block.accounts.market, step, place, int(paths[place]))
    return [*mapper(_afresh, samples), *puts]


def check_findings(rows: list[Row]) -> tuple[list[str], list[str]]:
    """A note on the largest error, and a warning if that is large."""
    if not rows:
        return [], []
    worst = max(rows, key=lambda row: abs(row["error"]))
    found = (
        f"Values on each date's market are approximate. Against solving afresh at {len(rows)} states, the "
        f"largest error is {abs(worst['error']):.3f} per 100 ({worst['what']}, year {worst['time']:.2f} of "
        f"path {worst['path']})."
    )
    warning = f"{found} That is above {LIMIT}: P&L from date to date carries errors of this size."
    return [found], [warning] * (abs(worst["error"]) > LIMIT)


def _chosen_states(plan: Plan, paths: np.ndarray) -> set[tuple[int, int]]:
    """Steps and places among `paths`: some spread evenly, and those where the approximation is worst."""
    strains = []
    for market in plan.source.walk(plan.times[:-1], paths):
        fitted, time = plan.booking.fitted(market), market.time
        tenors = np.array([3.0, 12.0, 25.0])
        near, matched, far = fitted.shifts(time, time + tenors) / tenors[:, None] + 0 * market.rate
        scale = fitted.mean_scale(time, time + 1 / 12)
        strains.append([np.abs(near - matched) + np.abs(far - matched), np.abs(scale - 1) * market.variance])
    chosen = set()
    for strain in np.swapaxes(strains, 0, 1):
        step, place = np.unravel_index(strain.argmax(), strain.shape)
        chosen.add((int(step), int(place)))
    for number in range(_SPREAD_STATES):
        # Golden-ratio steps spread the dates over the run and over the parts of a contract period.
        chosen.add(
            (int((number + 1) * 0.618034 % 1 * plan.timeline.last), number * len(paths) // _SPREAD_STATES)
        )
    return chosen


def _liabilities(plan: Plan, accounts: Accounts, place: int, path: int) -> Iterator[_Sampled]:
    cohorts = plan.cohorts
    for number in sorted(accounts.live, key=lambda n: -cohorts[n].total_base)[:_COHORTS]:
        surface, state = accounts.state(plan.cases[0].booked, number, accounts.market)
        state, policies = state.on(np.array([place])), cohorts[number].policies
        value, delta = surface.look_up(state)[0][:, [VALUE, DELTA], 0].T
        booked = (
            np.array([value, delta * state.account[:, 0], surface.sensitivities(state)[0, :, 0]]) @ policies
        )
        name = cohorts[number].name if len(cohorts) > 1 else "liability"
        ratio, state = (
            accounts.amounts[number].state_ratio[:, place],
            state._replace(fitted=state.fitted.on(0), shared=None),
        )
        yield _Sampled(name, path, surface.grid, surface.claim, state, ratio, policies, booked)


@single_threaded_blas()
def _afresh(sample: _Sampled) -> Row:
    state, claim = sample.state, sample.claim
    key = None
    if terms := terms_of(claim.cohort, claim.lapse):
        arrays = pickle.dumps((state, sample.state_ratio, sample.policies))
        key = repr(("afresh", sample.grid, terms, hashlib.sha256(arrays).hexdigest()))
    afresh = cached(key, partial(_solved, sample))
    return _row(
        sample.name, sample.path, state.time, sample.booked, afresh, float(sample.policies @ state.base[:, 0])
    )


def _solved(sample: _Sampled) -> Floats:
    state, grid, claim = sample.state, sample.grid, sample.claim
    moneyness, base = state.account[:, 0] / state.base[:, 0], sample.policies * state.base[:, 0]
    point = (moneyness, state.variance + 0 * moneyness, state.rate + 0 * moneyness)
    grid = replace(
        grid, variance=_reaching(grid.variance, state.variance), rate=_reaching(grid.rate, state.rate)
    )
    found = []
    for fitted in (state.fitted, state.fitted.shifted(state.time, ZeroCurve.flat(BUMP))):
        fresh, later = replace(grid, fit=fitted), None
        if near_dates(claim, state.time) < len(claim.periods):
            # With half of a level's step there, so that the error of that is measured too.
            (later,) = solve_later([(for_later_dates(fresh, claim), 0.0)], claim, state.time)
        series = series_at(fresh, claim, [state.time], later=later)[state.time]
        found.append(
            [
                base * moneyness**order @ series.derivative(*point, (order, 0, 0), sample.state_ratio)
                for order in (0, 1)
            ]
        )
    return np.array([*found[0], (found[1][0] - found[0][0]) / BUMP])


def _reaching(axis: FactorAxis, levels: Floats) -> FactorAxis:
    """A run extrapolates where a path leaves its grid, and a fresh solve must not."""
    highest = float(levels.max())
    return replace(axis, high=1.25 * highest, size=axis.size + 2) if highest > axis.high else axis


def _puts(plan: Plan, market: MarketState, step: int, place: int, path: int) -> Iterator[Row]:
    """The model's puts, struck on the date. They are approximate only in the volatilities."""
    for name, terms in plan.instruments.items() if plan.facts.volatility_tenors else ():
        if isinstance(terms, PutTerms):
            expiry = [end for bought, end in plan.timeline.rolls(terms).items() if bought <= step][-1]
            index, years = market.index[place], expiry - market.time
            if years < SAME_TIME:
                continue
            put = contract(name, terms, plan.marks, replace(market, surface=None), expiry)
            fitted = plan.marks.fitted(market).on(place)
            model = fitted.model.starting_at(market.variance[place], market.rate[place])
            exact = european(model, index, terms.moneyness * index, years, fitted=fitted, time=market.time)
            booked, afresh = (
                np.array([value, index * delta, years * (index * delta - value)])
                for value, delta in (put.exposure.rows[:2, place], exact.rows[:2, 0])
            )
            yield _row(name, path, market.time, booked, afresh, index)


def _row(what: str, path: int, time: float, booked: Floats, afresh: Floats, size: float) -> Row:
    # A Greek near zero is judged against 1% of the amount.
    shares = (booked - afresh) / np.maximum(np.abs(afresh), 0.01 * size)
    values = {"booked": booked[0], "afresh": afresh[0], "error": booked[0] - afresh[0]}
    figures = {name: 100 * value / size for name, value in values.items()}
    figures |= {"delta_error": shares[1], "rho_error": shares[2]}
    return {"what": what, "path": path, "time": time} | {
        name: float(figure) for name, figure in figures.items()
    }
