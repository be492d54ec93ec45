"""Least squares with standard errors, which holds fixed what the data cannot identify."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from scipy.optimize import least_squares

from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.calibration.estimates import Parameter

Values = dict[str, float]
Residuals = Callable[[Values], Floats]

AS_ASKED = "held, as asked"
UNIDENTIFIED = "held: the data do not identify it"
AT_LIMIT = "at the limit of its range"
UNDERSTATED = "The errors treat the misses as independent noise, so the real doubt is larger."

_CLEARLY_WORSE = 3.84
"""Chi-squared at 95%, with one degree of freedom."""


@dataclass(frozen=True)
class Unknown:
    """A parameter to fit."""

    usual: float
    """Where the search starts, and where the parameter is held if the data say too little."""
    low: float
    high: float
    vague: float = np.inf
    """With a larger standard error than this, the data do not identify it."""


@dataclass(frozen=True)
class Fit:
    """The best values, free and held."""

    unknowns: Mapping[str, Unknown]
    values: Values
    held: dict[str, str]
    """Why each of these was not fitted."""
    residuals: Floats
    noise: float
    """The standard deviation taken for one residual."""
    covariance: Floats
    """Of the free parameters."""

    @property
    def free(self) -> list[str]:
        return [name for name in self.unknowns if name not in self.held]

    @property
    def errors(self) -> Values:
        return dict(zip(self.free, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def vague(self) -> list[str]:
        return [name for name, error in self.errors.items() if error > self.unknowns[name].vague]

    @property
    def at_limit(self) -> list[str]:
        limits = {name: (self.unknowns[name].low, self.unknowns[name].high) for name in self.free}
        return [name for name in self.free if np.isclose(self.values[name], limits[name], atol=0).any()]

    def estimate(self, name: str) -> Parameter:
        if name in self.held:
            return Parameter(self.values[name], None, self.held[name])
        remark = AT_LIMIT if name in self.at_limit else "poorly determined" if name in self.vague else ""
        return Parameter(self.values[name], self.errors[name], remark)

    def warnings(self) -> list[str]:
        """A sentence for each parameter that the data did not settle."""
        held = [
            f"{name} at {self.values[name]:.4g}" for name, why in self.held.items() if why == UNIDENTIFIED
        ]
        sentences = [
            f"The data cannot identify every parameter, so the fit holds {', '.join(held)}. The other "
            "errors take that as right."
        ] * bool(held)
        return sentences + [
            f"{name} = {self.values[name]:.4g} is {remark}, so do not rely on it."
            for name in self.free
            if (remark := self.estimate(name).remark)
        ]


def fit(
    residuals: Residuals,
    unknowns: Mapping[str, Unknown],
    hold: Mapping[str, float],
    *,
    least_noise: float | None = None,
    starts: Sequence[Values] = ({},),
    reasons: Mapping[str, str] = MappingProxyType({}),
) -> Fit:
    """Minimises the squared residuals from each start, and keeps the best.

    Residuals are taken to have a variance of 1. With `least_noise` their standard deviation is estimated
    instead, with that as its floor.

    Each vague parameter, in the order of `unknowns`, is held at its usual value unless the fit is then
    clearly worse. Those in `reasons` are held from the start. The user's `hold` overrides both.
    """
    usual = {name: unknown.usual for name, unknown in unknowns.items()}
    held = dict(reasons) | dict.fromkeys(hold, AS_ASKED)
    _check_held(hold, unknowns, held)

    def solve(start: Values, held: dict[str, str]) -> Fit:
        return _solve(residuals, unknowns, start, held, least_noise)

    fixed = {name: hold.get(name, usual[name]) for name in held}
    best = min((solve(usual | start | fixed, held) for start in starts), key=_cost)
    for name in unknowns:
        if name in best.vague and len(best.free) > 1:
            simpler = solve(best.values | {name: usual[name]}, best.held | {name: UNIDENTIFIED})
            if _cost(simpler) - _cost(best) < _CLEARLY_WORSE * best.noise**2:
                best = simpler
    return best


def refit(residuals: Residuals, fitted: Fit) -> Fit:
    """The same free parameters, on other residuals with a variance of 1."""
    return _solve(residuals, fitted.unknowns, fitted.values, fitted.held, None)


def _check_held(hold: Mapping[str, float], unknowns: Mapping[str, Unknown], held: dict[str, str]) -> None:
    for name, value in hold.items():
        if name not in unknowns:
            raise InputError(f"--hold {name}: this fit has no such parameter. Use {', '.join(unknowns)}.")
        low, high = unknowns[name].low, unknowns[name].high
        if not low <= value <= high:
            raise InputError(
                f"--hold {name}={value:g} is out of range. Give a value from {low:g} to {high:g}."
            )
    if len(held) == len(unknowns):
        raise InputError("--hold leaves nothing to fit. Leave a parameter free.")


def _inverse_information(jacobian: Floats) -> Floats:
    """(J'J)^-1. A direction that changes no residual gets an enormous variance, not a zero one."""
    sizes = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-12)
    strengths, directions = np.linalg.eigh((jacobian / sizes).T @ (jacobian / sizes))
    return np.asarray(directions / np.maximum(strengths, 1e-14) @ directions.T / np.outer(sizes, sizes))


def _cost(fitted: Fit) -> float:
    return float(fitted.residuals @ fitted.residuals)


def _solve(
    residuals: Residuals,
    unknowns: Mapping[str, Unknown],
    start: Values,
    held: dict[str, str],
    least_noise: float | None,
) -> Fit:
    free = [name for name in unknowns if name not in held]
    low, high = np.array([(unknowns[name].low, unknowns[name].high) for name in free]).T

    # Each range is mapped to 1..2, so that one relative step and tolerance suit all, even at zero.
    def values(places: Floats) -> Values:
        return start | dict(zip(free, (low + (places - 1) * (high - low)).tolist(), strict=True))

    found = least_squares(
        lambda places: residuals(values(places)) / (least_noise or 1.0),
        1 + np.clip(([start[name] for name in free] - low) / (high - low), 1e-6, 1 - 1e-6),
        bounds=(1, 2),
        diff_step=1e-7,
        ftol=1e-7,
        max_nfev=150,
    )
    spare = len(found.fun) - len(free)
    excess = max(np.sqrt(2 * found.cost / spare), 1.0) if least_noise and spare > 0 else 1.0
    covariance = excess**2 * _inverse_information(found.jac / (high - low))
    unit = least_noise or 1.0
    places = np.where(np.abs(found.x - found.x.round()) < 1e-6, found.x.round(), found.x)
    return Fit(unknowns, values(places), held, found.fun * unit, float(excess * unit), covariance)
