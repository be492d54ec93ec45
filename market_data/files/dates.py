"""Dates in their usual spellings. A time of day and its zone are dropped: the day stays as written."""

import re
from datetime import date, timedelta

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_CLOCK = re.compile(r"(t|,?\s+)\d{1,2}:\d\d.*$|(?<=\d{4}-\d\d-\d\d)(z|[-+]\d\d:?\d\d)$")
_DECORATION = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|(?<=^\d{5})\.\d+$|\.0$"
)
_SPREADSHEET_EPOCH = date(1899, 12, 30)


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
