"""Strategies that hedge second-order risk too, with two or more options."""

from collections.abc import Sequence

import numpy as np

from market_data.base.arrays import Floats
from market_data.pricing.exposure import Exposure
from strategies.interface import View
from strategies.replication import DeltaRho

OPTIONS = ("put", "second_put", "variance_swap")


class _Fitted(DeltaRho):
    """Holds the options whose `risks` come closest to the liability's, in least squares on each path."""

    def __init__(self, options: Sequence[str], ridge: float, equity: str) -> None:
        super().__init__(equity)
        if isinstance(options, str) or len(set(options)) < len(options):
            raise ValueError(f"options must list different names, such as {', '.join(OPTIONS)}")
        if not options or not 0 < ridge < 1:
            raise ValueError("it needs at least one option, and a ridge between 0 and 1")
        self.names, self.ridge = tuple(options), ridge
        self.instruments = (*self.instruments, *self.names)

    def risks(self, exposure: Exposure, view: View) -> list[Floats]:
        """Components, linear in the exposure, whose squares add up to what is minimised."""
        raise NotImplementedError

    def options(self, view: View) -> dict[str, Floats]:
        from strategies.least_squares import least_squares, within_limit  # Numba is slow to import

        columns = [self.risks(view.instruments[name], view) for name in self.names]
        units = least_squares(np.array(columns), np.array(self.risks(view.liability, view)), self.ridge, True)
        return dict(zip(self.names, within_limit(units, view.option_limit), strict=True))


class GimmelNeutral(_Fitted):
    """Matches vega and the dynamic gamma, Gimmel included, with the put and a second instrument.

    `second` is "variance_swap" or "second_put". Where the two carry vega and gamma in nearly the same
    proportion, `ridge` gives up some gamma rather than hold huge offsetting positions.
    """

    def __init__(self, second: str = "variance_swap", ridge: float = 1e-7, equity: str = "index") -> None:
        super().__init__(("put", second), ridge, equity)

    def risks(self, exposure: Exposure, view: View) -> list[Floats]:
        # Both per unit of variance; vega weighs more, as it is first order.
        return [exposure.vega, exposure.gamma * view.index**2 / 20]


class MinimumVariance(_Fitted):
    """Minimises the variance of the next step's P&L from vega, gamma, vanna and vomma together.

    With the index and variance moving by sqrt(v dt) (S z1, sigma (rho z1 + rho' z2)), the second-order P&L
    is a quadratic form in two independent normals, whose variance is a sum of three squares.
    """

    def __init__(self, options: Sequence[str] = OPTIONS, ridge: float = 1e-5, equity: str = "index") -> None:
        super().__init__(options, ridge, equity)

    def risks(self, exposure: Exposure, view: View) -> list[Floats]:
        heston = view.model.variance
        along, across = heston.sigma * heston.rho, heston.sigma * np.sqrt(1 - heston.rho**2)
        # Variance's mean over the step, which stays above zero when variance does not.
        spread = np.sqrt(heston.expected(view.variance, view.step / 2) * view.step)
        vanna, vomma = exposure.vanna * view.index, exposure.vomma
        first = exposure.gamma * view.index**2 + 2 * along * vanna + along**2 * vomma
        return [
            heston.sigma * exposure.vega,
            spread * first / np.sqrt(2),
            spread * across * (vanna + along * vomma),
            spread * across**2 * vomma / np.sqrt(2),
        ]
