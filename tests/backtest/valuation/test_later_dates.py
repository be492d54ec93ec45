"""Later dates on a coarser grid, and moves solved only from where they start, against whole solves."""

import json
from dataclasses import replace

import pytest
from pytest import approx

import backtest
from backtest.cli import main
from backtest.inputs.term_structures import risks_of
from backtest.study.bundled import bundled_study
from backtest.valuation.claim import LiabilityClaim
from backtest.valuation.cohorts import LONGEST_STEP, cohort_valuations
from backtest.valuation.convergence import converge, is_main
from backtest.valuation.greeks import read, series_at
from backtest.valuation.term_greeks import term_greeks
from market_data.pricing.exposure import BUMP

CURVE = {"market.curve": {"tenors": [1, 3, 7, 20], "zero_rates": [0.01, 0.02, 0.03, 0.035]}}
STUDIES = {
    "gmab_curve": {"contract.years_in_force": 0.3},
    "gmib": CURVE,
    "glwb": CURVE | {"contract.term": 9, "contract.withdrawal_rate": 0.12, "contract.death_base": 100.0},
    "gmab": CURVE | {"lapse": {"model": "option_value", "base": 0.05, "low": 0.02, "high": 0.12}},
}


@pytest.mark.parametrize("name", STUDIES)
def test_the_short_cuts_give_the_figures_of_whole_solves(name):
    study = backtest.load_study(bundled_study(name), STUDIES[name] | {"valuation.moneyness_step": 0.025})
    (valuation,) = cohort_valuations(study, time=0.1)
    at, grid, claim = valuation.position, valuation.plain_grid, LiabilityClaim(valuation.cohort, study.lapse)
    whole = valuation.series(grid, study.lapse)
    split = series_at(grid, claim, [at.time], later=valuation.later(claim, LONGEST_STEP))[at.time]
    assert read(split, at) == approx(read(whole, at), abs=1e-4 * at.total_base)
    assert read(split, at, 2) == approx(read(whole, at, 2), 0.005)

    risks = risks_of(study, None)
    (found,) = term_greeks([replace(valuation, later_step=LONGEST_STEP)], [study.lapse], risks)
    moved = (replace(grid, fit=grid.fitted.shifted(at.time, move.times(BUMP))) for move in risks.curve_moves)
    parallel, *by_key = (
        (read(valuation.series(on, study.lapse), at) - read(whole, at)) / BUMP for on in moved
    )
    assert found["parallel_rho"] == approx(parallel, 0.005)
    assert found["key_rate_rho"] == approx(by_key, abs=0.01 * max(map(abs, by_key)))


def test_the_main_figures_do_not_depend_on_whether_the_higher_ones_are_refined():
    study = backtest.load_study(bundled_study("gmab"), {"contract.term": 3, "contract.years_in_force": 2.8})
    brief, full = (converge(cohort_valuations(study), study.lapse, in_full) for in_full in (False, True))
    assert full.finest_step < brief.finest_step
    assert all(figure == full.figures[key] for key, figure in brief.figures.items() if is_main(key[1]))


def test_the_command_works_out_all_that_it_prints(capsys):
    for flag in ("--json", "--all-greeks", "--fair-fee"):
        with pytest.raises(SystemExit):
            main(["value", str(bundled_study("two-year")), flag])
        printed = capsys.readouterr().out
        assert "nan" not in printed.lower().split()
        if flag == "--json":
            assert json.loads(printed)["gimmel_slope"] > 0


def test_sensitivities_hold_on_a_books_coarse_grid_in_a_wild_market():
    variance = {"initial": 0.03, "kappa": 3.76, "theta": 0.062, "sigma": 1.36, "rho": -0.82}
    keys = {"market.variance": variance, "contract.term": 25, "contract.fund.beta": 0.6}
    found = []
    for nodes in (15, 32):
        grid = {"valuation": {"moneyness_step": 0.025, "variance_nodes": nodes, "rate_nodes": 7}}
        study = backtest.load_study(bundled_study("glwb"), keys | grid)
        risks = risks_of(study, None)
        cohorts = [replace(valuation, later_step=LONGEST_STEP) for valuation in cohort_valuations(study)]
        (greeks,) = term_greeks(cohorts, [study.lapse], risks, risks.including("parallel_vega"))
        found.append([float(greeks["parallel_rho"]), float(greeks["parallel_vega"])])
    assert found[0] == approx(found[1], 0.005)
