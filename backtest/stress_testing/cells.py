"""A cell of a stress test: the study with some keys changed."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from backtest.base.user_code import label
from backtest.liability.lapse import Lapse
from backtest.study.loading import load_study
from backtest.study.schema import Study
from market_data.base.errors import InputError
from results.storage.stress_columns import UNSTRESSED


@dataclass(frozen=True, eq=False)
class Cell:
    """`name` is unique, and `part` and `question` are as in `results.storage.stress_columns`."""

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
        return json.dumps(self.keys, default=label, ensure_ascii=False)


def in_cell(name: str, error: InputError) -> InputError:
    """The same complaint, about one cell."""
    if name == UNSTRESSED:
        return error
    return InputError(
        f'Stress cell "{name}": {str(error).removeprefix("The study with its overrides:").strip()}'
    )


def true_lapse(study: Study) -> Lapse:
    return study.experience.lapse or study.lapse


def lapse_keys(study: Study, assumed: Lapse, actual: Lapse) -> dict[str, Any]:
    """Overrides that book one lapse model and let another happen.

    Every key of the second is stated, or it would inherit the stress of the first.
    """
    keys: dict[str, Any] = {} if assumed == study.lapse else {"lapse": dict(assumed)}
    if actual != assumed or study.experience.lapse:
        keys["experience.lapse"] = dict(actual)
    return keys


def scaled(lapse: Lapse, key: str, factor: float) -> Lapse:
    return lapse.model_copy(update={key: getattr(lapse, key) * factor})
