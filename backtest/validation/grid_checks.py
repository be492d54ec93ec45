"""A study's grid against Monte Carlo, a finer grid, the chain rule and the tables that a run reads."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from backtest.validation.checks import ACCURACY, ERRORS, MAIN, SHARES, Check, accuracy
from backtest.validation.sample_policy import SamplePolicy
from backtest.valuation.chain_rule import chain_rule
from backtest.valuation.claim import LiabilityClaim
from backtest.valuation.cohorts import CohortValuation
from backtest.valuation.greeks import series_at
from backtest.valuation.monte_carlo import monte_carlo
from backtest.valuation.resolution import resolution_of
from backtest.valuation.surfaces import LiabilitySurface, decision_rule, slices_of
from market_data.base.arrays import SAME_TIME, Floats
from market_data.pricing.exposure import Exposure, Risks
from market_data.pricing.grid.near_expiry import LAST_YEARS
from market_data.pricing.grid.surface import State

MONTE_CARLO = (
    "Expected figures are mean discounted cash flows on {paths:,} risk-neutral paths, with bumped Greeks; "
    f"obtained ones are from the grid that a run uses. The tolerance is {ERRORS:g} standard errors plus the "
    f"grid's accuracy. {ACCURACY}"
)
REFINEMENT = (
    "Expected figures are from a grid with half the moneyness step and half as many nodes again in variance "
    "and in the rate. The tolerance is the grid's accuracy."
)
CHAIN_RULE = (
    "Expected: the direct part, with lapses held at their values on each path, plus the lapse-induced part, "
    "each by its own Monte Carlo sum. Obtained: the augmented Greek from the grid, at the opening state. "
    "Agreement is inconclusive if the tolerance is over half the lapse-induced part, which could then be "
    "missing unseen. More --paths narrow the tolerance, as far as the grid's accuracy."
)
TABLES = (
    "A run reads spline tables in place of the grid's series. Obtained is their root-mean-square difference "
    "over the run's variances and rates and accounts from half to twice the base, as a share of the figure's "
    "size (of the base, for the value), averaged over up to 16 of the run's dates."
)

_ORDERS = {"value": (0, 0, 0), "delta": (1, 0, 0), "gamma": (2, 0, 0), "vega": (0, 1, 0), "rho": (0, 0, 1)}


def against_monte_carlo(sample: SamplePolicy, paths: int) -> Iterator[Check]:
    study, cohort = sample.study, sample.cohort
    remaining = decision_rule(sample.grid, cohort, study.lapse.on("dynamic"))
    for state, figures in zip(sample.states, sample.figures, strict=True):
        found = monte_carlo(
            sample.opening.fitted,
            cohort,
            study.lapse,
            state.position,
            paths,
            study.simulation.seed,
            bases=state.bases,
            greeks={name for _, name in figures},
            remaining=remaining,
        )
        for (basis, name), figure in figures.items():
            mean, error = found.gimmel if name == "gimmel" and found.gimmel else found.bases[basis][name]
            case = sample.case(state.name, basis)
            yield Check.sampled(case, name, mean, figure, error, sample.accuracy(name, mean))


def against_finer_grid(sample: SamplePolicy) -> Iterator[Check]:
    grid = sample.grid
    finer = replace(
        grid,
        moneyness=replace(grid.moneyness, step=grid.moneyness.step / 2),
        variance=replace(grid.variance, size=math.ceil(1.5 * grid.variance.size)),
        rate=replace(grid.rate, size=math.ceil(1.5 * grid.rate.size)),
    )
    refined = sample.figures_on(finer, sample.states[0].bases[1:])
    for state, figures, fine in zip(sample.states, sample.figures, refined, strict=True):
        for (basis, name), expected in fine.items():
            if basis == state.bases[-1]:
                case = sample.case(state.name, basis)
                yield Check(case, name, expected, figures[basis, name], sample.accuracy(name, expected))


def against_chain_rule(sample: SamplePolicy, paths: int) -> Iterator[Check]:
    study, facts, figures = sample.study, sample.source.facts, sample.figures[0]
    ranges = (facts.variance_range, facts.rate_range)
    valuation = CohortValuation(
        sample.cohort, sample.states[0].position, sample.opening.fitted, resolution_of(study), ranges
    )
    # Other paths than the Monte Carlo check's, so that this is fresh evidence.
    found = chain_rule([valuation], study.lapse.on("dynamic"), paths, study.simulation.seed ^ 1)
    for name, split in found.greeks.items():
        if ("dynamic", name) in figures:
            direct, induced = split.direct.value, split.lapse_induced.value
            case, allowance = (
                sample.case(f"direct {direct:.4g}, induced {induced:.4g}"),
                sample.accuracy(name, direct + induced),
            )
            check = Check.sampled(
                case, name, direct + induced, figures["dynamic", name], split.total.error, allowance
            )
            yield replace(check, inconclusive=check.passed and check.tolerance > abs(induced) / 2)


def tables_against_series(sample: SamplePolicy) -> Iterator[Check]:
    grid, cohort, timeline = sample.grid, sample.cohort, sample.timeline
    lapse, contract = sample.study.lapse.on("dynamic"), cohort.contract
    shortest = timeline.least_time_to([date.time for date in contract.dates()])
    claim = LiabilityClaim(cohort, lapse)
    surface = LiabilitySurface(grid, claim, timeline.horizon, round(shortest, 10), Risks())

    # Close to expiry the tables come from a finer grid, and the series is the less accurate of the two.
    last = max(min(contract.remaining_term - LAST_YEARS, timeline.horizon) - SAME_TIME, SAME_TIME)
    running = timeline.times[timeline.times < last]
    # Golden-ratio steps spread the dates evenly over the run and over the parts of a contract period.
    times = set(running[(np.arange(16) * 0.618034 % 1 * len(running)).astype(int)].tolist())
    solved = series_at(grid, claim, times)
    moneyness = np.geomspace(0.5, 2.0, 64)
    unit = cohort.amounts.at_moneyness(moneyness)
    if unit.rider_state is not None:
        # The opening state lies on a slice, where the interpolation between slices would go untested.
        unit = unit._replace(rider_state=0.9 * unit.rider_state)
    paths = np.arange(min(len(moneyness), sample.source.facts.paths or len(moneyness)))
    errors: dict[str, list[float]] = {name: [] for name in MAIN}
    for time, market in zip(timeline.times.tolist(), sample.source.walk(timeline.times, paths), strict=True):
        if time not in times:
            continue
        variance, rate = (
            np.resize(np.clip(levels, axis.low, axis.high), len(moneyness))
            for levels, axis in ((market.variance, grid.variance), (market.rate, grid.rate))
        )
        state = State(
            time, unit.account, unit.benefit_base, variance, rate, grid.fitted, slices_of(cohort, unit)
        )
        read = Exposure(surface.look_up(state)[0][0])
        for name, orders in _ORDERS.items():
            series = solved[time].derivative(moneyness, variance, rate, orders, unit.state_ratio[0])
            size = 1.0 if name == "value" else accuracy(name, _rms(series), 1.0, 1.0) / SHARES[name]
            errors[name].append(_rms(getattr(read, name) - series) / size)
    for name, shares in errors.items():
        yield Check(sample.case("dynamic"), name, 0.0, float(np.mean(shares)), SHARES[name] or 1e-4)


def _rms(figures: Floats) -> float:
    return math.sqrt(np.mean(figures**2))
