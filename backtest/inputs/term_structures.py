"""Today's yield curve and volatilities, read and checked, and the models that are fitted to them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from backtest.study.loading import file_versions
from backtest.study.market import Market
from backtest.study.schema import Study
from market_data.base.errors import InputError
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.exposure import USUAL_VEGA_TENORS, Risks
from market_data.pricing.fitted import FittedModel
from market_data.pricing.market import MODEL_TERMS, CurveQuotes, VolatilityQuotes
from market_data.pricing.models import HestonCIR
from market_data.world.paths import Schedule, SourceFacts
from market_data.world.shocks import schedule
from market_data.world.today import Curve, Volatility
from market_data.world.yields import QUOTED_AS, zero_curve

USUAL_KEY_RATES = (1.0, 2.0, 5.0, 10.0, 20.0, 30.0)
_FAR_APART = 0.04
"""Between the curve's short end and the model's rate, this suggests a slip in units."""
_ADDED_BY_RATES = 0.002
"""More implied volatility than this from the random rate is warned of."""


@dataclass(frozen=True)
class Quoted:
    """One of today's term structures."""

    tenors: tuple[float, ...]
    levels: tuple[float, ...]
    """Zero rates, or volatilities."""
    quoted_tenors: tuple[float, ...]
    """Par yields give zero rates for many more tenors than are quoted."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def schedule_of(market: Market) -> Schedule:
    """Today's term structures, and those after each shock to them."""
    today = MODEL_TERMS
    if curve := _curve(market):
        zero_rates = ZeroCurve(curve.tenors, curve.levels)
        today = today._replace(curve=CurveQuotes(zero_rates, rate=market.rate.initial))
    if quoted := _volatility(market):
        volatility = VolatilityQuotes(quoted.tenors, quoted.levels, variance=market.variance.initial)
        today = today._replace(volatility=volatility)
    return schedule(today, market.shocks, market.variance)


def fits(market: Market) -> tuple[FittedModel, ...]:
    """The pricing model on each of those."""
    return tuple(terms.fit(market.pricing) for _, terms in schedule_of(market))


def risks_of(study: Study, facts: SourceFacts | None) -> Risks:
    """Where key-rate rhos and partial vegas are measured. `facts` are those of observed paths."""
    curve, volatility = _curve(study.market), _volatility(study.market)
    usual = USUAL_KEY_RATES if facts and facts.curve_reach else ()
    key_rates = study.hedge.key_rates or (curve.quoted_tenors if curve else usual)
    quoted = volatility.tenors if volatility else facts.volatility_tenors if facts else ()
    return Risks(key_rates, quoted, study.hedge.vega_tenors or USUAL_VEGA_TENORS)


def term_structure_notes(market: Market) -> tuple[str, ...]:
    return tuple(note for quoted in (_curve(market), _volatility(market)) if quoted for note in quoted.notes)


def term_structure_warnings(market: Market, facts: SourceFacts | None, years: float) -> Iterator[str]:
    """`years` is the longest that any policy has to run."""
    curve, facts = _curve(market), facts if facts and facts.kind != "simulated" else None
    reach = facts.curve_reach if facts and facts.curve_reach else curve.quoted_tenors[-1] if curve else None
    if reach is not None and reach < min(years, 30) - 1e-6:
        when = " on some dates" if facts and facts.curve_reach else ""
        yield (
            f"The yield curve is quoted only to {reach:.3g} years{when}, and is taken as flat beyond. The "
            f"policies run for {years:.3g} years, so their value and long rho rest on that. Give longer "
            "yields."
        )
    if market.history and market.history.surface and facts and years > 1.1 * facts.volatility_tenors[-1]:
        yield (
            f"The surface gives volatilities to {facts.volatility_tenors[-1]:.3g} years, and the policies "
            f"run for {years:.3g}. Beyond it they are the model's, which tend to "
            f"{(market.variance.usual + market.jump_variance) ** 0.5:.1%}. Check market.variance.theta."
        )
    if market.history and market.volatility:
        yield "market.volatility is not used: a replay takes each day's volatilities from its history."
    elif volatility := _volatility(market):
        yield from volatility.warnings
    if curve and facts and facts.kind != "bootstrap":
        yield "market.curve gives only its tenors here: the paths bring their own curves."
    elif curve:
        yield from curve.warnings
        if abs((short := curve.levels[0]) - market.rate.initial) > _FAR_APART:
            yield (
                f"The curve starts at {short:.2%}, and market.rate.initial is {market.rate.initial:.2%}. "
                "Check that both are decimals: 0.002 is 0.2%."
            )


def _curve(market: Market) -> Quoted | None:
    return _read_curve(market.curve, file_versions(market.curve)) if market.curve else None


def _volatility(market: Market) -> Quoted | None:
    keys = None if market.history else market.volatility
    return _read_volatility(keys, market.pricing, file_versions(keys)) if keys else None


@lru_cache(maxsize=8)
def _read_curve(keys: Curve, versions: Any) -> Quoted:
    if keys.tenors and keys.zero_rates:
        return Quoted(keys.tenors, keys.zero_rates, keys.tenors)
    from market_data.world.one_curve import read_one_curve  # Polars is slow to import

    read = read_one_curve(keys.file, keys)
    curve = zero_curve(read.maturities, read.yields[:, None], read.quoting).on(0)
    if np.isnan(curve.rates).any():
        raise InputError(f"{read.name}: no bond prices fit these par yields. Correct them, or set quoting.")
    note = f"The yield curve is from the {QUOTED_AS[read.quoting]} of {read.name}."
    return Quoted(
        curve.tenors, tuple(curve.rates), tuple(read.maturities.tolist()), (note, *read.notes), read.warnings
    )


@lru_cache(maxsize=8)
def _read_volatility(keys: Volatility, model: HestonCIR, versions: Any) -> Quoted:
    """As variance-swap volatilities, however they are quoted."""
    quoting: str | None
    if keys.tenors and keys.vols:
        tenors, quotes, quoting, name = keys.tenors, keys.vols, keys.quoting or "variance_swap", ""
    else:
        from market_data.world.one_curve import read_one_volatility_curve  # Polars is slow to import

        read = read_one_volatility_curve(keys)
        tenors, quotes = tuple(read.maturities.tolist()), tuple(read.quotes.tolist())
        quoting, name = keys.quoting or read.quoting, read.name
    if quoting == "at_the_money":
        return _from_at_the_money(model, tenors, quotes, name or keys.section)
    notes = (f"The variance-swap volatilities are those of {name}.",) if name else ()
    warning = (
        f"{name} is taken to hold variance-swap volatilities. If they are at the money, that understates "
        f'volatility. Set {keys.key("quoting")} to "variance_swap" or "at_the_money".'
    )
    return Quoted(tenors, quotes, tenors, notes, () if quoting else (warning,))


def _from_at_the_money(
    model: HestonCIR, tenors: tuple[float, ...], quotes: tuple[float, ...], name: str
) -> Quoted:
    """Interest rates are taken as known, as they are in a calibration to option quotes."""
    from market_data.pricing.at_the_money import fit_at_the_money  # SciPy is slow to import

    known = model.model_copy(update={"rate": model.rate.model_copy(update={"sigma": 0.0})})
    levels, variance = np.array(quotes)[:, None], np.array([model.variance.initial])
    fit, net_of_rates = (fit_at_the_money(each, tenors, levels, variance) for each in (known, model))
    if fit.missed.any():
        place = int(fit.missed.argmax())
        raise InputError(
            f"market.volatility: the model cannot meet the at-the-money volatility of {quotes[place]:.2%} "
            f"for {tenors[place]:.3g} years. Volatility squared times tenor must rise with the tenor, by "
            "more than any jumps add. Check the quotes, and market.variance."
        )
    swaps = tuple(fit.volatilities[:, 0].tolist())
    note = (
        f"The model meets the at-the-money volatilities of {name}. With its skew they are variance-swap "
        f"volatilities of {', '.join(f'{swap:.2%}' for swap in swaps)}, and vegas and shocks are in those."
    )
    added = swaps[-1] - float(net_of_rates.volatilities[-1, 0])
    warning = (
        "At-the-money volatilities are met as if interest rates were known. The model's random rate adds "
        f"about {100 * added:.1f} points at {tenors[-1]:.3g} years, so options of that term cost more than "
        "they are quoted. To allow for it, lower the longest quotes."
    )
    return Quoted(tenors, swaps, tenors, (note,), (warning,) * (added > _ADDED_BY_RATES))
