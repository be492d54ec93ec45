"""Effectiveness results as tables, for the terminal and the report alike."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import TypeVar

from results.display.money import Money
from results.display.tables import Cell, Column, Measured, Table, number
from results.effectiveness.rules import TESTS, Rules
from results.effectiveness.runs import run_quarters
from results.effectiveness.series import calendar_quarters
from results.storage.manifest import Reporting
from results.storage.run import StoredRun
from results.storage.shapes import (
    Assessment,
    ByKey,
    Effectiveness,
    Period,
    StrategyEffectiveness,
    Unavailable,
    figure,
)

Part = TypeVar("Part")


def item_label(item: str) -> str:
    if item == "whole":
        return "whole liability"
    factor, _, static = item.partition("_")
    return f"{factor}, {static or 'augmented'}"


def run_tables(found: Effectiveness | Unavailable) -> list[Table]:
    """The tables of `run_effectiveness`'s result; none if the run could not be tested."""
    if "strategies" not in found:
        return []
    history = [_retrospective(found)] if found["path"] is not None else []
    return [*history, pass_rate_table(found), _failures(found), _coverage(found)]


def pass_rate_table(found: Effectiveness) -> Table:
    rows = [
        [*names, *(_measured(tests[test], "pass_rate") for test in TESTS)]
        for names, tests in _entries(found, lambda strategy: strategy["prospective"])
    ]
    paths = f"{found['paths']:,} paths" if found["paths"] > 1 else "one path"
    return Table(
        f"Share of quarters that pass, on {paths}",
        ["Strategy", "Hedged item", *(Column(heading, ".1%") for heading in TESTS.values())],
        rows,
    )


def _failures(found: Effectiveness) -> Table:
    test, rows = found["rules"]["test"], []
    reasons: list[ByKey] = []
    for names, tests in _entries(found, lambda strategy: strategy["prospective"]):
        passes = tests[test]
        years = None if "reason" in passes else passes["median_years_to_failure"]
        rows.append(
            [
                *names,
                _measured(passes, "paths_never_failing"),
                "none in run" if years is None and "reason" not in passes else years,
                tests["variance_reduction"],
                tests["cte_reduction"],
            ]
        )
        reasons.append(tests)
    columns = [
        Column("Paths never failing", ".1%"),
        Column("First failure, years", ".2f"),
        Column("Variance reduction", ".1%"),
        Column(_cte_reduction(reasons[0]), ".1%"),
    ]
    note = (
        f"Failures are of the test: {TESTS[test].lower()}. The first failure is the median path's. "
        "Reductions are in the risk of a quarter's result."
    )
    return Table(
        "Failures and risk reduction", ["Strategy", "Hedged item", *columns], rows, _reasons(reasons, note)
    )


def _coverage(found: Effectiveness) -> Table:
    entries = list(_entries(found, lambda strategy: strategy["coverage"]))
    moving = [
        (names, ratios)
        for names, ratios in entries
        if "r_squared" in ratios and ratios["r_squared"] is not None
    ]
    columns = [Column("Median ratio", ".1%"), Column("Months in band", ".1%"), Column("R-squared", ".3f")]
    note = "The hedge's gain from a factor over the liability's rise from it."
    if len(moving) < len(entries):
        note += " Factors that a strategy does not hedge, or that the liability hardly feels, are left out."
    return Table(
        "Monthly coverage ratios",
        ["Strategy", "Factor, Greeks", *columns],
        [
            [*names, ratios["median_ratio"], ratios["share_in_band"], ratios["r_squared"]]
            for names, ratios in moving
        ],
        note,
    )


def _retrospective(found: Effectiveness) -> Table:
    rows: list[list[Cell]] = []
    reasons: list[ByKey] = []
    for names, report in _entries(found, lambda strategy: strategy["retrospective"]):
        if "regression" not in report:
            rows.append([*names, *[None] * 5])
            reasons.append(report)
            continue
        line = report["regression"]
        offsets = report["dollar_offset"]["pass_rate"], report["cumulative_offset"]["ratio"]
        slope = Measured(line["slope"], line["slope_error"])
        rows.append([*names, *offsets, slope, line["r_squared"], line["verdict"]])
        reasons.append(line)
    columns = [
        Column("Months that pass", ".0%"),
        Column("Offset to date", ".0%"),
        Column("Slope", ".2f"),
        Column("R-squared", ".3f"),
    ]
    return Table(
        f"Looking back on path {found['path']}: {found['months']} months",
        ["Strategy", "Hedged item", *columns, "Regression"],
        rows,
        _reasons(reasons, "The slope's error is Newey-West's, which runs small on short histories."),
    )


def series_tables(report: Assessment, sides: tuple[str, str]) -> list[Table]:
    """The tables of `assess`'s result. `sides` head the hedge's and the liability's columns."""
    offset, total, line = report["dollar_offset"], report["cumulative_offset"], report["regression"]
    band = Rules(low=report["band"][0], high=report["band"][1]).band

    def estimate(key: str) -> str:
        low, high = (number(end, ".3f") for end in figure(line, f"{key}_interval"))
        return f"{number(figure(line, key), '.3f')} ({low} to {high})"

    first = f"first fails: {offset['first_failure']}" if offset["failed"] else "pass"
    tested = offset["passed"] + offset["failed"]
    rows = [
        ["Offset by period", f"{offset['passed']} of {tested} pass", band, first],
        ["Offset to date", number(total["ratio"], ".1%"), band, total["verdict"]],
        ["Regression", "", "", line["verdict"]],
        ["  slope", estimate("slope"), band, ""],
        ["  R-squared", estimate("r_squared"), f"{line['lowest_r_squared']:g} or more", ""],
        ["Variance reduction", number(report["variance_reduction"], ".1%"), "", ""],
        [_cte_reduction(report), number(report["cte_reduction"], ".1%"), "", ""],
    ]
    caution = f"{line['caution']} " if line["caution"] else ""
    note = (
        f"In brackets: 95% intervals, Newey-West with {line['lags']} lags. {caution}"
        f"Periods with both sides within {number(report['negligible'])} of zero are not tested: "
        f"{offset['not_tested']} here."
    )
    title = f"Effectiveness over {report['periods']} periods"
    return [
        _period_table(report, sides),
        Table(title, ["Test", "Result", "Needs", "Verdict"], rows, _reasons([line, report], note)),
    ]


def _period_table(report: Assessment, sides: tuple[str, str]) -> Table:
    rows = [[period["period"], *_offset_cells(period)] for period in report["by_period"]]
    return Table("By period", ["Period", *_offset_columns(sides)], rows)


def _offset_columns(sides: tuple[str, str], spec: str = "") -> list[Column | str]:
    amounts = [Column(side, spec) for side in sides]
    return [*amounts, Column("Offset", ".1%"), "Verdict", Column("Offset to date", ".1%"), "Verdict to date"]


def _offset_cells(period: Period) -> list[Cell]:
    return [figure(period, key) for key in period if key != "period"]


def _cte_reduction(figures: ByKey) -> str:
    return f"{Reporting(cte_level=figures.get('cte_level', 0.95)).cte} reduction"


def _entries(
    found: Effectiveness, part: Callable[[StrategyEffectiveness], Mapping[str, Part]]
) -> Iterator[tuple[list[Cell], Part]]:
    for name, strategy in found["strategies"].items():
        for item, figures in part(strategy).items():
            yield [name, item_label(item)], figures


def _measured(figures: ByKey, key: str) -> Cell:
    return "not tested" if "reason" in figures else Measured(figures[key], figures[f"{key}_error"])


def _reasons(results: Sequence[ByKey], note: str = "") -> str:
    """The note, and each distinct reason for a missing figure."""
    reasons = dict.fromkeys(result["reason"] for result in results if "reason" in result)
    return " ".join([note, *reasons]).strip()


def run_quarter_table(run: StoredRun, rules: Rules, path: int, only: Collection[str] = ()) -> Table:
    """One path's quarters by strategy and hedged item. `only` picks strategies, on the whole liability."""
    rows: list[list[Cell]] = [
        [
            name,
            *[item_label(item)] * (not only),
            quarter.end,
            *_offset_cells(quarter.offsets),
            quarter.regression,
        ]
        for (name, item), quarters in run_quarters(run, rules, path).items()
        if not only or (name in only and item == "whole")
        for quarter in quarters
    ]
    end = (
        "Quarter ending"
        if isinstance(rows[0][1 if only else 2], str)
        else Column("Quarter ending, year", ".2f")
    )
    columns = _offset_columns(("Hedge gain", "Liability change"), Money.of(run.manifest).level)
    paths = run.manifest["paths"]
    return Table(
        "Effectiveness by quarter"
        + ", whole liability" * bool(only)
        + f", on path {path} of {paths:,}" * (paths > 1),
        ["Strategy", *["Hedged item"] * (not only), end, *columns, "Regression"],
        rows,
        "Present values, before costs. A positive liability change is a loss, so a perfect hedge makes the "
        f"two equal. An offset passes within {rules.band}. Quarters count from the start of the run.",
    )


def file_quarter_tables(report: Assessment, sides: tuple[str, str]) -> list[Table]:
    """Empty unless the file's periods are dates."""
    rows: list[list[Cell]] = [
        [quarter["period"], count, *_offset_cells(quarter)] for count, quarter in calendar_quarters(report)
    ]
    note = "Each calendar quarter sums the periods dated in it, and the first and last may be incomplete."
    return [Table("By quarter", ["Quarter", "Periods", *_offset_columns(sides)], rows, note)] if rows else []
