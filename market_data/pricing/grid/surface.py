"""A claim as paths read it: on the term structures that it was solved on, or on each path's own."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.compiled import brief_kernel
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
from market_data.pricing.grid.lookup import Slices
from market_data.pricing.grid.near_expiry import LAST_YEARS, NearExpiry, near_expiry
from market_data.pricing.grid.sensitivities import Columns, Sensitivities
from market_data.pricing.grid.sensitivity_solver import Wanted, solve_sensitivities
from market_data.pricing.grid.table import SplineTable, tabulate

T = TypeVar("T")

LEVEL_STEP = 0.015
"""On observed curves a claim is solved for constant shifts of the rate that are multiples of this."""
TO_VALUE, TO_GAMMA = 1, 5


@dataclass(frozen=True)
class Problem:
    """A claim on a grid, up to `horizon`, read no closer than `shortest` to a date."""

    grid: Grid
    claim: Claim
    horizon: float
    shortest: float
    long_gap: float = 0.1

    def table(self, compact: bool = False) -> SplineTable:
        inputs = self.grid, self.claim, self.horizon, self.shortest, self.long_gap, compact
        return self.kept(("table", compact), partial(tabulate, *inputs))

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
    shared: dict[Hashable, Any] | None = None
    """What look-ups have worked out from the time, the variance and the fit, for others on the same."""

    def on(self, paths: Ints) -> "State":
        """`paths` are rising."""
        if len(paths) == len(self.rate):
            return self
        return self.points_on(paths)._replace(fitted=self.fitted.on(paths))

    def points_on(self, paths: Ints) -> "State":
        """As `on`, for what does not read the fit."""
        if len(paths) == len(self.rate):
            return self
        account, base, variance, rate = (each.take(paths, -1) for each in self[1:5])
        slices = self.slices and (self.slices[0].take(paths, -1), self.slices[1].take(paths, -1))
        return State(self.time, account, base, variance, rate, self.fitted, slices)

    def once(self, key: Hashable, work_out: Callable[[], T]) -> T:
        if self.shared is None:
            return work_out()
        if key not in self.shared:
            self.shared[key] = work_out()
        return cast(T, self.shared[key])

    def shifts(self, maturities: Floats, beyond: FittedModel) -> Floats:
        """The integrals of each path's shift, less that of a fit which all have in common."""

        def work_out(ends: Floats) -> Floats:
            shifts = self.fitted.shifts(self.time, ends)
            return shifts - beyond.shifts(self.time, ends) if beyond.curves else shifts

        # Claims with the same anniversary differ only in how many maturities they have.
        shared, key = {} if self.shared is None else self.shared, maturities[:2].tobytes()
        known, shifts = shared.get(key, (b"", None))
        if not known.startswith(maturities.tobytes()):
            shared[key] = maturities.tobytes(), (shifts := work_out(maturities))
        return np.asarray(shifts[: len(maturities)])


class _Level(NamedTuple):
    """The paths whose level lies next to a solved one: how many steps off, and 1 above or -1 below."""

    number: int
    paths: Ints
    distance: Floats
    side: Floats


class _Placed(NamedTuple):
    """Each path's level, and the solved ones that any path lies next to."""

    level: Floats
    near: list[_Level]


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
        if self._has_ended(state):
            return np.zeros((len(state.account), rows, len(state.rate))), 0
        if self.observed_curves:
            return self._on_curves(state, rows)[:2]
        sensitivities = self._sensitivity(0)
        columns = sensitivities.columns(state.time)
        loads = np.zeros((1, columns.count, len(state.rate)))
        loads[0, len(columns.knots) :] = self._scale_loads(columns, state)
        out, off_grid = self._read(0, state, rows)
        return out + sensitivities.look_up(*state[:5], loads, rows, state.slices)[0], off_grid

    def _on_curves(self, state: State, rows: int) -> tuple[Floats, int, Floats]:
        """As `look_up`, and then parallel rho."""
        out, rho = np.zeros((len(state.account), rows, len(state.rate))), np.zeros(state.account.shape)
        placed, columns, off_grid = self._placed(state), self._sensitivity(0).columns(state.time), 0
        loads, knots = np.zeros((2, columns.count, len(state.rate))), len(columns.knots)
        loads[0, :knots] = (columns.knot_times - state.time)[:, None]
        # Exact for fixed cash flows, and so right in most of the second order.
        loads[1, :knots] = columns.of_curve(1 - self._beyond_level(state, columns, placed.level))
        if self._observed_volatilities:
            loads[1, knots:] = self._scale_loads(columns, state)
        for near in placed.near:
            these = state.points_on(near.paths)
            value, off = self._read(near.number, these, rows)
            theirs = loads if these is state else loads.take(near.paths, -1)
            changes = self._sensitivity(near.number).look_up(*these[:5], theirs, rows, these.slices, False)
            _add_level(near.paths, near.distance, near.side * LEVEL_STEP, value, changes, out, rho)
            off_grid += off
        return out, off_grid // 2, rho

    def unsolved(self, state: State) -> list[Callable[[], object]]:
        """What must be solved for the levels that these paths' curves have come to. More may follow."""
        if not self.observed_curves or self._has_ended(state):
            return []
        if 0 not in self._sensitivities:
            return [partial(self._sensitivity, 0)]
        return [
            partial(solve, near.number)
            for near in self._placed(state).near
            for known, solve in ((self._sensitivities, self._sensitivity), (self.tables, self._table))
            if near.number not in known
        ]

    def sensitivities(self, state: State, risks: Risks | None = None) -> Floats:
        """To each of these risks, or of its own: shape (risks, points, paths)."""
        risks = risks or self.risks
        out = np.zeros((len(risks.names), *state.account.shape))
        if self._has_ended(state):
            return out
        if not self.observed_curves:
            solved = self._sensitivity(0, risks)
            loads = self._risk_loads(solved.columns(state.time), state, risks)
            return solved.look_up(*state[:5], loads, TO_VALUE, state.slices)[:, :, VALUE]
        levels = [near for near in self._placed(state).near if (near.distance < 1).any()]
        loads = self._risk_loads(self._sensitivity(levels[0].number, risks).columns(state.time), state, risks)
        for near in levels:
            these, solved = state.points_on(near.paths), self._sensitivity(near.number, risks)
            found = solved.look_up(*these[:5], loads.take(near.paths, -1), TO_VALUE, these.slices)
            out[..., near.paths] += found[:, :, VALUE] * (1 - near.distance)
        if bumps := len(risks.curve_moves):
            # Parallel rho is known better than its parts, so they share the difference.
            parallel, parts = self._on_curves(state, TO_VALUE)[2], out[1:bumps]
            parts += (parallel - out[0]) * np.abs(parts) / (sum(np.abs(parts)) + 1e-300)
            out[0] = parallel
        return out

    def _risk_loads(self, columns: Columns, state: State, risks: Risks) -> Floats:
        loads = np.zeros((len(risks.names), columns.count, len(state.rate)))
        bumps, knots, years = risks.curve_moves, len(columns.knots), columns.maturities - state.time
        if bumps and knots:
            integrals = state.once(
                (risks, years.tobytes()), lambda: np.array([years * bump.at(years)[:, 0] for bump in bumps])
            )
            rest = np.ones((len(years), 1))
            if self.observed_curves:
                rest = self._beyond_level(state, columns, self._placed(state).level)
            loads[: len(bumps), :knots] = columns.of_curve(rest, integrals)

        def to_scale() -> list[Floats]:
            moves = risks.volatility_moves(state.fitted, state.time, state.variance)
            process = state.fitted.model.variance
            return [columns.of_scale(move, process, state.time, state.variance, False) for move in moves]

        if len(loads) > len(bumps):
            loads[len(bumps) :, knots:] = state.once(
                (risks, columns.buckets, columns.count - knots), to_scale
            )
        return loads

    def _read(self, level: int, state: State, rows: int) -> tuple[Floats, int]:
        out, off_grid = self._table(level).look_up(*state[:5], rows, state.slices)
        if not SAME_TIME < self.problem.claim.periods[-1][0] - state.time < LAST_YEARS + SAME_TIME:
            return out, off_grid
        near = self._solved(self._near_expiry, level, Problem.near_expiry)
        if near and (covered := near.covers(state.time, state.account / state.base, state.variance)).any():
            paths = np.flatnonzero(covered.any(axis=0))
            fine = near.table.look_up(*state.points_on(paths)[:5], rows)[0]
            out[..., paths] = np.where(covered[:, None, paths], fine, out[..., paths])
        return out, off_grid

    def _has_ended(self, state: State) -> bool:
        return state.time > self.problem.claim.periods[-1][0] - SAME_TIME

    def _placed(self, state: State) -> _Placed:
        """A path's level is the constant shift closest to its own, where the claim is most exposed."""

        def work_out() -> _Placed:
            columns = self._sensitivity(0).columns(state.time)
            shifts = state.shifts(columns.maturities, self.problem.grid.fitted)
            years = columns.knot_times - state.time
            level = _closest(shifts, columns.knot_places, years, columns.sizes, len(state.rate))
            lowest, highest = math.floor(level.min() / LEVEL_STEP), math.floor(level.max() / LEVEL_STEP) + 1
            levels = (_Level(n, *_next_to(level / LEVEL_STEP, n)) for n in range(lowest, highest + 1))
            return _Placed(level, [near for near in levels if len(near.paths)])

        return state.once(self, work_out)

    def _beyond_level(self, state: State, columns: Columns, level: Floats) -> Floats:
        """The discount factors for the part of a path's shift that its level does not match."""
        exponent = (columns.maturities - state.time)[:, None] * level
        exponent -= state.shifts(columns.maturities, self.problem.grid.fitted)
        return np.asarray(np.exp(exponent, out=exponent))

    def _scale_loads(self, columns: Columns, state: State) -> Floats:
        def work_out() -> Floats:
            change = state.fitted.scaled(self.problem.grid.fitted.scales, -1.0)
            return columns.of_scale(change.scales, change.model.variance, state.time, state.variance, True)

        return state.once((columns.buckets, columns.scale), work_out)

    def _table(self, level: int) -> SplineTable:
        return self._solved(self.tables, level, lambda problem: problem.table(self.observed_curves))

    def _sensitivity(self, level: int, risks: Risks | None = None) -> Sensitivities:
        if risks is None and level in self._sensitivities:
            return self._sensitivities[level]
        longest = max((self.risks.volatility_reach, *self._observed_volatilities))
        known, wanted = (
            self._sensitivities,
            Wanted(self._to_curve, longest, bool(self._observed_volatilities)),
        )
        if risks and risks.volatility_reach > longest:
            known, wanted = self._to_all_maturities, Wanted(False, math.inf, False)
        return self._solved(known, level, lambda problem: problem.sensitivities(wanted))

    def _solved(self, known: Solved[T], level: int, solve: Callable[[Problem], T]) -> T:
        if level in known:
            return known[level]

        def at_level() -> T:
            problem, grid = self.problem, self.problem.grid
            if level:
                fitted = grid.fitted.shifted(0.0, ZeroCurve.flat(level * LEVEL_STEP))
                problem = replace(problem, grid=replace(grid, fit=fitted))
            with single_threaded_blas():
                return solve(problem)

        return known.get_or_solve(level, at_level)


@brief_kernel
def _closest(shifts: Floats, places: Ints, years: Floats, sizes: Floats, paths: int) -> Floats:
    """By least squares over the knots to come. `shifts` may have one path for all."""
    level, total = np.zeros(paths), 0.0
    for knot in range(1, len(places)):
        weight, row = sizes[knot] * years[knot], shifts[places[knot]]
        total += weight * years[knot]
        for i in range(paths):
            level[i] += weight * row[i if len(row) > 1 else 0]
    for i in range(paths):
        level[i] /= total
    return level


@brief_kernel
def _next_to(position: Floats, number: int) -> tuple[Ints, Floats, Floats]:
    """The rest of a `_Level`."""
    paths, distance, side = (
        np.empty(len(position), np.int64),
        np.empty(len(position)),
        np.empty(len(position)),
    )
    count = 0
    for i in range(len(position)):
        if number - 1 <= position[i] < number + 1:
            paths[count], distance[count] = i, abs(position[i] - number)
            side[count] = 1.0 if position[i] >= number else -1.0
            count += 1
    return paths[:count], distance[:count], side[:count]


@brief_kernel
def _add_level(
    paths: Ints, distance: Floats, steps: Floats, value: Floats, changes: Floats, out: Floats, rho: Floats
) -> None:
    """One solved level's share: cubic in the level for `value` with its slope, and linear for the rest."""
    rows, slope, change = out.shape[1], changes[0], changes[1]
    for point in range(len(out)):
        for k in range(len(paths)):
            i, a, step = paths[k], distance[k], steps[k]
            for row in range(rows):
                if row == RHO or row >= RATE_CONVEXITY:
                    continue
                f, s, c = value[point, row, k], slope[point, row, k], change[point, row, k]
                out[point, row, i] += (1 - a) * ((1 - a) * (1 + 2 * a) * f + a * (1 - a) * step * s + c)
                first = (6 * a * (a - 1) * f - c) / step + (1 - a) * (1 - 3 * a) * s
                if row == VALUE:
                    rho[point, i] += first
                    if rows > RHO:
                        out[point, RHO, i] += first
                    if rows == ROWS:
                        out[point, RATE_CONVEXITY, i] += ((12 * a - 6) * f / step + (6 * a - 4) * s) / step
                elif rows == ROWS and row <= VEGA:
                    out[point, DELTA_RHO if row == DELTA else VEGA_RHO, i] += first
