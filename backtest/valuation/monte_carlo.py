"""The liability and its Greeks along risk-neutral paths, with standard errors.

This shares the contract's rules with the grid, and no numerics. Greeks are weighted sums of the values at
bumped states.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, tee
from typing import NamedTuple

import numpy as np

from backtest.base.workers import in_parallel
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Amounts, Contract, ContractDate
from backtest.liability.funds import FundMix, tracking_growth
from backtest.liability.lapse import BASES, Basis, Lapse
from backtest.liability.projection import Remaining, project
from backtest.valuation.greeks import Position
from market_data.base.arrays import SAME_TIME, Floats, Ints
from market_data.base.errors import InputError
from market_data.pricing.fitted import FittedModel
from market_data.pricing.market import MarketState
from market_data.pricing.models import HestonCIR
from market_data.pricing.options import european
from market_data.world.simulation import SimulatedPaths, jump_growth


class FundPaths:
    """Held at a constant beta the fund is itself Heston, with variance beta^2 v, and is simulated as such.

    Its jumps, its bonds and its tracking error are factors on top of that.
    """

    def __init__(
        self, fitted: FittedModel, fund: FundMix, start: float, dates: list[ContractDate], seed: int
    ) -> None:
        self._fitted, model = fitted, fitted.model
        heston, self._fund, self._seed = model.variance, fund, seed
        self._scale = self._fund.beta**2 or 1.0
        scaled = {"theta": heston.theta * self._scale, "sigma": heston.sigma * math.sqrt(self._scale)}
        self._model = HestonCIR(variance=heston.model_copy(update=scaled), rate=model.rate)
        self._fits = (fitted,) if fitted.curves or fitted.scales else ()
        per_year = steps_per_year(model)
        times = [np.array([start])]
        for begin, end in pairwise([start, *(date.time for date in dates)]):
            # The first period shapes gamma and vega, however short it is.
            steps = max(math.ceil((end - begin) * per_year - 1e-6), 4 if begin == start else 1)
            times.append(np.linspace(begin, end, steps + 1)[1:])
        self._times, self._stops = np.concatenate(times), set(np.cumsum([len(part) for part in times]) - 1)

    def walk(self, variance: float, rate: float, paths: Ints) -> Iterator[tuple[MarketState, Floats]]:
        """The market and the fund's unit price, at the start and on each contract date."""
        start = (np.full(len(paths), variance * self._scale), np.full(len(paths), rate))
        markets = SimulatedPaths(self._model, 1.0, 0.0, self._seed, fits=self._fits).walk(
            self._times, paths, start
        )
        tracking, before = np.ones(len(paths)), self._times[0]
        for step, market in enumerate(markets):
            if step in self._stops:
                if error := self._fund.volatility:
                    tracking *= tracking_growth(error, market.time - before, self._seed, paths, step)
                if step and (jumps := self._fitted.model.jumps):
                    growth, drift = jump_growth(
                        jumps, market.time - before, self._seed, paths, step, self._fund.beta
                    )
                    tracking = tracking * np.maximum(growth, 1e-100) * drift
                unit_price = tracking * (market.index if self._fund.beta else market.money)
                if self._fund.bonds:
                    unit_price = unit_price * self._bonds(rate, market)
                yield replace(market, variance=market.variance / self._scale), unit_price
                before = market.time

    def _bonds(self, opening_rate: float, market: MarketState) -> Floats:
        """What they have earned above cash. The noise in r is its change less its drift along the path."""
        cir, start = self._model.rate, float(self._times[0])
        integral = np.log(market.money) - self._fitted.shift(start, market.time)
        noise = market.rate - opening_rate - cir.kappa * (cir.theta * (market.time - start) - integral)
        loading = self._fund.loading(cir)
        return np.asarray(np.exp(-loading * noise - (loading * cir.sigma) ** 2 * integral / 2))

    def put_prices(self, variance: float, rate: float, factors: Floats, strike: float) -> Floats:
        """The exact means of the control variates: puts on the walk's index, which starts at each factor."""
        model = self._model.starting_at(variance * self._scale, rate)
        start, years = float(self._times[0]), self._times[-1] - self._times[0]
        return factors * european(model, 1.0, strike / factors, years, fitted=self._fitted, time=start).value


def steps_per_year(model: HestonCIR) -> int:
    """Monthly, or finer where a process swings by more than its own level within a month."""
    swings = [process.sigma**2 / max(process.usual, 0.005) for process in (model.variance, model.rate)]
    return math.ceil(min(max(12, 2 * max(swings)), 100))


GREEKS = ("delta", "gamma", "vega", "rho")


@dataclass(frozen=True)
class Bumps:
    """Step sizes: in the logarithm of the account, in variance and in the short rate."""

    account: float
    variance: float
    rate: float

    @classmethod
    def suiting(cls, model: HestonCIR, cohort: Cohort, at: Position) -> "Bumps":
        """As wide as keeps the error of the differences to a few tenths of a percent: wider is less noisy.

        The value has no feature sharper than the fund's spread up to the next contract date, on calm paths.
        """
        heston, fund, dates = model.variance, cohort.fund, cohort.contract.dates()
        years = min(date.time - at.time for date in dates if date.time > at.time + SAME_TIME)
        variance = heston.theta + (at.variance - heston.theta) * heston.memory(years) / years
        calm = variance / (1 + heston.sigma**2 * heston.memory(years) / max(5 * variance, 1e-6))
        spread = math.sqrt((fund.beta**2 * calm + fund.volatility**2) * years)
        return cls(min(max(0.25 * spread, 0.002), 0.1), 0.1 * max(variance, 0.001), 0.002)


@dataclass(frozen=True)
class Stencil:
    """States round a position, and for the value and each Greek their weights."""

    markets: tuple[tuple[float, float, Floats], ...]
    """Variance, rate and the factors on the account that are valued there."""
    weights: dict[str, Floats]

    @classmethod
    def round(
        cls, at: Position, model: HestonCIR, cohort: Cohort, greeks: Collection[str] = GREEKS
    ) -> "Stencil":
        """Five points in the account; three in variance and in the rate, one-sided near zero."""
        bumps, fund, beta = Bumps.suiting(model, cohort, at), cohort.fund, cohort.fund.beta
        steps = [0, -2, -1, 1, 2] if {"delta", "gamma"} & set(greeks) else [0]
        factors = np.exp(bumps.account * np.array(steps))
        markets = [(at.variance, at.rate, factors)]
        terms = {"value": {0: 1.0}}
        for order, greek in enumerate(("delta", "gamma"), start=1):
            if greek in greeks:
                terms[greek] = dict(enumerate(_differences(factors - 1, order) * (beta / at.index) ** order))
        for greek, level, bump in (("vega", at.variance, bumps.variance), ("rho", at.rate, bumps.rate)):
            if greek in greeks:
                moves = bump * np.array([0, 1, -1 if level >= bump else 2])
                first = len(factors) + len(markets) - 1
                terms[greek] = dict(zip((0, first, first + 1), _differences(moves, 1), strict=True))
                for moved in (level + moves[1:]).tolist():
                    variance, rate = (moved, at.rate) if greek == "vega" else (at.variance, moved)
                    markets.append(
                        (variance, rate, np.full(1, fund.after_rate_move(model.rate, rate - at.rate)))
                    )
        states = range(len(factors) + len(markets) - 1)
        weights = {name: np.array([term.get(state, 0.0) for state in states]) for name, term in terms.items()}
        return cls(tuple(markets), weights)


def bumped_amounts(amounts: Amounts, factors: Floats) -> Amounts:
    """A column of all the model points for each factor on the account, one below the other."""
    repeated = amounts.map(lambda amount: np.tile(amount, len(factors))[:, None])
    return repeated.grown(np.repeat(factors, len(amounts.account))[:, None])


def _differences(moves: Floats, order: int) -> Floats:
    """Weights for the derivative at 0 of the polynomial through these points."""
    unit = np.abs(moves).max()
    inverse = np.linalg.inv(np.vander(moves / unit, increasing=True))
    return np.asarray(inverse[order] * math.factorial(order) / unit**order)


PARTS = ("benefits", "fees", "surrender_charges")
_CELLS = 20_000
"""Accounts projected at once. It bounds memory, and keeps the arrays in the processor's cache."""


class SampleMean(NamedTuple):
    value: float
    error: float
    """One standard error."""


@dataclass(frozen=True)
class Estimates:
    """By basis: `value`, its `PARTS` and the Greeks. The value is benefits less the other two parts."""

    bases: dict[Basis, dict[str, SampleMean]]
    gimmel: SampleMean | None
    """None unless gamma was asked for on the static and the dynamic basis."""


def monte_carlo(
    fitted: FittedModel,
    cohort: Cohort,
    lapse: Lapse,
    at: Position,
    paths: int,
    seed: int = 1,
    *,
    bases: Sequence[Basis] = BASES,
    greeks: Collection[str] = GREEKS,
    remaining: Remaining | None = None,
) -> Estimates:
    """Mean discounted cash flows from `at`, and Greeks by bumping on common random numbers.

    `option_value` and `optimal` lapse decide by the guarantee's worth, which plain Monte Carlo cannot know.
    `remaining`, from `decision_rule`, lends them the grid's; the cash flows under it are still valued here.
    """
    dates = [date for date in cohort.contract.dates() if date.time > at.time + SAME_TIME]
    if not dates or paths < 2:
        raise InputError("Monte Carlo needs two paths or more, and a time before the last contract date.")
    stencil = Stencil.round(at, fitted.model, cohort, greeks)
    funds = FundPaths(fitted, cohort.fund, at.time, dates, seed)
    lapses = list(dict.fromkeys(lapse.on(basis) for basis in bases))
    strike = _break_even(cohort.contract, dates, at)
    exact = np.concatenate([funds.put_prices(*market, strike) for market in stencil.markets])
    with_gimmel = "gamma" in greeks and {"static", "dynamic"} <= set(bases)

    def moments(chunk: Ints) -> Floats:
        valued = [
            _present_values(
                cohort, lapses, fitted, at, funds.walk(variance, rate, chunk), factors, strike, remaining
            )
            for variance, rate, factors in stencil.markets
        ]
        parts, puts = (np.concatenate(side, axis=-2) for side in zip(*valued, strict=True))
        values = parts[:, 0] - parts[:, 1] - parts[:, 2]
        controls = {name: weights @ (puts - exact[:, None]) for name, weights in stencil.weights.items()}
        rows = []
        for basis in bases:
            model = lapses.index(lapse.on(basis))
            rows += [(weights @ values[model], controls[name]) for name, weights in stencil.weights.items()]
            rows += [(part[0], controls["value"]) for part in parts[model]]
        if with_gimmel:
            dynamic, static = (values[lapses.index(lapse.on(basis))] for basis in ("dynamic", "static"))
            rows.append((stencil.weights["gamma"] @ (dynamic - static), controls["gamma"]))
        return np.array([_sums(*row) for row in rows])

    size = max(_CELLS // (len(stencil.markets[0][2]) * len(at.policies)), 50)
    sums = in_parallel(
        lambda first: moments(np.arange(first, min(first + size, paths))), range(0, paths, size)
    )
    means = iter(np.sum(sums, axis=0) / paths)
    # Far from the money a few paths that end at a kink make all of gamma, and a sample without them shows no
    # error. So errors allow for two such paths unseen, unless the control shows that many came.
    kink = np.concatenate([np.maximum(factors - 1, 0.0) for _, _, factors in stencil.markets])
    size_unseen = 2 * at.total_base / paths
    unseen = {name: size_unseen * (weights @ kink) for name, weights in stencil.weights.items()}
    by_basis = {
        basis: {name: _estimate(next(means), paths, unseen.get(name, 0.0)) for name in (*unseen, *PARTS)}
        for basis in bases
    }
    return Estimates(by_basis, _estimate(next(means), paths, unseen["gamma"]) if with_gimmel else None)


def _break_even(contract: Contract, dates: list[ContractDate], at: Position) -> float:
    """About the fund's growth at which the account ends level with the base; the control's strike."""
    account, base = np.array([at.policies @ at.amounts.account]), np.array([at.total_base])
    for date in dates:
        outcome = contract.on_date(date, account, base)
        account, base = outcome.account, outcome.benefit_base
    return float(np.clip(base / np.maximum(account, 1e-9 * base), 0.1, 5.0)[0])


def _present_values(
    cohort: Cohort,
    lapses: list[Lapse],
    fitted: FittedModel,
    at: Position,
    funds: Iterator[tuple[MarketState, Floats]],
    factors: Floats,
    strike: float,
    remaining: Remaining | None,
) -> tuple[Floats, Floats]:
    """Discounted flows (lapse model, part, factor, path) and the control's payoffs (factor, path)."""
    amounts, policies = bumped_amounts(at.amounts, factors), np.tile(at.policies, len(factors))[:, None]
    projections = [
        project(cohort, lapse, fitted, walk, amounts, policies, remaining if lapse.decides_on() else None)
        for lapse, walk in zip(lapses, tee(funds, len(lapses)), strict=True)
    ]
    totals: Floats = np.zeros(0)
    for flows in zip(*projections, strict=True):
        market = flows[0].market
        if not totals.size:
            totals = np.zeros((len(lapses), len(PARTS), *flows[0].cash.benefits.shape))
        discount = 1 / market.money
        for model, flow in enumerate(flows):
            for row, part in enumerate(PARTS):
                totals[model, row] += getattr(flow.cash, part) * discount
    by_factor = totals.reshape(len(lapses), len(PARTS), len(factors), len(at.policies), -1).sum(axis=3)
    return by_factor, np.maximum(strike - np.outer(factors, market.index), 0.0) * discount


def _sums(y: Floats, x: Floats) -> Floats:
    return np.array([y.sum(), x.sum(), y @ y, x @ y, x @ x, (x * x) @ (x * x)])


def _estimate(means: Floats, paths: int, unseen: float) -> SampleMean:
    """The mean of y, less what the control x of mean zero explains, from the means that `_sums` lists."""
    y, x, yy, xy, xx, xxxx = means
    variance, covariance, spread = yy - y * y, xy - x * y, xx - x * x
    # A control that rests on a few paths, or on rounding, would add error and hide it.
    if spread > 0.5 * xx and paths * xx * xx > 50 * xxxx:
        y, variance = y - covariance / spread * x, variance - covariance**2 / spread
        unseen = 0.0
    return SampleMean(float(y), math.sqrt(max(variance, 0.0) / (paths - 1) + unseen**2))
