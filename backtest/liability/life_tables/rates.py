"""Annual rates by whole age, and perhaps by a second axis."""

from dataclasses import dataclass

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.errors import InputError


@dataclass(frozen=True, eq=False)
class Rates:
    """`values` is (ages, columns). A column is a calendar year or a policy year; NaN marks a gap."""

    name: str
    """What messages call the table."""
    first_age: int
    first_column: int | None
    """None for a table by age alone."""
    values: Floats

    @classmethod
    def gather(cls, name: str, ages: Floats, columns: Floats | None, rates: Floats) -> "Rates":
        """From one entry per cell, in any order."""
        keys = np.array([ages, np.zeros_like(ages) if columns is None else columns])
        if not rates.size or (keys != np.round(keys)).any() or np.ptp(keys, axis=1).max() > 500:
            raise InputError(f"{name}: there are no rates by whole ages and years. Give one rate for each")
        first = keys.min(axis=1).astype(int)
        places = keys.astype(int) - first[:, None]
        values = np.full(places.max(axis=1) + 1, np.nan)
        values[*places] = rates
        return cls(name, int(first[0]), None if columns is None else int(first[1]), values)

    @property
    def last_age(self) -> int:
        return self.first_age + len(self.values) - 1

    def row(self, age: Ints) -> Ints:
        """The nearest row to each age."""
        return np.clip(age, self.first_age, self.last_age) - self.first_age

    def complete(self) -> "Rates":
        """The same table, refused if it has a gap."""
        if (gaps := np.argwhere(np.isnan(self.values))).size:
            row, column = gaps[0]
            year = "" if self.first_column is None else f" in {self.first_column + column}"
            raise InputError(
                f"{self.name}: there is no rate for age {self.first_age + row}{year}. "
                f"Give one for every whole age from {self.first_age} to {self.last_age}"
            )
        return self
