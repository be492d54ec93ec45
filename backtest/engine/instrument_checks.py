"""What a run refuses, or warns of, in its instruments."""

import difflib
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from backtest.engine.timeline import Timeline
from backtest.study.hedge import StrategyEntry
from backtest.study.schema import Study
from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.instruments.terms import (
    BondFutureTerms,
    BondTerms,
    DerivativeTerms,
    OptionTerms,
    SwapTerms,
    Terms,
    VarianceSwapTerms,
    VixOptionTerms,
    VixTerms,
)
from market_data.pricing.curves import hats
from market_data.pricing.exposure import VALUE, Risks
from market_data.pricing.grid.control import VALUE_LIMIT
from market_data.pricing.grid.surface import State, Surface
from market_data.pricing.market import MAIN
from market_data.pricing.options import european
from market_data.pricing.vix import LEAST_SIGMA

MAX_LOTS = 250
"""Alive at once, over all instruments."""
_FEWEST_RETURNS = 50
"""A year. With fewer, a variance swap's realised variance is noticeably unlike that of daily closes."""
_STILL_APART = 0.25
"""Of how well a set of instruments told its tenors apart when it was bought."""


def held_by(entry: StrategyEntry, study: Study) -> tuple[str, ...]:
    strategy, known = entry.build(), study.all_instruments
    names, subject = strategy.instruments, f'Strategy "{entry.name}"'
    if not isinstance(names, tuple | list) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{subject} has instruments = {names!r}. Make it a tuple of names from: {', '.join(known)}."
        )
    for name in (name for name in names if name not in known):
        hint = "".join(f'Did you mean "{close}"? ' for close in difflib.get_close_matches(name, known, n=1))
        raise InputError(
            f'{subject} holds "{name}", which is no instrument of the study. {hint}Add it under '
            "[instruments], "
            f"or use one of: {', '.join(known)}."
        )
    for name in (name for name in entry.corrections if name not in names):
        raise InputError(f'{subject} has corrections for "{name}", which it does not hold. Remove them.')
    return tuple(dict.fromkeys(names))


def review(study: Study, instruments: Mapping[str, Terms], timeline: Timeline) -> Iterator[str]:
    lots = {name: timeline.lots(terms) for name, terms in instruments.items()}
    if sum(lots.values()) > MAX_LOTS:
        most = max(lots, key=lots.__getitem__)
        raise InputError(
            f"The instruments have up to {sum(lots.values()):,} lots at once, and the limit is {MAX_LOTS}. "
            f"Lower instruments.{most}.purchases_per_year or its tenor."
        )
    for name, terms in instruments.items():
        key = study.key_of(name)
        if isinstance(terms, VixTerms) and study.market.variance.sigma < LEAST_SIGMA:
            raise InputError(
                f"{key} is on a VIX that hardly moves. Give market.variance.sigma of {LEAST_SIGMA} or more."
            )
        history = study.market.history
        if isinstance(terms, VixTerms) and history and not (history.volatility or history.surface):
            yield (
                f"The ranking of strategies that hold {key} is unreliable. Without a longer volatility "
                "index, this history misses the cost of rolling VIX futures, and can rank them best where "
                "they are worst. Give one under market.history.volatility."
            )
        if isinstance(terms, VixOptionTerms) and history and history.surface:
            yield f"The surface gives {key} its forward VIX, but the volatility of the VIX is the model's."
        if isinstance(terms, DerivativeTerms) and history and history.surface:
            yield f"{key} is priced by its own code, which sees the model and not the surface."
        if terms.per_year > 1.05 * timeline.steps_per_year and name in study.instruments:
            yield f"{key} is bought on every market date, which is less often than it asks."
        if isinstance(terms, VarianceSwapTerms) and timeline.steps_per_year < _FEWEST_RETURNS:
            yield (
                f"{key} pays on the returns between market dates, and there are only "
                f"{timeline.steps_per_year:.0f} a year. It is priced as if they were continuous, so its mean "
                "P&L is off by about a percent of the variance. Use weekly or daily dates."
            )
        # Their Greeks run out with their time, and the hedge then asks for ever more.
        fades = isinstance(terms, OptionTerms | BondTerms | SwapTerms) and terms.hold == "roll"
        if fades and terms.tenor - 1 / terms.per_year < 0.1:
            yield (
                f"The {name.replace('_', ' ')} is held until about its expiry. Its Greeks fade, so "
                f"positions, costs and the residual grow large. Raise {key}.tenor or rolls_per_year, or keep "
                "a ladder of "
                'lots under [instruments] with hold = "expiry".'
            )


def ageing_warnings(entry: StrategyEntry, study: Study, risks: Risks, timeline: Timeline) -> Iterator[str]:
    """Of instruments that tell their tenors apart when they are bought, and no longer as they age."""
    tenors = risks.key_rates, risks.volatility_tenors, risks.vega_tenors
    for risk, knots in zip(("key_rates", "vega_buckets", "vega_by_maturity"), tenors, strict=True):
        names = entry.params.get(risk, ()) if entry.type == "match" else ()
        if isinstance(names, str) or not 1 < len(knots) <= len(names):
            continue
        lives = np.array([_years_to_run(study.all_instruments[name], timeline) for name in names])
        weights = np.array([hats(knots, life) for life in lives]).swapaxes(0, 1)
        apart = np.linalg.svd(weights, compute_uv=False)[:, -1]
        if apart.min() < _STILL_APART * apart[0]:
            worst = int(apart.argmin())
            aged = int(np.abs(weights[worst] - weights[0]).sum(axis=1).argmax())
            yield (
                f'In strategy "{entry.name}", "{names[aged]}" ages from {lives[aged, 0]:.3g} to '
                f"{lives[aged, worst]:.3g} years before it is rolled. It then hedges the same tenor as "
                f"another instrument for {risk}, so the two holdings grow large and offset each other, and "
                "their costs and margin are overstated. Raise its rolls_per_year, or leave out that tenor."
            )


def sharing_warnings(entry: StrategyEntry, study: Study) -> Iterator[str]:
    """Of instruments that `match` is given for the delta of one and the same index."""
    names = entry.params.get("delta", ()) if entry.type == "match" else ()
    by_index = defaultdict(list)
    for name in () if isinstance(names, str) else names:
        by_index[getattr(study.all_instruments[name], "underlying", MAIN)].append(f'"{name}"')
    for index, sharing in by_index.items():
        if len(sharing) > 1:
            yield (
                f'In strategy "{entry.name}", {" and ".join(sharing)} are all on "{index}", so they share '
                "its delta equally. If one is meant for another index, give it an underlying."
            )


def _years_to_run(terms: Terms, timeline: Timeline) -> Floats:
    """Of the newest contract, on each market date but the last. A ladder trades only new lots."""
    rolls, times = timeline.rolls(terms), timeline.times[:-1]
    newest = np.searchsorted(list(rolls), np.arange(len(times)), side="right") - 1
    left = np.array(list(rolls.values()))[newest] - times if terms.hold == "roll" else terms.tenor + 0 * times
    return np.asarray(left + terms.bond_tenor if isinstance(terms, BondFutureTerms) else left)


def option_error_warnings(puts: Mapping[str, Surface], variance: float, rate: float) -> Iterator[str]:
    """Each option's table against its known prices, when it is bought and when it is last priced."""
    index, ones = np.exp(np.linspace(-0.4, 0.4, 17)), np.ones(17)
    for name, surface in puts.items():
        problem, error = surface.problem, 0.0
        fitted, model = problem.grid.fitted, problem.grid.model.starting_at(variance, rate)
        for years in (problem.horizon, problem.shortest):
            time = problem.horizon - years
            state = State(time, index[None], ones[None], variance * ones, rate * ones, fitted)
            exact = index * european(model, 1.0, 1 / index, years, fitted=fitted, time=time).value
            error = max(error, float(np.abs(surface.look_up(state)[0][0, VALUE] - exact).max()))
        if error > VALUE_LIMIT:
            yield (
                f'On this grid the model price of "{name}" is off by up to {1e4 * error:.1f} bp of its '
                "strike, and is held at 0 where it would be negative. Ask for a finer grid under [valuation]."
            )
