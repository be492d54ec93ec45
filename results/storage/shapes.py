"""What the shapes of results share. They are plain dictionaries.

Amounts are present values, and shares are fractions of 1. Summaries already written must stay readable,
so a new key is `NotRequired`. A shape is final where a key's presence tells it from another.
"""

from collections.abc import Mapping
from typing import Any, NotRequired, final

from typing_extensions import TypedDict

ByKey = Mapping[str, Any]
"""Any of these shapes, for code that is told which key to read."""


def figure(entry: ByKey, key: str) -> Any:
    """A look-up by a key that is known only at run time."""
    return entry[key]


class Estimates(TypedDict):
    """Figures `x` with standard errors `x_error`. Where either is None, `reasons["x"]` says why."""

    reasons: NotRequired[dict[str, str]]


@final
class Unavailable(TypedDict):
    """Stands in place of a part that cannot be given."""

    reason: str
