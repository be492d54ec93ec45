"""The study's `[hedge]` section and its `[[strategies]]`."""

import difflib
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo, model_validator

from backtest.base.user_code import USER_FAULTS, UserCode, describe, label, names_code
from backtest.liability.lapse import Basis
from market_data.base.errors import InputError
from market_data.base.settings import Settings, positive, within
from market_data.instruments import terms
from market_data.instruments.terms import Cost, Moneyness, Restrike, Rolls, Terms, Years, check_roll
from market_data.pricing.models import HestonCIR
from market_data.world.today import TenorList
from strategies import Strategy
from strategies.built_in import BUILT_IN
from strategies.corrections import TERMS, Corrected
from strategies.rules import TradingRules

Frequency = Annotated[int, within(1, 2520)]


class Rolled(Settings):
    """One of the instruments that every study has. It is sold and bought anew on a calendar."""

    tenor: Years = 1.0
    """Years to expiry when bought."""
    rolls_per_year: Rolls = 4
    """Replacements a year."""

    @model_validator(mode="after")
    def _check_rolls(self) -> Self:
        check_roll(self.tenor, self.rolls_per_year)
        return self


class Put(Rolled):
    moneyness: Moneyness = 1.0
    """Strike over index when bought."""
    restrike_below: Restrike = 0.1
    """Strike it anew, with the same expiry, when its vega is below this share of its vega when bought."""


class SecondPut(Put):
    """Longer and further out of the money than the first put, as a guarantee usually is."""

    tenor: Years = 2.0
    moneyness: Moneyness = 0.8


class Bond(Rolled):
    tenor: Years = 10.0
    rolls_per_year: Rolls = 1


class Future(Rolled):
    tenor: Annotated[float, within(0.02, 2)] = 0.25


class VarianceSwap(Rolled):
    tenor: Years = 0.25
    rolls_per_year: Rolls = 12


class Costs(Settings):
    """One-way transaction costs, paid on trades, rolls and the final close-out."""

    index: Cost = 0.0
    """Share of the value traded."""
    future: Cost = 0.0
    """Share of the futures price."""
    bond: Cost = 0.0
    """Share of the value traded."""
    put: Annotated[float, within(0, 0.25)] = 0.0
    """Share of the premium, for both puts."""
    variance_swap: Annotated[float, within(0, 0.25)] = 0.0
    """Share of the value of the variance still to be realised."""


class Hedge(Settings):
    """The instruments on offer and the default calendar."""

    rebalances_per_year: Frequency = 52
    """For strategies without their own; on history, 252 is every trading day."""
    put: Put = Put()
    """The put that hedges vega."""
    bond: Bond = Bond()
    """The zero-coupon bond that hedges rho."""
    second_put: SecondPut = SecondPut()
    """Another put, for second-order hedges."""
    variance_swap: VarianceSwap = VarianceSwap()
    """A variance swap, for second-order hedges."""
    future: Future = Future()
    """The index future."""
    key_rates: TenorList | None = None
    """Key-rate maturities; by default those of `market.curve`, or 1, 2, 5, 10, 20, 30 on observed curves."""
    vega_tenors: TenorList | None = None
    """Maturities among which parallel vega is split; by default 1, 2, 5, 10, 20, 30 and 50. If they are
    given, the ledger has those vegas on every date.
    """
    option_limit: Annotated[float, positive(1e6)] = 10.0
    """Most units of an option that built-in strategies hold, times the index, over the bases in force."""
    costs: Costs = Costs()
    """Transaction costs."""
    funding_spread: Annotated[float, within(0, 0.2)] = 0.0
    """Yearly cost, above the short rate, of the cash that margin and premiums have taken."""

    @property
    def calendars(self) -> tuple[int, ...]:
        """The yearly frequencies that make up a simulation's dates. They do not depend on the strategies."""
        trades = (self.rebalances_per_year, self.put.rolls_per_year, self.bond.rolls_per_year)
        return (*trades, max(self.rebalances_per_year, 12))

    @property
    def instruments(self) -> dict[str, Terms]:
        """The six that every study has, as `[instruments]` would give them."""
        return _standard_instruments(self)


@lru_cache(maxsize=64)
def _standard_instruments(hedge: Hedge) -> dict[str, Terms]:
    costs = hedge.costs
    return {
        "index": terms.IndexTerms(cost=costs.index),
        "future": terms.FutureTerms(**dict(hedge.future), cost=costs.future),
        "bond": terms.BondTerms(**dict(hedge.bond), cost=costs.bond),
        "put": terms.PutTerms(**dict(hedge.put), cost=costs.put, cost_on="premium"),
        "second_put": terms.PutTerms(**dict(hedge.second_put), cost=costs.put, cost_on="premium"),
        "variance_swap": terms.VarianceSwapTerms(
            **dict(hedge.variance_swap), cost=costs.variance_swap, cost_on="premium"
        ),
    }


def _strategy_type(given: Any, info: ValidationInfo) -> Any:
    if isinstance(given, Strategy | UserCode) or (isinstance(given, type) and issubclass(given, Strategy)):
        return given
    if isinstance(given, str) and given in BUILT_IN:
        return given
    if names_code(given):
        return UserCode.read(given, info)
    close = difflib.get_close_matches(str(given), BUILT_IN, n=1)
    hint = f'Did you mean "{close[0]}"? ' if close else ""
    raise ValueError(f'"{given}" is no strategy. {hint}Use {", ".join(BUILT_IN)} or "file.py:Class"')


class StrategyEntry(TradingRules):
    """One strategy of the study: what to hold, and when and how to trade."""

    name: str = Field(min_length=1, max_length=100)
    """Its name in the results."""
    type: Annotated[Any, PlainValidator(_strategy_type), PlainSerializer(label, when_used="json")]
    """A built-in strategy, or your class as "file.py:Class"."""
    params: dict[str, Any] = Field(default_factory=dict)
    """Keyword arguments of the strategy's class."""
    corrections: dict[str, dict[str, Annotated[float, within(-1e3, 1e3)]]] = Field(default_factory=dict)
    """By instrument, weights of amounts that are added to its target. `gimmel optimise` fits them."""
    greeks: Basis = "dynamic"
    """The lapse basis of the Greeks that it sees."""
    liability: Literal["economic", "gaap"] = "economic"
    """What it hedges: the booked liability, or the market risk benefit at the own credit of issue."""
    rebalances_per_year: Frequency | None = None
    """Its own calendar, on the study's market dates."""
    model: HestonCIR | Literal["black_scholes"] | None = None
    """The model behind its Greeks: "black_scholes", or what differs in `variance`, `rate` or `jumps`."""
    volatility: Annotated[float, positive(1)] | None = None
    """The constant volatility of "black_scholes"; by default the root of the long-run variance."""

    def build(self) -> Strategy:
        """The strategy object."""
        return Corrected(self._uncorrected(), self.corrections) if self.corrections else self._uncorrected()

    def _uncorrected(self) -> Strategy:
        if isinstance(self.type, Strategy):
            return self.type
        maker = self.type.load() if isinstance(self.type, UserCode) else BUILT_IN.get(self.type, self.type)
        if not (isinstance(maker, type) and issubclass(maker, Strategy)):
            raise InputError(
                f'Strategy "{self.name}": {label(self.type)} is not a strategy. '
                "Derive the class from strategies.Strategy."
            )
        try:
            return maker(**self.params)
        except USER_FAULTS as error:
            raise InputError(
                f'Strategy "{self.name}" could not be set up: {describe(error)}. Check its params.'
            ) from error

    @model_validator(mode="after")
    def _check(self) -> Self:
        for term in (term for weights in self.corrections.values() for term in weights if term not in TERMS):
            raise ValueError(f'corrections: "{term}" is unknown. Use one of {", ".join(TERMS)}')
        if self.volatility is not None and self.model != "black_scholes":
            raise ValueError('volatility has no effect here. Add model = "black_scholes", or remove it')
        return self
