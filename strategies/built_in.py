"""The strategies that a study can name."""

from collections.abc import Sequence

import numpy as np

from market_data.base.arrays import Floats
from market_data.pricing.exposure import Exposure
from strategies.corrections import Flexible
from strategies.interface import Holdings, Strategy, View
from strategies.matching import MEASURES, Matched, Matching, Reading, measured

Names = str | Sequence[str]

OPTIONS = ("put", "second_put", "variance_swap")
_BOND = [Matched("rho", ("bond",))]


class Unhedged(Strategy):
    """Cash alone."""

    instruments = ()

    def target(self, view: View) -> Holdings:
        return {}


class Delta(Matching):
    """index = L_S. `equity` may name futures or a total-return swap in place of the index."""

    def __init__(self, equity: str = "index", correlation: float = 0.0) -> None:
        super().__init__([], [Matched("delta", (equity,))], [], correlation)


class DeltaRho(Matching):
    """index = L_S and bonds = L_r / Z_r."""

    def __init__(self, equity: str = "index", correlation: float = 0.0) -> None:
        super().__init__([], [Matched("delta", (equity,))], _BOND, correlation)


class Augmented(Matching):
    """puts = L_v / O_v, index = L_S - puts O_S and bonds = (L_r - puts O_r) / Z_r."""

    def __init__(self, equity: str = "index", correlation: float = 0.0) -> None:
        super().__init__([Matched("vega", ("put",))], [Matched("delta", (equity,))], _BOND, correlation)
        self.instruments = (equity, "put", "bond")

    def sized(self, columns: list[Floats], wanted: Floats, are_options: bool) -> Floats:
        # A put that has lost all its vega is held up to the limit, on the liability's side.
        return (
            wanted / np.maximum(columns[0], 1e-100) if are_options else super().sized(columns, wanted, False)
        )


class _SecondOrder(Matching):
    """Holds the options whose `risks` come closest to the liability's, in least squares on each path."""

    def __init__(self, risks: Reading, options: Sequence[str], ridge: float, equity: str) -> None:
        if isinstance(options, str) or len(set(options)) < len(options):
            raise ValueError(f"options must list different names, such as {', '.join(OPTIONS)}")
        if not options or not 0 < ridge < 1:
            raise ValueError("it needs at least one option, and a ridge between 0 and 1")
        delta = [Matched("delta", (equity,))]
        super().__init__([Matched(risks, tuple(options))], delta, _BOND, ridge=ridge, common_ridge=True)
        self.instruments = (equity, "bond", *options)


class GimmelNeutral(_SecondOrder):
    """Matches vega and the dynamic gamma, Gimmel included, with the put and a second instrument.

    `second` is "variance_swap" or "second_put". Where the two carry vega and gamma in nearly the same
    proportion, `ridge` gives up some gamma rather than hold huge offsetting positions.
    """

    def __init__(self, second: str = "variance_swap", ridge: float = 1e-7, equity: str = "index") -> None:
        super().__init__(_vega_and_gamma, ("put", second), ridge, equity)


def _vega_and_gamma(exposure: Exposure, view: View) -> Floats:
    return np.array([measured(name)(exposure, view) for name in ("vega", "gamma")])


class MinimumVariance(_SecondOrder):
    """Minimises the variance of the next step's P&L from vega, gamma, vanna and vomma together."""

    def __init__(self, options: Sequence[str] = OPTIONS, ridge: float = 1e-5, equity: str = "index") -> None:
        super().__init__(_next_step, options, ridge, equity)


def _next_step(exposure: Exposure, view: View) -> Floats:
    """Parts whose squares add up to the variance of the next step's P&L.

    With the index and variance moving by sqrt(v dt) (S z1, sigma (rho z1 + rho' z2)), the second-order P&L
    is a quadratic form in two independent normals, whose variance is a sum of three squares.
    """
    heston = view.model.variance
    along, across = heston.sigma * heston.rho, heston.sigma * np.sqrt(1 - heston.rho**2)
    # Variance's mean over the step, which stays above zero when variance does not.
    spread = np.sqrt(heston.expected(view.variance, view.step / 2) * view.step)
    vanna, vomma = exposure.vanna * view.index, exposure.vomma
    first = exposure.gamma * view.index**2 + 2 * along * vanna + along**2 * vomma
    second_order = [first / np.sqrt(2), across * (vanna + along * vomma), across**2 * vomma / np.sqrt(2)]
    return np.array([heston.sigma * exposure.vega, *(spread * part for part in second_order)])


class Match(Matching):
    """A hedge programme as it is declared: these risks, with these instruments, at these ratios."""

    checks_options = True

    def __init__(
        self, delta: Names = (), rho: Names = (), key_rates: Names = (), vega: Names = (),
        vega_buckets: Names = (), gamma: Names = (), delta_ratio: float = 1.0, rho_ratio: float = 1.0,
        vega_ratio: float = 1.0, gamma_ratio: float = 1.0, correlation: float = 0.0, ridge: float = 1e-6,
        parallel_vega: Names = (), vega_by_maturity: Names = (),
    ) -> None:  # fmt: skip
        vegas = {
            "vega": vega, "vega_buckets": vega_buckets, "parallel_vega": parallel_vega,
            "vega_by_maturity": vega_by_maturity,
        }  # fmt: skip
        if (rho and key_rates) or sum(map(bool, vegas.values())) > 1:
            raise ValueError(f"give rho or key_rates but not both, and at most one of {', '.join(vegas)}")
        ratios = (delta_ratio, rho_ratio, vega_ratio, gamma_ratio, correlation)
        if not all(0 <= ratio <= 2 for ratio in ratios) or not 0 < ridge < 1:
            raise ValueError("ratios and correlation lie from 0 to 2, and ridge between 0 and 1")

        def step(*risks: tuple[str, Names, float]) -> list[Matched]:
            return [
                Matched(MEASURES.get(key, key), (names,) if isinstance(names, str) else tuple(names), ratio)
                for key, names, ratio in risks
                if names
            ]

        in_vega = ((key, names, vega_ratio) for key, names in vegas.items())
        options = step(*in_vega, ("gamma", gamma, gamma_ratio))
        rates = step(("rho", rho, rho_ratio), ("key_rates", key_rates, rho_ratio))
        super().__init__(options, step(("delta", delta, delta_ratio)), rates, correlation, ridge)
        if not self.instruments or len(set(self.instruments)) < len(self.instruments):
            raise ValueError('name each instrument for one risk, as in delta = "future"')


BUILT_IN: dict[str, type[Strategy]] = {
    "unhedged": Unhedged,
    "delta": Delta,
    "delta_rho": DeltaRho,
    "augmented": Augmented,
    "gimmel_neutral": GimmelNeutral,
    "minimum_variance": MinimumVariance,
    "match": Match,
    "flexible": Flexible,
}
