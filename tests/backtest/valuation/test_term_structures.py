"""Values and Greeks on today's curve and volatilities, and with jumps."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from backtest import load_study, validate, value
from backtest.engine.plan import prepare
from backtest.inputs.term_structures import fits
from backtest.study.bundled import bundled_study
from backtest.valuation.cohorts import cohort_valuations
from backtest.valuation.convergence import GIMMEL, converge
from backtest.valuation.term_greeks import term_greeks
from market_data import InputError
from market_data.pricing.exposure import Risks
from market_data.pricing.grid.surface import State

TENORS = Risks((1, 2, 5, 10, 20, 30), (0.25, 1, 5))
REFERENCES = {
    "gmab_curve": (
        (4.068, 9.052, -0.3047, 0.005343, 22.12, -115.7, 0.002954),
        (-1.1, -3.0, -7.7, -353.4, 0, 0),
        (0.44, 2.93, 40.1),
    ),
    "glwb_curve": (
        (1.933, 7.261, -0.1318, 0.007868, 34.45, -92.6, 0.002359),
        (5.8, 5.1, -26.2, -146.5, -228.2, -117.1),
        (0.48, 7.70, 50.3),
    ),
}
QUICK = {"contract.term": 2, "valuation": {"moneyness_step": 0.04, "variance_nodes": 8, "rate_nodes": 5}}
CURVED = bundled_study("gmab_curve")


@pytest.mark.parametrize("name", REFERENCES)
def test_the_reference_values_and_greeks(name):
    (static, dynamic, delta, gamma, vega, rho, gimmel), key_rates, vegas = REFERENCES[name]
    study = load_study(bundled_study(name), {"valuation.moneyness_step": 0.02})
    found = converge(cohort_valuations(study), study.lapse).figures
    assert [found["static", "value"], found["dynamic", "value"]] == approx([static, dynamic], abs=0.01)
    assert [found["dynamic", greek] for greek in ("delta", "vega", "rho")] == approx(
        [delta, vega, rho], 0.005
    )
    assert [found["dynamic", "gamma"], found[GIMMEL]] == approx([gamma, gimmel], 0.01)
    (greeks,) = term_greeks(cohort_valuations(study), [study.lapse], TENORS)
    assert greeks["key_rate_rho"] == approx(key_rates, abs=-0.01 * min(key_rates))
    assert greeks["partial_vega"] == approx(vegas, abs=0.01 * max(vegas))
    assert greeks["parallel_rho"] == approx(sum(key_rates), 0.005)


@pytest.mark.parametrize(
    ("name", "changes"),
    [("gmab_curve", {"contract.term": 7}), ("glwb_curve", {"contract.deferral": 6, "contract.term": 40})],
)
def test_the_term_greeks_along_paths_are_those_of_solving_again(name, changes):
    changes |= {"simulation.horizon": 3, "valuation.moneyness_step": 0.025}
    study = load_study(bundled_study(name), changes | {"strategies": [{"name": "a", "type": "delta"}]})
    plan = prepare([study])
    for time, index, variance, rate in [(0.6, 70.0, 0.09, 0.002), (2.3, 110.0, 0.02, 0.05)]:
        short_rate = rate + plan.booking.fit(plan.facts.schedule[0][1]).shift_at(time)
        (exact,) = term_greeks(
            cohort_valuations(study, time, index, variance, short_rate), [study.lapse], TENORS
        )
        point = (np.array([[index]]), np.array([[100.0]]), np.array([variance]), np.array([rate]))
        read = (
            plan.cases[0]
            .booked.on(plan.facts.schedule[0][1])[0]
            .sensitivities(State(time, *point, plan.booking.fit(plan.facts.schedule[0][1])))[:, 0, 0]
        )
        assert read[0] == approx(exact["parallel_rho"], 0.005)
        assert read[1:7] == approx(exact["key_rate_rho"], abs=0.01 * np.abs(exact["key_rate_rho"]).max())
        assert read[7:] == approx(exact["partial_vega"], abs=0.01 * np.abs(exact["partial_vega"]).max())


@pytest.mark.parametrize(
    ("jumps", "price"), [(None, 17.7), ({"rate": 0.176882, "mean": -0.25625, "volatility": 0.15}, 25.3)]
)
def test_carbonneaus_ratchet(jumps, price):
    market = {
        "variance": {"initial": 0.0225, "kappa": 1.0, "theta": 0.0225, "sigma": 0.0},
        "rate": {"initial": 0.03, "kappa": 0.3, "theta": 0.03, "sigma": 0.0},
        "jumps": jumps,
    }
    contract = {"type": "gmab", "account": 100.0, "benefit_base": 100.0, "term": 10, "ratchet": True}
    assert value({"market": market, "contract": contract}).dynamic["value"] == approx(price, abs=0.05)


def test_monte_carlo_and_the_engine_agree_with_the_grid_on_negative_rates_with_jumps():
    changes = {
        "market.curve": {"tenors": [0.5, 3], "zero_rates": [-0.012, 0.01]},
        "market.jumps": {"rate": 0.5, "mean": -0.12, "volatility": 0.1},
        "contract": dict(load_study(CURVED).contract)
        | {"term": 3, "events_per_year": 1, "fund": {"beta": 0.7}},
        "lapse.rate_slope": 40.0,
    }
    assert validate(CURVED, changes, paths=10_000).failures == []


def test_the_desks_units():
    found = value(CURVED, QUICK | {"market.spot": 4000.0, "hedge.key_rates": [1, 3]})
    lower = {"market.curve.zero_rates": [rate - 1e-4 for rate in load_study(CURVED).market.curve.zero_rates]}
    higher = {"market.volatility.vols": [0.22, 0.25, 0.271]}
    moves = {"rates": lower, "volatility": higher, "account": {"contract.account": 100.1}}
    rise = {
        name: value(CURVED, QUICK | keys).dynamic["value"] - found.dynamic["value"]
        for name, keys in moves.items()
    }
    dynamic = found.to_dict()["dynamic"]
    assert [dynamic["dv01"], sum(dynamic["key_rate_dv01"])] == approx([rise["rates"]] * 2, 0.005)
    assert dynamic["partial_vega_per_point"][2] == approx(10 * rise["volatility"], 0.01)
    assert dynamic["dollar_delta"] == approx(1000 * rise["account"], 0.01)
    assert (found.key_rates, len(dynamic["key_rate_rho"])) == ((1, 3), 2)


def test_theta_follows_the_term_structures():
    early, now, late = (value(CURVED, QUICK, time=time).dynamic for time in (1.09, 1.1, 1.11))
    assert now["theta"] == approx((late["value"] - early["value"]) / 0.02, 0.005)


def zero_rate(study, years):
    return -np.log(fits(study.market)[0].discount(0, years, study.market.rate.initial)[0]) / years


@pytest.mark.parametrize(
    ("text", "keys", "ten_years"),
    [
        ("Date,3 Mo,10 Yr\n2020-01-02,4,4\n2020-01-03,9,9\n", {"date": "2020-01-02"}, 2 * np.log(1.02)),
        ("Date,SVENPY10,SVENY01,SVENY10\n2020-01-02,9,0.1,0.2\n", {}, 0.002),
        ("Date,1Y,10Y,20Y\n2020-01-02,-0.2,0.05,0.7\n", {"quoting": "annual"}, np.log(1.0005)),
        ("tenor,zero rate\n10 Yr,-1%\n1 Yr,-2%\n", {"quoting": "continuous"}, -0.01),
    ],
)
def test_a_curve_from_a_file(tmp_path, text, keys, ten_years):
    (tmp_path / "curve.csv").write_text(text)
    study = load_study(CURVED, {"market.curve": {"file": str(tmp_path / "curve.csv"), **keys}})
    assert zero_rate(study, 10) == approx(ten_years, abs=1e-9)


def test_volatilities_from_files():
    days = ["2020-03-13", "2020-03-16"]
    sources = [
        {"file": pl.DataFrame({"Date": days, "1 Mo": [30.0, 80.0], "6 Mo": [25.0, 60.0]}), "date": days[0]},
        {"file": pl.DataFrame({"months": [6, 1], "vol": [0.25, 0.3]})},
        {
            "indices": [
                {"file": pl.DataFrame({"DATE": days, "CLOSE": [close, 70.0]}), "tenor": tenor}
                for tenor, close in ((0.5, 25.0), (1 / 12, 30.0))
            ],
            "date": "2020-03-15",
        },
    ]
    for keys in sources:
        (fitted,) = fits(load_study(CURVED, {"market.volatility": keys}).market)
        assert fitted.volatilities((1 / 12, 0.5), 0.0, 0.04) == approx([0.3, 0.25])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"market.curve.tenors": [1, 5, 2, 10, 20, 30]}, "2 comes after 5"),
        ({"market.volatility.tenors": [1, 1, 5]}, "1 is there twice"),
        ({"market.curve.zero_rates": [1, 2, 3, 4, 4, 4]}, "If you mean 1%, write 0.01"),
        ({"market.volatility.vols": [22, 25, 27]}, "If you mean 22%, write 0.22"),
        ({"market.curve.zero_rates": [0.01]}, "6 tenors and 1 zero_rates"),
        ({"market.volatility.vols": [0.5, 0.2, 0.2]}, "negative forward variance from 0.25 to 1 years"),
        (
            {"market.jumps": {"rate": 2, "mean": -0.2, "volatility": 0.1}},
            "once the jumps' variance is taken off",
        ),
        ({"market.curve.date": "2020-01-02"}, "date applies to a file"),
        ({"market.curve": {}}, "exactly one source"),
        (
            {
                "market.curve": {
                    "file": pl.DataFrame({"Date": ["2020-01-02"], "1 Yr": [1.5]}),
                    "date": "2021-01-04",
                }
            },
            "no curve on",
        ),
    ],
)
def test_bad_term_structures_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        value(CURVED, QUICK | changes)


@pytest.mark.parametrize(
    ("curve", "warning"),
    [
        ({"tenors": [1], "zero_rates": [0.01]}, "quoted only to 1 years"),
        ({"tenors": [1, 30], "zero_rates": [0.2, 0.3]}, "0.002 is 0.2%"),
    ],
)
def test_a_doubtful_curve_is_warned_of(curve, warning):
    assert any(warning in given for given in value(CURVED, QUICK | {"market.curve": curve}).warnings)
