"""The price files of a history: the main index, the other indices and the funds."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from market_data.base.arrays import Floats
from market_data.files import TableSource
from market_data.files.table import Days
from market_data.world.history.quality import DataQuality
from market_data.world.history.settings import History
from market_data.world.series import Dividends, Named, Series, read_arch, read_prices

DEFAULT_DIVIDEND_YIELD = 0.02
CONTRACT_FUND = ""
"""The name of the mix of `history.funds`, which no fund of a book can have."""
_UNCHANGED_DAYS = 10
"""A bond fund that is quoted in cents does stand still for a week."""


@dataclass(frozen=True)
class PriceFile:
    """The closes of an index or a fund."""

    series: Series
    dividends: Dividends = None
    """What shows that they include dividends."""

    def on(self, days: Days) -> Floats:
        """The latest close on each of `days`, from 1."""
        closes = self.series.values[self.series.rows_as_of(days)]
        return np.asarray(closes / closes[0])


Mix = tuple[tuple[float, PriceFile], ...]
"""A fund's price files, with their weights."""


def mix_prices(mix: Mix, days: Days) -> Floats:
    """The value of the mix, from 1, with its weights restored on each of `days`."""
    prices = np.array([file.on(days) for _, file in mix])
    growth = np.array([weight for weight, _ in mix]) @ (prices[:, 1:] / prices[:, :-1])
    return np.cumprod(np.append(1.0, growth))


@dataclass(frozen=True)
class Prices:
    history: History
    equity: PriceFile
    indices: dict[str, PriceFile]
    funds: dict[str, Mix]

    @classmethod
    def read(cls, history: History, funds: Mapping[str, TableSource]) -> "Prices":
        """`funds` are those of a book, by name."""

        def read(source: TableSource, what: str, column: str | None, column_key: str | None) -> PriceFile:
            return PriceFile(*read_prices(Named(source, what, column, column_key), history))

        equity = (
            read(history.equity, "equity", history.equity_column, "equity_column")
            if history.equity
            else PriceFile(read_arch()[0])
        )
        indices = {
            name: read(index.file, f'index "{name}"', index.column, f"indices.{name}.column")
            for name, index in history.indices.items()
        }
        mixes: dict[str, Mix] = {
            name: ((1.0, read(file, f'fund "{name}"', None, None)),) for name, file in funds.items()
        }
        if history.funds:
            mixes[CONTRACT_FUND] = tuple(
                (fund.weight, read(fund.file, "fund", fund.column, "funds.column")) for fund in history.funds
            )
        return cls(history, equity, indices, mixes)

    @property
    def fund_files(self) -> list[PriceFile]:
        return [file for mix in self.funds.values() for _, file in mix]

    @property
    def index_series(self) -> list[Series]:
        """The main index first."""
        return [file.series for file in (self.equity, *self.indices.values())]

    @property
    def others(self) -> list[Series]:
        """All but the main index."""
        return [file.series for file in (*self.indices.values(), *self.fund_files)]

    def main_index(self, days: Days, times: Floats, quality: DataQuality) -> Floats:
        """Its total return, from 1."""
        equity, key = self.equity, self.history.key("dividend_yield")
        added = self.history.dividend_yield
        if added is not None:
            quality.notes.append(f"A dividend yield of {added:.2%} a year is added to the index's return.")
            if added and equity.dividends:
                quality.warnings.append("The index includes dividends, so dividend_yield counts them twice.")
        elif equity.dividends == "adjusted":
            quality.notes.append("The file shows that the index includes dividends, so none are added.")
        elif equity.dividends == "named":
            quality.warnings.append(
                f"{equity.series.label} is taken by its name to be a total-return index, so no dividends are "
                f"added. Set {key} to 0 to confirm that, or to the yield of a price index."
            )
        else:
            added = DEFAULT_DIVIDEND_YIELD
            quality.warnings.append(
                f"The index is taken to be a price index, and an assumed dividend yield of {added:.0%} a "
                f"year is added. Set {key} to confirm or change it: 0 for a total-return index."
            )
        return equity.on(days) * np.exp((added or 0.0) * times)

    def other_indices(self, days: Days, times: Floats, quality: DataQuality) -> dict[str, Floats]:
        """Their total returns, from 1. No one yield suits shares and bonds alike, so none is assumed."""
        levels, unsure = {}, {}
        for name, file in self.indices.items():
            added, label = self.history.indices[name].dividend_yield, file.series.label
            levels[name] = file.on(days) * np.exp((added or 0.0) * times)
            plus = f", plus a dividend yield of {added:.2%} a year" if added else ""
            quality.notes.append(f'The index "{name}" is {label}{plus}.')
            if added and file.dividends:
                key = self.history.key(f"indices.{name}.dividend_yield")
                quality.warnings.append(f"{label} includes dividends, so {key} counts them twice.")
            elif added is None and file.dividends != "adjusted":
                unsure[name] = label
        if unsure:
            quality.warnings.append(
                f"No dividends are added to {', '.join(unsure.values())}, although the prices do not show "
                "that they include them. Without them an index lags, which shows as index_basis. In "
                f'{self.history.key("indices")}, write {next(iter(unsure))} = {{ file = "...", '
                "dividend_yield = 0 } to confirm that, or give the yield of a price index."
            )
        return levels

    def fund_prices(self, days: Days, quality: DataQuality) -> dict[str, Floats]:
        """From 1."""
        followed = [
            f'"{name}" follows {mix[0][1].series.label}'
            if name
            else "account follows " + ", ".join(f"{weight:.0%} {file.series.label}" for weight, file in mix)
            for name, mix in self.funds.items()
        ]
        if followed:
            subject = "The" if CONTRACT_FUND in self.funds else "The fund"
            quality.pricing.append(
                f"{subject} {', '.join(followed)}. The funds' own fees are inside their prices."
            )
        if bare := dict.fromkeys(file.series.label for file in self.fund_files if not file.dividends):
            quality.warnings.append(
                f"{', '.join(bare)} does not show that it includes distributions, and none are added. "
                "Without them the fund lags the index, which shows as fund_basis."
                if len(bare) == 1
                else f"{', '.join(bare)} do not show that they include distributions, and none are added. "
                "Without them the funds lag the indices, which shows as fund_basis."
            )
        return {name: mix_prices(mix, days) for name, mix in self.funds.items()}

    def check(self, days: Days, quality: DataQuality) -> None:
        equity = self.equity.series
        for series in (equity, *self.others):
            quality.on_weekends(series, days)
        quality.on_index(equity, days, self.equity.on(days))
        for file in (*self.indices.values(), *self.fund_files):
            quality.on_moves(file.series, days, file.on(days))
            quality.on_calendar(file.series, equity, days)
        quality.on_frozen(equity, days)
        for file in self.indices.values():
            quality.on_frozen(file.series, days, _UNCHANGED_DAYS)
