"""What a run refuses, or warns of, in its instruments."""

import difflib
from collections.abc import Iterator, Mapping

from backtest.engine.timeline import Timeline
from backtest.study.hedge import StrategyEntry
from backtest.study.schema import Study
from market_data.base.errors import InputError
from market_data.instruments.terms import BondTerms, OptionTerms, SwapTerms, Terms, VixTerms
from market_data.pricing.vix import LEAST_SIGMA
from strategies.corrections import Corrected
from strategies.replication import Delta

MAX_LOTS = 250
"""Alive at once, over all instruments."""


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
    own = strategy.base if isinstance(strategy, Corrected) else strategy
    if isinstance(own, Delta) and (kept := [name for name in names if known[name].hold == "expiry"]):
        raise InputError(
            f'{subject} takes no account of the lots of "{kept[0]}" that it keeps. Use type = "match".'
        )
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
        key = f"{'instruments' if name in study.instruments else 'hedge'}.{name}"
        if isinstance(terms, VixTerms) and study.market.variance.sigma < LEAST_SIGMA:
            raise InputError(
                f"{key} is on a VIX that hardly moves. Give market.variance.sigma of {LEAST_SIGMA} or more."
            )
        if terms.per_year > 1.05 * timeline.steps_per_year and name in study.instruments:
            yield f"{key} is bought on every market date, which is less often than it asks."
        # Their Greeks run out with their time, and the hedge then asks for ever more.
        fades = isinstance(terms, OptionTerms | BondTerms | SwapTerms) and terms.hold == "roll"
        if fades and terms.tenor - 1 / terms.per_year < 0.1:
            yield (
                f"The {name.replace('_', ' ')} is held until about its expiry. Its Greeks fade, so "
                f"positions, costs and the residual grow large. Raise {key}.tenor or rolls_per_year, or keep "
                "a ladder of "
                'lots under [instruments] with hold = "expiry".'
            )
