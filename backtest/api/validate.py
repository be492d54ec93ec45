"""`backtest.validate`."""

from os import PathLike
from typing import Any

from backtest.presentation.validation import page
from backtest.study.loading import StudySource
from backtest.study.overrides import Overrides
from backtest.validation.checks import ValidationResult
from backtest.validation.validating import run_checks


class Validation(ValidationResult):
    """What `validate` found."""

    def to_dict(self) -> dict[str, Any]:
        """What `gimmel validate --json` prints. A figure that is not finite has failed, and is None.

        Example:
            >>> import backtest
            >>> import pandas as pd
            >>> ours = pd.DataFrame({"index": [100.0], "delta": [-0.4]})
            >>> validation = backtest.validate("demo.toml", against=ours, tolerance=0.2)
            >>> validation.to_dict()["groups"][0]["checks"][0]["figure"]
            'delta'
        """
        return super().to_dict()

    def to_html(self) -> str:
        """The report as one offline page.

        Example:
            >>> import backtest
            >>> import pandas as pd
            >>> ours = pd.DataFrame({"index": [100.0], "delta": [-0.4]})
            >>> validation = backtest.validate("demo.toml", against=ours, tolerance=0.2)
            >>> with open("validation.html", "w", encoding="utf-8") as file:
            ...     print(validation.to_html(), file=file)
        """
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
    """Works out figures that can be checked, and checks them.

    Args:
        study: The study whose grid and engine are checked. Without one, the published cases are run.
        overrides: Study keys to change, as in `load_study`: `{"lapse.slope": 3.0}`.
        against: A file or frame of your own Greeks, in the units of `value`, to compare with the study's in
            place of the other checks.
        tolerance: The relative difference allowed in `against`: 0.02 is 2%. By default, the grid's accuracy
            for the main Greeks and 2% for the rest.
        paths: Monte Carlo paths.
        dav_table: A file of DAV 2004 R male rates, which two of the published cases need.

    Returns:
        The checks. See `passed`, `failures` and `to_html()`.

    Example:
        >>> import backtest
        >>> import pandas as pd
        >>> ours = pd.DataFrame({"index": [100.0], "delta": [-0.4]})
        >>> validation = backtest.validate("demo.toml", against=ours, tolerance=0.2)
        >>> validation.passed
        True
    """
    return Validation(**vars(run_checks(study, overrides, against, tolerance, paths, dav_table)))
