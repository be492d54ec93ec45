"""Amounts with their currency, rounded to what their error supports."""

import math
from dataclasses import dataclass

from results.storage.manifest import Reporting
from results.storage.shapes import ByKey

MONEY, CHANGE = "¤=", "¤+"
"""A column's format that starts with one of these is money, and the rest of it is the currency."""

_UNITS = ((1e9, 1e9, "bn"), (1e6, 1e6, "m"), (1e4, 1e3, "k"), (0.0, 1.0, ""))


def money_texts(value: float, error: float | None, spec: str, usual: float = 0.0) -> tuple[str, str]:
    """A value and its error, rounded at the error's first digit, to at most four digits.

    Without an error it has three digits. It takes the unit (k, m or bn) of the `usual` amount in its
    table, unless it is too small for that.

    >>> money_texts(6_040_405, 130_000, MONEY + "$"), money_texts(-612_345, 41_000, MONEY + "€")
    (('$6.0m', '0.1m'), ('-€610k', '40k'))
    >>> money_texts(0.03476, None, CHANGE + "$"), money_texts(-1e-15, 1e-16, CHANGE + "$")
    (('+$0.0348', ''), ('$0', ''))
    """
    size = max(abs(value), error or 0.0)
    if size < 5e-7:
        return f"{spec[2:]}0", ""
    magnitude = float(f"{max(size, min(usual, 50 * size)):.3g}")
    unit, suffix = next((unit, suffix) for least, unit, suffix in _UNITS if magnitude >= least)
    places = 2 - math.floor(math.log10(size / unit))
    if error:
        places = min(places + 1, -math.floor(math.log10(float(f"{error / unit:.1g}"))))
    shown, spread = (round(amount / unit, min(places, 7)) for amount in (value, error or 0.0))
    sign = "-" if shown < 0 else "+" * (shown > 0 and spec.startswith(CHANGE))
    digits = f",.{min(max(places, 0), 7)}f"
    return f"{sign}{spec[2:]}{abs(shown):{digits}}{suffix}", f"{spread:{digits}}{suffix}" if spread else ""


@dataclass(frozen=True)
class Money(Reporting):
    """Writes amounts in sentences, and gives the formats of columns."""

    @property
    def level(self) -> str:
        return MONEY + self.currency

    @property
    def change(self) -> str:
        """With a sign, also when it is positive."""
        return CHANGE + self.currency

    def __call__(self, value: float | None, error: float | None = None) -> str:
        return "n/a" if value is None else money_texts(value, error, self.level)[0]

    def at(self, entry: ByKey, key: str) -> str:
        """A figure of a summary, rounded by its error."""
        return self(entry[key], entry.get(f"{key}_error"))

    def with_error(self, entry: ByKey, key: str) -> str:
        if entry[key] is None:
            return "n/a"
        return " ± ".join(filter(None, money_texts(entry[key], entry.get(f"{key}_error"), self.level)))

    def basis_points(self, value: float | None) -> float | None:
        """Of the opening account value."""
        return 1e4 * value / self.account if value is not None and self.account else None

    def with_basis_points(self, value: float | None, error: float | None = None) -> str:
        points, spread = self.basis_points(value), self.basis_points(error)
        if points is not None and spread and spread >= 10:
            points = round(points, -math.floor(math.log10(float(f"{spread:.1g}")))) + 0.0
        return self(value, error) + (
            "" if points is None else f" ({points:,.{int(abs(points) < 10)}f} bp of account value)"
        )
