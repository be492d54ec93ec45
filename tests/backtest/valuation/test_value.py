"""Reference values, the split of the value, Gimmel's slope, hedge ratios and fair terms."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from backtest.api.value import value
from backtest.liability.contracts import Amounts
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from backtest.valuation.cohorts import cohort_valuations, fair
from backtest.valuation.greeks import read
from market_data.base.errors import InputError
from market_data.pricing.options import european

REFERENCES = {
    "gmab": (
        0.002719,
        {
            "no_lapse": (3.551, -0.3241, 0.004457, 14.12, -110.3),
            "static": (-0.351, -0.2003, 0.002438, 7.72, -60.3),
            "dynamic": (2.428, -0.2483, 0.005157, 15.83, -80.9),
        },
    ),
    "glwb": (
        0.002340,
        {
            "no_lapse": (1.735, -0.1254, 0.007514, 23.90, -70.0),
            "static": (-2.722, -0.1074, 0.004327, 15.34, -38.3),
            "dynamic": (0.857, -0.1221, 0.006667, 22.15, -61.7),
        },
    ),
}
QUICK = {"valuation": {"moneyness_step": 0.02, "variance_nodes": 8, "rate_nodes": 6}}


def black_scholes(contract, volatility=0.2, rate=0.05, **sections):
    market = {
        name: {"initial": level, "kappa": 0.0, "theta": level, "sigma": 0.0}
        for name, level in (("variance", volatility**2), ("rate", rate))
    }
    contract = {"account": 100.0, "benefit_base": 100.0, **contract}
    return load_study({"market": market, "contract": contract, **QUICK, **sections})


@pytest.mark.parametrize("name", REFERENCES)
def test_the_benchmarks_meet_their_reference_values(name):
    gimmel, bases = REFERENCES[name]
    found = value(bundled_study(name))
    assert found.gimmel == approx(gimmel, rel=0.01)
    for basis, (liability, delta, gamma, vega, rho) in bases.items():
        own = getattr(found, basis)
        assert own["value"] == approx(liability, abs=0.01)
        assert [own["delta"], own["vega"], own["rho"]] == approx([delta, vega, rho], rel=0.005)
        assert own["gamma"] == approx(gamma, rel=0.01)
    assert not found.notes
    assert not found.warnings


@pytest.mark.parametrize("name", REFERENCES)
def test_the_bundled_benchmarks_are_the_reference_studies(shared, name):
    ours, theirs = load_study(bundled_study(name)), load_study(shared(f"studies/{name}.toml"))
    for section in ("market", "contract", "mortality", "lapse", "valuation"):
        assert getattr(ours, section) == getattr(theirs, section)


@pytest.mark.parametrize(
    ("changes", "exact", "gimmel"),
    [
        ({}, (5.1972, -42.720, 2.4201), 0.1352),
        ({"lapse.high": 0.16, "lapse.low": 0.04, **QUICK}, (5.2461, -43.219, 2.4471), 0.1622),
        ({"lapse.high": 0.20, "lapse.low": 0.0, **QUICK}, (5.4417, -45.216, 2.5553), 0.2704),
    ],
)
def test_the_two_year_example_gives_its_exact_figures(changes, exact, gimmel):
    found = value(bundled_study("two-year"), changes)
    rows = {"no_lapse": (6.1144, -49.659, 2.8208), "static": (4.9527, -40.224, 2.2849), "dynamic": exact}
    for basis, row in rows.items():
        own = getattr(found, basis)
        assert (own["value"], 100 * own["delta"], 100 * own["gamma"]) == approx(row, rel=5e-4)
    assert 100 * found.gimmel == approx(gimmel, rel=0.01)
    # With one date of dynamic lapse, gamma is linear in its size.
    assert 100 * found.gimmel_slope == approx(gimmel, rel=0.01)


def test_fees_and_surrender_charges_under_static_lapse_are_geometric_series():
    contract = {"type": "gmab", "term": 3, "rider_fee": 0.02, "surrender_charges": [0.06, 0.04, 0.02]}
    found = value(black_scholes(contract, lapse={"base": 0.1}))
    assert found.static["fees"] == approx(2 * (1 + 0.98 * 0.9 + (0.98 * 0.9) ** 2), rel=1e-6)
    assert found.static["surrender_charges"] == approx(0.1 * 98 * (0.06 + 0.04 * 0.98 * 0.9), rel=1e-6)
    put = european(black_scholes(contract).market.pricing, 100 * 0.98**3, 100.0, 3.0).value[0]
    assert found.static["benefits"] == approx(0.81 * put, rel=1e-4)
    assert found.no_lapse["surrender_charges"] == 0
    assert found.gimmel == found.gimmel_slope == 0


@pytest.mark.parametrize("lapse", [{"model": "optimal"}, {"model": "option_value", "low": 0.0, "high": 0.3}])
def test_the_parts_add_up_when_lapses_depend_on_the_whole_value(lapse):
    contract = {"type": "gmwb", "term": 6, "withdrawal_rate": 0.15, "age": 70, "death_benefit": True}
    charges = {"rider_fee": 0.02, "rider_fee_on": "benefit_base", "surrender_charges": [0.02, 0.01]}
    mortality = {"model": "makeham", "a": 0.05, "b": 0.0, "c": 1.0}
    study = black_scholes(contract | charges, lapse={"base": 0.05, **lapse}, mortality=mortality)
    (valuation,) = cohort_valuations(study)
    parts = [valuation.value(study.lapse, part) for part in ("benefits", "fees", "surrender_charges")]
    assert list(np.sign(parts)) == [1, -1, -1]
    assert sum(parts) == approx(valuation.value(study.lapse), abs=1e-9)


def test_a_fee_that_a_users_rider_charges_itself_counts_as_fees(tmp_path):
    (tmp_path / "own.py").write_text(
        "from dataclasses import replace\nfrom backtest import Contract\n"
        "class Charging(Contract):\n    def on_date(self, date, account, base):\n"
        "        return replace(super().on_date(date, 0.99 * account, base), fee=0.01 * account)\n"
    )
    found = value(black_scholes({"type": f"{tmp_path / 'own.py'}:Charging", "term": 2})).static
    assert (found["fees"], found["benefits"]) == approx((1.99, 0), abs=1e-4)


@pytest.mark.parametrize("model", [{"model": "static"}, {"model": "aaa"}])
def test_gimmels_slope_switches_on_the_in_the_money_rate_too(model):
    # With one date of lapse, gamma is linear in its size.
    found = value(
        black_scholes({"type": "gmab", "term": 2}, lapse=model | {"base": 0.2, "in_the_money_rate": 0.02})
    )
    assert found.gimmel_slope == approx(found.gimmel, rel=1e-4)


def test_hedge_ratios_are_in_the_put_and_bond_that_replace_the_standard_ones():
    contract, put, bond = {"type": "gmab", "term": 2}, {"tenor": 3, "moneyness": 0.9}, {"tenor": 5}
    standard = black_scholes(contract, hedge={"put": put, "bond": bond})
    replaced = black_scholes(
        contract, instruments={"put": put | {"type": "put"}, "bond": bond | {"type": "bond"}}
    )
    assert value(replaced).hedge_ratios == value(standard).hedge_ratios


def test_gimmels_slope_is_that_of_a_parabola_through_three_sizes_of_dynamic_lapse():
    # Two dates of dynamic lapse make gamma a quadratic in its size.
    lapse = {"model": "logistic", "base": 0.3, "floor": 0.0, "cap": 0.6, "slope": 8.0}
    half, whole = (
        value(black_scholes({"type": "gmab", "term": 3}, lapse=lapse | {"rationality": size}))
        for size in (0.5, 1.0)
    )
    assert whole.gimmel_slope == approx(4 * half.gimmel - whole.gimmel, rel=1e-3)
    assert whole.gimmel_slope == approx(2 * half.gimmel_slope, rel=1e-3)
    assert whole.gimmel_slope != approx(whole.gimmel, rel=0.02)


def test_the_hedge_has_the_liabilitys_value_and_first_derivatives():
    study = load_study(bundled_study("gmab"), {"hedge.put.moneyness": 0.9, "valuation.variance_nodes": 12})
    found = value(study, time=8.0, index=90.0)
    held, own, model = found.hedge_ratios["dynamic"], found.dynamic, study.market.pricing

    def portfolio(index=0.0, variance=0.0, rate=0.0):
        moved = load_study(
            study, {"market.variance.initial": 0.04 + variance, "market.rate.initial": 0.03 + rate}
        )
        level, duration = model.rate.bond_terms(10.0)
        put = european(moved.market.pricing, 90 + index, 81.0, 1.0).value[0]
        bond = math.exp(level - duration * (0.03 + rate))
        return held.index * (90 + index) + held.puts * put + held.bonds * bond + held.cash

    assert portfolio() == approx(own["value"])
    for factor, greek in (("index", "delta"), ("variance", "vega"), ("rate", "rho")):
        assert (portfolio(**{factor: 1e-5}) - portfolio(**{factor: -1e-5})) / 2e-5 == approx(
            own[greek], rel=1e-5
        )


def test_a_put_without_vega_gives_no_hedge_ratios():
    put = {"tenor": 0.02, "moneyness": 0.3, "rolls_per_year": 52}
    found = value(black_scholes({"type": "gmab", "term": 1}, hedge={"put": put}))
    assert found.hedge_ratios["dynamic"] is None
    assert "hedge.put.moneyness" in found.notes["hedge_ratios"]


@pytest.mark.parametrize(("ratchet", "bp"), [(False, 35.44), (True, 64.71)])
def test_fair_fees_of_the_lifetime_contracts(shared, ratchet, bp):
    contract = {"type": "glwb", "age": 65, "term": 57, "withdrawal_rate": 0.05, "ratchet": ratchet}
    mortality = {"model": "table", "file": str(shared("data/dav2004r_male.csv"))}
    study = black_scholes(contract, 0.15, 0.04, mortality=mortality)
    assert 1e4 * fair(cohort_valuations(study), study.lapse, "rider_fee") == approx(bp, abs=0.1)


@pytest.mark.parametrize(("term", "bp"), [(20, 28.32), (10, 95.69)])
def test_fair_fees_of_the_fixed_term_contracts(term, bp):
    study = black_scholes({"type": "gmwb", "term": term, "withdrawal_rate": 1 / term, "events_per_year": 4})
    assert 1e4 * fair(cohort_valuations(study), study.lapse, "rider_fee") == approx(bp, abs=0.1)


def test_at_the_fair_fee_the_withdrawal_rate_is_fair_and_lambda_undefined():
    contract = {
        "type": "gmwb",
        "term": 10,
        "withdrawal_rate": 0.1,
        "events_per_year": 4,
        "rider_fee": 0.009569,
    }
    found = value(black_scholes(contract), fair_withdrawal_rate=True)
    assert found.fair_withdrawal_rate["dynamic"] == approx(0.1, abs=1e-5)
    assert found.dynamic["lambda"] is None
    assert "Lambda" in found.notes["lambda"]


def test_an_empty_account_is_an_annuity_that_no_fee_pays_for():
    study = black_scholes({"type": "gmwb", "term": 3, "withdrawal_rate": 0.1, "account": 0.0})
    found = value(study, fair_fee=True, fair_withdrawal_rate=True)
    assert found.dynamic["value"] == approx(sum(10 * math.exp(-0.05 * year) for year in (1, 2, 3)))
    assert found.dynamic["delta"] == found.dynamic["gamma"] == 0
    assert found.fair_fee["dynamic"] is found.fair_withdrawal_rate["dynamic"] is None
    assert set(found.notes) == {"fair_fee", "fair_withdrawal_rate"}


def test_model_points_add_up():
    study = black_scholes({"type": "gmab", "term": 2})
    (valuation,) = cohort_valuations(study)
    amounts = Amounts(np.array([80.0, 240.0]), np.array([100.0, 200.0]))
    at = replace(valuation.position, amounts=amounts, policies=np.array([3.0, 5.0]))
    puts = european(valuation.model, 100.0, [100 / 0.8, 200 / 2.4], 2.0)
    series = valuation.series(valuation.grid, study.lapse)
    for order, exact in enumerate((puts.value, puts.delta, puts.gamma)):
        assert read(series, at, order) == approx(exact @ [3 * 0.8, 5 * 2.4], rel=1e-4)


def test_a_study_on_scenarios_opens_where_they_do(tmp_path):
    rows = "scenario,time,index,rate,variance\n1,0,100,0.07,0.09\n1,1,90,0.06,0.05\n1,2,95,0.06,0.05\n"
    (tmp_path / "paths.csv").write_text(rows)
    scenarios = {"table": str(tmp_path / "paths.csv"), "time_unit": "years"}
    study = load_study(black_scholes({"type": "gmab", "term": 2}), {"market.scenarios": scenarios})
    found, opening = value(study), black_scholes({"type": "gmab", "term": 2}, 0.3, 0.07).market.pricing
    assert (found.variance, found.rate) == approx((0.09, 0.07))
    assert found.dynamic["value"] == approx(european(opening, 100.0, 100.0, 2.0).value[0], rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": 2.0}, "from 0 to below 2"),
        ({"time": -0.1}, "from 0 to below 2"),
        ({"index": math.nan}, "index nan is out of range"),
        ({"variance": 20}, "0.04 for a volatility of 20%"),
        ({"variance": 0}, "would stay 0 for ever"),
        ({"rate": 3}, "0.03 for 3%"),
        ({"paths": 5000}, "for the chain rule alone"),
        ({"chain_rule": True, "paths": 1}, "from 100 to"),
        ({"fair_withdrawal_rate": True}, "needs a guarantee with withdrawals"),
    ],
)
def test_bad_arguments_are_refused_with_the_mend(arguments, message):
    with pytest.raises(InputError, match=message):
        value(black_scholes({"type": "gmab", "term": 2}), **arguments)
