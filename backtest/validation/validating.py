"""Which checks a validation runs."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from backtest.base.progress import stage
from backtest.inputs.policies import cohorts_of, study_warnings
from backtest.study.loading import StudySource, load_study
from backtest.study.overrides import Overrides, parse
from backtest.study.schema import MAX_PATHS, Study
from backtest.validation import grid_checks, martingales, published
from backtest.validation.against import compare_table
from backtest.validation.checks import Check, Group, ValidationResult
from backtest.validation.sample_policy import SamplePolicy, sample_policies
from backtest.valuation.monte_carlo import steps_per_year
from market_data.base.errors import InputError
from market_data.base.threads import single_threaded_blas

PATHS, LEAST_PATHS = 40_000, 2000
_PATH_STEPS = 2e7
"""By default long contracts and books get fewer paths, to stay within this."""


@single_threaded_blas()
def run_checks(
    study: StudySource | None,
    overrides: Overrides,
    against: Any,
    tolerance: float | None,
    paths: int | None,
    dav_table: str | PathLike[str] | None,
) -> ValidationResult:
    """The checks of `backtest.validate`, whose arguments these are."""
    _check_options(study, against, tolerance, paths, dav_table)
    if study is None:
        return _published(overrides, paths, dav_table)
    subject = str(study) if isinstance(study, str | PathLike) else "The study"
    if changes := parse(overrides):
        subject += " with " + ", ".join(f"{key} = {value}" for key, value in changes)
    loaded = load_study(study, overrides)
    if against is None:
        return _of_study(subject, loaded, paths)
    group, notes = compare_table(loaded, against, tolerance)
    return ValidationResult(subject, [group], notes)


def _check_options(
    study: Any, against: Any, tolerance: float | None, paths: int | None, dav_table: Any
) -> None:
    refusals = {
        "A table of Greeks is compared with a study's. Name the study too.": against is not None
        and study is None,
        "A tolerance applies to a table of your own Greeks. Give one with --against, or remove it.": (
            tolerance is not None and against is None
        ),
        f"tolerance {tolerance} is not between 0 and 1. Give a decimal: 0.02 for 2%.": (
            tolerance is not None and not 0 < tolerance < 1
        ),
        "A table is compared with the grid alone. Remove paths.": paths is not None and against is not None,
        f"paths {paths} is out of range. Give from {LEAST_PATHS:,} to {MAX_PATHS:,}.": (
            paths is not None and not LEAST_PATHS <= paths <= MAX_PATHS
        ),
        "The DAV table is for the published cases. Leave out the study, or the table.": (
            dav_table is not None and study is not None
        ),
        f"There is no file {dav_table}. Give the DAV table's path.": (
            dav_table is not None and not Path(dav_table).is_file()
        ),
    }
    for message, applies in refusals.items():
        if applies:
            raise InputError(message)


def _published(
    overrides: Overrides, paths: int | None, dav_table: str | PathLike[str] | None
) -> ValidationResult:
    grid = dict(parse(overrides))
    for key in grid:
        if key.partition(".")[0] != "valuation":
            raise InputError(
                f"{key} would change the published cases. Name a study, or set only valuation keys."
            )
    fees = published.fair_fees(grid, dav_table)
    groups = [
        published.heston_prices(),
        published.liability_values(grid),
        published.two_year_example(grid),
        fees,
        published.backtest(grid, paths or 8000),
    ]
    missing = (
        "Not run: the two lifetime fair fees. They need the DAV 2004 R table (male, aggregate, first order, "
        "base year 1999), which is not ours to ship. Give it with --dav-table FILE."
    )
    subject = ", ".join(["The published cases", *(f"{key} = {value}" for key, value in grid.items())])
    return ValidationResult(subject, groups, [] if dav_table else [missing])


def _of_study(subject: str, study: Study, asked: int | None) -> ValidationResult:
    cohorts = cohorts_of(study)
    chosen = sample_policies(study, cohorts)
    paths = asked or _default_paths(study, chosen)

    def checked(name: str, method: str, *checks: Iterable[Check]) -> Group:
        with stage(name):
            return Group(name, method, list(chain(*checks)))

    def each(check: Callable[..., Iterable[Check]], *arguments: int) -> Iterator[Check]:
        return (found for sample in chosen for found in check(sample, *arguments))

    groups = [
        checked(
            "Grid against Monte Carlo",
            grid_checks.MONTE_CARLO.format(paths=paths),
            each(grid_checks.against_monte_carlo, paths),
        ),
        checked("Grid refinement", grid_checks.REFINEMENT, each(grid_checks.against_finer_grid)),
        checked("The engine's tables", grid_checks.TABLES, each(grid_checks.tables_against_series)),
        checked(
            "Martingale tests",
            martingales.METHOD,
            martingales.market_martingales(chosen[0], paths),
            each(martingales.engine_martingales, max(paths // 10, 1000)),
        ),
    ]
    if chosen[0].is_dynamic:
        groups.append(
            checked(
                "The chain rule", grid_checks.CHAIN_RULE, each(grid_checks.against_chain_rule, paths // 2)
            )
        )
    notes = [*_scope(study, chosen, len(cohorts)), *study_warnings(study, cohorts)]
    if not all(check.passed for group in groups for check in group.checks):
        grid = chosen[0].grid
        notes.append(
            f"A finer grid usually mends a failure. Under [valuation], lower moneyness_step from "
            f"{grid.moneyness.step:g}, or raise variance_nodes from {grid.variance.size} and rate_nodes from "
            f"{grid.rate.size}."
        )
    return ValidationResult(subject, groups, notes)


def _default_paths(study: Study, chosen: list[SamplePolicy]) -> int:
    per_year = steps_per_year(study.market.pricing)
    contracts = [sample.cohort.contract for sample in chosen]
    # A contract date costs about as much as eight market steps.
    steps = sum(contract.remaining_term * (per_year + 8 * contract.events_per_year) for contract in contracts)
    return max(min(PATHS, int(round(_PATH_STEPS / steps, -3))), 2 * LEAST_PATHS)


def _scope(study: Study, chosen: list[SamplePolicy], cohorts: int) -> Iterator[str]:
    if len(chosen) < cohorts:
        yield f"{len(chosen)} of the book's {cohorts} cohorts were checked."
    yield from (sample.described() for sample in chosen)
    if not chosen[0].is_dynamic:
        yield "Not run: Gimmel and the chain rule, as lapses do not depend on the market."
    if study.lapse.on("dynamic").decides_on():
        yield (
            "These policyholders decide by the guarantee's worth. Monte Carlo takes that rule from the grid, "
            "and values the cash flows under it independently."
        )
    if any(lapse != study.lapse for lapse in study.lapses):
        yield (
            "Only [lapse] is checked, and not the model of an unlock or of experience.lapse. To check one, "
            "give it as [lapse]."
        )
    if study.market.history or study.market.scenarios:
        yield "The pricing model is checked, from the observed opening state; the observed paths are not."
