"""Numbers and dates as people write them.

Numbers may be 1,234.5 or 1.234,5 or (12) or $5 or 3%. Of a date, the time of day and its zone are dropped,
so the day stays as written.
"""

import re
from datetime import date, timedelta

import polars as pl

BLANKS = ["", ".", "-", "--", "na", "n/a", "n.a.", "#n/a", "nd", "nan", "null", "none"]
"""What files write for "no value", in lower case."""

_OTHER_MARK = {".": ",", ",": "."}
_AMBIGUOUS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_ACCOUNTING_ZERO = r"^[$€£¥]\s*[-\u2013\u2014]$|^[-\u2013\u2014]\s*[$€£¥]$"
_CURRENCY = r"(?:us)?[$€£¥]|usd|eur|gbp|jpy|cad|chf|aud|dollars|euros"
_SCALES = {
    r"000s?|1000s?|thousands?|k|t¤": 1e3,
    r"000000s?|millions?|mm|mn|mio|mil|¤m|m¤": 1e6,
    r"billions?|bn|¤b": 1e9,
    r"bps?|basispoints?": 1e-4,
}

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = re.compile(r"(t|,?\s+)\d{1,2}:\d\d.*$|(?<=\d{4}-\d\d-\d\d)(z|[-+]\d\d:?\d\d)$")
_DECORATION = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|(?<=^\d{5})\.\d+$|\.0$"
)
_SPREADSHEET_EPOCH = date(1899, 12, 30)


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


def bare_numbers(cells: pl.Series) -> pl.Series:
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
    whole = rf"(\d*|[1-9]\d{{0,2}}([{_OTHER_MARK[mark]}]\d{{3}})+)"
    return cells.str.contains(rf"^[-+]?{whole}([{mark}]\d*)?([eE][-+]?\d+)?$")


def evident_mark(cells: pl.Series) -> str | None:
    """The decimal mark under which more of the bare `cells` are numbers; None for a tie."""
    lead = int(_fits(cells, ".").sum()) - int(_fits(cells, ",").sum())
    return None if lead == 0 else "." if lead > 0 else ","


def is_ambiguous(cells: pl.Series) -> pl.Series:
    """Which bare cells, like 1,234, are a different number under each decimal mark."""
    return cells.str.contains(_AMBIGUOUS)


def parse_numbers(cells: pl.Series, mark: str) -> pl.Series:
    """Bare cells as floats; null where a cell is not a number with this decimal mark."""
    plain = cells.str.replace_all(_OTHER_MARK[mark], "", literal=True).str.replace(mark, ".", literal=True)
    return plain.cast(pl.Float64, strict=False).set(~_fits(cells, mark), None)


def readings(cell: str, last_year: int) -> tuple[date | None, date | None]:
    """The date read month first and day first; None where it is not a date that way.

    A two-digit year is the latest one up to `last_year`. A month or a quarter is its last day.

    >>> [str(day) for day in readings("1/9/05", 2068)]
    ['2005-01-09', '2005-09-01']
    """
    parts = re.findall(r"[0-9]+|[^\W\d]+", _DECORATION.sub("", _CLOCK.sub("", cell.casefold())))
    if len(parts) == 3 and all(map(str.isdecimal, parts)) and len(parts[0]) <= 2:
        first, second, year = parts
        return _date([year, first, second], last_year), _date([year, second, first], last_year)
    if len(parts) == 1 and parts[0].isdecimal() and len(parts[0]) == 5:
        day: date | None = _SPREADSHEET_EPOCH + timedelta(int(parts[0]))
    else:
        day = _date(_year_first(parts), last_year)
    return day, day


def with_october(cells: list[str]) -> list[str]:
    """Among months like 2021.09, as Shiller writes them, 2021.1 is October with its zero lost."""
    if not any(re.fullmatch(r"\d{4}[.,]0[1-9]", cell) for cell in cells):
        return cells
    return [re.sub(r"^\d{4}[.,]1$", r"\g<0>0", cell) for cell in cells]


def _year_first(parts: list[str]) -> list[str]:
    """Year, month and, if there is one, day, from a spelling whose order is not in doubt."""
    numbers = [part for part in parts if part.isdecimal()]
    words = [part for part in parts if not part.isdecimal()]
    if not words and len(numbers) == 1 and len(digits := numbers[0]) in (6, 8):
        return [part for part in (digits[:4], digits[4:6], digits[6:]) if part] if digits[0] in "12" else []
    if numbers and len(numbers[0]) != 4:
        numbers.reverse()
    if not words:
        return numbers if numbers and len(numbers[0]) == 4 else []
    if words == ["q"] and len(numbers) == 2:
        return [numbers[0], str(3 * int(numbers[1]))]
    month = month_number(words[0])
    return [numbers[0], str(month), *numbers[1:]] if month and numbers and len(words) == 1 else []


def month_number(word: str) -> int:
    """1 for "Jan" or "January"; 0 for what is no month."""
    return next(
        (n for n, month in enumerate(_MONTHS, 1) if len(word) > 2 and month.startswith(word.casefold())), 0
    )


def _date(parts: list[str], last_year: int) -> date | None:
    if len(parts) not in (2, 3) or len(parts[0]) not in (2, 4):
        return None
    year, month, *day = map(int, parts)
    if len(parts[0]) == 2:
        year = last_year - (last_year - year) % 100
    try:
        first = date(year, month, 1)
        return first.replace(day=day[0]) if day else (first + timedelta(31)).replace(day=1) - timedelta(1)
    except (ValueError, OverflowError):
        return None
