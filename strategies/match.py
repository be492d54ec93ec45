"""A hedge programme as it is declared: these risks, with these instruments, at these ratios."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.pricing.exposure import Exposure
from strategies.interface import Holdings, Strategy, View
from strategies.replication import correlated_delta

Names = str | Sequence[str]

_SPANS = 1e-3
"""Instruments span their risks if their smallest singular value is at least this share of the largest."""


@dataclass(frozen=True)
class _Risk:
    key: str
    names: tuple[str, ...]
    ratio: float

    def of(self, exposure: Exposure, view: View) -> Floats:
        """Shape (parts, paths). Vega and gamma are both per unit of variance, and vega weighs more."""
        read: dict[str, Callable[[], Floats]] = {
            "key_rates": lambda: exposure.key_rate_rho,
            "vega_buckets": lambda: exposure.partial_vega * 2.5,
            "gamma": lambda: exposure.gamma * view.index**2 / 20,
            "rho": lambda: exposure.parallel_rho,
        }
        return np.atleast_2d(read[self.key]() if self.key in read else getattr(exposure, self.key))


class Match(Strategy):
    """Options are sized first, then delta, then rates: each step hedges what the ones before it leave.

    With `correlation` 1, the index also hedges the part of any open vega that moves with it.
    """

    def __init__(
        self, delta: Names = (), rho: Names = (), key_rates: Names = (), vega: Names = (),
        vega_buckets: Names = (), gamma: Names = (), delta_ratio: float = 1.0, rho_ratio: float = 1.0,
        vega_ratio: float = 1.0, gamma_ratio: float = 1.0, correlation: float = 0.0, ridge: float = 1e-6,
    ) -> None:  # fmt: skip
        if (rho and key_rates) or (vega and vega_buckets):
            raise ValueError("give rho or key_rates, and vega or vega_buckets, but not both of a pair")
        ratios = (delta_ratio, rho_ratio, vega_ratio, gamma_ratio, correlation)
        if not all(0 <= ratio <= 2 for ratio in ratios) or not 0 < ridge < 1:
            raise ValueError("ratios and correlation lie from 0 to 2, and ridge between 0 and 1")
        steps = (
            (
                ("vega", vega, vega_ratio),
                ("vega_buckets", vega_buckets, vega_ratio),
                ("gamma", gamma, gamma_ratio),
            ),
            (("delta", delta, delta_ratio),),
            (("rho", rho, rho_ratio), ("key_rates", key_rates, rho_ratio)),
        )
        self._steps = [
            [
                _Risk(key, (own,) if isinstance(own, str) else tuple(own), ratio)
                for key, own, ratio in step
                if own
            ]
            for step in steps
        ]
        self.instruments = tuple(name for step in self._steps for risk in step for name in risk.names)
        if not self.instruments or len(set(self.instruments)) < len(self.instruments):
            raise ValueError('name each instrument for one risk, as in delta = "future"')
        self._correlation, self._ridge = float(correlation), ridge

    def target(self, view: View) -> Holdings:
        from strategies.least_squares import least_squares, within_limit  # Numba is slow to import

        holdings: dict[str, Floats] = {}
        for step in self._steps:
            # A risk whose instruments are not on offer today waits for them.
            risks = [risk for risk in step if view.on_offer.intersection(risk.names)]
            names = [name for risk in risks for name in risk.names if name in view.on_offer]
            if not names:
                continue
            if view.time == 0:
                for risk in risks:
                    _check(risk, view)
            columns = np.array(
                [np.vstack([risk.of(view.instruments[n], view) for risk in risks]) for n in names]
            )
            wanted = np.vstack([self._wanted(risk, view, holdings) for risk in risks])
            units = least_squares(columns, wanted, self._ridge * (len(names) > 1), False)
            if step is self._steps[0]:
                for row, name in enumerate(names):
                    if name in view.to_expiry:
                        # A ladder is topped up, and never sold down.
                        units[row] = np.clip(units[row], 0.0, view.option_range(name)[1])
                units = within_limit(units, view.option_limit)
            holdings |= zip(names, units, strict=True)
        return holdings

    def _wanted(self, risk: _Risk, view: View, holdings: dict[str, Floats]) -> Floats:
        def left(risk: _Risk) -> Floats:
            wanted = risk.ratio * risk.of(view.liability, view)
            if view.to_expiry:
                wanted -= risk.of(view.kept, view)
            for name, units in holdings.items():
                wanted -= units * risk.of(view.instruments[name], view)
            return wanted

        if risk.key != "delta" or not self._correlation:
            return left(risk)
        return left(risk) + self._correlation * correlated_delta(view, left(_Risk("vega", (), 1.0)))


def _check(risk: _Risk, view: View) -> None:
    matrix = np.array([risk.of(view.instruments[name], view)[:, 0] for name in risk.names])
    tenors = {"key_rates": view.key_rates, "vega_buckets": view.volatility_tenors}.get(risk.key)
    if tenors == ():
        source = "hedge.key_rates" if risk.key == "key_rates" else "market.volatility"
        raise InputError(f"it matches {risk.key}, and the study has no such tenors. Give {source}.")
    sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
    for name in (name for name, size in zip(risk.names, sizes, strict=True) if size < 1e-9):
        raise InputError(f'"{name}" has no exposure to {risk.key}. Name another instrument for it.')
    singular = np.linalg.svd(matrix / sizes, compute_uv=False)
    if tenors and (spanned := int((singular > _SPANS * singular[0]).sum())) < len(tenors):
        raise InputError(
            f"its instruments for {risk.key} span {spanned} of the {len(tenors)} tenors "
            f"({', '.join(f'{tenor:.3g}' for tenor in tenors)} years). Give one instrument for each tenor, "
            "or fewer tenors."
        )
