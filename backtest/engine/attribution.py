"""The market lines of the P&L attribution.

Most are an exposure times the step's surprise. Jumps and changes in the term structures are revalued in full.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.compiled import kernel
from market_data.pricing.exposure import GREEKS, Exposure, NamedRows, dollar_delta
from market_data.pricing.indices import Indices
from market_data.pricing.market import MarketState
from market_data.pricing.pricer import Pricer, RateStep
from results.storage.columns import CROSS_PARTS, index_part

ROW_OF = {
    "delta": "delta", "vega": "vega", "rho": "rho", "gamma": "gamma", "delta_rho": "cross_equity_rate",
    "vanna": "cross_vanna", "rate_convexity": "cross_rate_convexity", "vomma": "cross_other",
    "vega_rho": "cross_other",
}  # fmt: skip
"""The line, or the part of one, that takes what each Greek earns."""
_REVALUED = ("curve_basis", "volatility_basis", "skew_basis", "jump")
_CARRY = ("rho_carry", "curve_carry")
"""What `rho` and `curve_basis` would have been on an unchanged curve."""


def market_rows(indices: Indices) -> tuple[str, ...]:
    """The running totals that a block or a portfolio keeps of its market results."""
    return (*dict.fromkeys(ROW_OF.values()), *_REVALUED, *_CARRY, *map(index_part, indices.names))


def market_lines(totals: NamedRows, indices: Indices) -> dict[str, Floats]:
    """From those totals: each market line, and the parts of those that have any."""
    lines = {name: totals[name] for name in market_rows(indices) if name not in _CARRY}
    nothing = np.zeros_like(lines["delta"])
    lines["cross"] = sum((lines[part] for part in CROSS_PARTS), nothing)
    lines["index_basis"] = sum((lines[index_part(name)] for name in indices.names), nothing)
    lines["carry"] = totals["rho_carry"] + totals["curve_carry"]
    lines["rho_move"] = totals["rho"] - totals["rho_carry"]
    lines["curve_move"] = totals["curve_basis"] - totals["curve_carry"]
    return lines


Value = Callable[[MarketState], Floats]
"""What something would be worth in a market, in money of that market's date."""
_Market = tuple[Floats, Floats, Floats, Floats]
"""Index, money, variance and rate."""
_Process = tuple[float, float, float]
"""Long-run level, decay over the step, and the step's variance per unit of level."""
_SIZES, _CHANCES = np.polynomial.hermite_e.hermegauss(7)


@dataclass(frozen=True)
class MarketMove:
    """One step, as the attribution sees it."""

    years: float
    surprise: NamedRows
    """What one unit of each Greek earns: the move less its risk-neutral mean, discounted."""
    jump: "JumpStep | None"
    terms: "TermStep | None"
    own_returns: Floats
    """Of each other index, above what follows from the main one and the curve: (indices, paths)."""

    @classmethod
    def of(cls, pricer: Pricer, before: MarketState, after: MarketState) -> "MarketMove":
        indices, years, rates = (
            pricer.indices,
            after.time - before.time,
            pricer.rho.step(pricer, before, after),
        )
        surprise = _surprise(pricer, before, after, rates)
        jump = JumpStep.of(pricer, before, after, rates, surprise)
        expected = pricer.model.rate.expected(before.rate, years)
        surprise["rho_carry"] = (rates.unchanged_rate - expected) / before.money
        own_returns = own_growth = np.zeros((0, len(before.index)))
        if indices:
            followed = indices.followed(pricer.fitted, before, after)
            growth = np.array([after.indices[name] / before.indices[name] for name in indices.names])
            own_returns, own_growth = (growth - followed) * (before.money / after.money), growth / followed
            np.divide(own_returns, before.money, out=surprise.rows[-len(growth) :])
        with_indices = partial(indices.moved, pricer.fitted, before, own=own_growth)
        return cls(years, surprise, jump, TermStep.of(before, after, rates, with_indices), own_returns)

    def attribute(self, lines: NamedRows, exposure: Exposure, units: Floats) -> None:
        """Adds to `lines` what the Greeks of so many units earned."""
        places = _places(exposure.names, self.surprise.names, lines.names)
        _attribute(lines.rows, exposure.rows, units, self.surprise.rows, places)

    def revalued(
        self, value: Value, exposure: Exposure, beyond_model: Floats | None
    ) -> list[tuple[str, Floats]]:
        """An instrument's other lines. `value` is the model's, and the exposure's is the mark."""
        gains = list(self.terms.gains(value)) if self.terms else []
        if not self.jump:
            return gains
        on_quotes = 0.0 if beyond_model is None else beyond_model * self.jump.counted["value"]
        return [*gains, ("jump", self.jump.gain(value, exposure) + on_quotes)]


@dataclass(frozen=True)
class JumpStep:
    """A step's jumps. The markets are dated at its start, as a contract date may end it."""

    markets: list[tuple[MarketState, float]]
    """Each with its weight: with and without the jumps that came, and after each that could have."""
    counted: NamedRows
    """What one unit of each Greek has earned from them in the other lines, or was expected to."""

    @classmethod
    def of(
        cls, pricer: Pricer, before: MarketState, after: MarketState, rates: RateStep, surprise: NamedRows
    ) -> "JumpStep | None":
        jumps = pricer.model.jumps
        if after.jump is None and not jumps:
            return None
        markets, counted = [], NamedRows.zeros(("value", *surprise.names), len(after.index))
        if after.jump is not None:
            variance = np.maximum(after.variance - after.variance_jump, 0.0)
            calm = replace(after, index=after.index / after.jump, variance=variance)
            # A shock to the curve that the paths are spread around is too large for rho to explain.
            shocked = after.terms.curve.around is not before.terms.curve.around
            calm_rates = rates._replace(rate=before.rate) if shocked else rates
            moved = pricer.rho.moved(before, rates.rate - before.rate)
            unshocked = pricer.rho.moved(before, 0 * before.rate) if shocked else moved
            for market, start, weight in ((after, moved, 1.0), (calm, unshocked, -1.0)):
                index = market.index * before.money / after.money
                markets.append((replace(start, index=index, variance=market.variance), weight))
            smooth = _surprise(pricer, before, calm, calm_rates)
            counted.rows[1:] = surprise.rows - smooth.rows
        if jumps:
            expected = jumps.rate * (after.time - before.time)
            for size, chance in zip(_SIZES, _CHANCES / _CHANCES.sum(), strict=True):
                index = before.index * np.exp(jumps.mean + jumps.volatility * size)
                markets.append((replace(before, index=index), -expected * chance))
            counted["value"] -= expected / before.money
            counted["delta"] -= expected * jumps.mean_return * before.index / before.money
        with_indices = partial(pricer.indices.moved, pricer.fitted, before)
        return cls([(with_indices(market), weight) for market, weight in markets], counted)

    def gain(self, value: Value, exposure: Exposure) -> Floats:
        """The `jump` line of something with this value, and this exposure at the step's start."""
        total = np.zeros_like(exposure.value)
        for market, weight in self.markets:
            total += weight * value(market) / market.money
        for name, greek in zip(exposure.names, exposure.rows, strict=True):
            total -= greek * self.counted[name]
        return total


@dataclass(frozen=True)
class TermStep:
    """A step's change in the term structures: markets at its end, from the one that other lines explain."""

    start: MarketState
    stages: list[tuple[str, MarketState]]
    """Each with the line that takes the change from the one before."""
    unchanged_shape: MarketState | None
    """The way there from `start` is the carry within `curve_basis`."""

    @classmethod
    def of(
        cls, before: MarketState, after: MarketState, rates: RateStep,
        with_indices: Callable[[MarketState], MarketState],
    ) -> "TermStep | None":  # fmt: skip
        (curve, volatility), stages = before.terms, []
        volatility_moved = after.terms.volatility is not volatility
        if after.terms.curve is not curve:
            stages.append(("curve_basis", after.on_volatility(volatility) if volatility_moved else after))
        if volatility_moved:
            stages.append(("volatility_basis", after))
        if not stages:
            return None
        unchanged = rates.unchanged_shape and with_indices(rates.unchanged_shape.on_volatility(volatility))
        return cls(with_indices(rates.market.on_volatility(volatility)), stages, unchanged)

    def gains(self, value: Value, with_carry: bool = True) -> Iterator[tuple[str, Floats]]:
        """The lines of something with this value."""
        earlier = value(self.start)
        if self.unchanged_shape and with_carry:
            yield "curve_carry", (value(self.unchanged_shape) - earlier) / self.start.money
        for line, market in self.stages:
            later = value(market)
            yield line, (later - earlier) / market.money
            earlier = later


def _surprise(pricer: Pricer, before: MarketState, after: MarketState, rates: RateStep) -> NamedRows:
    """`gross_gamma` is gamma's before its expectation is taken off. The rows after the Greeks' are left 0."""
    years, heston, cir = after.time - before.time, pricer.model.variance, pricer.model.rate
    names = ("gross_gamma", *GREEKS[1:], "rho_carry", *pricer.indices.dollar_deltas)
    surprise = NamedRows(np.empty((len(names), len(before.index))), names)
    surprise.rows[len(GREEKS) :] = 0.0
    covariance = heston.rho * heston.sigma * years
    _surprises(
        (before.index, before.money, before.variance, before.rate),
        (after.index, after.money, after.variance, rates.rate),
        (heston.theta, math.exp(-heston.kappa * years), heston.sigma**2 * years),
        (cir.theta, math.exp(-cir.kappa * years), cir.sigma**2 * years * rates.variance_share),
        covariance,
        years,
        surprise.rows,
    )
    if (fitted := pricer.fitted(before)).scales:
        scale = fitted.mean_scale(before.time, after.time)
        expected = before.index / before.money * before.variance
        surprise["gamma"] -= (scale - 1) * expected * before.index * years / 2
        surprise["vanna"] -= (np.sqrt(scale) - 1) * expected * covariance
    return surprise


@cache
def _places(greeks: tuple[str, ...], surprises: tuple[str, ...], lines: tuple[str, ...]) -> Ints:
    """The rows of each Greek after the value, of a surprise that it earns, and of the total that takes it."""
    earned = [(greek, greek, ROW_OF.get(greek) or _part_for(greek)) for greek in greeks[1:]]
    earned += [("rho", "rho_carry", "rho_carry")] * ("rho" in greeks)
    places = [(greeks.index(greek), surprises.index(move), lines.index(line)) for greek, move, line in earned]
    return np.array(places, dtype=np.int64).reshape(-1, 3)


def _part_for(greek: str) -> str:
    return index_part(greek.removeprefix(dollar_delta("")))


@kernel
def _attribute(lines: Floats, exposure: Floats, units: Floats, surprise: Floats, places: Ints) -> None:
    for row in range(len(places)):
        greek, move, line = exposure[places[row, 0]], surprise[places[row, 1]], lines[places[row, 2]]
        for i in range(len(units)):
            line[i] += units[i] * greek[i] * move[i]


@kernel
def _surprises(
    before: _Market,
    after: _Market,
    heston: _Process,
    cir: _Process,
    covariance: float,
    years: float,
    out: Floats,
) -> None:
    index, money, variance, rate = before
    index_after, money_after, variance_after, rate_after = after
    gross, delta, vega, rho, gamma = out[0], out[1], out[2], out[3], out[4]
    vanna, vomma, convexity, delta_rho, vega_rho = out[5], out[6], out[7], out[8], out[9]
    discount, dv, dr = np.empty(len(index)), np.empty(len(index)), np.empty(len(index))
    # Several short loops, as the compiler vectorises only those with few arrays.
    for i in range(len(index)):
        discount[i] = 1 / money[i]
        delta[i] = index_after[i] / money_after[i] - index[i] * discount[i]
    for level, later, process, move, first, second in (
        (variance, variance_after, heston, dv, vega, vomma),
        (rate, rate_after, cir, dr, rho, convexity),
    ):
        theta, decay, noise = process
        for i in range(len(index)):
            move[i] = later[i] - theta - decay * (level[i] - theta)
        for i in range(len(index)):
            first[i] = move[i] * discount[i]
            second[i] = (move[i] * move[i] - noise * level[i]) * discount[i] / 2
    for i in range(len(index)):
        vanna[i] = delta[i] * dv[i] - index[i] * discount[i] * covariance * variance[i]
    for i in range(len(index)):
        delta_rho[i], vega_rho[i] = delta[i] * dr[i], vega[i] * dr[i]
    for i in range(len(index)):
        gross[i] = delta[i] * delta[i] * money[i] / 2
    for i in range(len(index)):
        gamma[i] = gross[i] - index[i] * index[i] * discount[i] * variance[i] * years / 2
