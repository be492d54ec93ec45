"""A claim as paths read it: on the term structures that it was solved on, or on each path's own."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.sharing import Solved
from market_data.base.threads import single_threaded_blas
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.exposure import (
    DELTA,
    DELTA_RHO,
    RATE_CONVEXITY,
    RHO,
    ROWS,
    VALUE,
    VEGA,
    VEGA_RHO,
    Risks,
)
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.claims import Claim
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.lookup import Slices, product
from market_data.pricing.grid.near_expiry import LAST_YEARS, NearExpiry, near_expiry
from market_data.pricing.grid.sensitivities import Columns, Sensitivities
from market_data.pricing.grid.sensitivity_solver import Wanted, solve_sensitivities
from market_data.pricing.grid.table import SplineTable, tabulate

T = TypeVar("T")

LEVEL_STEP = 0.015
"""On observed curves a claim is solved for constant shifts of the rate that are multiples of this."""
TO_GAMMA = 5


@dataclass(frozen=True)
class Problem:
    """A claim on a grid, up to `horizon`, read no closer than `shortest` to a date."""

    grid: Grid
    claim: Claim
    horizon: float
    shortest: float
    long_gap: float = 0.1

    def table(self) -> SplineTable:
        inputs = self.grid, self.claim, self.horizon, self.shortest, self.long_gap
        return self.kept("table", partial(tabulate, *inputs))

    def sensitivities(self, wanted: Wanted) -> Sensitivities:
        inputs = self.grid, self.claim, self.horizon, self.shortest, wanted
        return self.kept(wanted, partial(solve_sensitivities, *inputs))

    def near_expiry(self) -> NearExpiry | None:
        return self.kept("near expiry", partial(near_expiry, self.grid, self.claim, self.shortest))

    def kept(self, what: object, solve: Callable[[], T]) -> T:
        """Where a subclass can keep what is solved from one run to the next."""
        return solve()


class State(NamedTuple):
    """`account` and `base` have shape (points, paths); `variance` and `rate` (paths,)."""

    time: float
    account: Floats
    base: Floats
    variance: Floats
    rate: Floats
    fitted: FittedModel
    slices: Slices | None = None

    def on(self, paths: Ints) -> "State":
        account, base, variance, rate = (np.ascontiguousarray(each[..., paths]) for each in self[1:5])
        slices = self.slices and (self.slices[0].take(paths, -1), self.slices[1].take(paths, -1))
        return State(self.time, account, base, variance, rate, self.fitted.on(paths), slices)


class _Level(NamedTuple):
    """The paths whose level lies next to a solved one: how many steps off, and 1 above or -1 below."""

    number: int
    paths: Ints
    distance: Floats
    side: Floats


class Surface:
    """Solves what it needs when it is first read, so no value depends on the markets that come later.

    With `observed_curves`, each path's curve is met by interpolating between constant shifts, and to first
    order in what is left; rho is then parallel rho. Its scale is met likewise, at the tenors of
    `observed_volatilities`.
    """

    def __init__(
        self,
        problem: Problem,
        risks: Risks,
        *,
        observed_curves: bool = False,
        observed_volatilities: tuple[float, ...] = (),
        to_curve: bool = True,
    ) -> None:
        self.problem, self.risks = problem, risks
        self.observed_curves, self._observed_volatilities, self._to_curve = (
            observed_curves,
            observed_volatilities,
            to_curve,
        )
        self.tables = Solved[SplineTable]()
        """By level. A plan fills in the only one that a surface without `observed_curves` has."""
        self._sensitivities = Solved[Sensitivities]()
        self._to_all_maturities = Solved[Sensitivities]()
        """Those to the scale until the claim ends. Kept apart, so that other look-ups need not sum them."""
        self._near_expiry = Solved[NearExpiry | None]()

    def look_up(self, state: State, rows: int = ROWS) -> tuple[Floats, int]:
        """As `SplineTable.look_up`."""
        if not (self.observed_curves or self._observed_volatilities):
            return self._read(0, state, rows)
        out, off_grid = np.zeros((len(state.account), rows, len(state.rate))), 0
        if self._has_ended(state):
            return out, 0
        if not self.observed_curves:
            sensitivities = self._sensitivity(0)
            loads = self._scale_loads(sensitivities.columns(state.time), state)
            out, off_grid = self._read(0, state, rows)
            return out + sensitivities.look_up(*state[:5], loads[None], rows, state.slices)[0], off_grid
        level = self._level(state)
        columns = self._sensitivity(0).columns(state.time)
        years = (columns.maturities - state.time)[:, None]
        # Exact for fixed cash flows, and so right in most of the second order.
        rest = columns.of_curve(-np.expm1(-self._beyond_level(state, columns, level)))
        if self._observed_volatilities:
            rest += self._scale_loads(columns, state)
        loads = np.stack(np.broadcast_arrays(columns.of_curve(years), rest))
        for near in _levels(level):
            these, their_loads = state.on(near.paths), np.ascontiguousarray(loads[..., near.paths])
            value, off = self._read(near.number, these, rows)
            slope, change = self._sensitivity(near.number).look_up(
                *these[:5], their_loads, rows, these.slices
            )
            out[..., near.paths] += _hermite(near, value, slope, change)
            off_grid += off
        return out, off_grid // 2

    def must_solve(self, state: State) -> bool:
        """Whether a path's curve has come to a level that has not been solved."""
        if not self.observed_curves or self._has_ended(state):
            return False
        return not self.tables or any(near.number not in self.tables for near in _levels(self._level(state)))

    def sensitivities(self, state: State, risks: Risks | None = None) -> Floats:
        """To each of these risks, or of its own: shape (risks, points, paths)."""
        risks = risks or self.risks
        bumps = risks.curve_moves
        out = np.zeros((len(risks.names), *state.account.shape))
        if self._has_ended(state):
            return out
        level = self._level(state) if self.observed_curves else np.zeros(len(state.rate))
        for near in _levels(level):
            if (near.distance == 1).all():
                continue
            these, sensitivities = state.on(near.paths), self._sensitivity(near.number, risks)
            columns = sensitivities.columns(state.time)
            years = columns.maturities - state.time
            rest = (
                np.exp(-self._beyond_level(these, columns, level[near.paths]))
                if self.observed_curves
                else 1.0
            )
            loads = [columns.of_curve(years[:, None] * bump.at(years) * rest) for bump in bumps]
            loads += [
                columns.of_scale(bump, these.fitted.model.variance, these.time, these.variance, large=False)
                for bump in risks.volatility_moves(these.fitted, these.time, these.variance)
            ]
            weighted = np.stack([load * (1 - near.distance) for load in loads])
            out[..., near.paths] += sensitivities.look_up(*these[:5], weighted, TO_GAMMA, these.slices)[
                :, :, VALUE
            ]
        if self.observed_curves and bumps:
            # Parallel rho is known better than its parts, so they share the difference.
            parallel, parts = self.look_up(state, TO_GAMMA)[0][:, RHO], out[1 : len(bumps)]
            parts += (parallel - out[0]) * np.abs(parts) / (sum(np.abs(parts)) + 1e-300)
            out[0] = parallel
        return out

    def _read(self, level: int, state: State, rows: int) -> tuple[Floats, int]:
        out, off_grid = self._table(level).look_up(*state[:5], rows, state.slices)
        if not SAME_TIME < self.problem.claim.periods[-1][0] - state.time < LAST_YEARS + SAME_TIME:
            return out, off_grid
        near = self._solved(self._near_expiry, level, Problem.near_expiry)
        if near and (covered := near.covers(state.time, state.account / state.base, state.variance)).any():
            paths = np.flatnonzero(covered.any(axis=0))
            fine = near.table.look_up(*state.on(paths)[:5], rows)[0]
            out[..., paths] = np.where(covered[:, None, paths], fine, out[..., paths])
        return out, off_grid

    def _has_ended(self, state: State) -> bool:
        return state.time > self.problem.claim.periods[-1][0] - SAME_TIME

    def _level(self, state: State) -> Floats:
        """The constant shift closest to each path's, where the claim is most exposed to the curve."""
        columns = self._sensitivity(0).columns(state.time)
        maturities = np.array(columns.knots[1:])
        weights = columns.sizes[1:] * (maturities - state.time)
        weights /= weights @ (maturities - state.time)
        return product(weights[None], self._shifts(state, maturities))[0] + np.zeros(len(state.rate))

    def _shifts(self, state: State, maturities: Floats) -> Floats:
        """The integrals of each path's shift, beyond the one that the claim is solved on."""
        shifts, solved_on = state.fitted.shifts(state.time, maturities), self.problem.grid.fitted
        return shifts - solved_on.shifts(state.time, maturities) if solved_on.curves else shifts

    def _beyond_level(self, state: State, columns: Columns, level: Floats) -> Floats:
        """The part of those that a path's level does not match."""
        return self._shifts(state, columns.maturities) - (columns.maturities - state.time)[:, None] * level

    def _scale_loads(self, columns: Columns, state: State) -> Floats:
        change = state.fitted.scaled(self.problem.grid.fitted.scales, -1.0)
        return columns.of_scale(change.scales, change.model.variance, state.time, state.variance, large=True)

    def _table(self, level: int) -> SplineTable:
        return self._solved(self.tables, level, Problem.table)

    def _sensitivity(self, level: int, risks: Risks | None = None) -> Sensitivities:
        longest = max((self.risks.volatility_reach, *self._observed_volatilities))
        known, wanted = (
            self._sensitivities,
            Wanted(self._to_curve, longest, bool(self._observed_volatilities)),
        )
        if risks and risks.volatility_reach > longest:
            known, wanted = self._to_all_maturities, Wanted(False, math.inf, False)
        return self._solved(known, level, lambda problem: problem.sensitivities(wanted))

    def _solved(self, known: Solved[T], level: int, solve: Callable[[Problem], T]) -> T:
        def at_level() -> T:
            problem, grid = self.problem, self.problem.grid
            if level:
                fitted = grid.fitted.shifted(0.0, ZeroCurve.flat(level * LEVEL_STEP))
                problem = replace(problem, grid=replace(grid, fit=fitted))
            with single_threaded_blas():
                return solve(problem)

        return known.get_or_solve(level, at_level)


def _levels(level: Floats) -> Iterator[_Level]:
    position = level / LEVEL_STEP
    below = np.floor(position)
    for number in range(int(below.min()), int(below.max()) + 2):
        if len(paths := np.flatnonzero((below == number) | (below == number - 1))):
            yield _Level(number, paths, np.abs(position[paths] - number), 2.0 * (below[paths] == number) - 1)


def _hermite(near: _Level, value: Floats, slope: Floats, change: Floats) -> Floats:
    """One solved level's share: cubic in the level for `value` with its `slope`, and linear for `change`."""
    a, step = near.distance, near.side * LEVEL_STEP
    out = (1 - a) * ((1 - a) * (1 + 2 * a) * value + a * (1 - a) * step * slope + change)
    first = ((6 * a * (a - 1) * value - change) / step + (1 - a) * (1 - 3 * a) * slope)[:, : VEGA + 1]
    out[:, RHO] = first[:, VALUE]
    if out.shape[1] == ROWS:
        out[:, DELTA_RHO], out[:, VEGA_RHO] = first[:, DELTA], first[:, VEGA]
        out[:, RATE_CONVEXITY] = (
            (12 * a - 6) * value[:, VALUE] / step + (6 * a - 4) * slope[:, VALUE]
        ) / step
    return np.asarray(out)
