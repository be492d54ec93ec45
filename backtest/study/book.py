"""The study's `[book]` section."""

from typing import Annotated, Any, Literal

from pydantic import PlainSerializer, PlainValidator, StrictBool, ValidationInfo, field_validator

from backtest.base.user_code import UserCode, label
from backtest.liability.contracts import Fund
from backtest.liability.own_rider import rider_class
from market_data.base.settings import Settings, Share, within
from market_data.files import TableSource


def _rider(given: Any, info: ValidationInfo) -> UserCode:
    code = given if isinstance(given, UserCode) else UserCode.read(str(given), info)
    rider_class(code)
    return code


class Book(Settings):
    """A file of policies in force, valued and hedged as one liability."""

    file: TableSource
    """A row per policy: columns named as the keys of `[contract]`, or the layout of Gan and Valdez."""
    fund_map: TableSource | None = None
    """A row per fund, with its `beta` and `tracking_error` or with its weight in each of `indices`."""
    indices: tuple[Fund, ...] = (
        Fund(beta=1.0),
        Fund(beta=1.15, tracking_error=0.1),
        Fund(beta=0.85, tracking_error=0.1),
        Fund(beta=0.0, tracking_error=0.04),
        Fund(beta=0.0),
    )
    """The fund map's columns in order; by default large, small and foreign equity, bonds and cash."""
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

    @field_validator("check_policies")
    @classmethod
    def _check_sample(cls, size: int | str) -> int | str:
        if size in range(1, 10):
            raise ValueError('so few give no usable standard error. Give 0, at least 10, or "all"')
        return size
