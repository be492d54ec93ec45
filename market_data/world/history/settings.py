"""The study's `[market.history]` section."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import model_validator

from market_data.base.settings import AS_BY_NAME, ByName, Settings, positive, within
from market_data.files import TableSource
from market_data.files.conventions import Conventions, Day
from market_data.files.source import TableFile
from market_data.pricing.market import MAIN
from market_data.world.today import VolatilityIndex, check_indices
from market_data.world.yields import Quoting

VIX_YEARS = 30 / 365


class IndexPrices(Settings):
    """The history of an index of `market.indices`. A file alone will do in place of this table."""

    file: TableSource
    """Its daily closes, in the main index's currency."""
    column: str | None = None
    """The column to read; by default the adjusted close, the close or the only one."""
    dividend_yield: Annotated[float, within(0, 0.15)] | None = None
    """Added to its return; by default 0, with a warning unless the file shows that it has dividends."""

    @model_validator(mode="before")
    @classmethod
    def _file_alone(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys if isinstance(keys, cls) else {"file": keys}
        reading = {key: value for key, value in keys.items() if key in TableFile.model_fields}
        if reading.keys() <= {"file"}:
            return keys
        return {key: value for key, value in keys.items() if key not in reading} | {"file": reading}


class FundPrices(Settings):
    """A fund that the policyholders' accounts hold."""

    file: TableSource
    """Its daily prices, with distributions reinvested."""
    weight: Annotated[float, positive(1)] = 1.0
    """Its share of the account, restored at every close."""
    column: str | None = None
    """The column to read; by default the adjusted close, the close or the only one."""


class History(Conventions):
    """Market history to replay."""

    section: ClassVar[str] = "market.history"

    equity: TableSource | None = None
    """Daily closes of the index."""
    vix: TableSource | None = None
    """Daily closes of its 30-day volatility index; without it or a surface, returns give the variance."""
    rate: TableSource | None = None
    """Three-month bill yields; left out, the short end of `curve`."""
    curve: TableSource | None = None
    """Yields at one or more maturities, on which the liability and all instruments are valued."""
    volatility: tuple[VolatilityIndex, ...] = ()
    """Volatility indices of other maturities, beside `vix`."""
    surface: TableSource | None = None
    """Implied volatilities by date, maturity and strike, for the options and the liability."""
    indices: Annotated[dict[str, IndexPrices], AS_BY_NAME] = ByName()
    """The file of each index of `market.indices`, by its name."""
    funds: tuple[FundPrices, ...] = ()
    """The funds that the account follows, in place of the index."""
    fund_estimation_years: Annotated[float, within(1, 30)] | Literal[0] = 3.0
    """Years before `start` that give a fund's mix, or beta, and tracking error; 0 books `contract.fund`."""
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
    curve_quoting: Quoting | None = None
    """Par yields, or zero yields so compounded; by default par, unless columns are named as zero rates."""
    surface_time_unit: Literal["years", "months", "days"] | None = None
    """The unit of the maturities in `surface`, where the table leaves it open."""
    surface_moneyness: Literal["spot", "forward"] | None = None
    """What divides the strike in its moneyness: the index, by default, or the forward price."""
    surface_dividend_yield: Annotated[float, within(0, 0.15)] | None = None
    """Of the index that its strikes are on; by default `dividend_yield`, or else 0.02."""

    @property
    def estimates_fund(self) -> bool:
        """Whether the years before the start give the contract's fund."""
        return bool(self.funds and self.fund_estimation_years)

    @model_validator(mode="after")
    def _check(self) -> Self:
        equity, rate = self.key("equity", in_full=False), self.key("rate", in_full=False)
        if self.dataset and (self.equity or self.rate):
            raise ValueError(f"dataset supplies the index and the rate. Remove it, or {equity} and {rate}")
        if not self.dataset and not self.equity:
            raise ValueError(f"{equity} is missing. Give a file of the index's daily closes")
        if not (self.dataset or self.rate or self.curve):
            raise ValueError(f"{rate} is missing. Give a file of three-month bill yields, or a curve")
        if self.start and self.end and self.start >= self.end:
            raise ValueError(f"start, {self.start}, is not before end, {self.end}. Change one of them")
        if self.surface and self.mode == "bootstrap":
            raise ValueError(
                "a surface is replayed as it was quoted, and cannot be resampled. Remove it, or set mode to "
                '"single" or "rolling"'
            )
        check_indices(self.volatility, (VIX_YEARS,) if self.vix else ())
        if MAIN in self.indices:
            raise ValueError(f'indices names "{MAIN}", the main index. Give its file as {equity} alone')
        if self.funds and abs((total := sum(fund.weight for fund in self.funds)) - 1) > 1e-6:
            raise ValueError(f"the weights of funds add up to {total:g}. Make them add up to 1")
        return self
