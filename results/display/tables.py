"""One table for every display: the terminal, HTML, notebooks and spreadsheets."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from itertools import cycle
from typing import TYPE_CHECKING, NamedTuple

from results.display.money import CHANGE, MONEY, money_texts
from results.storage.shapes import ByKey

if TYPE_CHECKING:
    from rich.console import Console, ConsoleOptions, JustifyMethod, RenderableType
    from rich.text import Text

MISSING = "n/a"
PAGE_WIDTH = 125
"""The letters that fit across a printed page."""
LONGEST_WORD = 28
"""A longer word, such as a path or a hash, may be broken at any letter."""
GAP = 2
"""The letters between two columns."""
TONES = {"+": ("adverse", "red"), "-": ("favourable", "blue")}
"""By sign, a coloured figure's class in HTML and its style in a terminal."""


class Measured(NamedTuple):
    """A cell that holds a figure and its standard error."""

    value: float | None
    error: float | None = None


Plain = str | float | int | bool | None
Cell = Plain | Measured


@dataclass(frozen=True)
class Column:
    """A heading, and a format for its numbers such as ".2f", ".1%" or `Money.level`; else four digits."""

    heading: str
    format: str = ""
    coloured: bool = field(default=False, kw_only=True)
    """Its figures carry a sign: plus is adverse and minus favourable, each in its colour."""


@dataclass(frozen=True)
class Table:
    """Rows of raw values under headings. `rich.print` shows it, and so does a notebook.

    Text is never read as markup. None shows as n/a: say why in `note`.
    """

    title: str
    columns: Sequence[Column | str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""
    strong: Sequence[int] = field(default=(), kw_only=True)
    """The rows to show in bold, by position."""

    @property
    def headings(self) -> list[str]:
        return [column if isinstance(column, str) else column.heading for column in self.columns]

    @property
    def formats(self) -> list[str]:
        return ["" if isinstance(column, str) else column.format for column in self.columns]

    def shown(self) -> list[list[tuple[str, str]]]:
        """Each cell as the text of its value and of its error."""
        cells = (cell.value if isinstance(cell, Measured) else cell for row in self.rows for cell in row)
        sizes = sorted(
            abs(cell)
            for cell, spec in zip(cells, cycle(self.formats))
            if isinstance(cell, float) and spec.startswith((MONEY, CHANGE))
        )
        usual = sizes[len(sizes) // 2] if sizes else 0.0
        return [[texts(*pair, usual) for pair in zip(row, self.formats, strict=True)] for row in self.rows]

    def is_numeric(self, column: int) -> bool:
        cells = [row[column] for row in self.rows]
        return any(isinstance(cell, Measured | float | int) and not isinstance(cell, bool) for cell in cells)

    def _tone(self, place: int, text: str) -> tuple[str, str]:
        column = self.columns[place]
        return TONES.get(text[:1] if isinstance(column, Column) and column.coloured else "", ("", ""))

    def flat(self) -> "Table":
        """The same table with each standard error in a column of its text, as spreadsheets need it."""
        columns: list[Column] = []
        values: list[list[Cell]] = []
        for place, (heading, spec) in enumerate(zip(self.headings, self.formats, strict=True)):
            cells = [row[place] for row in self.rows]
            columns.append(Column(heading, spec))
            values.append([cell.value if isinstance(cell, Measured) else cell for cell in cells])
            if any(isinstance(cell, Measured) for cell in cells):
                columns.append(Column(f"{heading}, standard error", spec))
                values.append([cell.error if isinstance(cell, Measured) else None for cell in cells])
        return Table(self.title, columns, list(zip(*values, strict=True)), self.note, strong=self.strong)

    def _width(self, shown: list[list[tuple[str, str]]]) -> int:
        """A row's width in letters, with errors beside their figures. If too wide, they go beneath."""
        words = [max(map(len, heading.split()), default=0) for heading in self.headings]
        errors = sum(width + 3 for width in _longest(shown, 1) if width)
        return sum(map(max, _longest(shown, 0), words)) + errors + GAP * len(words)

    def _repr_html_(self) -> str:
        kinds = ["number" if self.is_numeric(place) else "text" for place in range(len(self.columns))]
        head = "".join(
            f'<th scope="col" class="{kind}">{escape(heading)}</th>'
            for heading, kind in zip(self.headings, kinds, strict=True)
        )
        shown, body = self.shown(), ""
        widths = _longest(shown, 1)
        for place, row in enumerate(shown):
            body += '<tr class="strong">' if place in self.strong else "<tr>"
            for column, ((value, error), kind, width) in enumerate(zip(row, kinds, widths, strict=True)):
                # Errors of one width keep the figures beside them in line.
                small = f' <small style="min-width:{width + 1}ch">{error and "±"}{error}</small>'
                long = " long" * any(len(word) > LONGEST_WORD for word in value.split())
                classes = f"{kind}{long} {self._tone(column, value)[0]}".strip()
                body += f'<td class="{classes}">{escape(value)}{small if width else ""}</td>'
            body += "</tr>\n"
        note = f'<p class="note">{escape(self.note)}</p>' if self.note else ""
        # The last two classes keep a notebook from reading dollar signs as mathematics.
        return (
            f'<div class="table tex2jax_ignore mathjax_ignore"><h4>{escape(self.title)}</h4>'
            f'<div class="scroll"><table class="{"stacked" * (self._width(shown) > PAGE_WIDTH)}">'
            f"<thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table></div>{note}</div>"
        )

    def __rich_console__(self, console: "Console", options: "ConsoleOptions") -> Iterator["RenderableType"]:
        from rich.text import Text

        yield Text(printable(self.title), style="bold")
        columns = list(self._terminal_columns(beside=self._width(self.shown()) <= options.max_width))
        for number, part in enumerate(_parts(columns, options.max_width)):
            yield from [""] * (number > 0)
            yield _grid(part, options.max_width, self.strong)
        if self.note:
            yield Text(printable(self.note), style="dim")

    def _terminal_columns(self, beside: bool) -> Iterator[list["Text"]]:
        """Each column's heading and cells. Errors stand `beside` their figures, or else beneath."""
        from rich.text import Text

        shown = self.shown()
        for place, heading in enumerate(self.headings):
            side: JustifyMethod = "right" if self.is_numeric(place) else "left"
            figures = [printable(row[place][0]) for row in shown]
            values = [Text(text, self._tone(place, text)[1], justify=side) for text in figures]
            errors = [row[place][1] and f"±{row[place][1]}" for row in shown]
            if not beside:
                values = [
                    value.append(error and f"\n{error}", "dim")
                    for value, error in zip(values, errors, strict=True)
                ]
            yield [Text(printable(heading), justify=side), *values]
            if beside and any(errors):
                yield [Text(error, "dim") for error in ("", *errors)]


def as_html(tables: Iterable[Table], warnings: Iterable[str]) -> str:
    """For a notebook: the tables, under the warnings about them."""
    above = (
        f'<p class="tex2jax_ignore mathjax_ignore"><b>Warning:</b> {escape(text)}</p>' for text in warnings
    )
    return "".join([*above, *(table._repr_html_() for table in tables)])


def as_text(tables: Iterable[Table], width: int | None = None, warnings: Iterable[str] = ()) -> str:
    """The tables as a terminal without colours shows them; by default as wide as this one."""
    from rich.console import Console

    console = Console(width=width, color_system=None, force_jupyter=False)
    with console.capture() as text:
        for table in tables:
            console.print(table, "")
    return "\n".join([text.get().rstrip(), *(f"Warning: {text}" for text in warnings)])


def _least_width(column: list["Text"]) -> int:
    """The width in which a column breaks no word."""
    from rich.cells import cell_len

    return min(
        max((cell_len(word) for text in column for word in text.plain.split()), default=1), LONGEST_WORD
    )


def _parts(columns: list[list["Text"]], room: int) -> list[list[list["Text"]]]:
    """A table too wide for the terminal is cut into parts, each with the first column."""
    first, *others = columns
    parts = [[first]]
    for column in others:
        if len(parts[-1]) > 1 and sum(_least_width(kept) + GAP for kept in (*parts[-1], column)) - GAP > room:
            parts.append([first])
        parts[-1].append(column)
    return parts


def _grid(columns: list[list["Text"]], room: int, strong: Sequence[int]) -> "RenderableType":
    """Narrows the columns that have most to spare. Rich would narrow all evenly, and break words."""
    from rich import box
    from rich.table import Table as Grid

    least = [_least_width(column) for column in columns]
    widths = [
        max(line.cell_len for text in column for line in text.split(allow_blank=True)) for column in columns
    ]
    while sum(widths) + GAP * (len(widths) - 1) > room:
        spare = [width - needed for width, needed in zip(widths, least, strict=True)]
        if max(spare) <= 0:
            break
        widths[spare.index(max(spare))] -= 1
    grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, GAP - 1, 0, 0))
    for (heading, *_), width in zip(columns, widths, strict=True):
        grid.add_column(heading, width=width, overflow="fold")
    for place, row in enumerate(list(zip(*columns, strict=True))[1:]):
        grid.add_row(*row, style="bold" if place in strong else None)
    return grid


def _longest(shown: list[list[tuple[str, str]]], part: int) -> list[int]:
    """By column, the length of the longest value (part 0) or error (part 1)."""
    return [max(len(cell[part]) for cell in column) for column in zip(*shown, strict=True)]


def measured(entry: ByKey, key: str) -> Cell:
    """A figure of the summary, with its error if it has one."""
    error = entry.get(f"{key}_error")
    return entry[key] if error is None else Measured(entry[key], error)


def error_note(entries: Sequence[ByKey], keys: Iterable[str]) -> str:
    """What ± means, and why figures or errors are missing."""
    cells = [(entry, key) for key in keys for entry in entries]
    has_errors = any(entry.get(f"{key}_error") is not None for entry, key in cells)
    return " ".join(error_sentences(has_errors, (entry.get("reasons", {}).get(key) for entry, key in cells)))


def error_sentences(has_errors: bool, reasons: Iterable[str | None]) -> list[str]:
    sentences = ["± is one standard error."] if has_errors else []
    if missing := "; ".join(dict.fromkeys(filter(None, reasons))):
        sentences.append(f"Where a figure or its error is missing: {missing}.")
    return sentences


def number(value: float | None, spec: str = "", digits: int = 4) -> str:
    """A figure in the format `spec`, or else to `digits` significant digits. Zero has no sign.

    >>> number(12.8449), number(-0.00001, ".2f"), number(1234567.8), number(0.256, ".0%"), number(None)
    ('12.84', '0.00', '1,234,568', '26%', 'n/a')
    """
    if value is None or not math.isfinite(value):
        return MISSING
    if not spec and (isinstance(value, int) or value == 0):
        spec = ",.0f"
    elif not spec:
        spec = f",.{decimals(value, digits)}f" if abs(value) >= 1e-4 else ".1e"
    text = format(value, spec)
    return text if text.strip("+-0.,%") else format(0.0, spec.removeprefix("+"))


def decimals(value: float, digits: int) -> int:
    """The decimal places that show `value` to `digits` significant digits."""
    return max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0


def printable(text: str) -> str:
    """Text without the control characters that a terminal would obey and a spreadsheet refuses."""
    return "".join(" " if letter < " " or "\x7f" <= letter <= "\x9f" else letter for letter in text)


def texts(cell: Cell, spec: str = "", usual: float = 0.0) -> tuple[str, str]:
    """A cell's value and its error, as text. Money keeps to the unit of the `usual` amount where it can."""
    if isinstance(cell, str):
        return cell, ""
    if isinstance(cell, bool):
        return "yes" if cell else "no", ""
    value, error = cell if isinstance(cell, Measured) else (cell, None)
    if spec.startswith((MONEY, CHANGE)):
        return (MISSING, "") if value is None else money_texts(value, error, spec, usual)
    if value is None or not error:
        return number(value, spec), ""
    if not spec and max(abs(value), error) >= 1e-4:
        # Digits far below the error mean nothing.
        spec = f",.{min(decimals(error, 2), decimals(max(abs(value), error), 4))}f"
    shown = number(value, spec), number(error, spec.removeprefix("+"))
    return shown if "".join(shown).strip("+0.%") else (shown[0], "")
