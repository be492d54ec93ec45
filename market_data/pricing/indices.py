"""The indices beside the main one.

Above cash, each earns its beta times the main index's excess return, the excess return of a zero-coupon bond
that is renewed as it ages, and a tracking error that is independent of the market.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import StringConstraints

from market_data.base.arrays import Floats
from market_data.base.settings import AS_BY_NAME, ByName, Settings, within
from market_data.pricing.exposure import Exposure, dollar_delta
from market_data.pricing.fitted import FittedModel
from market_data.pricing.market import MAIN, MarketState

CASH = "cash"
MOST_INDICES = 20

IndexName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,39}$")]
Fit = Callable[[MarketState], FittedModel]
"""What prices bonds in a market."""


class Index(Settings):
    """An index beside the main one."""

    beta: Annotated[float, within(0, 2)] = 0.0
    """Its exposure to the main index."""
    duration: Annotated[float, within(0, 30)] = 0.0
    """It also earns what a zero-coupon bond with this many years to run earns above cash."""
    tracking_error: Annotated[float, within(0, 0.5)] = 0.0
    """Yearly volatility of the return that neither of those explains."""
    correlation: Annotated[dict[str, Annotated[float, within(-1, 1)]], AS_BY_NAME] = ByName()
    """Of its tracking error with those of other indices, by name. Give each pair once."""


@dataclass(frozen=True)
class Indices:
    """In the order of their names, so that no result depends on the order in a study."""

    names: tuple[str, ...] = ()
    entries: tuple[Index, ...] = ()

    @classmethod
    def of(cls, given: Mapping[str, Index]) -> "Indices":
        names = tuple(sorted(given))
        return cls(names, tuple(given[name] for name in names))

    def __bool__(self) -> bool:
        return bool(self.names)

    def __getitem__(self, name: str) -> Index:
        return Index(beta=1.0) if name == MAIN else self.entries[self.names.index(name)]

    @cached_property
    def dollar_deltas(self) -> tuple[str, ...]:
        """The names of an exposure's rows for them."""
        return tuple(map(dollar_delta, self.names))

    @cached_property
    def betas(self) -> Floats:
        return np.array([index.beta for index in self.entries])

    @cached_property
    def durations(self) -> Floats:
        return np.array([index.duration for index in self.entries])

    @cached_property
    def correlations(self) -> Floats:
        matrix = np.eye(len(self.names))
        for row, index in enumerate(self.entries):
            for name, correlation in index.correlation.items():
                matrix[row, self.names.index(name)] = matrix[self.names.index(name), row] = correlation
        return matrix

    @cached_property
    def covariance(self) -> Floats:
        """Of the tracking errors, per year."""
        errors = np.array([index.tracking_error for index in self.entries])
        return self.correlations * np.outer(errors, errors)

    def dollar_deltas_of(self, exposure: Exposure, level: Floats) -> dict[str, Floats]:
        """By index, each with the others held. `level` is that of the main one, which comes first."""
        others = {name: exposure[dollar_delta(name)] for name in self.names}
        following = sum(self[name].beta * amount for name, amount in others.items())
        return {MAIN: exposure.delta * level - following, **others}

    def check_known(self, key: str, name: str) -> None:
        if name != MAIN and name not in self.names:
            listed = ", ".join(f'"{known}"' for known in (MAIN, *self.names))
            raise ValueError(
                f'{key}: there is no index "{name}". Choose from {listed}, or add it to [market.indices]'
            )

    def check(self) -> None:
        if len(self.names) > MOST_INDICES:
            raise ValueError(
                f"indices: there are {len(self.names)}, and the limit is {MOST_INDICES}. Merge some"
            )
        for name, index in zip(self.names, self.entries, strict=True):
            if name.casefold() in (MAIN, CASH):
                raise ValueError(
                    f'indices: "{MAIN}" is the main index, and "{CASH}" is cash. Rename "{name}"'
                )
            for other in index.correlation:
                key = f"indices.{name}.correlation"
                if other in (MAIN, name):
                    raise ValueError(
                        f'{key} is with the tracking errors of other indices. Remove "{other}"; beta says '
                        "how an index follows the main one"
                    )
                if other not in self.names:
                    raise ValueError(f'{key}: there is no index "{other}". Correct the name, or add it')
                if name in self[other].correlation:
                    raise ValueError(f'{key}: "{other}" gives this pair too. Give each pair once')
        if self.names and np.linalg.eigvalsh(self.correlations)[0] < -1e-9:
            raise ValueError(
                "indices: no tracking errors can have all these correlations at once. Bring them nearer to "
                "0, or give the pairs that are left out, which count as 0"
            )

    def followed(self, fit: Fit, before: MarketState, after: MarketState) -> Floats:
        """The growth (indices, paths) that follows from the main index and the curve alone."""
        cash = after.money / before.money
        growth = self.betas[:, None] * (after.index / before.index - cash)
        bonds = self.durations > 0
        growth[~bonds] += cash
        if bonds.any():
            maturities = np.maximum(before.time + self.durations[bonds], after.time)
            then, now = (fit(at).discounts(at.time, maturities, at.rate)[0] for at in (before, after))
            growth[bonds] += now / then
        # A geared index can be wiped out, and its level is divided by.
        return np.maximum(growth, 1e-12, out=growth)

    def moved(
        self, fit: Fit, before: MarketState, supposed: MarketState, own: Floats | float = 1.0
    ) -> MarketState:
        """A market that might have come, with the indices where they would be after `own` growth too."""
        if not self.names:
            return supposed
        growths = zip(self.names, own * self.followed(fit, before, supposed), strict=True)
        return replace(supposed, indices={name: before.indices[name] * growth for name, growth in growths})
