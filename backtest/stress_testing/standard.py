"""The standard stresses: of lapses, of assumed against actual lapses, and of the market."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

from backtest.liability.lapse import Lapse, Optimal, OptionValue, Static
from backtest.stress_testing.cells import Cell, LapseStress, followed_lapses, lapse_keys, true_lapse
from backtest.study.schema import Study
from backtest.study.stress import Stress
from market_data.base.errors import InputError
from results.storage.stress import AS_STUDY, BOTH, CHANGES, MARKET, NON_MARKET, WRONG

NOISE_HALF_LIFE = 2.0
_LONG_TENORS = (5, 10, 20, 30, 100)
_FOLLOW_UNLOCKS = (
    "policyholders follow the study's unlocks, so actual lapses can depart from the booked ones only by one "
    "factor for the whole run. Give experience.lapse to say what they follow"
)


def nobody_lapses(lapse: Lapse) -> str | None:
    acting = lapse.on("dynamic")
    still = isinstance(acting, Static) and not (
        any(acting.base) or acting.shock_lapse or acting.last_date_rate
    )
    return "nobody lapses in this study" if still or not lapse.level else None


def nobody_ever_lapses(study: Study) -> str | None:
    reasons = [nobody_lapses(lapse) for lapse in followed_lapses(study)]
    return reasons[0] if all(reasons) else None


def _is_static(lapse: Lapse) -> str | None:
    return "this study's lapse model is static" if isinstance(lapse, Static) else None


def _ignores_moneyness(lapse: Lapse) -> str | None:
    if isinstance(lapse, Optimal | OptionValue):
        return f'lapse model "{lapse.model}" has no slope in moneyness'
    return _is_static(lapse.on("dynamic"))


@dataclass(frozen=True)
class _Variant:
    label: str
    of: LapseStress
    pointless: Callable[[Lapse], str | None]
    """Why it cannot change this lapse model, if it cannot."""


def _variants(stress: Stress) -> dict[str, _Variant]:
    def steepness(factor: float) -> Callable[[Lapse], Lapse]:
        return lambda lapse: lapse.model_copy(update={"steepness": lapse.steepness * factor})

    def rationality(weight: float) -> Callable[[Lapse], Lapse]:
        return lambda lapse: lapse.model_copy(update={"rationality": weight})

    def optimal(lapse: Lapse) -> Lapse:
        return Optimal(base=lapse.base, shock_lapse=lapse.shock_lapse, last_date_rate=lapse.last_date_rate)

    level, steep = stress.level, stress.steepness
    return {
        "level_down": _Variant(f"lapses {_percent(-level)}", 1 - level, nobody_lapses),
        "level_up": _Variant(f"lapses {_percent(level)}", 1 + level, nobody_lapses),
        "flatter": _Variant("flatter response", steepness(1 / steep), _ignores_moneyness),
        "steeper": _Variant("steeper response", steepness(steep), _ignores_moneyness),
        "static": _Variant("rationality 0", rationality(0.0), _is_static),
        "rational": _Variant("rationality 1", rationality(1.0), _is_static),
        "optimal": _Variant("optimal lapse", optimal, lambda lapse: None),
    }


class StandardSet:
    """The cells that `[stress]` asks for, and in `notes` what was left out or replaced, and why."""

    def __init__(self, study: Study, stress: Stress, horizon: float) -> None:
        self._study, self._stress, self._horizon = study, stress, horizon
        self.notes: list[str] = []
        self._blocked_by_unlocks: list[str] = []
        makers = {"lapse": self._lapse, "matrix": self._matrix, "market": self._market}
        self.cells = [cell for part, make in makers.items() if part in stress.parts for cell in make()]
        if self._blocked_by_unlocks:
            self._skip(", ".join(self._blocked_by_unlocks), _FOLLOW_UNLOCKS)
        if study.experience.lapse and {"lapse", "matrix"} & set(stress.parts):
            self.notes.append(
                "The study's actual lapses already differ from its assumption. Each is stressed from where "
                "it stands, so that gap remains when the assumption changes."
            )

    def _lapse(self) -> Iterator[Cell]:
        study = self._study
        for variant in self._usable(*_variants(self._stress)):
            for question, assumed in ((CHANGES, variant.of), (WRONG, 1.0)):
                name, keys = f"{variant.label}: {question}", lapse_keys(study, assumed, variant.of)
                if keys is None:
                    self._blocked_by_unlocks.append(f"“{name}”")
                else:
                    yield Cell.of(study, name, "lapse", keys, question=question, stress=variant.label)
        yield self._mass_lapse()
        if reason := nobody_ever_lapses(study):
            self._skip("more lapse noise", reason)
        else:
            yield self._noise()

    def _mass_lapse(self) -> Cell:
        share, at = self._stress.mass_lapse, self._stress.mass_lapse_at
        at = min(1.0, self._horizon / 2) if at is None else self._in_time("mass_lapse_at", at)
        name = f"mass lapse {100 * share:g}% {_when(at)}"
        self._note_replaced(name, "mass_lapse")
        keys = {"experience.mass_lapse": {"share": share, "at": at}}
        return Cell.of(self._study, name, "lapse", keys, question=NON_MARKET)

    def _noise(self) -> Cell:
        given = self._study.experience.shock
        shock = {
            "volatility": min(self._stress.noise + (given.volatility if given else 0.0), 2.0),
            "half_life": given.half_life if given else NOISE_HALF_LIFE,
        }
        keys = {"experience.shock": shock}
        return Cell.of(self._study, "more lapse noise", "lapse", keys, question=NON_MARKET)

    def _matrix(self) -> Iterator[Cell]:
        study, unchanged = self._study, _Variant(AS_STUDY, 1.0, lambda lapse: None)
        variants = [unchanged]
        for variant in self._usable(*dict.fromkeys(self._stress.matrix)):
            pairs = product([*variants, variant], repeat=2)
            if any(lapse_keys(study, assumed.of, actual.of) is None for assumed, actual in pairs):
                self._blocked_by_unlocks.append(f"“{variant.label}” in the matrix")
            else:
                variants.append(variant)
        if len(variants) == 1:
            self._skip("the matrix", "none of the variants in stress.matrix applies")
            return
        for assumed, actual in product(variants, repeat=2):
            if assumed is unchanged:
                question = None if actual is unchanged else WRONG
            else:
                question = CHANGES if assumed is actual else BOTH
            yield Cell.of(
                study,
                f"assumed {assumed.label}, actual {actual.label}",
                "matrix",
                lapse_keys(study, assumed.of, actual.of) or {},
                question=question,
                place={"assumed": assumed.label, "actual": actual.label},
            )

    def _market(self) -> Iterator[Cell]:
        stress, market = self._stress, self._study.market
        if market.history or market.scenarios:
            self._skip("the market stresses", "shocks are added to simulated paths only")
            return
        for at in dict.fromkeys(stress.market_at or (0.0,)):
            yield from self._crashes(self._in_time("market_at", at))
            yield self._shock(
                f"variance {stress.variance_spike:+g} {_when(at)}", at, variance=stress.variance_spike
            )
            yield from self._term_structures(at)
        yield from self._unlock()
        if stress.market_at is None:
            yield from self._crashes(self._horizon / 2)

    def _term_structures(self, at: float) -> Iterator[Cell]:
        stress, half = self._stress, self._stress.twist / 2
        parallel = {"tenors": [1], "changes": [stress.rate_shift]}
        yield self._shock(f"yield curve {1e4 * stress.rate_shift:+g} bp {_when(at)}", at, curve=parallel)
        for word, sign in (("steeper", 1), ("flatter", -1)):
            twist = {"tenors": [2, 30], "changes": [-sign * half, sign * half]}
            yield self._shock(f"yield curve {1e4 * stress.twist:g} bp {word} {_when(at)}", at, curve=twist)
        rise = {"tenors": [1, *_LONG_TENORS], "changes": [0.0] + [stress.long_volatility] * len(_LONG_TENORS)}
        name = f"long-dated volatility {100 * stress.long_volatility:+g} points {_when(at)}"
        yield self._shock(name, at, volatility=rise)

    def _crashes(self, at: float) -> Iterator[Cell]:
        crash = self._shock(
            f"crash {_percent(self._stress.crash)} {_when(at)}", at, equity=self._stress.crash
        )
        yield crash
        name = f"{crash.name}, lapses dry up"
        if reason := nobody_ever_lapses(self._study):
            self._skip(name, reason)
            return
        self._note_replaced(name, "lapse_change")
        keys = {**crash.keys, "experience.lapse_change": {"factor": self._stress.dry_up, "at": at}}
        yield Cell.of(self._study, name, "market", keys, question=MARKET)

    def _unlock(self) -> Iterator[Cell]:
        """How lapse risk hit insurers after 2008."""
        study, stress = self._study, self._stress
        at = (
            min(1.0, self._horizon / 2)
            if stress.unlock_at is None
            else self._in_time("unlock_at", stress.unlock_at)
        )
        name = (
            f"crash {_percent(stress.crash)}, in-the-money lapses fall to "
            f"{100 * stress.in_the_money_rate:g}%, unlocked {_when(at)}"
        )
        if reason := nobody_lapses(true_lapse(study)):
            self._skip(name, reason)
            return
        if study.unlocks:
            self.notes.append(f"In “{name}” the stress takes the place of the study's own unlocks.")
        lapse = dict(true_lapse(study)) | {"in_the_money_rate": stress.in_the_money_rate}
        keys = {"experience.lapse": lapse, "unlocks": [{"at": at, "lapse": lapse}]}
        crash = self._shock(name, 0.0, equity=stress.crash)
        yield Cell.of(study, name, "market", {**crash.keys, **keys}, question=MARKET)

    def _shock(self, name: str, at: float, **moves: Any) -> Cell:
        shocks: list[dict[str, Any]] = [*map(dict, self._study.market.shocks), {"at": at, **moves}]
        return Cell.of(self._study, name, "market", {"market.shocks": shocks}, question=MARKET)

    def _usable(self, *names: str) -> list[_Variant]:
        usable = []
        for variant in map(_variants(self._stress).__getitem__, names):
            reason = variant.pointless(self._study.lapse)
            if reason and all(map(variant.pointless, self._study.lapses)):
                self._skip(variant.label, reason)
            else:
                usable.append(variant)
        return usable

    def _in_time(self, key: str, at: float) -> float:
        if at >= self._horizon:
            raise InputError(
                f"stress.{key} = {at:g} is not before the horizon, {self._horizon:.4g} years. "
                "Give an earlier time."
            )
        return at

    def _skip(self, what: str, reason: str) -> None:
        self.notes.append(f"Skipped {what}: {reason}.")

    def _note_replaced(self, name: str, key: str) -> None:
        if getattr(self._study.experience, key):
            self.notes.append(f"In “{name}” the stress takes the place of the study's own experience.{key}.")


def _percent(share: float) -> str:
    return f"{100 * share:+g}%"


def _when(at: float) -> str:
    return f"at year {at:.4g}" if at else "at once"
