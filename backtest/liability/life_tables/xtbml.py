"""XTbML, the format of the Society of Actuaries' table library."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from backtest.liability.life_tables.rates import Rates
from backtest.liability.life_tables.select import by_attained_age, by_issue_age, check_join
from market_data.base.errors import InputError
from market_data.base.extras import package_folder
from market_data.files.text import read_text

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
