"""From an instrument's terms to the instrument."""

from market_data.instruments.base import Instrument
from market_data.instruments.convex import Put, VarianceSwap
from market_data.instruments.linear import Bond, Future, Index
from market_data.instruments.pricer import Pricer
from market_data.instruments.terms import BondTerms, FutureTerms, PutTerms, Terms, VarianceSwapTerms

_BY_TERMS: dict[type, type[Instrument]] = {
    type(None): Index,
    BondTerms: Bond,
    FutureTerms: Future,
    VarianceSwapTerms: VarianceSwap,
}


def instrument(name: str, terms: Terms | None, pricer: Pricer) -> Instrument:
    """The instrument with these terms; the index has none."""
    return Put(pricer, name, terms) if isinstance(terms, PutTerms) else _BY_TERMS[type(terms)](pricer)
