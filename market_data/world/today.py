"""Today's yield curve and volatilities, as a study gives them."""

from itertools import pairwise
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from market_data.base.settings import Settings, positive, within
from market_data.files import TableSource
from market_data.files.conventions import HIGHEST_RATE, LOWEST_RATE, Conventions, Day
from market_data.world.yields import Quoting


def _rising(tenors: tuple[float, ...]) -> tuple[float, ...]:
    for earlier, later in pairwise(tenors):
        if later <= earlier:
            fault = f"{later:g} is there twice" if later == earlier else f"{later:g} comes after {earlier:g}"
            raise ValueError(f"{fault}. List each tenor once, in years, shortest first")
    return tenors


Tenor = Annotated[float, positive(100)]
TenorList = Annotated[tuple[Tenor, ...], Field(min_length=1, max_length=200), AfterValidator(_rising)]


def check_paired(tenors: tuple[float, ...] | None, name: str, values: tuple[float, ...] | None) -> None:
    if len(tenors or ()) != len(values or ()):
        raise ValueError(
            f"there are {len(tenors or ())} tenors and {len(values or ())} {name}. Give one for each tenor"
        )


class OneDay(Conventions):
    """What a table of yields may leave open."""

    date: Day | None = None
    """The day, in a file of many; by default the last."""
    quoting: Quoting | None = None
    """Par yields, or zero yields so compounded; by default par, unless columns are named as zero rates."""


class Curve(OneDay):
    """Today's yield curve: `tenors` and `zero_rates`, or a `file`."""

    section: ClassVar[str] = "market.curve"

    tenors: TenorList | None = None
    """Maturities in years, rising."""
    zero_rates: tuple[Annotated[float, within(LOWEST_RATE, HIGHEST_RATE)], ...] | None = None
    """Continuously compounded; linear between the tenors, and flat outside them."""
    file: TableSource | None = None
    """A row per date and a column per maturity, or a row per maturity."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_one_source(self, "zero_rates", ("file",), ("date", "quoting", "rate_unit", "day_first"))
        return self


class VolatilityIndex(Settings):
    """Daily closes of a volatility index, such as Cboe's VIX6M."""

    file: TableSource
    """In points, or as decimals."""
    tenor: Tenor
    """The years that the index looks ahead."""
    column: str | None = None
    """The column to read; by default the close or the only one."""


class Volatility(Conventions):
    """Today's volatilities: `tenors` and `vols`, a `file`, or `indices`."""

    section: ClassVar[str] = "market.volatility"

    tenors: TenorList | None = None
    """Maturities in years, rising."""
    vols: tuple[Annotated[float, within(0.01, 2)], ...] | None = None
    """The volatility up to each: 0.2 is 20%."""
    file: TableSource | None = None
    """A row per date and a column per maturity, or a row per maturity."""
    indices: tuple[VolatilityIndex, ...] | None = None
    """A file for each maturity."""
    date: Day | None = None
    """The day, in files of many; by default the last that all have."""
    quoting: Literal["variance_swap", "at_the_money"] | None = None
    """Those of variance swaps, by default, or Black's for options struck at the forward price."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_one_source(self, "vols", ("file", "indices"), ("date", "rate_unit", "day_first"))
        check_indices(self.indices or ())
        return self


def check_indices(indices: tuple[VolatilityIndex, ...], taken: tuple[float, ...] = ()) -> None:
    tenors = sorted([*taken, *(index.tenor for index in indices)])
    for shorter, longer in pairwise(tenors):
        if longer - shorter < 0.01:
            raise ValueError(f"two volatility indices have a tenor of {longer:.3g} years. Keep one")


def _check_one_source(
    keys: Curve | Volatility, values: str, files: tuple[str, ...], for_files: tuple[str, ...]
) -> None:
    typed = bool(keys.tenors or getattr(keys, values))
    if typed + sum(bool(getattr(keys, name)) for name in files) != 1:
        raise ValueError(f"it needs exactly one source. Give tenors and {values}, or {' or '.join(files)}")
    check_paired(keys.tenors, values, getattr(keys, values))
    for name in for_files:
        if typed and getattr(keys, name) is not None:
            raise ValueError(f"{name} applies to a file. Remove it")
