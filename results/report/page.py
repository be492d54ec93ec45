"""The shell of every HTML page: one offline file, made of sections of sentences, tables and charts."""

import base64
import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import TYPE_CHECKING

from jinja2 import Environment, StrictUndefined

from results.display.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PIXELS_PER_INCH = 104
WIDEST_HALF = 5.0

FIRST_WARNINGS = 4
"""As many as fit on the first page."""


@dataclass(frozen=True)
class Chart:
    """A figure, and a caption that says how to read it. Half-width charts in a row stand two abreast."""

    figure: "Figure"
    caption: str = ""

    @property
    def wide(self) -> bool:
        return self.figure.get_figwidth() > WIDEST_HALF

    @property
    def description(self) -> str:
        """What a screen reader says of it."""
        titles = [self.figure.get_suptitle(), *(panel.get_title("left") for panel in self.figure.axes)]
        return "; ".join(filter(None, titles)) or self.caption or "Chart"

    def source(self) -> str:
        """The figure as an SVG data URL. Unlike inline SVG, it can run no script and shares no ids."""
        from matplotlib import rc_context

        image = io.BytesIO()
        with rc_context({"svg.fonttype": "none", "svg.hashsalt": "gimmel"}), warnings.catch_warnings():
            # The browser draws the text, with fonts of its own for letters that Matplotlib's lacks.
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            if layout := self.figure.get_layout_engine():
                # Left to savefig, the layout costs a second drawing of the whole figure.
                layout.execute(self.figure)
                self.figure.set_layout_engine(None)
            self.figure.savefig(image, format="svg", dpi=PIXELS_PER_INCH, metadata={"Date": None})
        return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


@dataclass(frozen=True)
class Points:
    """A list of sentences. `tone` is "plain", "answer" (the page's finding) or "warning"."""

    sentences: Sequence[str]
    tone: str = "plain"


@dataclass(frozen=True)
class Heading:
    """A heading within a section."""

    text: str


@dataclass(frozen=True)
class Beside:
    """A half-width chart, with a table at its side."""

    chart: Chart
    table: Table


Block = str | Heading | Points | Table | Chart | Beside
"""A string is a paragraph. All text is escaped."""


@dataclass(frozen=True)
class Section:
    """A titled part of a page, listed in its contents."""

    title: str
    blocks: Sequence[Block]


def render_page(title: str, sections: Sequence[Section], subtitle: str = "") -> str:
    """The page as HTML; save it as UTF-8. The first section is a printed page, and the rest are appendices.

    Sections without blocks are left out.
    """
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    blocks = [block for section in sections for block in section.blocks]
    charts = [chart for block in blocks if isinstance(chart := getattr(block, "chart", block), Chart)]
    images = {chart: chart.source() for chart in charts}
    folder = files("results.report")
    return environment.from_string((folder / "page.html").read_text("utf-8")).render(
        title=title,
        subtitle=subtitle,
        images=images,
        sections=[section for section in sections if section.blocks],
        style=(folder / "page.css").read_text("utf-8"),
    )


def first_warnings(warnings: Sequence[str], subject: str) -> Block:
    if not warnings:
        return f"{subject} raised no warnings."
    more = len(warnings) - FIRST_WARNINGS
    return Points([*warnings[:FIRST_WARNINGS], *[f"The next page has {more} more."] * (more > 0)], "warning")


def further_warnings(warnings: Sequence[str]) -> Section:
    further = warnings[FIRST_WARNINGS:]
    return Section("Further warnings", [Points(further, "warning")] if further else [])
