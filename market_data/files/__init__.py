"""One way to read a table: CSV, Excel, Parquet, or a pandas or Polars frame."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from market_data.files.source import RateUnit, TableFile, TableSource

if TYPE_CHECKING:
    from market_data.files.table import InputTable

__all__ = ["RateUnit", "TableFile", "TableSource", "read_table"]


def read_table(source: Any, *, expect: Iterable[str] = (), header: bool = True) -> "InputTable":
    """The table in `source`: a path, a `TableSource` from a study, or a frame.

    `expect` holds column names that the table may have. They pick out the header under a title,
    and the sheet in a workbook. Without a header, columns are named "1", "2" and so on.
    """
    from market_data.files.formats import load

    return load(source, tuple(expect), header)
