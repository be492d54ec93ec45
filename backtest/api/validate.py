"""`backtest.validate`."""

from os import PathLike
from typing import Any

from backtest.presentation.validation_tables import page
from backtest.study.loading import StudySource
from backtest.study.overrides import Overrides
from backtest.validation.checks import ValidationResult
from backtest.validation.validating import run_checks


class Validation(ValidationResult):
    """What `validate` found."""

    def to_html(self) -> str:
        """The report as one offline page."""
        return page(self)


def validate(
    study: StudySource | None = None,
    overrides: Overrides = (),
    *,
    against: Any = None,
    tolerance: float | None = None,
    paths: int | None = None,
    dav_table: str | PathLike[str] | None = None,
) -> Validation:
    """Works out figures that can be checked, and checks them. See `passed`, `failures` and `to_html()`.

    Without a study, the published cases; two of them need `dav_table`, a file of DAV 2004 R male rates.
    With one, its grid and engine, using `paths` for Monte Carlo. With `against` too, a file or frame of your
    own Greeks is compared with ours instead, within the relative `tolerance` if one is given.
    """
    return Validation(**vars(run_checks(study, overrides, against, tolerance, paths, dav_table)))
