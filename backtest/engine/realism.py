"""How a run's simulated market moves beside the real one, and what that means for its ranking of hedges."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace

import numpy as np

from backtest.engine.plan import Plan, StrategyPlan
from market_data.base.arrays import SAME_TIME, Floats
from market_data.instruments.terms import BondFutureTerms, BondTerms, SwapTerms, Terms
from market_data.pricing.market import MarketState
from market_data.world.history.settings import VIX_YEARS
from market_data.world.indices import WithIndices
from market_data.world.simulation import SimulatedPaths
from results.storage.manifest import MarketMoves, NegativeRates, Realism

US_HISTORY: MarketMoves = {
    "yield_2y": 0.0072,
    "yield_10y": 0.0089,
    "yield_30y": 0.0085,
    "yield_correlation": 0.51,
    "equity": 0.205,
    "implied_1m": 0.26,
    "implied_6m": 0.14,
    "equity_rate_correlation": 0.25,
}
"""From weekly changes over 2008-2023 in Treasury par yields, the S&P 500, the VIX and the six-month index."""
FAR_TOO_QUIET = 0.5
"""As a share of history's volatility."""
_OFTEN_NEGATIVE = 0.1
_PATHS = 500
_COUPONS = np.arange(1, 61) / 2


def realism(plan: Plan) -> Realism | None:
    """None for a replay, which is the real market."""
    if plan.facts.kind in ("history", "rolling"):
        return None
    return {"simulated": _moves(plan), "history": US_HISTORY, "negative_rates": _negative_rates(plan)}


def _moves(plan: Plan) -> MarketMoves:
    """Over the first year, week by week or on the files' own dates, and without shocks."""
    source, own_dates = plan.source, plan.facts.times
    source = source.source if isinstance(source, WithIndices) else source
    if isinstance(source, SimulatedPaths):
        source = replace(source, shocks=())
    times = np.arange(53) / 52
    if own_dates is not None:
        stride = max(round(1 / 52 / float(np.median(np.diff(own_dates)))), 1)
        times = own_dates[:: stride if len(own_dates) > stride else 1]
        times = times[: max(int(np.searchsorted(times, 1 + SAME_TIME)), 2)]
    markets = source.walk(times, np.arange(min(_PATHS, plan.facts.paths or _PATHS)))
    levels = np.array([_levels(plan, market) for market in markets])
    moves = np.diff(levels, axis=0) / np.sqrt(np.diff(times))[:, None, None]
    # What all paths do alike, such as following the forward curve, is no risk.
    moves -= moves.mean(axis=2, keepdims=True)
    two, ten, thirty, index, month, half_year = moves.swapaxes(0, 1).reshape(levels.shape[1], -1)
    return {
        "yield_2y": _size(two),
        "yield_10y": _size(ten),
        "yield_30y": _size(thirty),
        "yield_correlation": _correlation(two, thirty),
        "equity": _size(index),
        "implied_1m": _size(month),
        "implied_6m": _size(half_year),
        "equity_rate_correlation": _correlation(index, ten),
    }


def _levels(plan: Plan, market: MarketState) -> list[Floats]:
    """The par yields for 2, 10 and 30 years, the log index, and the volatilities for one and six months."""
    bonds = plan.marks.discounts(market, market.time + _COUPONS)[0]
    yields = [2 * (1 - bonds[2 * years - 1]) / bonds[: 2 * years].sum(axis=0) for years in (2, 10, 30)]
    volatilities = plan.marks.fitted(market).volatilities((VIX_YEARS, 0.5), market.time, market.variance)
    return [*yields, np.log(market.index), *map(np.asarray, volatilities)]


def _size(moves: Floats) -> float:
    return round(float(moves.std()), 8)


def _correlation(first: Floats, second: Floats) -> float | None:
    return round(float(np.corrcoef(first, second)[0, 1]), 6) if _size(first) and _size(second) else None


def _negative_rates(plan: Plan) -> NegativeRates | None:
    """On the run's first paths; None where the model's own short rate keeps them all at 0 or above."""
    curves = (terms.curve for _, terms in plan.facts.schedule)
    if not (plan.facts.curve_reach or any(curve.zero_rates or curve.changes for curve in curves)):
        return None
    paths = min(_PATHS, plan.paths)
    rates = np.array([
        [market.short_rate, -np.log(plan.marks.discount(market, market.time + 10)[0]) / 10]
        for market in plan.source.walk(plan.times, np.arange(paths))
    ])  # fmt: skip
    (short_share, long_share), (short_lowest, long_lowest) = (rates < 0).mean((0, 2)), rates.min((0, 2))
    return {
        "paths": paths,
        "short_rate_share": float(short_share),
        "short_rate_lowest": float(short_lowest),
        "yield_10y_share": float(long_share),
        "yield_10y_lowest": float(long_lowest),
    }


def realism_warnings(plan: Plan, found: Realism | None, against_a_fit: bool = False) -> Iterator[str]:
    """With `against_a_fit`, a strategy is set against itself with other holdings of the same instruments."""
    if found is None:
        return

    def differ(hedges: Callable[[Terms], bool], ratio: str) -> bool:
        held = {_held(plan, strategy, hedges, ratio) for strategy in plan.cases[0].strategies}
        return len(held | {None} if against_a_fit else held) > 1

    moves, quiet = found["simulated"], []
    long_term = max(cohort.contract.remaining_term for cohort in plan.cohorts) > 15
    rates, real_rates = (each["yield_30y" if long_term else "yield_10y"] for each in (moves, US_HISTORY))
    if rates < FAR_TOO_QUIET * real_rates and differ(_is_on_rates, "rho_ratio"):
        name = "thirty-year" if long_term else "ten-year"
        quiet.append(f"The {name} yield moves {1e4 * rates:.0f} bp a year, against {1e4 * real_rates:.0f}.")
    implied, real_implied = moves["implied_6m"], US_HISTORY["implied_6m"]
    if implied < FAR_TOO_QUIET * real_implied and differ(lambda terms: terms.is_option, "vega_ratio"):
        points = f"{100 * implied:.0f} points a year, against {100 * real_implied:.0f}"
        quiet.append(f"Six-month implied volatility moves {points}.")
    if moves["equity"] < FAR_TOO_QUIET * US_HISTORY["equity"] and differ(lambda _: True, "delta_ratio"):
        quiet.append(f"The index moves {moves['equity']:.0%} a year, against {US_HISTORY['equity']:.0%}.")
    if quiet:
        yield (
            "The ranking of these strategies is unreliable, as they differ on a risk that is far quieter "
            f"here than in US history. {' '.join(quiet)} {_ADVICE[plan.facts.kind]}"
        )
    if (negative := found["negative_rates"]) and negative["yield_10y_share"] > _OFTEN_NEGATIVE:
        yield (
            f"The ten-year yield is negative on {negative['yield_10y_share']:.0%} of dates, and falls to "
            f"{negative['yield_10y_lowest']:.1%}. The worst results of a strategy that leaves rate risk open "
            "come from such rates."
        )


_ADVICE = {
    "simulated": 'For a better ranking, simulate with market.real_world.preset = "us", or replay history.',
    "bootstrap": "For a better ranking, give market.history a curve and volatility indices, over many years.",
    "scenarios": "For a better ranking, give scenarios with yields and variance, or simulate with "
    'market.real_world.preset = "us".',
}


def _is_on_rates(terms: Terms) -> bool:
    return isinstance(terms, BondTerms | SwapTerms | BondFutureTerms)


def _held(plan: Plan, strategy: StrategyPlan, hedges: Callable[[Terms], bool], ratio: str) -> Hashable:
    """A strategy's instruments of one kind, with the share of their risk that it hedges; or None."""
    names = frozenset(name for name in strategy.instruments if hedges(plan.instruments[name]))
    return (names, strategy.entry.hedge_ratio, repr(strategy.entry.params.get(ratio, 1.0))) if names else None
