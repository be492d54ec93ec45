"""How a study names a table: a file, a file with reading options, or a frame from Python."""

import hashlib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import PlainSerializer, PlainValidator, SerializationInfo, ValidationInfo

from market_data.base.settings import InputFile, Settings, locate, within

RateUnit = Literal["percent", "decimal"]

_FRAME_LABEL = "<data frame "


class TableFile(Settings):
    """A file, with what its contents leave open."""

    file: InputFile
    """A CSV, Excel, OpenDocument or Parquet file."""
    sheet: str | None = None
    """The sheet, in a workbook that holds several tables."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the numbers do not show it."""
    encoding: str | None = None
    """The code page of a text file that is not Unicode; by default Western European, "cp1252"."""
    header_row: Annotated[int, within(1, 10_000)] | None = None
    """The row that names the columns, counted from 1, where another is taken for it."""
    where: dict[str, str | int | float] | None = None
    """Keeps only the rows with these values, such as { year = 2020, sex = "M" }."""

    def __hash__(self) -> int:
        return hash(self.file)  # `where` has no hash


class Frame:
    """A copy of a pandas or Polars frame. It compares, and is written to JSON, by its contents."""

    def __init__(self, frame: Any) -> None:
        from market_data.files.frames import as_text, to_polars

        self.data = to_polars(frame)
        self.label = f"{_FRAME_LABEL}{hashlib.sha256(as_text(self.data).encode()).hexdigest()[:16]}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frame) and other.label == self.label

    def __hash__(self) -> int:
        return hash(self.label)

    def __repr__(self) -> str:
        return self.label


def is_frame(value: Any) -> bool:
    """Whether `value` is a pandas or Polars object, without importing either."""
    return any(kind.__module__.partition(".")[0] in ("pandas", "polars") for kind in type(value).__mro__)


def _validate(value: Any, info: ValidationInfo) -> Path | TableFile | Frame:
    if isinstance(value, Frame | TableFile):
        return value
    if isinstance(value, dict):
        return TableFile.model_validate(value, context=info.context)
    if is_frame(value):
        return Frame(value)
    if not isinstance(value, str | Path):
        raise ValueError("this is not a table. Give a file's path in quotes, or a pandas or Polars frame")
    if str(value).startswith(_FRAME_LABEL):
        raise ValueError("this was a data frame, which a run does not keep. Pass it again, or give a file")
    return locate(Path(value), info)


def _serialise(value: Path | TableFile | Frame, info: SerializationInfo) -> Any:
    if isinstance(value, TableFile):
        return value.model_dump(mode=info.mode, exclude_none=True)
    return str(value) if info.mode_is_json() else value


TableSource = Annotated[
    Path | TableFile | Frame,
    PlainValidator(_validate, json_schema_input_type=str | TableFile),
    PlainSerializer(_serialise),
]
