"""pandas and Polars objects as one kind of frame."""

from typing import Any

import polars as pl


def to_polars(frame: Any) -> pl.DataFrame:
    """A frame or series as a Polars frame. A pandas index that holds data becomes a column."""
    if isinstance(frame, pl.LazyFrame):
        return frame.collect()
    if frame.__class__.__name__.endswith("Series"):
        frame = frame.to_frame()
    if isinstance(frame, pl.DataFrame):
        return frame.clone()
    if any(frame.index.names) or frame.index.dtype.kind != "i":
        frame = frame.reset_index(allow_duplicates=True)
    # yfinance labels each column with a field and a ticker; the field is enough if it is unique.
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.columns]
    names = [str(label[0]) for label in labels]
    if len(set(names)) < len(names):
        names = [" ".join(map(str, label)).strip() for label in labels]
    return pl.DataFrame(
        _column(frame.iloc[:, place]).alias(name if name not in names[:place] else name + " " * place)
        for place, name in enumerate(names)
    )


def is_readable(dtype: pl.DataType) -> bool:
    """Whether a column can hold text, numbers or dates."""
    return not (dtype.is_nested() or dtype in (pl.Object, pl.Binary, pl.Duration))


def as_text(frame: pl.DataFrame) -> str:
    """As CSV. A column that cannot be read, which CSV could not hold either, is left blank."""
    blanks = (pl.lit("").alias(name) for name, dtype in frame.schema.items() if not is_readable(dtype))
    return frame.with_columns(blanks).write_csv()


def _column(column: Any) -> pl.Series:
    if column.dtype.kind in "iufM":
        return pl.Series(column.copy())
    return pl.Series([str(cell) for cell in column.astype(object).where(column.notna(), "")], dtype=pl.String)
