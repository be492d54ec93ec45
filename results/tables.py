"""One table for every display: the terminal, HTML, notebooks and spreadsheets."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from rich.console import Console, ConsoleOptions, RenderableType

MISSING = "n/a"


class Measured(NamedTuple):
    """A cell that holds a figure and its standard error."""

    value: float | None
    error: float | None = None


Plain = str | float | int | bool | None
Cell = Plain | Measured


@dataclass(frozen=True)
class Column:
    """A heading, and a format for its numbers such as ".2f" or ".1%"; by default they get four digits."""

    heading: str
    format: str = ""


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
    """The rows to stress, by position."""

    @property
    def headings(self) -> list[str]:
        return [column if isinstance(column, str) else column.heading for column in self.columns]

    @property
    def formats(self) -> list[str]:
        return ["" if isinstance(column, str) else column.format for column in self.columns]

    def shown(self) -> list[list[tuple[str, str]]]:
        """Each cell as the text of its value and of its error."""
        return [[_texts(*pair) for pair in zip(row, self.formats, strict=True)] for row in self.rows]

    def is_numeric(self, column: int) -> bool:
        cells = [row[column] for row in self.rows]
        return any(isinstance(cell, Measured | float | int) and not isinstance(cell, bool) for cell in cells)

    def flat(self) -> "Table":
        """The same table with each standard error in a column of its own, as spreadsheets need it."""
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

    def _repr_html_(self) -> str:
        kinds = ["number" if self.is_numeric(place) else "text" for place in range(len(self.columns))]
        head = "".join(
            f'<th scope="col" class="{kind}">{escape(heading)}</th>'
            for heading, kind in zip(self.headings, kinds, strict=True)
        )
        body = ""
        for place, row in enumerate(self.shown()):
            body += '<tr class="strong">' if place in self.strong else "<tr>"
            for (value, error), kind in zip(row, kinds, strict=True):
                small = f" <small>±{error}</small>" if error else ""
                body += f'<td class="{kind}">{escape(value)}{small}</td>'
            body += "</tr>\n"
        note = f'<p class="note">{escape(self.note)}</p>' if self.note else ""
        return (
            f'<div class="table tex2jax_ignore mathjax_ignore"><h4>{escape(self.title)}</h4>'
            f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table></div>'
            f"{note}</div>"
        )

    def __rich_console__(self, console: "Console", options: "ConsoleOptions") -> Iterator["RenderableType"]:
        from rich import box
        from rich.table import Table as Grid
        from rich.text import Text

        grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for place, heading in enumerate(self.headings):
            # A cell folds instead of losing digits.
            justify = "right" if self.is_numeric(place) else "left"
            grid.add_column(Text(printable(heading)), justify=justify, overflow="fold")  # type: ignore[arg-type]
        for place, row in enumerate(self.shown()):
            cells = [Text.assemble(printable(value), (error and f" ±{error}", "dim")) for value, error in row]
            grid.add_row(*cells, style="bold" if place in self.strong else None)
        yield Text(printable(self.title), style="bold")
        yield grid
        if self.note:
            yield Text(printable(self.note), style="dim")


def number(value: float | None, spec: str = "", digits: int = 4) -> str:
    """A figure in the format `spec`, or else to `digits` significant digits. Never a negative zero.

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
    return format(0.0, spec) if text.startswith("-") and not text.strip("-0.,%") else text


def decimals(value: float, digits: int) -> int:
    """The decimal places that show `value` to `digits` significant digits."""
    return max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0


def printable(text: str) -> str:
    """Text without the control characters that a terminal would obey and a spreadsheet refuses."""
    return "".join(" " if letter < " " or "\x7f" <= letter <= "\x9f" else letter for letter in text)


def _texts(cell: Cell, spec: str) -> tuple[str, str]:
    if isinstance(cell, str):
        return cell, ""
    if isinstance(cell, bool):
        return "yes" if cell else "no", ""
    value, error = cell if isinstance(cell, Measured) else (cell, None)
    if value is None or not error:
        return number(value, spec), ""
    if not spec and max(abs(value), error) >= 1e-4:
        # Digits far below the error mean nothing.
        spec = f",.{min(decimals(error, 2), decimals(max(abs(value), error), 4))}f"
    return number(value, spec), number(error, spec)
