"""The study's `[book]` section."""

import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import PlainSerializer, PlainValidator, StrictBool, ValidationInfo, field_validator

from backtest.base.user_code import UserCode, label
from backtest.liability.contracts import Fund
from backtest.liability.own_rider import rider_class
from market_data.base.settings import Settings, Share, within
from market_data.files import TableSource
from market_data.files.source import Frame, TableFile
from market_data.pricing.indices import IndexName

MAX_ROWS = 2_000_000
MAX_BYTES = 400e6
"""As CSV. A million policies in the layout of Gan and Valdez take 250 MB."""


def _rider(given: Any, info: ValidationInfo) -> UserCode:
    code = given if isinstance(given, UserCode) else UserCode.read(str(given), info)
    rider_class(code)
    return code


class Book(Settings):
    """A file of policies in force, valued and hedged as one liability."""

    file: TableSource
    """A row per policy: columns named as the keys of `[contract]`, or the layout of Gan and Valdez."""
    fund_map: TableSource | None = None
    """A row per fund: its weight in each index, or its `beta` and `tracking_error`, and any `file`."""
    indices: tuple[Fund | IndexName, ...] = (
        Fund(beta=1.0),
        Fund(beta=1.15, tracking_error=0.1),
        Fund(beta=0.85, tracking_error=0.1),
        Fund(beta=0.0, tracking_error=0.04),
        Fund(beta=0.0),
    )
    """What the fund map's columns stand for, in order, where they are not named as in `[market.indices]`:
    names, or a beta and a tracking error for each. By default large, small and foreign equity, bonds and
    cash.
    """
    riders: tuple[Annotated[Any, PlainValidator(_rider), PlainSerializer(label, when_used="json")], ...] = ()
    """Your own riders, as "file.py:Class". A row's `type` is then the class's name."""
    annuity_interest: Annotated[float, within(0, 0.2)] = 0.05
    """For Gan and Valdez's income benefits: the interest in the guaranteed price of the annuity."""
    leave_out_unsupported: StrictBool = False
    """Leave out, and list, products that the model lacks; otherwise they are refused."""
    events_per_year: Annotated[int, within(1, 52)] | None = None
    """Contract dates a year, for a file without that column; by default 1, and 4 for Gan and Valdez."""
    surrender_charges: tuple[Share, ...] = ()
    """By policy year, for a file without that column."""
    day_first: StrictBool | None = None
    """Whether dates have the day before the month, where the file does not show it."""
    max_cohorts: Annotated[int, within(1, 5000)] = 160
    """The most valuation surfaces. A book that needs no more than this to be valued whole is not grouped."""
    cohorts: Annotated[int, within(1, 5000)] | None = None
    """Those of a grouped book, up to `max_cohorts`; by default 48, and more for many kinds of contract."""
    model_points: Annotated[int, within(1, 1000)] = 10
    """The most levels of moneyness that a cohort keeps, besides one for empty accounts."""
    coarse_grid: StrictBool = True
    """With more than ten cohorts, use a coarser grid for what `[valuation]` leaves at its default."""
    check_policies: Annotated[int, within(0, 10**9)] | Literal["all"] = 60
    """Policies valued one by one to estimate the grouping's error: a sample's size, 0, or "all"."""

    @field_validator("file")
    @classmethod
    def _check_size(cls, table: Any) -> Any:
        rows, size = _extent(table.file if isinstance(table, TableFile) else table)
        if rows > MAX_ROWS or size > MAX_BYTES:
            found = f"{rows:,.0f} rows" if rows > MAX_ROWS else f"{size / 1e6:,.0f} MB as CSV"
            raise ValueError(
                f"it holds about {found}, and the limits are {MAX_ROWS:,} rows and {MAX_BYTES / 1e6:.0f} MB. "
                "Leave out columns that are not used, or divide the book"
            )
        return table

    @field_validator("indices")
    @classmethod
    def _check_indices(cls, indices: tuple[Fund | str, ...]) -> tuple[Fund | str, ...]:
        assumed = [index for index in indices if isinstance(index, Fund) and index.mix is None]
        if len(assumed) < len(indices) and not all(isinstance(index, str) for index in indices):
            raise ValueError(
                'give names for all, such as ["index", "bonds", "cash"], or a beta and tracking_error for all'
            )
        return indices

    @field_validator("check_policies")
    @classmethod
    def _check_sample(cls, size: int | str) -> int | str:
        if size in range(1, 10):
            raise ValueError('so few give no usable standard error. Give 0, at least 10, or "all"')
        return size


def _extent(table: Path | Frame) -> tuple[float, float]:
    """Roughly a table's rows and its bytes as CSV, without reading it. A cell takes about six bytes."""
    if isinstance(table, Frame):
        return table.data.height, 6 * table.data.height * table.data.width
    # A file that cannot be opened is left for the reader to explain.
    with suppress(Exception), table.open("rb") as file:
        head, size = file.read(2**18), table.stat().st_size
        if head.startswith(b"PAR1"):
            from pyarrow.parquet import read_metadata  # slow to import

            shape = read_metadata(file)
            return shape.num_rows, 6 * shape.num_rows * shape.num_columns
        if head.startswith(b"PK\x03\x04"):
            # A sheet cannot have too many rows. Unpacked, five sixths of it are markup.
            return 0, max(part.file_size for part in zipfile.ZipFile(file).infolist()) / 6
        return head.count(b"\n") * size / len(head), size
    return 0, 0
