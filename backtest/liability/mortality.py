"""Mortality models."""

import math
from typing import Annotated, Literal

from market_data.settings import Settings, within


class Mortality(Settings):
    """What all mortality models share."""

    def death_probability(self, age: float, years: float, time: float) -> float:
        """The chance of dying within `years` from `age`, reached `time` years after the valuation date."""
        raise NotImplementedError


class Makeham(Mortality):
    """Force of mortality a + b c^age."""

    model: Literal["makeham"] = "makeham"
    a: Annotated[float, within(0, 1)]
    """The part that does not depend on age."""
    b: Annotated[float, within(0, 0.1)]
    """The size of the part that does."""
    c: Annotated[float, within(1, 1.5)]
    """Its growth with each year of age."""

    def death_probability(self, age: float, years: float, time: float) -> float:
        growth = math.log(self.c)
        ageing = math.expm1(growth * years) / growth if growth else years
        return -math.expm1(-self.a * years - self.b * self.c**age * ageing)


AnyMortality = Makeham
