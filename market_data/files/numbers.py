"""Numbers as people write them: 1,234.5 and 1.234,5 and (12) and $5 and 3%."""

import re

import polars as pl

BLANKS = ["", ".", "-", "--", "na", "n/a", "n.a.", "#n/a", "nd", "nan", "null", "none"]
"""What files write for "no value", in lower case."""

_OTHER = {".": ",", ",": "."}
_EITHER_WAY = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_ACCOUNTING_ZERO = r"^[$€£¥]\s*[-\u2013\u2014]$|^[-\u2013\u2014]\s*[$€£¥]$"
_CURRENCY = r"(?:us)?[$€£¥]|usd|eur|gbp|jpy|cad|chf|aud|dollars|euros"
_SCALES = {
    r"000s?|1000s?|thousands?|k|t¤": 1e3,
    r"000000s?|millions?|mm|mn|mio|mil|¤m|m¤": 1e6,
    r"billions?|bn|¤b": 1e9,
    r"bps?|basispoints?": 1e-4,
}


def header_scale(header: str) -> float:
    """What a unit in the header's brackets multiplies its numbers by.

    >>> [header_scale(name) for name in ("AV ($000)", "AV [EUR m]", "fee (bp)", "term (m)", "q (per 1000)")]
    [1000.0, 1000000.0, 0.0001, 1.0, 1.0]
    """
    for unit in re.findall(r"[(\[](.*?)[)\]]", header.casefold()):
        unit = re.sub(r"\b(in|of)\b|[^\w¤]|^x", "", re.sub(_CURRENCY, "¤", unit))
        for spellings, scale in _SCALES.items():
            if re.fullmatch(rf"¤?({spellings})¤?", unit):
                return scale
    return 1.0


def is_blank(cells: pl.Series) -> pl.Series:
    return cells.str.to_lowercase().is_in(BLANKS)


def bare(cells: pl.Series) -> pl.Series:
    """Without currency and percent signs or spaced thousands, and with any minus in front."""
    if not cells.str.contains(r"[^-0-9.,]|.-").any():
        return cells
    return (
        cells.str.normalize("NFKC")
        .str.replace(_ACCOUNTING_ZERO, "0")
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
