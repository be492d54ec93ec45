import math
from dataclasses import replace

import pytest
from pytest import approx
from scipy.stats import norm

from backtest.api.value import value
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from backtest.valuation import chain_rule as module
from backtest.valuation.chain_rule import chain_rule
from backtest.valuation.cohorts import cohort_valuations
from backtest.valuation.greeks import greeks_at
from backtest.valuation.monte_carlo import SampleMean

QUICK = {"valuation": {"moneyness_step": 0.02, "variance_nodes": 12, "rate_nodes": 6}}


def near(estimate, exact):
    return estimate.value == approx(exact, abs=3.5 * estimate.error)


def test_the_two_year_examples_spike_in_lapses_has_a_closed_form():
    study = load_study(bundled_study("two-year"), QUICK)
    found = chain_rule(cohort_valuations(study), study.lapse, 100_000)
    # Paths that cross 106.87 lapse ten points more, and each lapse then releases 90% of a put worth 2.50.
    density = norm.pdf((math.log(100 / 106.87) + 0.015) / 0.1) / (100 * 0.1)
    induced = -0.1 * 0.9 * 2.5 * math.exp(-0.02) * density
    delta = found.greeks["delta"]
    assert near(delta.lapse_induced, induced)
    assert delta.lapse_induced.error < 0.02 * abs(induced)
    assert near(delta.direct, -0.42720 - induced)
    assert [date.time for date in found.dates] == [1, 2]
    assert near(found.dates[0].sensitivity, -0.9 * 6.1144)
    assert near(found.dates[1].sensitivity, -5.1972 / 0.9)


def test_the_parts_add_up_to_the_grids_greeks_with_deaths_charges_and_a_ratchet():
    contract = {"term": 8, "age": 85, "withdrawal_rate": 0.13, "death_benefit": True, "policies": 10}
    changes = {f"contract.{key}": level for key, level in contract.items()} | {"lapse.cap": 0.5, **QUICK}
    study = load_study(bundled_study("glwb"), changes)
    (valuation,) = cohort_valuations(study, time=1.5, index=85.0)
    found = chain_rule([valuation], study.lapse, 30_000)
    (grid,) = greeks_at(valuation.grid, valuation.cohort, study.lapse, [valuation.position])
    for name, split in found.greeks.items():
        assert near(split.total, getattr(grid, name))
        assert split.lapse_induced.value == approx(
            sum(date.lapse_induced[name].value for date in found.dates)
        )
    # The check has teeth: the direct part alone would fail it.
    assert not near(found.greeks["delta"].direct, grid.delta)


def test_static_lapse_induces_nothing_and_cohorts_add_up():
    study = load_study(bundled_study("gmab"), {"contract.term": 1})
    one, two = (
        chain_rule(cohort_valuations(study) * count, study.lapse.on("static"), 4000) for count in (1, 2)
    )
    for name, split in two.greeks.items():
        assert split.lapse_induced == (0, 0)
        assert near(split.direct, 2 * one.greeks[name].direct.value)
        assert split.direct.error == approx(math.sqrt(2) * one.greeks[name].direct.error, rel=0.2)


@pytest.mark.parametrize("planted", [False, True])
def test_parts_that_miss_the_grids_greek_bring_a_warning(monkeypatch, planted):
    def with_wrong_delta(*arguments):
        found = chain_rule(*arguments)
        found.greeks["delta"] = replace(found.greeks["delta"], total=SampleMean(-0.40, 0.002))
        return found

    if planted:
        monkeypatch.setattr(module, "chain_rule", with_wrong_delta)
    found = value(bundled_study("two-year"), QUICK, chain_rule=True, paths=2000)
    assert any("parts of delta" in warning for warning in found.warnings) == planted
