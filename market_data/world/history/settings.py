"""The study's `[market.history]` section."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from market_data.base.settings import Settings, positive, within
from market_data.files import RateUnit, TableSource


def _day(value: Any) -> date:
    try:
        return date.fromisoformat(str(value).strip()[:10])
    except ValueError:
        raise ValueError(f"{value} is not a date. Write the year first, as in 2007-10-09") from None


Day = Annotated[date, BeforeValidator(_day)]


class History(Settings):
    """Market history to replay."""

    equity: TableSource | None = None
    """Daily closes of the index."""
    vix: TableSource | None = None
    """Daily closes of its 30-day volatility index; left out, variance is filtered from returns."""
    rate: TableSource | None = None
    """Three-month bill yields; left out, the short end of `curve`."""
    curve: TableSource | None = None
    """Par yields at one or more maturities, to which the hedge bond is marked."""
    dataset: Literal["arch"] | None = None
    """With "arch", the S&P 500 and bill returns of 1999-2018 come from that package, not from files."""
    start: Day | None = None
    """The first day; by default the first that all files cover."""
    end: Day | None = None
    """The last day; by default the last that all files cover."""
    mode: Literal["single", "rolling", "bootstrap"] = "single"
    """One path; a window of `simulation.horizon` years from every month; or resampled blocks."""
    block_months: Annotated[int, within(1, 120)] = 6
    """The length of a bootstrap block."""
    dividend_yield: Annotated[float, within(0, 0.15)] | None = None
    """Added to the index's return; by default 0.02, or 0 where the file shows that it has dividends."""
    equity_column: str | None = None
    """The column of `equity` to read; by default the adjusted close, the close or the only one."""
    vix_column: str | None = None
    """The column of `vix` to read; by default the close or the only one."""
    rate_column: str | None = None
    """The column of `rate` to read; by default the three-month yield or the only one."""
    curve_tenor: Annotated[float, positive(100)] | None = None
    """Years to maturity of a `curve` with one yield, where its header does not say."""
    rate_unit: RateUnit | None = None
    """Whether 5% is written 5 or 0.05 in `rate` and `curve`, where a file leaves it open."""
    day_first: bool | None = None
    """Whether 01/02/2008 is 1 February, where a file leaves it open."""

    def key(self, name: str, section: str = "market.history.") -> str:
        """A setting as its user wrote it, for messages."""
        return section + name

    @model_validator(mode="after")
    def _check(self) -> Self:
        equity, rate = self.key("equity", section=""), self.key("rate", section="")
        if self.dataset and (self.equity or self.rate):
            raise ValueError(f"dataset supplies the index and the rate. Remove it, or {equity} and {rate}")
        if not self.dataset and not self.equity:
            raise ValueError(f"{equity} is missing. Give a file of the index's daily closes")
        if not (self.dataset or self.rate or self.curve):
            raise ValueError(f"{rate} is missing. Give a file of three-month bill yields, or a curve")
        if self.start and self.end and self.start >= self.end:
            raise ValueError(f"start, {self.start}, is not before end, {self.end}. Change one of them")
        return self
