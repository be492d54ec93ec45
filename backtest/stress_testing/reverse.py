"""Reverse stress: the error in the lapse level at which a strategy fails.

Actual lapses are a factor times the study's own, while the booking and the hedge stay. A ladder of factors
brackets the first failure on each side of 1, and further passes narrow the bracket.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise, product

from backtest.stress_testing.cells import MOST_LEVEL, Cell, followed_lapses, lapse_keys
from backtest.stress_testing.measures import cte, pass_rate
from backtest.stress_testing.outcomes import Outcome
from backtest.stress_testing.passes import Passes
from backtest.stress_testing.standard import nobody_ever_lapses
from backtest.study.schema import Study
from backtest.study.stress import Reverse
from market_data.base.errors import InputError
from results.analysis.statistics import Estimate
from results.storage.manifest import Breach, ReverseSearch
from results.storage.stress import ALREADY, BREACH, NO_BREACH, UNTESTED, WRONG

BRACKET = 0.04
"""The search ends in a bracket at most this wide, and interpolates in it."""
SLOPE_SPAN = {"cte95": 0.01, "cte": 0.01, "pass_rate": 0.2}
"""The least distance for a slope. A pass rate moves in steps, a quarter at a time, and so needs more."""


def cte_criterion(study: Study) -> str:
    """The measure that `cte_limit` is on. "cte95" keeps its meaning, so any other level is "cte"."""
    return "cte95" if study.report.cte_level == 0.95 else "cte"


def obstacle(study: Study) -> str | None:
    """Why the study has no reverse stress, if it has none."""
    if lapse_keys(study, 1.0, 0.5) is None:
        return "it cannot scale lapses that follow both the unlocks and experience.lapse_change"
    return nobody_ever_lapses(study)


def ladder(study: Study, reverse: Reverse) -> list[Cell]:
    """Four factors on each side of 1."""
    level = max(lapse.level for lapse in followed_lapses(study))
    if level * reverse.highest > MOST_LEVEL or lapse_keys(study, 1.0, reverse.highest) is None:
        raise InputError(
            f"stress.reverse.highest = {reverse.highest:g} takes the lapse level beyond {MOST_LEVEL}. "
            "Lower it."
        )
    down = [1 - (1 - reverse.lowest) * share for share in (1, 3 / 4, 1 / 2, 1 / 4)]
    up = [1 + (reverse.highest - 1) * share for share in (1 / 8, 1 / 4, 1 / 2, 1)]
    return [_rung(study, round(factor, 6)) for factor in (*down, 1.0, *up)]


def breaches(study: Study, reverse: Reverse, rungs: Mapping[Cell, Outcome], passes: Passes) -> list[Breach]:
    """For each strategy, criterion and direction, where it first fails, or why there is no such point."""
    outcomes = {cell.place["lapse_factor"]: outcome for cell, outcome in rungs.items()}
    criteria: dict[str, Callable[[Outcome, str], Estimate]] = {
        cte_criterion(study): partial(cte, level=study.report.cte_level),
        "pass_rate": pass_rate,
    }
    searches = []
    for entry, criterion, side in product(study.strategies, criteria, (-1, 1)):
        unstressed = criteria[criterion](outcomes[1.0], entry.name)
        search = Search(entry.name, criterion, side, _limit(reverse, criterion, unstressed))
        for factor, outcome in outcomes.items():
            if side * (factor - 1) >= 0:
                search.learn(factor, criteria[criterion](outcome, entry.name))
        searches.append(search)
    while trials := {
        _trial(study, search.strategy, factor): search
        for search in searches
        for factor in search.next_factors()
    }:
        wanted = ([cell for cell in trials if trials[cell].criterion == criterion] for criterion in criteria)
        for cell, outcome in passes.run(*wanted).items():
            search = trials[cell]
            search.learn(cell.place["lapse_factor"], criteria[search.criterion](outcome, search.strategy))
    return [search.finding() for search in searches]


@dataclass
class Search:
    """One strategy against one limit, on one side of factor 1."""

    strategy: str
    criterion: str
    side: int
    limit: float | None
    points: dict[float, tuple[float, float | None]] = field(default_factory=dict)
    """The criterion's value and error at each factor tried."""
    reason: str | None = None
    """Why the criterion has no value at some factor."""
    rounds: int = 0

    def learn(self, factor: float, estimate: Estimate) -> None:
        if estimate.value is None:
            self.reason = estimate.reason
        else:
            self.points[factor] = (estimate.value, estimate.error)

    def next_factors(self) -> list[float]:
        """Each side of the interpolated crossing and, if that has missed before, the bracket's middle."""
        bracket = self._bracket()
        if bracket is None or abs(bracket[1] - bracket[0]) <= BRACKET + 1e-5:
            return []
        self.rounds += 1
        guess, (low, high) = self._crossing(*bracket), sorted(bracket)
        factors = [guess - BRACKET / 2, guess + BRACKET / 2, *[(low + high) / 2] * (self.rounds > 2)]
        return sorted({round(factor, 6) for factor in factors if low + 1e-6 < factor < high - 1e-6})

    def finding(self) -> Breach:
        """`factor_error` is the criterion's sampling error over its slope, with the limit taken as exact."""
        found: ReverseSearch = {
            "strategy": self.strategy,
            "criterion": self.criterion,
            "direction": "up" if self.side > 0 else "down",
            "limit": self.limit,
            "unstressed": self.points[1.0][0] if 1.0 in self.points else None,
            "factor": None,
            "factor_error": None,
        }
        if self.reason or self.limit is None:
            reason = self.reason or "its unstressed CTE is no loss, so give stress.reverse.cte_limit"
            return {**found, "status": UNTESTED, "reason": reason}
        if self._excess(1.0) > 0:
            return {**found, "status": ALREADY}
        if (bracket := self._bracket()) is None:
            return {**found, "status": NO_BREACH, "searched_to": self._outwards()[-1]}
        found["factor"], found["factor_error"] = self._crossing(*bracket), self._error(*bracket)
        return {**found, "status": BREACH, "between": sorted(bracket)}

    def _error(self, holds: float, fails: float) -> float | None:
        """The slope is taken between the closest factors round the bracket that lie far enough apart."""
        factors, error = self._outwards(), self.points[fails][1]
        spans = product(factors[: factors.index(holds) + 1], factors[factors.index(fails) :])
        slopes = [
            (abs(outer - inner), (self._excess(outer) - self._excess(inner)) / abs(outer - inner))
            for inner, outer in spans
            if abs(outer - inner) > SLOPE_SPAN[self.criterion] and self._excess(outer) > 0
        ]
        return error / min(slopes)[1] if slopes and error is not None else None

    def _outwards(self) -> list[float]:
        return sorted(self.points, key=lambda factor: self.side * factor)

    def _excess(self, factor: float) -> float:
        """Positive where the strategy fails."""
        assert self.limit is not None
        return (self.points[factor][0] - self.limit) * (-1 if self.criterion == "pass_rate" else 1)

    def _bracket(self) -> tuple[float, float] | None:
        """The last factor that holds and the first that fails, going outwards from 1."""
        if self.reason or self.limit is None or self._excess(1.0) > 0:
            return None
        return next((pair for pair in pairwise(self._outwards()) if self._excess(pair[1]) > 0), None)

    def _crossing(self, holds: float, fails: float) -> float:
        return holds + (fails - holds) * self._excess(holds) / (self._excess(holds) - self._excess(fails))


def _limit(reverse: Reverse, criterion: str, unstressed: Estimate) -> float | None:
    if criterion == "pass_rate":
        return reverse.pass_rate
    if reverse.cte_limit is not None:
        return reverse.cte_limit
    return 2 * unstressed.value if unstressed.value and unstressed.value > 0 else None


def _rung(study: Study, factor: float) -> Cell:
    keys = lapse_keys(study, 1.0, factor)
    assert keys is not None
    name, question = f"actual lapses x {factor:g}", None if factor == 1 else WRONG
    return Cell.of(study, name, "reverse", keys, question=question, place={"lapse_factor": factor})


def _trial(study: Study, strategy: str, factor: float) -> Cell:
    """A rung with only the strategy that asks for it."""
    cell = _rung(study, factor)
    alone = tuple(entry for entry in study.strategies if entry.name == strategy)
    return replace(cell, study=cell.study.model_copy(update={"strategies": alone}))
