"""The liability at one time as the grid's series, and the value and Greeks that are read from it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev

from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Amounts
from backtest.liability.funds import FundMix
from backtest.liability.lapse import Lapse
from backtest.valuation.claim import LiabilityClaim, liability_grid
from market_data.base.arrays import SAME_TIME, Complexes, Floats
from market_data.base.errors import InputError
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.axes import FactorAxis
from market_data.pricing.grid.claims import Claim, Later, slice_matrix, solve_backwards
from market_data.pricing.grid.grid import Grid, Range
from market_data.pricing.grid.resolution import Resolution

SolvedPieces = dict[tuple[Grid, tuple[float, ...]], dict[float, Complexes]]


@dataclass(frozen=True, eq=False)
class Series:
    """Per policy and unit of base: a spectrum for each piece of the claim, with its grid and its slices."""

    time: float
    pieces: tuple[tuple[Grid, Complexes, tuple[float, ...]], ...]
    fund: FundMix

    @property
    def grid(self) -> Grid:
        return self.pieces[0][0]

    def derivative(
        self, m: Floats, v: Floats, r: Floats, orders: tuple[int, int, int], state_ratio: Floats | float = 0.0
    ) -> Floats:
        """As `Grid.derivative`. `state_ratio` is the rider state over the benefit base."""
        total = np.zeros(len(m))
        for grid, spectrum, slices in self.pieces:
            found = grid.derivative(spectrum, m, v, r, orders)
            total += (slice_matrix(slices, state_ratio + 0 * m).T * found).sum(axis=0) if slices else found
        return total

    def less(self, others: Iterable["Series"]) -> "Series":
        taken = ((grid, -spectrum, slices) for other in others for grid, spectrum, slices in other.pieces)
        return replace(self, pieces=(*self.pieces, *taken))

    def time_slope(self) -> "Series":
        pieces = tuple(
            (grid, grid.time_slope(spectrum, self.time), slices) for grid, spectrum, slices in self.pieces
        )
        return replace(self, pieces=pieces)


def series_at(
    grid: Grid,
    claim: LiabilityClaim,
    times: Iterable[float],
    known: SolvedPieces | None = None,
    later: Later | None = None,
) -> dict[float, Series]:
    """The liability at each time. It is zero from the last contract date on.

    `known` keeps what a rider state adds to one claim, for when it is solved on another grid. `later` has
    the later dates of its first piece.
    """
    wanted, known, solved = sorted(set(times)), {} if known is None else known, []
    for its_grid, piece in claim.pieces(grid):
        if not piece.slices:
            solved.append((its_grid, dict(_spectra(its_grid, piece, wanted, later)), piece.slices))
            continue
        if (its_grid, piece.slices) not in known:
            known[its_grid, piece.slices] = dict(_spectra(its_grid, piece, wanted))
        solved.append((its_grid, known[its_grid, piece.slices], piece.slices))
    return {
        time: Series(
            time,
            tuple((on, claim.unwound(time) * spectra[time], slices) for on, spectra, slices in solved),
            claim.cohort.fund,
        )
        for time in wanted
    }


def _spectra(
    grid: Grid, claim: Claim, times: list[float], later: Later | None = None
) -> Iterator[tuple[float, Complexes]]:
    waiting = list(times)
    for period in solve_backwards(grid, claim, later):
        while waiting and waiting[-1] > period.end - period.length - SAME_TIME:
            time = waiting.pop()
            years = period.end - time
            # A whole period's step is the one that the solve has already worked out.
            step = period.length if abs(years - period.length) < SAME_TIME else years
            ended = years <= SAME_TIME
            yield time, 0 * period.spectrum if ended else grid.earlier(period.spectrum, step, period.end)
        if not waiting:
            return
    raise InputError(f"Time {waiting[0]:g} lies before the study's start. Give years from 0.")


IN_INDEX, IN_TIME = ("value", "delta", "gamma", "speed"), ("theta", "charm", "color")
"""The liability, and its slope in time, each followed by its derivatives in the index."""


@dataclass(frozen=True)
class Greeks:
    """The liability L and its derivatives in the index S, the variance v, the short rate r and time t."""

    value: float
    delta: float
    """dL/dS"""
    gamma: float
    """d2L/dS2"""
    speed: float
    """d3L/dS3"""
    vega: float
    """dL/dv"""
    vanna: float
    """d2L/dS dv"""
    vomma: float
    """d2L/dv2"""
    ultima: float
    """d3L/dsigma3, in the volatility sigma = sqrt(v)"""
    vega_per_point: float
    """dL/dsigma / 100"""
    vanna_volatility: float
    """d2L/dS dsigma"""
    vomma_volatility: float
    """d2L/dsigma2"""
    rho: float
    """dL/dr, with the move in the account's bonds"""
    rho_per_bp: float
    """dL/dr / 10,000"""
    rate_convexity: float
    """d2L/dr2"""
    theta: float
    """dL/dt, per year and between contract dates"""
    charm: float
    """d2L/dS dt"""
    color: float
    """d3L/dS2 dt"""

    @classmethod
    def total(cls, parts: Iterable["Greeks"]) -> "Greeks":
        parts = list(parts)
        return cls(*(sum(getattr(part, greek.name) for part in parts) for greek in fields(cls)))


@dataclass(frozen=True, eq=False)
class Position:
    """Policies of one cohort in one market. The amounts have an entry per model point."""

    time: float
    """Years from the study's start. A contract date that falls on it has passed."""
    index: float
    variance: float
    rate: float
    amounts: Amounts
    policies: Floats

    @property
    def total_base(self) -> float:
        return float(self.policies @ self.amounts.benefit_base)


def greeks_grid(
    cohort: Cohort,
    fitted: FittedModel,
    resolution: Resolution,
    variances: Range | None = None,
    rates: Range | None = None,
) -> Grid:
    """A run's grid with the further nodes that higher derivatives need, unless their number is given."""
    grid = liability_grid(cohort, fitted, resolution, variances, rates)
    return replace(
        grid,
        variance=replace(grid.variance, size=resolution.variance_nodes or min(2 * grid.variance.size, 64)),
        rate=replace(grid.rate, size=resolution.rate_nodes or grid.rate.size + 2),
    )


def greeks_at(grid: Grid, cohort: Cohort, lapse: Lapse, positions: Sequence[Position]) -> list[Greeks]:
    """Each position's Greeks for all its policies, from one solve."""
    solved = series_at(grid, LiabilityClaim(cohort, lapse), [position.time for position in positions])
    return [read_greeks(solved[position.time], position)[0] for position in positions]


def read(series: Series, at: Position, order: int = 0) -> float:
    """The value, or its derivative of this order in the index."""
    return float(by_point(series, at, order).sum())


def in_account(series: Series, at: Position, order: int = 1) -> float:
    """A dL/dA, or A^2 d2L/dA2, where A is each account."""
    return float(_profile(series, at, order, at.variance, at.rate, 1.0).sum())


def read_greeks(liability: Series, at: Position) -> tuple[Greeks, Greeks]:
    """The Greeks, and how far each still moves with the terms of the series in variance or rate."""
    grid = liability.grid
    values, deltas = (_profile(liability, at, order, grid.variance.nodes, at.rate).sum(0) for order in (0, 1))
    vega, vomma, third = (_partial_sums(grid.variance, values, at.variance, order) for order in (1, 2, 3))
    vanna = _partial_sums(grid.variance, deltas, at.variance, 1)
    by_rate = _profile(liability, at, 0, at.variance, grid.rate.nodes).sum(0)
    rho, rate_convexity = (_partial_sums(grid.rate, by_rate, at.rate, order) for order in (1, 2))
    if bonds := liability.fund.bonds:
        cir = grid.model.rate
        loading = liability.fund.loading(cir)
        convexity = sum(weight * cir.bond_terms(years)[1] ** 2 for years, weight in bonds)
        slope, bend = (in_account(liability, at, order) for order in (1, 2))
        slopes = _profile(liability, at, 1, at.variance, grid.rate.nodes, 1.0).sum(0)
        rho -= loading * slope
        rate_convexity += loading * (loading * bend - 2 * _partial_sums(grid.rate, slopes, at.rate, 1))
        rate_convexity += convexity * slope

    volatility = at.variance**0.5
    series = {
        "vega": vega,
        "vanna": vanna,
        "vomma": vomma,
        "ultima": 12 * volatility * vomma + 8 * volatility**3 * third,
        "vega_per_point": 2 * volatility * vega / 100,
        "vanna_volatility": 2 * volatility * vanna,
        "vomma_volatility": 2 * vega + 4 * at.variance * vomma,
        "rho": rho,
        "rho_per_bp": rho / 10_000,
        "rate_convexity": rate_convexity,
    }
    greeks, errors = ({name: _limit(sums)[part] for name, sums in series.items()} for part in (0, 1))
    for names, claim in ((IN_INDEX, liability), (IN_TIME, liability.time_slope())):
        for order, name in enumerate(names):
            greeks[name], errors[name] = read(claim, at, order), 0.0
    return Greeks(**greeks), Greeks(**errors)


def by_point(series: Series, at: Position, order: int = 0) -> Floats:
    """As `read`, for all policies of each model point."""
    return _profile(series, at, order, at.variance, at.rate)[:, 0]


def _profile(
    series: Series,
    at: Position,
    order: int,
    variance: Floats | float,
    rate: Floats | float,
    lever: float | None = None,
) -> Floats:
    """A derivative in the index, by model point and variance or rate.

    The account moves by the share `lever` per point, which by default is beta / S.
    """
    moneyness, lever = at.amounts.moneyness, series.fund.beta / at.index if lever is None else lever
    m, ratio, v, r = np.broadcast_arrays(moneyness[:, None], at.amounts.state_ratio[:, None], variance, rate)
    unit = series.derivative(m.ravel(), v.ravel(), r.ravel(), (order, 0, 0), ratio.ravel()).reshape(m.shape)
    sizes = at.policies * at.amounts.benefit_base * (lever * moneyness) ** order
    return sizes[:, None] * unit


def _partial_sums(axis: FactorAxis, values: Floats, level: float, order: int) -> Floats:
    """A derivative along the axis, from ever more of the Chebyshev terms that vary with the level."""
    terms = chebyshev.chebvander(chebyshev.chebpts2(axis.size), axis.size - 1)
    return np.cumsum((axis.weights(np.array([level]), order) @ terms)[0] * np.linalg.solve(terms, values))[1:]


def _limit(sums: Floats) -> tuple[float, float]:
    """Where partial sums are steadiest, and their spread there.

    That is usually at their end. But a jump in lapses leaves noise on the nodes, which the last terms
    magnify unless the factor's own diffusion has smoothed it.
    """
    runs = sliding_window_view(sums, min(len(sums), max(3, len(sums) // 6)))
    spreads = np.ptp(runs, axis=1)
    best = int(spreads.argmin())
    return float(runs[best, -1]), float(spreads[best])
