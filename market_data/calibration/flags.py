"""Settings as options of `gimmel calibrate`."""

from typing import Self

from pydantic import ConfigDict, model_validator

from market_data.files.conventions import Conventions
from market_data.world.history.settings import History
from market_data.world.today import OneDay


def flag(name: str) -> str:
    """The option of `gimmel calibrate` for a keyword. Messages name this, in Python too."""
    return "--" + name.replace("_", "-")


class Reading(Conventions):
    """What any table may leave open, as options of the command."""

    model_config = ConfigDict(alias_generator=flag, validate_by_name=True)

    def key(self, name: str, in_full: bool = True) -> str:
        return "--day-first or --month-first" if name == "day_first" else flag(name)


class HistoryTerms(Reading, History):
    """`[market.history]` as options of the command."""

    @model_validator(mode="after")
    def _check_no_surface(self) -> Self:
        if given := sorted(name for name in self.model_fields_set if name.startswith("surface")):
            raise ValueError(f"a fit to history reads no surface. Remove {', '.join(given)}")
        return self


class CurveTerms(Reading, OneDay):
    """What a table of yields may leave open."""
