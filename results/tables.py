"""One table for every display: the terminal, HTML, notebooks and spreadsheets."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

from results.attribution import LABELS

if TYPE_CHECKING:
    from rich.console import Console, ConsoleOptions, JustifyMethod, RenderableType

MISSING = "n/a"
PAGE_WIDTH = 125
"""The letters that fit across a printed page."""
LONGEST_WORD = 28
"""A page may break a longer word, such as a path or a hash, at any letter."""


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
        return [[texts(*pair) for pair in zip(row, self.formats, strict=True)] for row in self.rows]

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

    def _width(self, shown: list[list[tuple[str, str]]]) -> int:
        """The letters in a row with errors beside their figures. Where that is too wide, they go beneath."""
        words = [max(map(len, heading.split()), default=0) for heading in self.headings]
        errors = sum(width + 3 for width in _longest(shown, 1) if width)
        return sum(map(max, _longest(shown, 0), words)) + errors + 2 * len(words)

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
            for (value, error), kind, width in zip(row, kinds, widths, strict=True):
                # Errors of one width keep the figures beside them in line.
                small = f' <small style="min-width:{width + 1}ch">{error and "±"}{error}</small>'
                long = " long" * any(len(word) > LONGEST_WORD for word in value.split())
                body += f'<td class="{kind}{long}">{escape(value)}{small if width else ""}</td>'
            body += "</tr>\n"
        note = f'<p class="note">{escape(self.note)}</p>' if self.note else ""
        # The last two classes keep a notebook from reading dollar signs as mathematics.
        return (
            f'<div class="table tex2jax_ignore mathjax_ignore"><h4>{escape(self.title)}</h4>'
            f'<div class="scroll"><table class="{"stacked" * (self._width(shown) > PAGE_WIDTH)}">'
            f"<thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table></div>{note}</div>"
        )

    def __rich_console__(self, console: "Console", options: "ConsoleOptions") -> Iterator["RenderableType"]:
        from rich import box
        from rich.table import Table as Grid
        from rich.text import Text

        shown = self.shown()
        fits = self._width(shown) <= options.max_width
        beside = [fits and width > 0 for width in _longest(shown, 1)] or [False] * len(self.columns)
        grid = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for place, heading in enumerate(self.headings):
            side: JustifyMethod = "right" if self.is_numeric(place) else "left"
            grid.add_column(Text(printable(heading)), justify=side, overflow="fold")
            if beside[place]:
                grid.add_column(style="dim")
        for place, row in enumerate(shown):
            cells = []
            for (value, error), apart in zip(row, beside, strict=True):
                figure, margin = Text(printable(value)), error and f"±{error}"
                cells += [figure, Text(margin)] if apart else [figure.append(margin and f"\n{margin}", "dim")]
            grid.add_row(*cells, style="bold" if place in self.strong else None)
        yield Text(printable(self.title), style="bold")
        yield grid
        if self.note:
            yield Text(printable(self.note), style="dim")


def _longest(shown: list[list[tuple[str, str]]], part: int) -> list[int]:
    """By column, the length of the longest value (part 0) or error (part 1)."""
    return [max(len(cell[part]) for cell in column) for column in zip(*shown, strict=True)]


MEASURES = {
    "mean": Column("Mean"),
    "std": Column("Std dev"),
    "var95": Column("VaR95"),
    "cte95": Column("CTE95"),
    "variance_reduction": Column("Variance reduction", ".2%"),
    "costs": Column("Costs"),
}
PATH_MEASURES = {
    "mean": Column("P&L"),
    "volatility": Column("Annualised std dev"),
    "drawdown": Column("Deepest fall"),
    "costs": Column("Costs"),
}


def strategy_table(summary: dict[str, Any]) -> Table:
    """Each strategy's risk and cost; the one with the least risk is stressed."""
    strategies = summary["strategies"]
    best = [list(strategies).index(summary["lead"]["strategy"])]
    if summary["paths"] == 1:
        title, measures = "Result on the one path", PATH_MEASURES
        note = (
            "Money of time 0. P&L is a gain; the fall and costs are losses. "
            "The standard deviation is that of P&L from date to date, about zero."
        )
    else:
        title, measures = f"P&L over {years(summary['horizon'])}, {summary['paths']:,} paths", MEASURES
        note = "Money of time 0. Mean is a gain; VaR, CTE and costs are losses. " + error_note(
            list(strategies.values()), MEASURES
        )
    rows = [[name, *(measured(entry, key) for key in measures)] for name, entry in strategies.items()]
    spreads = [entry[summary["lead"]["measure"]] for entry in strategies.values()]
    places = min(decimals(min(spreads), 3), decimals(max(spreads), 6), 8)
    # Costs are small beside risk, and must not round to nothing.
    costs = max(entry["costs"] for entry in strategies.values())
    own = {"costs": max(places, decimals(costs, 2))}
    columns = [
        Column(column.heading, column.format or (f",.{own.get(key, places)}f" if all(spreads) else ""))
        for key, column in measures.items()
    ]
    return Table(title, ["Strategy", *columns], rows, note, strong=best)


def attribution_table(summary: dict[str, Any], strategy: str) -> Table:
    """What each line adds to a strategy's mean, variance and tail. Lines of all zeros are left out."""
    entry = summary["strategies"][strategy]
    parts = {LABELS[line]: part for line, part in entry["lines"].items() if is_active(part)}
    one_path = summary["paths"] == 1
    whole = 1.0 if entry["volatility" if one_path else "std"] else None
    parts["Total"] = {
        **entry,
        "tail": entry["cte95"],
        "tail_error": entry["cte95_error"],
        "variance_share": whole,
        "step_variance_share": whole,
        **{key: None if entry["lapse_basis"][key] is None else 1.0 for key in ("mean_share", "tail_share")},
    }
    total_row = len(parts) - 1
    parts["of which lapse basis risk"] = entry["lapse_basis"]
    largest = max(abs(part[key] or 0) for part in parts.values() for key in ("mean", "std", "tail"))
    amount = f",.{min(decimals(largest, 4), 4) if largest > 1e-3 else 6}f"
    if one_path:
        columns = {"mean": Column("P&L", amount), "step_variance_share": Column("Share of variance", ".1%")}
        note = "Money of time 0; gains are positive. The variance is that of P&L from date to date."
    else:
        columns = {
            "mean": Column("Mean", amount),
            "mean_share": Column("Share of mean", ".0%"),
            "std": Column("Std dev alone", amount),
            "variance_share": Column("Share of variance", ".1%"),
            "tail": Column("Loss in CTE95", amount),
            "tail_share": Column("Share of CTE95", ".1%"),
        }
        if parts["Total"]["mean_share"] is None:
            del columns["mean_share"]
        note = "Money of time 0. Mean is a gain. " + error_note(list(parts.values()), columns)
    rows = [[label, *(measured(part, key) for key in columns)] for label, part in parts.items()]
    return Table(f"Attribution: {strategy}", ["Line", *columns.values()], rows, note, strong=[total_row])


def is_active(line: dict[str, Any]) -> bool:
    """Whether a line of the summary is anything but zero on every path."""
    return bool(line["mean"] or line["std"])


def measured(entry: dict[str, Any], key: str) -> Cell:
    """A figure of the summary, with its error if it has one."""
    error = entry.get(f"{key}_error")
    return entry[key] if error is None else Measured(entry[key], error)


def error_note(entries: Sequence[dict[str, Any]], keys: Iterable[str]) -> str:
    """What ± means, and why figures or errors are missing."""
    cells = [(entry, key) for key in keys for entry in entries]
    reasons = dict.fromkeys(entry.get("reasons", {}).get(key) for entry, key in cells)
    sentences = []
    if any(entry.get(f"{key}_error") is not None for entry, key in cells):
        sentences.append("± is one standard error.")
    if any(reasons):
        sentences.append(f"Where a figure or its error is missing: {'; '.join(filter(None, reasons))}.")
    return " ".join(sentences)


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


def years(span: float) -> str:
    text = f"{span:.3g}"
    return "1 year" if text == "1" else f"{text} years"


def decimals(value: float, digits: int) -> int:
    """The decimal places that show `value` to `digits` significant digits."""
    return max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0


def printable(text: str) -> str:
    """Text without the control characters that a terminal would obey and a spreadsheet refuses."""
    return "".join(" " if letter < " " or "\x7f" <= letter <= "\x9f" else letter for letter in text)


def texts(cell: Cell, spec: str = "") -> tuple[str, str]:
    """A cell's value and its error, as text."""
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
    shown = number(value, spec), number(error, spec)
    return shown if "".join(shown).strip("0.%") else (shown[0], "")
