"""A table's columns by name and type, with its bad rows gathered into one message."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np
import polars as pl
from numpy.typing import NDArray

from market_data.base.arrays import Floats, Ints, Mask
from market_data.base.errors import InputError
from market_data.files.cells import (
    bare_numbers,
    evident_mark,
    header_scale,
    is_ambiguous,
    is_blank,
    parse_numbers,
    readings,
    with_october,
)
from market_data.files.frames import is_readable
from market_data.files.source import RateUnit

Days = NDArray[np.datetime64]

SHOWN_CELLS = 5
_LISTED_RANGES = 500


class AmbiguityError(InputError):
    """The file can be read in two ways, and nothing in it says which."""


def name_keys(name: str) -> tuple[str, str]:
    """A column's name without case, spaces or punctuation: whole, and less a unit in brackets."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]", "", name), re.sub(r"\(.*\)|\[.*\]|[\W_]", "", name)


class InputTable:
    """Columns are asked for by any of their names, and come back as arrays with an entry per row.

    A bad cell does not raise. It is recorded, and stands as NaN, NaT or "". Read every column,
    `flag` what else is wrong, then call `check` before using any value.
    """

    def __init__(
        self,
        name: str,
        columns: list[str],
        cells: list[pl.Series],
        lines: Ints | None = None,
        notes: list[str] | None = None,
    ) -> None:
        self.name = name
        """What messages call the table: its file."""
        self.columns = columns
        self.lines = np.arange(1, len(cells[0]) + 1) if lines is None else lines
        """Each row's number as an editor or spreadsheet shows it; in a frame, counted from 1."""
        self.notes = notes or []
        """Sentences on rows that were not data, such as totals, and on units that were applied."""
        self.titles = ""
        """The rows above the header, with tabs between their cells."""
        self.hides_percent = False
        """Whether a cell that shows 5% comes as 0.05, with no sign of it."""
        self.decimal: str | None = None
        self.usual_decimal: str | None = "."
        """The decimal mark to take if no number shows one; None to refuse."""
        self._cells = cells
        self._faults: list[Fault] = []
        self._flagged: dict[str | None, Mask] = {}

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, *names: str) -> str | None:
        """The header of the first of `names` that is there, ignoring case, spaces and punctuation."""
        keys = [name_keys(column) for column in self.columns]
        for name in names:
            wanted = name_keys(name)[0]
            found = (
                [column for column in self.columns if column == name]
                or [column for column, key in zip(self.columns, keys, strict=True) if key[0] == wanted]
                or [column for column, key in zip(self.columns, keys, strict=True) if key[1] == wanted]
            )
            if len(found) > 1:
                raise InputError(f'{self.name}: {len(found)} columns are called "{name}". Rename all but one')
            if found:
                return found[0]
        return None

    def require(self, *names: str) -> str:
        """As `find`, but the column must be there."""
        found = self.find(*names)
        if found is None:
            close = get_close_matches(names[0], self.columns, n=1)
            advice = f'Is it "{close[0]}"?' if close else "Add it, or rename one."
            listed = ", ".join(f'"{column}"' for column in self.columns[:60])
            raise InputError(
                f'{self.name}: there is no column "{names[0]}". {advice} The columns are {listed}'
            )
        return found

    def choices(self, column: str) -> str:
        """The values in a column, for a message."""
        found = self._text(self.require(column)).unique(maintain_order=True).to_list()
        return ", ".join(found if len(found) <= 8 else [*found[:3], "...", *found[-3:]])

    def keep(self, rows: Mask) -> None:
        """Drops the other rows."""
        self.lines, self._cells = self.lines[rows], [cells.filter(rows) for cells in self._cells]
        self._flagged = {column: seen[rows] for column, seen in self._flagged.items()}

    def stack(self, parts: Sequence[Mapping[str, int | str]]) -> None:
        """Splits every row into several, such as a call and a put that stand side by side.

        Each part maps the new columns' names to the number of an old column, or to a constant text.
        """
        self.check()

        def cells(source: int | str) -> pl.Series:
            column = self._cells[source] if isinstance(source, int) else pl.Series([source] * len(self))
            return column.cast(pl.String)

        order = np.arange(len(parts) * len(self)).reshape(len(parts), -1).T.ravel()
        self.columns = list(parts[0])
        self._cells = [pl.concat([cells(part[name]) for part in parts]).gather(order) for name in parts[0]]
        self.lines = np.repeat(self.lines, len(parts))

    def text(self, *names: str, optional: bool = False) -> NDArray[np.str_]:
        """Trimmed text. An empty cell is a bad row unless `optional`."""
        column = self.require(*names)
        cells = self._text(column).to_numpy().astype(str)
        self.flag((cells == "") & (not optional), column, "has no value")
        return cells

    def numbers(self, *names: str, optional: bool = False) -> Floats:
        """Floats; "5%" is 0.05, and 5 under "($000)" is 5,000.

        With `optional`, a blank, "." or "n/a" is NaN and not a bad row.
        """
        column = self.require(*names)
        cells = self._column(column)
        if cells.dtype.is_numeric() or self._is_plain(cells):
            values = cells.cast(pl.Float64).to_numpy()
            blank = np.isnan(values)
        else:
            cells = self._text(column)
            bare = bare_numbers(cells)
            values = parse_numbers(bare, self._decimal_mark(column, bare)).to_numpy()
            values = np.where(self._has_percent_sign(column), values / 100, values)
            blank = is_blank(cells).to_numpy()
        self.flag(blank & (not optional), column, "has no value")
        self.flag(~blank & ~np.isfinite(values), column, "is not a number")
        scale = header_scale(column)
        note = f'{self.name}: column "{column}" is multiplied by {scale:,.10g}, as its header says.'
        if scale != 1 and note not in self.notes:
            self.notes.append(note)
        return np.where(np.isfinite(values), values * scale, np.nan)

    def rates(
        self,
        *names: str,
        unit: RateUnit | None = None,
        key: str | None = None,
        ceiling: float = 1.0,
        optional: bool = False,
    ) -> Floats:
        """Decimals. A percent sign in a cell or the header decides; then `unit`; then the size.

        Values mostly above `ceiling`, the most that a decimal could be, are percent. Smaller ones
        could be either, and are refused with a message that names the setting `key`.
        """
        column = self.require(*names)
        values = self.numbers(column, optional=optional)
        signed = self._has_percent_sign(column)
        unsure = ~signed & (np.abs(values) > 0)
        small = unsure.any() and np.median(np.abs(values[unsure])) <= ceiling
        if header_scale(column) != 1:
            return values
        if re.search(r"%|percent|pct\b", column, re.IGNORECASE):
            unit = "percent"
            if small and self.hides_percent:
                raise InputError(
                    f'{self.name}, column "{column}": this kind of workbook does not show whether '
                    f"{values[unsure][0]:g} is formatted as percent. Save it as .xlsx or CSV"
                )
        if unit is None and small:
            advice = f'Set {key} to "percent" or "decimal"' if key else "Write them with percent signs"
            raise AmbiguityError(
                f'{self.name}, column "{column}": values like {values[unsure][0]:g} could be percent '
                f"or decimals. {advice}"
            )
        return values if unit == "decimal" else np.where(signed, values, values / 100)

    def dates(
        self,
        *names: str,
        day_first: bool | None = None,
        key: str | None = None,
        last_year: int = 2068,
        optional: bool = False,
    ) -> Days:
        """Days, as datetime64[D]. A two-digit year is the latest one up to `last_year`.

        Without `day_first` the column must show its order, or it is refused with a message that
        names the setting `key`.
        """
        column = self.require(*names)
        cells = self._text(column)
        spellings, places = np.unique(cells.to_numpy().astype(str), return_inverse=True)
        read = [readings(cell, last_year) for cell in with_october(spellings.tolist())]
        both = np.array(read, "datetime64[D]")[places]
        unread = np.isnat(both).sum(axis=0)
        in_doubt = (both[:, 0] != both[:, 1]) & ~np.isnat(both).all(axis=1)
        if day_first is None and unread[0] == unread[1] and in_doubt.any():
            row = int(in_doubt.argmax())
            raise AmbiguityError(
                f'{self.name}, row {self.lines[row]}, column "{column}": dates like "{cells[row]}" could be '
                f"day first or month first. {f'Set {key}, or write' if key else 'Write'} them like 2008-01-31"
            )
        day_first = bool(unread[1] < unread[0]) if day_first is None else day_first
        days = both[:, int(day_first)]
        blank = is_blank(cells).to_numpy()
        self.flag(blank & (not optional), column, "has no value")
        order = "day" if day_first else "month"
        self.flag(np.isnat(days) & in_doubt, column, f"is not a date when read {order} first")
        self.flag(np.isnat(days) & ~blank, column, "is not a date. Write it like 2008-01-31")
        return days

    def flag(self, rows: Mask, column: str | None, problem: str) -> None:
        """Records `rows` as bad, with a `problem` such as "is negative". A cell is reported once."""
        if not rows.any():
            return
        header = None if column is None else self.find(column)
        column = header or column
        seen = self._flagged.get(column, np.zeros(len(self), bool))
        self._flagged[column] = seen | rows
        if (fresh := np.flatnonzero(rows & ~seen)).size:
            cells = [] if header is None else self._text(header).gather(fresh[:SHOWN_CELLS]).to_list()
            self._faults.append(Fault(np.unique(self.lines[fresh]), column, problem, cells))

    def check(self) -> None:
        """Raises one InputError that lists every bad row found so far."""
        if self._faults:
            raise InputError(describe_faults(self.name, self._faults))

    def _column(self, column: str) -> pl.Series:
        return self._cells[self.columns.index(column)]

    def _text(self, column: str) -> pl.Series:
        cells = self._column(column)
        if not is_readable(cells.dtype):
            raise InputError(f'{self.name}, column "{column}": {cells.dtype} is not text, a number or a date')
        return cells.cast(pl.String).fill_null("").str.strip_chars()

    def _is_plain(self, cells: pl.Series) -> bool:
        """Whether text can be taken for numbers as it stands, which is far quicker."""
        return (
            cells.dtype == pl.String
            and self.decimal != ","
            and not cells.cast(pl.Float64, strict=False).has_nulls()
            and not (self.usual_decimal is None and is_ambiguous(cells).any())
        )

    def _has_percent_sign(self, column: str) -> Mask:
        return self._text(column).str.contains("%", literal=True).to_numpy()

    def _decimal_mark(self, column: str, bare: pl.Series) -> str:
        mark = self.decimal or evident_mark(bare)
        if mark or not (in_doubt := is_ambiguous(bare)).any():
            return mark or "."
        sample = pl.concat([cells.head(500) for cells in self._cells if cells.dtype == pl.String])
        mark = evident_mark(bare_numbers(sample.fill_null("").str.strip_chars())) or self.usual_decimal
        if mark is None:
            raise AmbiguityError(
                f'{self.name}, column "{column}": "{bare.filter(in_doubt)[0]}" could hold a decimal mark or '
                "a thousands separator. Save the file with four decimals, or name the mark in a study as "
                '{ file = "...", decimal = "," }'
            )
        return mark


def read_ratios(table: InputTable, column: str, ceiling: float, optional: bool = False) -> Floats:
    """Decimals. The column is read as percent if most of it is above `ceiling`, and else as decimals."""
    try:
        return table.rates(column, ceiling=ceiling, optional=optional)
    except AmbiguityError:
        return table.rates(column, unit="decimal", optional=optional)


@dataclass(frozen=True)
class Fault:
    """Rows that are wrong in one way."""

    lines: Ints
    column: str | None
    problem: str
    cells: list[str]
    """What the first few of them hold."""

    def __str__(self) -> str:
        column = "" if self.column is None else f', column "{self.column}"'
        cells = ", ".join(f'"{cell[:30]}"' for cell in self.cells if cell)
        more = ", ..." if len(self.lines) > SHOWN_CELLS else ""
        held = f" ({cells}{more})" if cells else ""
        return f"row{'s' * (len(self.lines) > 1)} {row_ranges(self.lines)}{column}{held}: {self.problem}"


def describe_faults(name: str, faults: list[Fault]) -> str:
    count = len(np.unique(np.concatenate([fault.lines for fault in faults])))
    listed = "".join(f"\n  {fault}" for fault in sorted(faults, key=lambda fault: fault.lines[0]))
    return f"{name}: {count:,} bad row{'s' * (count > 1)} to correct or remove:{listed}"


def row_ranges(lines: Ints, most: int = _LISTED_RANGES) -> str:
    """Rising row numbers, such as "3, 7-12"."""
    runs = np.split(lines, np.flatnonzero(np.diff(lines) != 1)[:most] + 1)
    rest = f" and {len(runs.pop()):,} more" if len(runs) > most else ""
    return (
        ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs) + rest
    )
