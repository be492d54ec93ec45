"""The funds that a book's fund map lists, those that its policies hold, and their price files.

The market's paths need these, and the rest of the book's reading needs the market.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import count, takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any
from unicodedata import normalize

import numpy as np

from backtest.study.book import Book
from backtest.study.loading import file_versions
from backtest.study.schema import Study
from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.files import TableFile, read_table

if TYPE_CHECKING:
    from market_data.files.table import InputTable

_FUND = ("fund", "fund number", "fund num", "fund id", "fund name")

Slots = list[tuple[Ints, Floats]]
"""For each place in which a policy holds a fund: the fund's row of the map, and its share of the account."""


@dataclass(frozen=True, eq=False)
class FundList:
    """The fund map as it was read. The caller checks its `table`."""

    table: "InputTable"
    column: str
    """That of the funds' names."""
    names: list[str]
    files: list[str]
    """As they are written; "" for none."""

    @classmethod
    def of(cls, book: Book) -> "FundList":
        if book.fund_map is None:
            raise InputError(
                "book.fund_map is missing, and the policies name their funds. Give a table with a row per "
                "fund: the columns fund, beta and tracking_error, or fund and its weight in each index"
            )
        table = read_table(book.fund_map, expect=(*_FUND, "beta", "tracking_error", "index", "cash", "file"))
        column = table.find(*_FUND) or table.columns[0]
        names = table.text(column).tolist()
        _, places, uses = np.unique(list(map(_key, names)), return_inverse=True, return_counts=True)
        table.flag(uses[places] > 1, column, "is repeated")
        files = table.text("file", optional=True).tolist() if table.find("file") else [""] * len(names)
        return cls(table, column, names, files)

    def slots(self, policies: "InputTable") -> Slots:
        """What the rows of an in-force file hold. An empty account would hold its funds in equal parts."""
        if not is_gan_valdez(policies):
            return [(self._rows(policies, "fund"), np.ones(len(policies)))]
        values = fund_values(policies)
        account = np.sum(values, axis=0)
        shares = np.divide(values, account, out=np.full(np.shape(values), 1 / len(values)), where=account > 0)
        return [(self._rows(policies, f"FundNum{n}"), share) for n, share in enumerate(shares, 1)]

    def _rows(self, policies: "InputTable", column: str) -> Ints:
        spellings, places = np.unique(policies.text(column), return_inverse=True)
        known = {_key(name): row for row, name in enumerate(self.names)}
        rows = np.array([known.get(_key(spelling), -1) for spelling in spellings.tolist()])[places]
        policies.flag(rows < 0, column, f"is not a fund of {self.table.name}")
        return rows


def is_gan_valdez(policies: "InputTable") -> bool:
    return bool(policies.find("gbAmt", "gmwbBalance", "FundValue1"))


def fund_values(policies: "InputTable") -> list[Floats]:
    """Gan and Valdez's columns FundValue1, FundValue2 and so on."""
    policies.require("FundValue1")
    slots = list(takewhile(lambda slot: policies.find(f"FundValue{slot}"), count(1)))
    if policies.find(f"FundNum{len(slots) + 1}"):
        policies.require(f"FundValue{len(slots) + 1}")
    return [policies.numbers(f"FundValue{slot}") for slot in slots]


def fund_files(study: Study) -> dict[str, Path]:
    """By name, the price files of the funds that a book's policies hold. Only history reads them."""
    book = study.book
    if not (book and book.fund_map and study.market.history):
        return {}
    source = book.fund_map.file if isinstance(book.fund_map, TableFile) else book.fund_map
    folder = source.parent if isinstance(source, Path) else study.origin[1]
    # A map that was written on Windows is read anywhere.
    files = {
        name: (folder / Path(written.replace("\\", "/")).expanduser()).resolve()
        for name, written in _held_with_files(book, file_versions(book)).items()
    }
    if missing := [f'{file} for the fund "{name}"' for name, file in files.items() if not file.is_file()]:
        more = f", and {len(missing) - 5} more are missing" * (len(missing) > 5)
        raise InputError(
            f"book.fund_map: there is no price file {', or '.join(missing[:5])}{more}. Give a path relative "
            f"to {folder.resolve()}, or leave the cell blank for a fund that follows its indices"
        )
    return files


@lru_cache(maxsize=2)
def _held_with_files(book: Book, versions: Any) -> dict[str, str]:
    funds = FundList.of(book)
    funds.table.check()
    if not any(funds.files):
        return {}
    policies = read_table(book.file, expect=("type", "fund", "account", "term", "recordID", "FundValue1"))
    # Bad rows are left to the book's reader, which reports them all at once.
    held = np.unique(
        np.concatenate([rows[(rows >= 0) & (share > 0)] for rows, share in funds.slots(policies)])
    )
    return {funds.names[row]: funds.files[row] for row in held.tolist() if funds.files[row]}


def _key(fund: str) -> str:
    """Spreadsheets and frames write fund 1 as 1.0."""
    whole, _, decimals = fund.replace(",", ".").partition(".")
    return (
        str(int(whole))
        if whole.isdecimal() and not decimals.strip("0")
        else normalize("NFC", fund).casefold()
    )
