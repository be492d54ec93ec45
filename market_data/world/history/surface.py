"""The implied-volatility surface on each trading day, and the variance and volatilities that it gives."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from market_data.base.arrays import Floats, Ints, Mask
from market_data.base.errors import InputError
from market_data.files.table import Days
from market_data.pricing.at_the_money import fit_at_the_money, variance_at_the_money
from market_data.pricing.black import black_time_value
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.fitted import FittedModel
from market_data.pricing.implied import BOTH, CALLS, PUTS, ImpliedSurface, Smiles
from market_data.pricing.models import HestonCIR
from market_data.world.history.prices import DEFAULT_DIVIDEND_YIELD, Prices
from market_data.world.history.quality import DataQuality, on_days
from market_data.world.series import Series
from market_data.world.surface_file import SurfaceQuotes
from market_data.world.variance import LOWEST_VARIANCE

_USUAL_TENORS = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10])
"""Each tenor costs a run a partial vega, so the model is fitted only near these."""
_ANCHOR = 0.5
"""The tenor that sets v. A much longer one says so little of v that it would often fall to its floor."""
_POINT = 0.01
_FAR_FROM_INDEX = 3 * _POINT
_APART = 0.002


class SurfaceRecord(NamedTuple):
    """With a trading day in each path's place."""

    surface: ImpliedSurface
    variance: Floats
    tenors: tuple[float, ...]
    volatilities: Floats
    """The variance-swap volatilities of the model that meets the surface at the money: (tenors, days)."""


def surface_on(
    quotes: SurfaceQuotes,
    prices: Prices,
    days: Days,
    rates: tuple[Floats, ZeroCurve | None],
    model: HestonCIR,
    quality: DataQuality,
) -> SurfaceRecord:
    """`rates` are each day's r and curve, on which its forward prices rest."""
    label, dividend_yield = quotes.series.label, _dividend_yield(quotes, prices, quality)
    smiles = _smiles(quotes, prices.equity.series, dividend_yield, days, rates, model)
    swap_totals, from_beyond = smiles.swap_totals()
    surface, tenors = ImpliedSurface(smiles, swap_totals, np.arange(len(days))), _tenors(smiles)
    at_the_money = [surface.option(tenor, np.zeros(len(days)), BOTH) for tenor in tenors]
    levels = np.sqrt([each.total_variance / tenor for each, tenor in zip(at_the_money, tenors, strict=True)])
    anchor = int(np.abs(np.log(np.array(tenors) / _ANCHOR)).argmin())
    variance = variance_at_the_money(model, tenors[anchor], levels[anchor], LOWEST_VARIANCE)
    fit = fit_at_the_money(model, tenors, levels, variance)
    if (unmet := fit.out_of_reach.any(axis=0)).any():
        raise InputError(
            f"The model cannot reach the at-the-money volatilities of {label} on {on_days(days[unmet])}. "
            "Raise kappa or theta in market.variance, or lower its sigma."
        )

    quality.pricing.append(
        f"Puts and calls trade at the implied volatilities of {label}, and variance swaps at the price of "
        f"the options that replicate them, of which {from_beyond.mean():.0%} is from beyond the quoted "
        "strikes. The liability's model meets the at-the-money volatilities for "
        f"{', '.join(f'{tenor:.3g}' for tenor in tenors)} years, and v is set by that for "
        f"{tenors[anchor]:.3g}. Its skew, its longer volatilities and all Greeks are the model's."
    )
    if (outside := np.any([each.extrapolated for each in at_the_money], axis=(0, 1))).any():
        quality.warnings.append(
            f"{label} does not quote around the money at all of the liability's tenors on "
            f"{on_days(days[outside])}. The missing volatilities are extrapolated."
        )
    if (missed := fit.missed.any(axis=0)).any():
        quality.warnings.append(
            f"The model cannot meet the at-the-money volatilities of {label} on {on_days(days[missed])}, as "
            "a rule because they leave no forward variance. That is taken as nearly 0, so the liability's "
            "longer volatilities are too high there. Check the file."
        )
    quality.on_frozen(quotes.series, days)
    _review(smiles, label, days, quality)
    _compare_closes(quotes, prices.equity.series, quality)
    return SurfaceRecord(surface, variance, tenors, fit.volatilities)


def compare_indices(
    surface: ImpliedSurface, indices: Mapping[float, Series], days: Days, quality: DataQuality
) -> None:
    """A volatility index is the price of a variance swap, and so a check on the surface's dates and units."""
    for tenor, series in indices.items():
        swaps = np.sqrt(surface.variance_swap(tenor).total_variance / tenor)
        gaps = swaps - series.values[series.rows_as_of(days)]
        found = (
            f"{series.label} only checks the surface, whose {365 * tenor:.0f}-day variance-swap volatility "
            f"differs from it by {gaps.mean() / _POINT:+.1f} points on average"
        )
        if (far := np.abs(gaps) > _FAR_FROM_INDEX).any():
            quality.warnings.append(
                f"{found}, and by over {_FAR_FROM_INDEX / _POINT:g} on {on_days(days[far])}. Check that both "
                "are of one index and of the same days."
            )
        else:
            quality.notes.append(f"{found}, and by at most {np.abs(gaps).max() / _POINT:.1f}.")


def _dividend_yield(quotes: SurfaceQuotes, prices: Prices, quality: DataQuality) -> float:
    """Of the index that the strikes are on, which need not be the one whose closes are replayed."""
    history, equity, label = prices.history, prices.equity, quotes.series.label
    key = history.key("surface_dividend_yield")
    if quotes.over is None and equity.dividends:
        raise InputError(
            f"{quotes.series.name} gives strikes in points, and {equity.series.label} includes dividends, so "
            'it is hardly the index that they are on. Add a column "spot", or one of "moneyness"'
        )
    if quotes.over == "forward":
        if history.surface_dividend_yield is not None:
            quality.warnings.append(f"{key} has no effect, as {label} gives strikes over the forward price.")
        return 0.0
    given = (history.surface_dividend_yield, history.dividend_yield, DEFAULT_DIVIDEND_YIELD)
    found = next(each for each in given if each is not None)
    if quotes.index is not None:
        on_equity = bool(np.median(np.abs(np.log(quotes.index / _closes(quotes, equity.series)))) < 0.02)
    else:
        on_equity = quotes.over is None or not (equity.dividends or history.dividend_yield == 0)
    if history.surface_dividend_yield is None and not on_equity:
        quality.warnings.append(
            f"The strikes of {label} are taken to be on an index with a dividend yield of {found:.2%}. Set "
            f"{key} to confirm or change it: 0 for a total-return index."
        )
    else:
        quality.notes.append(f"The strikes of {label} are on an index with a dividend yield of {found:.2%}.")
    return found


def _compare_closes(quotes: SurfaceQuotes, equity: Series, quality: DataQuality) -> None:
    """Quotes that are dated a day early or late would move apart from the index that they hedge."""
    if quotes.index is None:
        return
    ratios = np.bincount(quotes.rows, np.log(quotes.index / _closes(quotes, equity))) / np.bincount(
        quotes.rows
    )
    covered = (quotes.series.days >= equity.days[0]) & (quotes.series.days <= equity.days[-1])
    if covered.sum() > 1 and (gap := np.median(np.abs(np.diff(ratios[covered])))) > _APART:
        quality.warnings.append(
            f"The index behind the strikes of {quotes.series.label} does not move with {equity.label}: their "
            f"daily returns typically differ by {gap:.1%}. Check the index and the dates."
        )


def _closes(quotes: SurfaceQuotes, equity: Series) -> Floats:
    """On each quote's day."""
    return equity.values[np.maximum(equity.rows_as_of(quotes.series.days), 0)][quotes.rows]


def _smiles(
    quotes: SurfaceQuotes,
    equity: Series,
    dividend_yield: float,
    days: Days,
    rates: tuple[Floats, ZeroCurve | None],
    model: HestonCIR,
) -> Smiles:
    """A day without quotes has the latest earlier ones, at the same moneyness."""
    strikes = np.log(quotes.strikes / (1.0 if quotes.over else _closes(quotes, equity)))
    firsts = np.searchsorted(quotes.rows, np.arange(len(quotes.series.days) + 1))
    parts, (rate, curves) = [], rates
    for day, row in enumerate(quotes.series.rows_as_of(days)):
        these = np.arange(firsts[row], firsts[row + 1])
        moneyness, (years, smile) = strikes[these], np.unique(quotes.years[these], return_inverse=True)
        if np.abs(moneyness).min() > 0.25:
            raise InputError(
                f"{quotes.series.name}: no strike of {quotes.series.days[row]} is near the index. Give "
                f'strikes in the points of {equity.label}, or add a column "spot". If they are ratios, call '
                'their column "moneyness"'
            )
        if quotes.over != "forward":
            fitted = (
                FittedModel(model).on_curve(curves.on(day), 0.0, rate[day]) if curves else FittedModel(model)
            )
            bonds = fitted.discounts(0.0, years, rate[day : day + 1])[0][:, 0]
            moneyness = moneyness + (np.log(bonds) + dividend_yield * years)[smile]
        parts.append((np.full(len(these), day), these, moneyness))
    day_of, chosen, moneyness = map(np.concatenate, zip(*parts, strict=True))
    years = quotes.years[chosen]
    new_smile = np.append(True, (np.diff(day_of) != 0) | (np.diff(years) != 0))
    new_point = new_smile | np.append(True, np.diff(moneyness) > 1e-9)
    return Smiles(
        np.searchsorted(day_of[new_smile], np.arange(len(days) + 1)),
        years[new_smile],
        np.append(np.flatnonzero(new_smile[new_point]), new_point.sum()),
        moneyness[new_point],
        _by_side(np.cumsum(new_point) - 1, quotes.volatility[chosen], quotes.calls[chosen]) ** 2
        * years[new_point],
    )


def _by_side(points: Ints, volatility: Floats, calls: Mask) -> Floats:
    """Volatilities in the rows of `Smiles.totals`. Where only one side is quoted, it stands for both."""
    sides = np.tile(np.bincount(points, volatility) / np.bincount(points), (3, 1))
    sides[np.where(calls, CALLS, PUTS), points] = volatility
    return sides


def _tenors(smiles: Smiles) -> tuple[float, ...]:
    """The usual ones that most days cover, each moved to a maturity near it that most days quote."""
    days = len(smiles.first_smiles) - 1
    shortest, longest = (
        np.quantile(smiles.years[ends], share)
        for ends, share in ((smiles.first_smiles[:-1], 0.9), (smiles.first_smiles[1:] - 1, 0.1))
    )
    maturities, counts = np.unique(smiles.years, return_counts=True)
    steady, tenors = maturities[counts > days / 2], [float(longest)]
    for usual in _USUAL_TENORS[::-1]:
        distance = np.abs(np.log(steady / usual))
        tenor = float(steady[distance.argmin()] if (distance < 0.15).any() else usual)
        if shortest <= tenor < 0.8 * tenors[-1]:
            tenors.append(tenor)
    return tuple(reversed(tenors))


def _review(smiles: Smiles, label: str, days: Days, quality: DataQuality) -> None:
    """Quotes that allow arbitrage are used as they are, and counted."""
    smile = np.repeat(np.arange(len(smiles.years)), np.diff(smiles.first_quotes))
    day = np.repeat(np.arange(len(days)), np.diff(smiles.first_smiles))[smile]
    totals, years = smiles.totals[BOTH], smiles.years[smile]
    shorter, beyond = smiles.on_smiles(np.maximum(smile - 1, 0), smiles.moneyness)
    crossed = (smile > smiles.first_smiles[day]) & ~beyond & (totals < shorter * (1 - 1e-6))
    strikes = np.exp(smiles.moneyness)
    puts = black_time_value(strikes, np.ones(len(strikes)), np.sqrt(totals)) + np.maximum(strikes - 1, 0)
    rise = np.diff(puts)
    uneven = np.append(False, (np.diff(smile) == 0) & ((rise < -1e-5) | (rise > np.diff(strikes) + 1e-5)))
    for wrong, fault in (
        (crossed, "have less total variance than the maturity before (a crossed calendar)"),
        (uneven, "give a spread with the next lower strike a price that is impossible"),
    ):
        if wrong.any():
            quality.warnings.append(
                f"{wrong.sum():,} of {len(wrong):,} quotes of {label} {fault}, on "
                f"{on_days(days[np.unique(day[wrong])])}. The first is for {365 * years[wrong][0]:.0f} days "
                f"at {strikes[wrong][0]:.0%} of the forward price. They are used as quoted, so options near "
                "them may show gains that no trade could have had."
            )
    gaps = np.abs(np.sqrt(smiles.totals[CALLS] / years) - np.sqrt(smiles.totals[PUTS] / years))
    if gaps.any():
        quality.pricing.append(
            f"Where {label} has a put and a call of the same terms, each trades at its own quote and the "
            f"liability takes their mean. They differ by {gaps[gaps > 0].mean() / _POINT:.1f} points on "
            f"average and by up to {gaps.max() / _POINT:.1f}, so put-call parity fails by that much."
        )
