"""A study's policies, placed at the time and in the market where they are to be valued."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from backtest.inputs.paths import opening_market
from backtest.inputs.policies import cohorts_of
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Amounts
from backtest.liability.lapse import Lapse
from backtest.study.schema import Study
from backtest.valuation.claim import LiabilityClaim, liability_grid
from backtest.valuation.date_on_grid import Part
from backtest.valuation.greeks import Position, greeks_grid, read
from backtest.valuation.resolution import resolution_of
from backtest.valuation.series import Series, series_at
from market_data.base.arrays import SAME_TIME
from market_data.base.errors import InputError
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.grid import Grid, Range
from market_data.pricing.grid.resolution import Resolution
from market_data.pricing.models import HestonCIR

_ROUNDING = 1e-6
"""A short rate that is copied from a ledger may be this far below the lowest."""


@dataclass(frozen=True, eq=False)
class Placed:
    """One cohort at its position."""

    cohort: Cohort
    position: Position
    fitted: FittedModel
    """Its model starts from the position's variance and rate, so that the grids lie round them."""
    resolution: Resolution
    ranges: tuple[Range, ...]
    """The variances and rates of observed paths, which the grids cover too."""

    @property
    def model(self) -> HestonCIR:
        return self.fitted.model

    @property
    def grid(self) -> Grid:
        """Fine enough for every Greek."""
        return greeks_grid(self.cohort.contract, self.fitted, self.resolution, *self.ranges)

    @property
    def plain_grid(self) -> Grid:
        """Fine enough for all but higher derivatives in variance, and twice as fast."""
        plain = liability_grid(self.cohort.contract, self.fitted, self.resolution, *self.ranges)
        return replace(plain, rate=self.grid.rate)

    def with_step(self, step: float) -> "Placed":
        return replace(self, resolution=self.resolution.model_copy(update={"moneyness_step": step}))

    def series(self, grid: Grid, lapse: Lapse, part: Part | None = None) -> Series:
        """The liability, or one part of it, at the position's time."""
        time = self.position.time
        return series_at(grid, LiabilityClaim(self.cohort, lapse, part), [time])[time]

    def value(self, lapse: Lapse, part: Part | None = None) -> float:
        return read(self.series(self.plain_grid, lapse, part), self.position)


def place(
    study: Study,
    time: float = 0.0,
    index: float | None = None,
    variance: float | None = None,
    rate: float | None = None,
) -> list[Placed]:
    """The cohorts still running at `time`, with the opening bases and numbers in force.

    What is left out is as a run opens. Accounts follow the index by their fund's beta. `variance` and `rate`
    are as a ledger has them: v and the short rate. A position holds the factor r.
    """
    market, cohorts, resolution = study.market, cohorts_of(study), resolution_of(study)
    term = max(cohort.contract.remaining_term for cohort in cohorts)
    if not 0 <= time < term - SAME_TIME:
        raise InputError(f"time {time:g} is outside the contract. Give years from 0 to below {term:g}.")
    opening = opening_market(study, term)
    start, facts = (opening.variance, opening.rate), opening.facts
    ranges = [facts.variance_range, facts.rate_range] if facts else []
    index = market.spot if index is None else index
    variance = (
        start[0] if variance is None else _within("variance", variance, 1, "0.04 for a volatility of 20%")
    )
    rate = start[1] if rate is None else _factor(rate, opening.short_rate_shift(time))
    if not 1e-3 <= index / market.spot <= 1e3:
        raise InputError(f"index {index:g} is out of range. Give a level such as the spot, {market.spot:g}.")
    if max(variance, market.variance.kappa * market.variance.theta) == 0:
        raise InputError("variance 0 would stay 0 for ever in this model. Give a variance above 0.")
    # The fit stays that of the opening, so another variance or rate moves the term structures with it.
    fitted = replace(opening.fitted, model=market.pricing.starting_at(variance, rate))

    def placed(cohort: Cohort) -> Placed:
        amounts = after_jump(cohort, index / market.spot - 1)
        position = Position(time, index, variance, rate, amounts, cohort.policies)
        return Placed(cohort, position, fitted, resolution, tuple(ranges))

    return [placed(cohort) for cohort in cohorts if time < cohort.contract.remaining_term - SAME_TIME]


def _factor(short_rate: float, shift: float) -> float:
    if not shift:
        return _within("rate", short_rate, 0.3, "0.03 for 3%")
    if not shift - _ROUNDING <= short_rate <= 0.3:
        raise InputError(
            f"rate {short_rate:g} is not between {shift:.6f}, the lowest short rate that the model reaches "
            "on this curve at this time, and 0.3. Give a decimal in that range: 0.03 for 3%."
        )
    return max(short_rate - shift, 0.0)


def after_jump(cohort: Cohort, move: float) -> Amounts:
    """The opening amounts after the index has jumped by this share."""
    return cohort.amounts.grown(max(1 + cohort.contract.fund.beta * move, 0.0))


def total_base(cohorts: Sequence[Placed]) -> float:
    """The benefit bases in force: the scale against which an amount is small."""
    return sum(placed.position.total_base for placed in cohorts)


def _within(name: str, level: float, high: float, example: str) -> float:
    if not 0 <= level <= high:
        raise InputError(f"{name} {level:g} is not between 0 and {high:g}. Give a decimal: {example}.")
    return float(level)
