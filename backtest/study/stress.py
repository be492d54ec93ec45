"""The study's `[stress]` section."""

import json
import math
from collections.abc import Iterator
from datetime import date
from pathlib import PurePath
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from backtest.study.hedge import Frequency
from market_data.base.settings import Settings, Share, positive, within

MAX_CELLS = 500

Part = Literal["lapse", "matrix", "market", "solvency"]
Variant = Literal["level_down", "level_up", "flatter", "steeper", "static", "rational", "optimal"]
Years = Annotated[float, within(0, 100)]


def _leaves(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _plain(value: Any) -> Any:
    if isinstance(value, date | PurePath):
        return str(value)
    if isinstance(value, range) or hasattr(value, "tolist"):
        return list(value) if isinstance(value, range) else value.tolist()
    raise ValueError(f"a {type(value).__name__} cannot be a value. Give what a study file could hold")


def _dotted(table: Any) -> Any:
    """TOML nests `lapse.slope = ...` unless the key is quoted; both spellings come out flat."""
    if not isinstance(table, dict):
        return table
    keys = dict(_leaves(json.loads(json.dumps(table, default=_plain))))
    for key in keys:
        if key.partition(".")[0] in ("stress", "statutory", "report"):
            raise ValueError(f"{key} changes no stress result. Remove it")
    return keys


Keys = Annotated[dict[str, Any], BeforeValidator(_dotted)]


class Scenario(Settings):
    """A stress of your own: several keys changed together."""

    name: str = Field(min_length=1, max_length=100)
    """Its name in the results."""
    set: Keys = Field(min_length=1)
    """Study keys and their values, such as { "lapse.slope" = 3, "market.shocks" = [{ equity = -0.2 }] }."""


class Reverse(Settings):
    """The search for the lapse error at which each strategy fails."""

    cte_limit: Annotated[float, within(-1e15, 1e15)] | None = None
    """The most CTE of loss, at `report.cte_level`; by default twice each strategy's unstressed one."""
    pass_rate: Annotated[float, positive(1)] = 0.8
    """The least share of quarters in which the hedge of the whole liability must pass its test."""
    lowest: Annotated[float, within(0, 0.95)] = 0.0
    """Lowest multiple of the true lapse rate to try."""
    highest: Annotated[float, within(1.05, 10)] = 3.0
    """Highest multiple of the true lapse rate to try."""


class TradeOff(Settings):
    """Cost against risk, with every strategy at each frequency and band."""

    rebalances_per_year: Annotated[tuple[Frequency, ...], Field(min_length=1)] | None = None
    """By default 4, 12, 52 and 252, as far as the market dates go, and `hedge.rebalances_per_year`."""
    bands: tuple[Share, ...] = Field((0.0, 0.05, 0.1, 0.2), min_length=1)
    """Widths of the no-trade band, as shares of the target."""


class Stress(Settings):
    """What `gimmel stress` runs."""

    standard: tuple[Part, ...] | None = None
    """Which of "lapse", "matrix", "market" and "solvency" to run; by default all, or none beside a sweep."""
    sweep: Keys = Field(default_factory=dict)
    """Study keys, each with a list of values; every combination is run."""
    scenarios: tuple[Scenario, ...] = ()
    """Stresses of your own."""
    reverse: Reverse | None = None
    """Also search for the lapse error at which each strategy fails."""
    trade_off: TradeOff | None = None
    """Also set cost against risk over rebalancing frequency and band width."""
    pass_rates: StrictBool = False
    """Also give every cell's share of quarters that pass the effectiveness test."""
    level: Annotated[float, positive(1)] = 0.5
    """The share by which the lapse level goes up and down."""
    steepness: Annotated[float, within(1.01, 10)] = 2.0
    """Multiplies `lapse.steepness` for the steeper response, and divides it for the flatter one."""
    mass_lapse: Annotated[float, positive(1)] = 0.4
    """The share that leaves in the mass lapse."""
    mass_lapse_at: Years | None = None
    """Its time in years; by default 1, or half the horizon if that is sooner."""
    noise: Annotated[float, positive(2)] = 0.3
    """Added to the volatility of the non-market factor, whose half-life is 2 years if the study has none."""
    matrix: tuple[Variant, ...] = ("level_down", "level_up", "static", "steeper")
    """The matrix's lapse variants beside the study's own; "flatter", "rational" and "optimal" also exist."""
    crash: Annotated[float, within(-0.99, -0.001)] = -0.3
    """Return of the index in the crash."""
    dry_up: Share = 0.25
    """Multiplies the true lapse rate for good after the crash, in the stress where lapses dry up."""
    in_the_money_rate: Share = 0.01
    """What in-the-money lapses fall to after the crash, in the stress with an unlock."""
    unlock_at: Years | None = None
    """When that is booked; by default after a year, or at half the horizon if that is sooner."""
    variance_spike: Annotated[float, positive(1)] = 0.12
    """Added to variance: 0.12 takes a volatility of 20% to 40%."""
    rate_shift: Annotated[float, within(-0.2, 0.2)] = -0.01
    """Added to the whole yield curve."""
    twist: Annotated[float, positive(0.1)] = 0.01
    """How much the 30-year zero rate moves against the 2-year one, half at each, to steepen or flatten it."""
    long_volatility: Annotated[float, within(-0.5, 0.5)] = 0.05
    """Added to variance-swap volatilities of five years and more; those up to a year stay."""
    market_at: Annotated[tuple[Years, ...], Field(min_length=1)] | None = None
    """Times of the market stresses in years; by default at once, and the crashes also at half the horizon."""

    @property
    def parts(self) -> tuple[Part, ...]:
        if self.standard is not None:
            return self.standard
        return () if self.sweep or self.scenarios else ("lapse", "matrix", "market", "solvency")

    @field_validator("sweep")
    @classmethod
    def _check_values(cls, sweep: dict[str, Any]) -> dict[str, Any]:
        for key, values in sweep.items():
            if not isinstance(values, list) or not values:
                raise ValueError(f"{key} has no list of values. Give one, such as [1, 2, 3]")
        cells = math.prod(map(len, sweep.values()))
        if cells > MAX_CELLS:
            sizes = " x ".join(f"{len(values):,} of {key}" for key, values in sweep.items())
            raise ValueError(
                f"it has {cells:,} cells ({sizes}), and the limit is {MAX_CELLS}. "
                "Give fewer values, or sweep the keys one at a time"
            )
        for key, values in sweep.items():
            for value in (value for value in values if values.count(value) > 1):
                raise ValueError(f"{key} lists {json.dumps(value)} more than once. Keep one")
        return sweep

    @model_validator(mode="after")
    def _check_work(self) -> Self:
        if not (self.parts or self.sweep or self.scenarios or self.reverse or self.trade_off):
            raise ValueError("there is nothing to run. Add a sweep, or remove standard = []")
        return self
