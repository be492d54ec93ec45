"""Phrases that messages, notes and tables share."""

from collections.abc import Sequence


def years(span: float) -> str:
    text = f"{span:.3g}"
    return "1 year" if text == "1" else f"{text} years"


def some_of(names: Sequence[str], most: int) -> str:
    """A list that stops after `most` names.

    >>> some_of(["a", "b"], 2), some_of(["a", "b", "c", "d"], 2)
    ('a, b', 'a, b and 2 more')
    """
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
