"""The study's `[market.scenarios]` section."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from market_data.base.settings import AS_BY_NAME, ByName, Settings, within
from market_data.files import RateUnit, TableSource
from market_data.pricing.market import MAIN
from market_data.world.today import Tenor
from market_data.world.yields import Quoting


class YieldFile(Settings):
    """One maturity's yields in the Academy's layout, with a column for time 0."""

    file: TableSource
    """Such as UST_10y.csv."""
    tenor: Tenor | None = None
    """The maturity in years, where the file's name does not give it."""

    @model_validator(mode="before")
    @classmethod
    def _file_alone(cls, keys: Any) -> Any:
        return {"file": keys} if isinstance(keys, str | Path) else keys


class Scenarios(Settings):
    """Paths from a scenario generator: `equity` and `money` in the Academy's layout, or a long `table`."""

    equity: TableSource | None = None
    """The equity fund: no header, a row per scenario and a column per date."""
    money: TableSource | None = None
    """The money-market fund, in the same layout; the short rate is inferred from it."""
    indices: Annotated[dict[str, TableSource], AS_BY_NAME] = ByName()
    """The file of each index of `market.indices`, by its name, in that layout: such as SMALL.csv."""
    yields: tuple[YieldFile, ...] = ()
    """The generator's `UST` files. They give each date's curve, and the short rate in place of `money`."""
    values: Literal["cumulative", "periodic"] | None = None
    """Whether those files hold wealth since the start or each period's factor, where they leave it open."""
    steps_per_year: Annotated[int, within(1, 365)] = 12
    """Columns a year in those files."""
    rate_smoothing: Annotated[float, within(0, 24)] = 3.0
    """Months over which the money fund's past returns are averaged into the short rate; 0 takes the last."""
    table: TableSource | None = None
    """A row per scenario and time, with the index, the short rate or yields, perhaps variance, and a column
    named after each index of `market.indices`.
    """
    time_unit: Literal["years", "months"] | None = None
    """The unit of the table's times, where the table leaves it open."""
    rate_unit: RateUnit | None = None
    """Whether a rate of 5% is written 5 or 0.05 in the table; by default 0.05, unless most are above 0.3."""

    curve_quoting: Quoting | None = None
    """Par yields, or zero yields so compounded; by default par, unless columns are named as zero rates."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.table and (self.equity or self.money or self.yields):
            raise ValueError("table is given beside equity, money or yields. Keep one layout")
        if self.table and self.indices:
            raise ValueError("indices is for the Academy's layout. Give the table a column named after each")
        if MAIN in self.indices:
            raise ValueError(f'indices names "{MAIN}", the main index. Give its file as equity alone')
        if not self.table and not (self.equity and (self.money or self.yields)):
            raise ValueError("files are missing. Give both equity and money (or yields), or a long table")
        return self
