"""Holdings whose risks match the liability's. Every built-in hedge is a list of such matches."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.pricing.exposure import Exposure, dollar_delta
from strategies.interface import Holdings, Strategy, View

Reading = Callable[[Exposure, View], Floats]
"""The parts of a risk, (parts, paths), or its only part. It is linear in the exposure."""

MEASURES = {"rho": "parallel_rho", "key_rates": "key_rate_rho", "vega_buckets": "partial_vega"}
"""What `match`'s keys stand for, where the names differ."""
_SPANS = 1e-3
"""Instruments span their risks if their smallest singular value is at least this share of the largest."""
_WEIGHTS: dict[str, Callable[[View], Floats | float]] = {
    "gamma": lambda view: view.index**2 / 20,
    **dict.fromkeys(("partial_vega", "parallel_vega", "vega_by_maturity"), lambda view: 2.5),
}
"""They bring risks that are fitted together to one unit, that of variance. Vega weighs more than gamma."""


def measured(name: str) -> Reading:
    """One of an `Exposure`'s measures."""
    if name in _WEIGHTS:
        return lambda exposure, view: exposure[name] * _WEIGHTS[name](view)
    return lambda exposure, view: exposure[name]


@dataclass(frozen=True)
class Matched:
    """A risk, the instruments that are bought for it, and the share of it that they are to hedge."""

    risk: str | Reading
    instruments: tuple[str, ...]
    ratio: float = 1.0

    def of(self, exposure: Exposure, view: View) -> Floats:
        """Shape (parts, paths)."""
        read = measured(self.risk) if isinstance(self.risk, str) else self.risk
        return np.atleast_2d(read(exposure, view))


class Matching(Strategy):
    """Options are sized first, then delta, then rates: each step hedges what the ones before it leave.

    Delta is hedged in each other index that has an instrument, and then in the main one for all that is left.
    Several instruments in one step are sized by least squares. `ridge` steadies that, in proportion to each
    instrument's size or, with `common_ridge`, to their mean size. With `correlation` 1, the index also hedges
    the part of any open vega that moves with it.
    """

    checks_options = False
    """Whether an option that lacks its risk at the start is refused, as any other instrument is."""

    def __init__(
        self,
        options: Sequence[Matched],
        delta: Sequence[Matched],
        rates: Sequence[Matched],
        correlation: float = 0.0,
        ridge: float = 0.0,
        common_ridge: bool = False,
    ) -> None:
        if not 0 <= correlation <= 2:
            raise ValueError("correlation lies from 0 to 2")
        self.steps = (list(options), list(delta), list(rates))
        self.instruments = tuple(name for step in self.steps for risk in step for name in risk.instruments)
        self._correlation, self._ridge, self._common_ridge = float(correlation), ridge, common_ridge

    def target(self, view: View) -> Holdings:
        holdings: dict[str, Floats] = {}
        options, delta, rates = self.steps
        for step in (options, *_by_index(delta, view), rates):
            are_options = step is options
            if view.time == 0 and (self.checks_options or not are_options):
                for risk in step:
                    _check(risk, view)
            # A risk whose instruments are not on offer today waits for them.
            risks = [risk for risk in step if view.on_offer.intersection(risk.instruments)]
            names = [name for risk in risks for name in risk.instruments if name in view.on_offer]
            if names:
                columns = [_stacked([risk.of(view.instruments[n], view) for risk in risks]) for n in names]
                wanted = _stacked([self._wanted(risk, view, holdings) for risk in risks])
                units = self.sized(columns, wanted, are_options)
                for name, more in zip(
                    names, _within_limit(units, names, view) if are_options else units, strict=True
                ):
                    holdings[name] = holdings[name] + more if name in holdings else more
        return holdings

    def sized(self, columns: list[Floats], wanted: Floats, are_options: bool) -> Floats:
        """The units, (instruments, paths), whose risks come closest to those wanted."""
        if len(columns) == len(wanted) == 1:
            return columns[0] * wanted / (columns[0] ** 2 + 1e-200)
        from strategies.kernels import least_squares

        ridge = self._ridge * (self._common_ridge or len(columns) > 1)
        return least_squares(np.array(columns), wanted, ridge, self._common_ridge)

    def _wanted(self, risk: Matched, view: View, holdings: dict[str, Floats]) -> Floats:
        wanted = _open(risk, view, holdings)
        if risk.risk == "delta" and self._correlation:
            heston, vega = view.model.variance, _open(Matched("vega", ()), view, holdings)
            wanted += self._correlation * (heston.rho * heston.sigma * vega / view.index)
        return wanted


def _by_index(delta: Sequence[Matched], view: View) -> Iterator[Sequence[Matched]]:
    """The steps that hedge delta. Without an instrument on the main index, the others stand in by beta."""
    if not (view.indices and delta):
        yield delta
        return
    (risk,), on_others = delta, set[str]()
    for measure in map(dollar_delta, view.indices):
        if names := tuple(name for name in risk.instruments if measure in view.instruments[name].names):
            on_others.update(names)
            yield [Matched(measure, names, risk.ratio)]
    on_main = tuple(name for name in risk.instruments if name not in on_others)
    with_beta = tuple(name for name in risk.instruments if view.instruments[name].delta.any())
    yield [replace(risk, instruments=on_main or with_beta or risk.instruments)]


def _open(risk: Matched, view: View, holdings: dict[str, Floats]) -> Floats:
    """What a ladder's earlier lots and these holdings leave of a risk."""
    wanted = risk.ratio * risk.of(view.liability, view)
    if view.to_expiry:
        wanted -= risk.of(view.kept, view)
    for name, units in holdings.items():
        wanted -= units * risk.of(view.instruments[name], view)
    return wanted


def _stacked(parts: list[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.vstack(parts)


def _within_limit(units: Floats, names: list[str], view: View) -> Floats:
    for row, name in enumerate(names):
        if name in view.to_expiry:
            # A ladder is topped up, and never sold down.
            units[row] = np.clip(units[row], 0.0, view.option_range(name)[1])
    # Scaling all down together keeps their offsets; capping one alone would leave the others bare.
    largest, limit = np.abs(units).max(axis=0), view.option_limit
    over = np.flatnonzero(largest > limit)
    units[:, over] = units[:, over] / largest[over] * limit[over]
    return units


def _check(risk: Matched, view: View) -> None:
    """Refuses instruments that cannot hedge their risk."""
    key = next((key for key, measure in MEASURES.items() if measure == risk.risk), str(risk.risk))
    matrix = np.array([risk.of(view.instruments[name], view)[:, 0] for name in risk.instruments])
    tenors = {
        "key_rates": view.key_rates, "vega_buckets": view.volatility_tenors,
        "vega_by_maturity": view.vega_tenors,
    }.get(key)  # fmt: skip
    if tenors == ():
        source = "hedge.key_rates" if key == "key_rates" else "market.volatility"
        raise InputError(f"it matches {key}, and the study has no such tenors. Give {source}.")
    sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
    for name in (name for name, size in zip(risk.instruments, sizes, strict=True) if size < 1e-9):
        raise InputError(f'"{name}" has no exposure to {key}. Name another instrument for it.')
    singular = np.linalg.svd(matrix / sizes, compute_uv=False)
    if tenors and (spanned := int((singular > _SPANS * singular[0]).sum())) < len(tenors):
        raise InputError(
            f"its instruments for {key} span {spanned} of the {len(tenors)} tenors "
            f"({', '.join(f'{tenor:.3g}' for tenor in tenors)} years). Give one instrument for each tenor, "
            f"or fewer tenors{' in hedge.vega_tenors' * (key == 'vega_by_maturity')}."
        )
