"""Numbers as people write them: 1,234.5 and 1.234,5 and (12) and $5 and 3%."""

import polars as pl

BLANKS = ["", ".", "-", "--", "na", "n/a", "n.a.", "#n/a", "nd", "nan", "null", "none"]
"""What files write for "no value", in lower case."""

_OTHER = {".": ",", ",": "."}
_EITHER_WAY = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"


def is_blank(cells: pl.Series) -> pl.Series:
    return cells.str.to_lowercase().is_in(BLANKS)


def bare(cells: pl.Series) -> pl.Series:
    """Without currency and percent signs or spaced thousands, and with any minus in front."""
    if not cells.str.contains(r"[^-0-9.,]|.-").any():
        return cells
    return (
        cells.str.normalize("NFKC")
        .str.replace_all(r"\s*[$€£¥]\s*|\s*%", "")
        .str.replace_all(r"['\u2019 ](\d{3})", "${1}")
        .str.replace(r"^[\u2212\u2013]", "-")
        .str.replace(r"^\((.*)\)$", "-${1}")
        .str.replace(r"^([\d.,]+)-$", "-${1}")
    )


def _fits(cells: pl.Series, mark: str) -> pl.Series:
    whole = rf"(\d*|[1-9]\d{{0,2}}([{_OTHER[mark]}]\d{{3}})+)"
    return cells.str.contains(rf"^[-+]?{whole}([{mark}]\d*)?([eE][-+]?\d+)?$")


def shown_mark(cells: pl.Series) -> str | None:
    """The decimal mark that most of the bare `cells` can only be read with; None if they do not say."""
    lead = int(_fits(cells, ".").sum()) - int(_fits(cells, ",").sum())
    return None if lead == 0 else "." if lead > 0 else ","


def either_way(cells: pl.Series) -> pl.Series:
    """Which bare cells, like 1,234, are a different number under each decimal mark."""
    return cells.str.contains(_EITHER_WAY)


def parse(cells: pl.Series, mark: str) -> pl.Series:
    """Bare cells as floats; null where a cell is not a number with this decimal mark."""
    plain = cells.str.replace_all(_OTHER[mark], "", literal=True).str.replace(mark, ".", literal=True)
    return plain.cast(pl.Float64, strict=False).set(~_fits(cells, mark), None)
