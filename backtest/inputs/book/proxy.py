"""A proxy model that values a contract about fifty times as fast as the grid.

It works backwards in moneyness alone, with the contracts' and the lapse model's own rules. Each period's
return is independent of the last, and such that the return from today to a date has the market model's
distribution. So a plain put is exact, and other guarantees are close, with much the same error for
like policies. No figure of it is shown: it serves to compare a book with its model points.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise

import numpy as np

from backtest.base.workers import SOLVE_SECONDS, in_parallel
from backtest.inputs.cache import cached, points_of
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Amounts, Outcome, Payments
from backtest.liability.funds import FundMix
from backtest.liability.lapse import NO_LAPSE, Lapse, cell_share
from backtest.liability.projection import lapse_state
from market_data.base.arrays import Complexes, Floats, Ints
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.axes import MoneynessAxis
from market_data.pricing.grid.claims import slice_matrix
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.resolution import Resolution
from market_data.pricing.grid.sampling import reading
from market_data.pricing.market import MAIN, MarketState
from market_data.pricing.options import riccati

FIGURES = (
    "benefits", "benefits_delta", "value", "delta", "gimmel",
    "gamma", "vega", "rho", "no_lapse", "no_lapse_delta", "fall", "rise",
)  # fmt: skip
"""Deltas and gammas are for an index of 1. The last two are the change in value if it moves by `_MOVE`."""

_MOVE = 0.25
_VALUE, _BENEFITS, _HIGHER_VARIANCE, _HIGHER_RATE, _STATIC, _NO_LAPSE = range(_LAYERS := 6)
_BUMP = 1e-4
_STEPS = (0.025, 0.05)
"""In log moneyness, for near dates and for far ones."""
_HIGHEST = 2.0
_RUN = 4
"""So many dates are near. Later ones, in runs of so many, share a distribution of returns."""
_SLICES = 6
"""So many ratios of rider state to base are solved for."""
_AT_ONCE = 96


def index_weights(fund: FundMix) -> dict[str, float]:
    """Its weight in each of the study's indices, if there are several."""
    names = fund.indices.names
    return {name: fund.weights.get(name, 0.0) for name in (MAIN, *names)} if names else {}


@dataclass(frozen=True)
class Proxy:
    """The model of `fitted` starts from the opening variance and rate."""

    fitted: FittedModel
    lapse: Lapse

    def figures(self, cohorts: Sequence[Cohort]) -> list[Floats]:
        """For each cohort, a row for all policies of each model point and a column for each of `FIGURES`.

        Where there are several indices, the dollar delta in each follows.
        """
        points = [points_of(cohort, self.lapse) for cohort in cohorts]
        key = repr(("proxy", self.fitted, points)) if all(points) else None
        return cached(key, partial(self._solved, cohorts))

    def _solved(self, cohorts: Sequence[Cohort]) -> list[Floats]:
        by_nodes = defaultdict(list)
        for cohort in cohorts:
            contract = cohort.contract
            slices = tuple(contract.state_slices(_SLICES).tolist()) if contract.has_state else (1.0,)
            # The nodes reach below the moneyness at which a date empties the account.
            low = max(math.floor(math.log(min(contract.least_deduction, 0.2)) - 0.7), -9)
            by_nodes[low, slices].append(cohort)
        tasks = []
        for (low, slices), alike in by_nodes.items():
            alike.sort(key=lambda cohort: -len(cohort.death_shares()))
            size = _AT_ONCE // len(slices)
            tasks += [(alike[start : start + size], slices, low) for start in range(0, len(alike), size)]
        solved = in_parallel(lambda task: _Induction(self, *task[:2]).figures(task[2]), tasks, SOLVE_SECONDS)
        found = dict(zip(chain(*(task[0] for task in tasks)), chain(*solved), strict=True))
        return [found[cohort] for cohort in cohorts]


class _Induction:
    """Backward induction for several cohorts at once, sorted longest first, with each one's nth date
    in the same step. Values are per unit of base, with the axes layer, cohort, slice of the rider state
    and moneyness. The first moneyness is an empty account.
    """

    def __init__(self, proxy: Proxy, cohorts: Sequence[Cohort], slices: tuple[float, ...]) -> None:
        self._fitted, self._cohorts, self._slices = proxy.fitted, cohorts, slices
        self._lapse, self._static = proxy.lapse.on("dynamic"), proxy.lapse.on("static")
        self._dates = [cohort.contract.dates() for cohort in cohorts]
        self._counts = np.array([len(dates) for dates in self._dates])
        risks = [cohort.fund.for_valuation(proxy.fitted.model.rate) for cohort in cohorts]
        self._funds = np.array(risks).T[..., None]
        self._top_slice = np.array([max(cohort.amounts.state_ratio.max(), 1e-9) for cohort in cohorts])
        self._began: Complexes = np.empty(0, np.complex128)
        self._held: dict[int, tuple[int, Floats, Floats]] = {}
        self._static_shares: dict[tuple[int, float, bool, int], Floats] = {}

    def figures(self, low: float) -> list[Floats]:
        # Only the grids' Fourier series in moneyness is used, and not their other axes.
        covering = Grid.covering(self._fitted, Resolution(), 1.0, (low, _HIGHEST))
        near, far = (replace(covering, moneyness=MoneynessAxis(low, _HIGHEST, step)) for step in _STEPS)
        after, axis = np.zeros((_LAYERS, 0)), far.moneyness
        longest = self._counts[0]
        edges = [*range(min(_RUN, longest)), *range(_RUN, longest, _RUN), longest]
        for first, stop in reversed(list(pairwise(edges))):
            grid = near if first < _RUN else far
            growth = self._growth(grid.powers, first, stop)
            for step in reversed(range(first, stop)):
                before = self._before(step, np.exp(grid.moneyness.nodes), after, axis)[..., None, None]
                spectrum = grid.spectrum(before[:, :, :, 1:], before[:, :, :, 0])
                spectrum *= growth[:, : before.shape[1], None, :, None, None]
                axis = grid.moneyness
                after = grid.values(spectrum, axis.core)[..., 0, 0]
        return self._read(near, spectrum)

    def _growth(self, z: Complexes, first: int, stop: int) -> Complexes:
        """What one of these dates' periods multiplies each power z of moneyness by, in each layer."""
        counts = np.minimum(self._counts[self._counts > first], stop)
        times = [
            [dates[step].time if step >= 0 else 0.0 for step in (first - 1, count - 1)]
            for dates, count in zip(self._dates, counts.tolist(), strict=False)
        ]
        starts, ends = np.array(times).T
        start = self._log_transform(z, starts)
        # The run of dates after this one began where this one ends, for the cohorts that have both.
        known = self._began if self._began.shape[-1] == len(z) else start[:, :0]
        end = np.concatenate([known, self._log_transform(z, ends, known.shape[1])], axis=1)
        self._began = start
        whole, per_variance, per_rate = (end - start) / (counts - first)[:, None]
        growth = np.repeat(np.exp(whole)[None], _LAYERS, axis=0)
        growth[_HIGHER_VARIANCE] *= 1 + _BUMP * per_variance
        growth[_HIGHER_RATE] *= 1 + _BUMP * per_rate
        return growth

    def _log_transform(self, z: Complexes, times: Floats, skipped: int = 0) -> Complexes:
        """ln E[discounted growth^z] of each fund up to its time, and its slopes in the variance and rate."""
        beta, error, loading = self._funds[:, skipped : len(times)]
        fitted, model, times = self._fitted, self._fitted.model, times[skipped:]
        years, scales = times[:, None], np.ones((len(times), 1))
        if fitted.scales:
            scales[:, 0] = [fitted.mean_scale(0.0, time) for time in times.tolist()]
        heston, exposure, convexity = model.variance, beta * np.sqrt(scales), (z * z - z) / 2
        tilt = heston.rho * heston.sigma * exposure * z
        level, per_variance = riccati(heston, exposure**2 * convexity, tilt, years)
        swing = loading * model.rate.sigma**2
        of_rate, per_rate = riccati(model.rate, z - 1 + convexity * loading * swing, -swing * z, years)
        level += of_rate + per_variance * heston.initial + per_rate * model.rate.initial
        level += years * error**2 * convexity + (z - 1) * fitted.shifts(0.0, times)
        if model.jumps:
            level += years * (model.jumps.growth_rate(beta * z) - z * model.jumps.growth_rate(beta + 0j))
        return np.stack([level, per_variance, per_rate])

    def _before(self, step: int, nodes: Floats, after: Floats, after_axis: MoneynessAxis) -> Floats:
        """The values just before each cohort's date of this number, from those just after it."""
        live, model = int((self._counts > step).sum()), self._fitted.model
        moneyness = np.append(0.0, nodes)
        ones, dates = np.ones_like(moneyness), [dates[step] for dates in self._dates[:live]]
        times = np.array([[date.time] for date in dates])
        variances, rates = (
            process.theta + (process.initial - process.theta) * np.exp(-process.kappa * times)
            for process in (model.variance, model.rate)
        )
        # The curve's shift that a lapse model sees is added here, for all cohorts at once.
        periods = np.array([[date.period] for date in dates])
        ends, starts = (self._fitted.shifts(0.0, edge[:, 0]) for edge in (times, times - periods))
        seen = rates + (ends - starts) / periods
        states = self._top_slice[:, None, None] * np.array(self._slices)[:, None]
        outcomes = [
            cohort.on_date(
                date, Amounts(moneyness, ones, state if len(state) > 1 else None), rate, self._fitted
            )
            for cohort, date, state, rate in zip(self._cohorts, dates, states, rates, strict=False)
        ]

        def stacked(name: str) -> Floats:
            _, *amounts = np.broadcast_arrays(ones, *(getattr(outcome, name) for outcome in outcomes))
            return np.array(amounts).reshape(live, -1, len(ones))

        base, going_on = stacked("benefit_base"), after.shape[1]
        remaining = np.zeros((_LAYERS, live, len(self._slices), len(ones)))
        if going_on:
            whose = np.arange(going_on)[:, None, None]
            state = stacked("rider_state") / base / states[:live, -1:] if len(self._slices) > 1 else base
            ratio = stacked("account") / base
            remaining[:, :going_on] = base[:going_on] * self._at(
                after, after_axis, whose, ratio[:going_on], state[:going_on]
            )

        shares = np.zeros_like(remaining)
        dynamic, static = shares[_VALUE], shares[_STATIC]
        guide = remaining[_NO_LAPSE if self._lapse.decides_on() == NO_LAPSE else _VALUE]
        for number, (date, outcome) in enumerate(zip(dates, outcomes, strict=True)):
            # Beyond the near dates, one lapse rate serves all the dates of a policy year.
            held = self._held.get(number)
            if held is None or held[0] != date.policy_year or step < _RUN:
                market = MarketState(date.time, ones, variances[number], seen[number], ones)
                held = (date.policy_year, *self._shares(number, step, outcome, market, guide[number]))
                if not (date.last or self._lapse.decides_on()):
                    self._held[number] = held
            dynamic[number], static[number] = held[1:]
        shares[:_STATIC] = dynamic
        shares *= stacked("moneyness") > 0

        dying = np.array([cohort.dying[step] for cohort in self._cohorts[:live]])[:, None, None]
        income = (np.arange(_LAYERS) != _BENEFITS)[:, None, None, None]
        fee, charge = income * stacked("fee"), income * stacked("surrender_charge")
        return Payments(fee, stacked("death_claim"), charge, stacked("claim")).liability(
            dying, shares, remaining
        )

    def _shares(
        self, number: int, step: int, outcome: Outcome, market: MarketState, remaining: Floats
    ) -> tuple[Floats, Floats]:
        """Those that lapse on the dynamic basis and on the static one."""
        cohort, date = self._cohorts[number], self._dates[number][step]
        state = lapse_state(
            cohort, date, outcome, np.ones(1), market, FittedModel(self._fitted.model), remaining
        )
        state = replace(state, switch=partial(cell_share, axis=-1))
        if (
            key := (date.policy_year, date.exposure, date.last, state.charge_years)
        ) not in self._static_shares:
            self._static_shares[key] = self._static.share(state)
        return self._lapse.share(state), self._static_shares[key]

    def _at(
        self, values: Floats, axis: MoneynessAxis, whose: Ints, moneyness: Floats, state: Floats
    ) -> Floats:
        """Each layer of `values` for these cohorts, moneyness and state, as a share of the highest slice."""
        layers, cohorts, slices, nodes = values.shape
        matrix = reading(axis, moneyness.ravel(), np.broadcast_to(whose, moneyness.shape).ravel(), cohorts)
        found = (matrix @ values.transpose(1, 3, 0, 2).reshape(cohorts * nodes, -1)).T
        found = found.reshape(layers, slices, *moneyness.shape)
        if slices == 1:
            return found[:, 0]
        return np.einsum("lc...,...c->l...", found, slice_matrix(self._slices, state))

    def _read(self, grid: Grid, spectrum: Complexes) -> list[Floats]:
        cohorts, axis, z = self._cohorts, grid.moneyness, grid.powers
        sizes = [len(cohort.account) for cohort in cohorts]
        whose = np.repeat(np.arange(len(cohorts)), sizes)
        amounts = np.concatenate([cohort.policies * cohort.benefit_base for cohort in cohorts])
        moneyness = np.concatenate([cohort.amounts.moneyness for cohort in cohorts])
        state = np.concatenate([cohort.amounts.state_ratio for cohort in cohorts]) / self._top_slice[whose]
        beta, _, loading = self._funds[:, whose, 0]
        # As on the grid, the shortest waves fade out, or a kink that is due soon would ring in gamma.
        fading = np.sin(np.pi / 2 * np.minimum(3 * (1 - z.imag / z.imag[-1]), 1.0)) ** 2

        def at(factor: Complexes | float, move: float = 0.0) -> Floats:
            values = grid.values(spectrum * (factor * fading)[:, None, None], axis.core)[..., 0, 0]
            return amounts * self._at(values, axis, whose, moneyness * (1 + beta * move), state)

        value, in_account, gamma = at(1.0), at(z), beta**2 * at(z * (z - 1))
        delta = beta * in_account
        vega, rho = (value[[_HIGHER_VARIANCE, _HIGHER_RATE]] - value[_VALUE]) / _BUMP
        rho -= loading * in_account[_VALUE]
        weights = np.array([list(index_weights(cohort.fund).values()) for cohort in cohorts])[whose].T
        fall, rise = (at(1.0, move)[_VALUE] - value[_VALUE] for move in (-_MOVE, _MOVE))
        figures = [
            value[_BENEFITS], delta[_BENEFITS], value[_VALUE], delta[_VALUE], gamma[_VALUE] - gamma[_STATIC],
            gamma[_VALUE], vega, rho, value[_NO_LAPSE], delta[_NO_LAPSE], fall, rise,
            *weights * in_account[_VALUE],
        ]  # fmt: skip
        # Whole rows keep their layout through a pickle, and with it the order of every later sum.
        return np.split(np.transpose(figures).copy(), np.cumsum(sizes[:-1], dtype=int))
