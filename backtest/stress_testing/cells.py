"""A cell of a stress test: the study with some keys changed."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from backtest.base.user_code import label
from backtest.liability.lapse import Lapse
from backtest.study.loading import load_study
from backtest.study.schema import Study
from market_data.base.errors import InputError
from market_data.base.settings import Settings
from results.storage.stress import UNSTRESSED

MOST_LEVEL = 10
"""The highest multiple of a lapse rate that a study can give."""


@dataclass(frozen=True, eq=False)
class Cell:
    """`name` is unique, and `part` and `question` are as in `results.storage.stress`."""

    name: str
    part: str
    study: Study
    keys: Mapping[str, Any] = field(default_factory=dict)
    """The overrides that make its study out of the unstressed one."""
    question: str | None = None
    stress: str | None = None
    """Its name without the question, where the two differ."""
    place: Mapping[str, Any] = field(default_factory=dict)
    """Where it lies in its matrix or sweep, by column of the table."""
    reference: str = UNSTRESSED
    """The cell that its changes are measured from."""

    @classmethod
    def of(cls, study: Study, name: str, part: str, keys: Mapping[str, Any], **details: Any) -> "Cell":
        """The cell that `keys` make of the unstressed study."""
        try:
            return cls(name, part, load_study(study, keys).as_stress_of(study), keys, **details)
        except InputError as error:
            raise in_cell(name, error) from None

    @property
    def keys_json(self) -> str:
        return json.dumps(self.keys, default=_plain, ensure_ascii=False)


def _plain(value: Any) -> Any:
    return value.model_dump(mode="json") if isinstance(value, Settings) else label(value)


def in_cell(name: str, error: InputError) -> InputError:
    """The same complaint, about one cell."""
    if name == UNSTRESSED:
        return error
    return InputError(
        f'Stress cell "{name}": {str(error).removeprefix("The study with its overrides:").strip()}'
    )


def true_lapse(study: Study) -> Lapse:
    return study.experience.lapse or study.lapse


def followed_lapses(study: Study) -> list[Lapse]:
    """The models that policyholders follow, one after another."""
    return [study.experience.lapse] if study.experience.lapse else _booked_lapses(study)


def _booked_lapses(study: Study) -> list[Lapse]:
    return [study.lapse, *(unlock.lapse for unlock in study.unlocks)]


LapseStress = Callable[[Lapse], Lapse] | float
"""What it makes of a lapse model, or a factor on every rate."""


def _stressed(lapses: list[Lapse], stress: LapseStress) -> list[Lapse]:
    return [stress(lapse) if callable(stress) else lapse.scaled(stress) for lapse in lapses]


def lapse_keys(study: Study, assumed: LapseStress, actual: LapseStress) -> dict[str, Any] | None:
    """Overrides that stress what is booked, unlocks included, and what happens. None if no keys can say it.

    Every key of each model is stated, or it would inherit the stress of `[lapse]`.
    """
    booked, followed = _stressed(_booked_lapses(study), assumed), _stressed(followed_lapses(study), actual)
    keys: dict[str, Any] = {}
    if booked != _booked_lapses(study):
        keys["lapse"] = dict(booked[0])
        if study.unlocks:
            unlocks = zip(study.unlocks, booked[1:], strict=True)
            keys["unlocks"] = [{"at": unlock.at, "lapse": dict(lapse)} for unlock, lapse in unlocks]
    if followed == booked and not study.experience.lapse:
        return keys
    if all(lapse.on("dynamic") == followed[0].on("dynamic") for lapse in followed):
        return keys | {"experience.lapse": dict(followed[0])}
    # experience.lapse is one model for all time, so only a factor lets policyholders follow the unlocks.
    change = study.experience.lapse_change
    if callable(assumed) or callable(actual) or not assumed or (change and change.at):
        return None
    factor = actual / assumed * (change.factor if change else 1.0)
    return keys | {"experience.lapse_change": {"factor": factor}} if factor <= MOST_LEVEL else None
