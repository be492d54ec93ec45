"""Death and improvement rates by age, and reading them from XTbML, the Society of Actuaries' format.

Select rates are kept by age at issue and ultimate rates by attained age, however a publisher keyed them.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError
from market_data.base.extras import package_folder
from market_data.files.text import read_text


@dataclass(frozen=True, eq=False)
class Rates:
    """`values` is (ages, columns). A column is a calendar year or a policy year; NaN marks a gap."""

    name: str
    """What messages call the table."""
    first_age: int
    first_column: int | None
    """None for a table by age alone."""
    values: Floats

    @classmethod
    def gather(cls, name: str, ages: Floats, columns: Floats | None, rates: Floats) -> "Rates":
        """From one entry per cell, in any order."""
        keys = np.array([ages, np.zeros_like(ages) if columns is None else columns])
        if not rates.size or (keys != np.round(keys)).any() or np.ptp(keys, axis=1).max() > 500:
            raise InputError(f"{name}: there are no rates by whole ages and years. Give one rate for each")
        first = keys.min(axis=1).astype(int)
        places = keys.astype(int) - first[:, None]
        values = np.full(places.max(axis=1) + 1, np.nan)
        values[*places] = rates
        return cls(name, int(first[0]), None if columns is None else int(first[1]), values)

    @property
    def last_age(self) -> int:
        return self.first_age + len(self.values) - 1

    def row(self, age: Ints) -> Ints:
        """The nearest row to each age."""
        return np.clip(age, self.first_age, self.last_age) - self.first_age

    def complete(self) -> "Rates":
        """The same table, refused if it has a gap."""
        if (gaps := np.argwhere(np.isnan(self.values))).size:
            row, column = gaps[0]
            year = "" if self.first_column is None else f" in {self.first_column + column}"
            raise InputError(
                f"{self.name}: there is no rate for age {self.first_age + row}{year}. "
                f"Give one for every whole age from {self.first_age} to {self.last_age}"
            )
        return self


# The format's content codes.
_DEATH_RATES = {"1", "2", "3", "4", "57", "78", "83", "84", "85"}
_IMPROVEMENT = {"22"}
_SELECT = ("age", "duration")
_BY_ATTAINED_AGE = re.compile(r"q\[x-t\]\+t|\(AM92\)")
"""How a select table's description shows that its rows are attained ages. AM92's alone does not say so."""


def library_file(number: int) -> Path:
    """A table that pymort carries."""
    table = f"Society of Actuaries table {number}"
    file = package_folder("pymort", table, "give its XTbML file as `file`") / "table_xml" / f"t{number}.xml"
    if not file.is_file():
        raise InputError(
            f"pymort has no Society of Actuaries table {number}. "
            "Check the number at mort.soa.org, or give the table's XTbML file as `file`"
        )
    return file


def death_rates(file: Path, part: int | None) -> tuple[Rates, Rates | None]:
    """The ultimate rates, and the select ones by age at issue and policy year if there are any."""
    name, tables = _open(file, _DEATH_RATES, "death rates", part)
    shapes = [_axes(table) for table in tables]
    # The CMI's tables give the ultimate rates a duration too, with one value.
    is_cmi = shapes == [_SELECT, _SELECT] and not _is_nested(tables[1])
    if (is_cmi or shapes == [_SELECT, ("age",)]) and part != 1:
        select, ultimate = (_rates(name, table) for table in tables)
        if _BY_ATTAINED_AGE.search(tables[0].findtext(".//{*}TableDescription", "")):
            select = by_issue_age(select)
        ultimate = by_attained_age(ultimate, select)
        if part is None:
            check_join(select, ultimate)
        return ultimate, None if part else select
    tables = tables if part is None else [tables[part - 1]]
    if [_axes(table) for table in tables] == [("age",)]:
        return _rates(name, tables[0]), None
    raise _unusable(name, tables, "by age, or select and ultimate")


def improvement_rates(file: Path, part: int | None) -> Rates:
    name, tables = _open(file, _IMPROVEMENT, "an improvement scale", part)
    tables = tables if part is None else [tables[part - 1]]
    if [_axes(table) for table in tables] in ([("age",)], [("age", "year")]):
        return _rates(name, tables[0])
    raise _unusable(name, tables, "by age, or by age and calendar year")


def _open(
    file: Path, codes: set[str], wanted: str, part: int | None
) -> tuple[str, list[ElementTree.Element]]:
    try:
        root = ElementTree.fromstring(read_text(file).lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{file}: this is not valid XML ({error}). Download the table again") from None
    tables = root.findall("{*}Table")
    if not tables:
        raise InputError(f"{file}: this is not an XTbML table. Give one, or a CSV file of ages and rates")
    name = f"{file} ({(root.findtext('.//{*}TableName') or 'unnamed').strip()})"
    content = root.find(".//{*}ContentType")
    if content is not None and content.get("tc") not in codes:
        raise InputError(f'{name}: this table is of type "{content.text}". Give {wanted} here')
    if part is not None and part > len(tables):
        raise InputError(f"{name}: there is no part {part}. Set `part` to at most {len(tables)}")
    return name, tables


def _axes(table: ElementTree.Element) -> tuple[str, ...]:
    names = ((axis.text or "").strip().lower() for axis in table.findall(".//{*}AxisName"))
    return tuple("duration" if name == "duation" else name for name in names)  # as table 1041 spells it


def _is_nested(table: ElementTree.Element) -> bool:
    return table.find("{*}Values/{*}Axis[@t]") is not None


def _unusable(name: str, tables: list[ElementTree.Element], usable: str) -> InputError:
    parts = "".join(
        f"\n  {number}, by {' and '.join(_axes(table))}: {table.findtext('.//{*}TableDescription', '')[:150]}"
        for number, table in enumerate(tables, 1)
    )
    advice = "Choose one with `part`" if len(tables) > 1 else "Give another table"
    return InputError(f"{name}: a table must be {usable}. {advice}. This file holds:{parts}")


def _rates(name: str, table: ElementTree.Element) -> Rates:
    if table.findtext(".//{*}ScalingFactor", "0").strip() not in ("0", "0.0"):
        raise InputError(f"{name}: its rates are scaled. Give a table with a ScalingFactor of 0")
    entries = [
        (axis.get("t", cell.get("t")), cell.get("t"), cell.text)
        for axis in table.findall("{*}Values/{*}Axis")
        for cell in axis.findall(".//{*}Y")
        if (cell.text or "").strip()
    ]
    try:
        cells = np.array(entries, dtype=float).reshape(-1, 3)
    except ValueError as error:
        raise InputError(f"{name}: an age or rate is not a number ({error}). Correct it") from None
    if not np.isfinite(cells).all() or len(np.unique(cells[:, :2], axis=0)) < len(cells):
        raise InputError(f"{name}: an age is missing or repeated, or a rate is not finite. Correct it")
    ages, columns, rates = cells.T
    return Rates.gather(name, ages, columns if _is_nested(table) else None, rates)


_FEWEST_AGES = 10
_USUAL_STEP = 1.1
"""From one adult age's death rate to the next."""


def by_attained_age(ultimate: Rates, select: Rates) -> Rates:
    """A table printed with a row per age at issue has q(x + select period) in row x."""
    period = select.values.shape[1]
    same_rows = (ultimate.first_age, ultimate.last_age) == (select.first_age, select.last_age)
    as_given, moved = (abs(np.log(_step(select, ultimate, on) / _USUAL_STEP)) for on in (period, 0))
    if same_rows and moved < 0.1 and as_given > 0.3:
        return replace(ultimate, first_age=ultimate.first_age + period)
    return ultimate


def by_issue_age(select: Rates) -> Rates:
    """From a table with a row per attained age, which has q[x-t]+t in row x."""
    period = select.values.shape[1]
    padded = np.vstack([select.values, np.full((period, period), np.nan)])
    columns = [padded[year : year + len(select.values), year] for year in range(period)]
    return replace(select, values=np.column_stack(columns))


def check_join(select: Rates, ultimate: Rates) -> None:
    step = _step(select, ultimate, select.values.shape[1])
    if step < 0.5 or step > 2:
        raise InputError(
            f"{select.name}: the first ultimate rate is typically {step:.2g} times the last select one, so "
            "their ages do not match. Give select rates by age at issue and ultimate rates by attained age, "
            "or set `part` to 2 for the ultimate rates as they stand"
        )


def _step(select: Rates, ultimate: Rates, years_on: int) -> float:
    """The median ratio of the ultimate rate, so many rows on, to the last select rate; NaN for few ages."""
    ages = select.first_age + np.arange(len(select.values)) + years_on
    last, following = select.values[:, -1], ultimate.values[ultimate.row(ages), 0]
    known = (ages >= ultimate.first_age) & (ages <= ultimate.last_age) & (last > 0) & (following > 0)
    return float(np.median(following[known] / last[known])) if known.sum() >= _FEWEST_AGES else np.nan
