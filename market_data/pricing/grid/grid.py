"""The pricing equation on a grid, solved exactly in time.

A claim on a fund is worth G f(t, m, v, r), with m the account over the base G. As r is independent of
the index and its variance, each power m^z moves under one small matrix in v and one in r, also where the
fund holds bonds. A Fourier
series in ln m supplies the powers z = 1/2 + iu. Jumps, and the shift that fits a curve, each multiply a
power by a number.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from market_data.base.arrays import Complexes, Floats
from market_data.base.errors import InputError
from market_data.pricing.fitted import FittedModel, Span
from market_data.pricing.grid.axes import FactorAxis, MoneynessAxis
from market_data.pricing.grid.propagators import exponentials
from market_data.pricing.grid.resolution import Refined, Resolution
from market_data.pricing.models import HestonCIR
from market_data.pricing.options import FundRisks, riccati

Range = tuple[float, float]

_NUDGE = 1e-6
_DIED_OUT = math.log(1e-11)
EMPTY, CONSTANT, LINEAR, WAVES = range(4)
"""Rows of a spectrum: the empty account, the terms in 1 and in m, and from there on the Fourier series."""


@dataclass(frozen=True)
class Grid:
    """A model, a fund and the nodes. The last axes of values are moneyness, variance and rate."""

    model: HestonCIR
    moneyness: MoneynessAxis
    variance: FactorAxis
    rate: FactorAxis
    fund: FundRisks = (1.0, 0.0, 0.0)
    fit: FittedModel | None = field(default=None, compare=False)
    """The curve and the scale. Grids that differ only in these share their propagators."""
    nudge: Sequence[Span] = field(default=(), compare=False)
    """A change in the scale that is small enough to be met to first order, from those same propagators."""

    @classmethod
    def covering(
        cls,
        fitted: FittedModel,
        resolution: Resolution,
        years: float,
        log_moneyness: Range,
        variances: Range | None = None,
        rates: Range | None = None,
        fund: FundRisks = (1.0, 0.0, 0.0),
    ) -> "Grid":
        """A grid for all that the model reaches in `years`, and for the given ranges besides."""
        model, more = fitted.model, Refined.of(resolution)
        low, high = _span(model.variance.reach(max(years, 10)), variances, least=0.0)
        variance = FactorAxis(
            low, more.higher * high, more.denser * 1.5 * max(model.variance.usual, 0.005), -0.4, 0
        )
        size = resolution.variance_nodes or min(round(more.more_variance * max(12, 5.4 * variance.width)), 48)
        variance = replace(variance, size=size)

        low, high = _span(model.rate.reach(max(years, 10)), rates, least=0.02)
        rate = FactorAxis(low, high, 0.25, -0.4, 0)
        # The log price of a bond spans this much across the axis.
        span = model.rate.bond_terms(years)[1] * (high - low)
        for_bonds = 8 * rate.width + 3.5 * math.sqrt(span)
        for_kinks = 5 + 2.2 * _sharpness(model, fund) * (high - low)
        rate = replace(
            rate, size=resolution.rate_nodes or min(round(more.more_rate * max(8, for_bonds, for_kinks)), 32)
        )
        ends = (log_moneyness[0] - more.wider, log_moneyness[1] + more.wider)
        moneyness = MoneynessAxis(*ends, resolution.moneyness_step, 1.1 + more.wider / 3)
        return cls(model, moneyness, variance, rate, fund, fitted)

    @property
    def fitted(self) -> FittedModel:
        return self.fit or FittedModel(self.model)

    def with_step(self, step: float) -> "Grid":
        return replace(self, moneyness=replace(self.moneyness, step=step))

    @property
    def typical_variance(self) -> float:
        """Of the fund, in the long run."""
        beta, volatility, _ = self.fund
        return beta**2 * self.model.variance.usual + volatility**2

    @cached_property
    def powers(self) -> Complexes:
        """The power of m that each row of a spectrum multiplies."""
        axis = self.moneyness
        waves = 0.5 + 2j * np.pi * np.fft.rfftfreq(len(axis.nodes), axis.step)
        return np.concatenate([[0.0, 0.0, 1.0], waves])

    def spectrum(self, values: Floats, empty: Floats) -> Complexes:
        """The claim with these values on all nodes, and `empty` (variance, rate) for an empty account.

        Claims are linear in m at both ends. With the line through the end values taken off and the rest
        damped by m^(-1/2), what is left is small at the ends, so fading it out there costs nothing.
        """
        m = np.exp(self.moneyness.nodes)
        out = np.empty((*empty.shape[:-2], len(self.powers), *empty.shape[-2:]), dtype=np.complex128)
        slope = (values[..., -1, :, :] - values[..., 0, :, :]) / (m[-1] - m[0])
        line = np.stack([values[..., 0, :, :] - slope * m[0], slope], axis=-3)
        out[..., EMPTY, :, :], out[..., CONSTANT:WAVES, :, :] = empty, line
        rest = values - _line(m, line)
        rest *= (self.moneyness.window / np.sqrt(m))[:, None, None]
        np.fft.rfft(rest, axis=-3, out=out[..., WAVES:, :, :])
        return out

    def values(self, spectrum: Complexes, nodes: slice | np.ndarray) -> Floats:
        """Values for an empty account (row 0) and at these moneyness nodes of the core."""
        waves = np.fft.irfft(spectrum[..., WAVES:, :, :], axis=-3)[..., nodes, :, :]
        return _filled(spectrum, waves, np.exp(self.moneyness.nodes[nodes]))

    def values_on(self, other: "Grid", spectrum: Complexes) -> Floats:
        """As `values` on the core of another grid over the same ranges, whose step divides this one's."""
        if other == self:
            return self.values(spectrum, self.moneyness.core)
        axis, finer = self.moneyness, round(self.moneyness.step / other.moneyness.step)
        spectrum = (
            self.variance.weights(other.variance.nodes) @ spectrum @ self.rate.weights(other.rate.nodes).T
        )
        x = other.moneyness.nodes[other.moneyness.core]
        waves = np.fft.irfft(spectrum[..., WAVES:, :, :], finer * len(axis.nodes), axis=-3)
        first = round((x[0] - axis.nodes[0]) / other.moneyness.step)
        return _filled(spectrum, finer * waves[..., first : first + len(x), :, :], np.exp(x))

    def earlier(self, spectrum: Complexes, years: float, end: float) -> Complexes:
        """The claim that is `spectrum` at time `end`, `years` before, with no contract date in between."""
        fitted = self.fitted
        spans = fitted.scale_spans(end - years, end)
        moved = spectrum
        for start, stop, scale in reversed(spans):
            length = years if len(spans) == 1 else round(stop - start, 12)
            in_variance = self._in_variance(length, float(scale))
            count = min(len(in_variance), moved.shape[-3])
            before = moved[..., :count, :, :]
            moved = in_variance[:count] @ before
            if size := self.nudge and self._mean_nudge(start, stop):
                higher = self._in_variance(length, float(scale), _NUDGE)
                moved += size / _NUDGE * (higher[:count] @ before - moved)
        # The operators in variance and in the rate commute.
        in_rate = exponentials(self._names[1], years, lambda: _in_rate(self))
        out = np.empty_like(spectrum)
        out[..., count:, :, :], surviving = 0.0, out[..., :count, :, :]
        np.matmul(moved, in_rate[:count], out=surviving)
        if fitted.curves:
            surviving *= np.exp(self.per_shift[:count] * fitted.shift(end - years, end))
        return out

    def _in_variance(self, years: float, scale: float, nudge: float = 0.0) -> Complexes:
        name = (self._names[0], scale, nudge)
        return exponentials(
            name, years, lambda: _in_variance(self, scale + nudge, _surviving(self, years, scale))
        )

    @cached_property
    def _names(self) -> tuple[str, str]:
        """All that the operator in variance depends on, and that in the rate. Text is quick to look up."""
        model, axis = self.model, (len(self.moneyness.nodes), self.moneyness.step)
        heston, cir = (process.model_dump(exclude={"initial"}) for process in (model.variance, model.rate))
        return repr((heston, model.jumps, axis, self.variance, self.fund[:2])), repr(
            (cir, axis, self.rate, self.fund[2])
        )

    def _mean_nudge(self, start: float, end: float) -> float:
        parts = [(max(a, start), min(b, end), size) for a, b, size in self.nudge if a < end and b > start]
        return float(sum(size * (b - a) for a, b, size in parts) / (end - start))

    @cached_property
    def per_shift(self) -> Complexes:
        """A higher rate raises the account's drift and the discounting: times this, it changes a spectrum."""
        return (self.powers - 1)[:, None, None]

    def time_slope(self, spectrum: Complexes, time: float) -> Complexes:
        """The claim's derivative in calendar time just after `time`, from the pricing equation."""
        fitted = self.fitted
        in_variance, in_rate = _in_variance(self, float(fitted.mean_scale(time, time + 1e-6))), _in_rate(self)
        return -(
            in_variance @ spectrum + spectrum @ in_rate + self.per_shift * fitted.shift_at(time) * spectrum
        )

    def derivative(
        self, spectrum: Complexes, m: Floats, v: Floats, r: Floats, orders: tuple[int, int, int] = (0, 0, 0)
    ) -> Floats:
        """The derivative of f of these orders in (m, v, r), straight from the series; m = 0 is empty."""
        self._check_inside(v, r)
        axis, order = self.moneyness, orders[0]
        edge = np.clip(m, math.exp(axis.low), math.exp(axis.high))
        rows = self._terms(edge, order)
        if order == 0:
            rows += (m - edge)[:, None] * self._terms(edge, 1)
        elif order > 1:
            rows[m != edge] = 0.0
        rows[m == 0] = 0.0
        rows[m == 0, EMPTY] = order == 0
        planes = np.tensordot(rows, spectrum, axes=(1, -3)).real
        return np.einsum(
            "n...vr,nv,nr->...n", planes, self.variance.weights(v, orders[1]), self.rate.weights(r, orders[2])
        )

    def _terms(self, m: Floats, order: int) -> Complexes:
        z, x = self.powers, self.moneyness.nodes
        weight = np.exp(-1j * z.imag * x[0]) * 2 / len(x)
        weight[WAVES] /= 2
        # Cut off sharply, a kink that has had no time to blur would ring in gamma along the whole axis.
        weight *= np.sin(np.pi / 2 * np.minimum(3 * (1 - z.imag / z.imag[-1]), 1.0)) ** 2
        weight[:WAVES] = (0, 1, 1)
        for k in range(order):
            weight = weight * (z - k)
        return weight * np.exp(np.log(m)[:, None] * (z - order))

    def _check_inside(self, v: Floats, r: Floats) -> None:
        for name, axis, levels in (("variance", self.variance, v), ("rate", self.rate, r)):
            if levels.min() < axis.low or levels.max() > axis.high:
                raise InputError(
                    f"A {name} lies outside the grid's range of {axis.low:.4g} to {axis.high:.4g}. "
                    "Solve on a grid that covers it."
                )


def coarse(grid: Grid, step: float = 0.025, fewest: tuple[int, int] | None = None) -> Grid:
    """A grid for what is small beside the value, such as its sensitivities: a few tenths of a percent off."""
    # A wide range of variance needs its nodes, also on a grid that is coarse already.
    fewest = fewest or (max(8, round(3.2 * grid.variance.width)), 5)
    variance, rate = (
        replace(axis, size=min(axis.size, max(least, round(0.6 * axis.size))))
        for axis, least in zip((grid.variance, grid.rate), fewest, strict=True)
    )
    return replace(grid.with_step(max(grid.moneyness.step, step)), variance=variance, rate=rate)


def _span(reach: Range, extra: Range | None, least: float) -> Range:
    """An interval round both ranges, with room for a process without noise, and rounded to be shared."""
    low, high = min(*reach, *(extra or ())), max(*reach, *(extra or ()))
    if low > high / 4:
        low, high = low / 2, high * 1.5
    unit = 10.0 ** (math.floor(math.log10(max(high, least))) - 1)
    return math.floor(low / unit) * unit, math.ceil(max(high, least) / unit) * unit


def _sharpness(model: HestonCIR, fund: FundRisks) -> float:
    """How far a unit of short rate moves a payoff's kink, in widths of the blur that the fund puts on it.

    A calm fund blurs little, and so does a variance that spends long near zero. Its value is then sharp in r.
    """
    heston, rate, (beta, tracking_error, _) = model.variance, model.rate, fund
    swing = heston.sigma**2 / max(heston.kappa, 0.2) / max(heston.usual, 1e-4)
    calm = max(beta**2 * heston.usual / (1 + swing / 10) + tracking_error**2, 1e-5)
    durations = {years: rate.bond_terms(years)[1] for years in (1, 2, 4, 10)}
    return max(
        duration / math.sqrt((calm + rate.sigma**2 * rate.usual * duration**2 / 3) * years)
        for years, duration in durations.items()
    )


def _filled(spectrum: Complexes, waves: Floats, m: Floats) -> Floats:
    out = np.empty((*spectrum.shape[:-3], 1 + len(m), *spectrum.shape[-2:]))
    out[..., 0, :, :], filled = spectrum[..., EMPTY, :, :].real, out[..., 1:, :, :]
    np.multiply(waves, np.sqrt(m)[:, None, None], out=filled)
    filled += _line(m, spectrum[..., CONSTANT:WAVES, :, :].real)
    return out


def _line(m: Floats, line: Floats) -> Floats:
    flat = np.stack([np.ones_like(m), m], axis=1) @ np.ascontiguousarray(line).reshape(*line.shape[:-2], -1)
    return np.asarray(flat.reshape(*flat.shape[:-1], *line.shape[-2:]))


def _in_variance(grid: Grid, scale: float, count: int | None = None) -> Complexes:
    """For the first `count` powers of m, the operator in variance. It acts from the left."""
    heston, z, (beta, volatility, _) = grid.model.variance, grid.powers[:count, None, None], grid.fund
    motion, covariance = grid.variance.generator(heston, beta * heston.rho * heston.sigma * scale**0.5)
    operator = motion + z * covariance
    growth = (z * z - z) / 2 * (beta**2 * scale * grid.variance.nodes + volatility**2)
    if jumps := grid.model.jumps:
        growth = growth + jumps.growth_rate(z, beta)
    diagonal = np.arange(grid.variance.size)
    operator[:, diagonal, diagonal] += growth[:, 0]
    return operator


def _in_rate(grid: Grid) -> Complexes:
    """For each power of m, the operator in the rate. It acts from the right."""
    cir, z, loading = grid.model.rate, grid.powers[:, None, None], grid.fund[2]
    motion, covariance = grid.rate.generator(cir, -loading * cir.sigma**2)
    growth = z - 1 + (z * z - z) / 2 * (loading * cir.sigma) ** 2
    return np.asarray(motion.T + z * covariance.T + growth * np.diag(grid.rate.nodes))


def _surviving(grid: Grid, years: float, scale: float) -> int:
    """How many rows of a spectrum outlast these years, even from the lowest variance.

    Whatever path the variance takes, the part of the fund's noise that is independent of it damps a wave.
    """
    heston, (beta, volatility, _), squares = grid.model.variance, grid.fund, grid.powers.imag**2
    load = -squares * (1 - heston.rho**2) * beta**2 * max(scale, 0.0) / 2
    level, slope = riccati(heston, np.asarray(load, np.complex128), 0.0, years)
    damping = (level + slope * grid.variance.low).real - squares * volatility**2 * years / 2
    return int(np.count_nonzero(damping > _DIED_OUT))
