"""Funds that hold several indices, bonds among them, and the vega of all maturities."""

import numpy as np
import pytest
from pytest import approx

import backtest
from backtest.inputs.term_structures import fits, risks_of
from backtest.study.bundled import bundled_study
from backtest.validation.checks import MAIN, Check, accuracy
from backtest.valuation.cohorts import cohort_valuations
from backtest.valuation.greeks import greeks_at, in_account, read, read_greeks
from backtest.valuation.monte_carlo import monte_carlo
from backtest.valuation.term_greeks import term_greeks
from market_data import InputError
from market_data.pricing.exposure import Risks

QUICK = {"contract.term": 4, "valuation": {"moneyness_step": 0.02, "variance_nodes": 12}}
INDICES = {
    "small": {"beta": 1.2, "tracking_error": 0.1, "correlation": {"bonds": 0.5}},
    "bonds": {"duration": 12, "tracking_error": 0.04},
}
MIXED = {"market.indices": INDICES, "contract.fund.mix": {"index": 0.2, "small": 0.25, "bonds": 0.5}}


def test_the_benchmark_on_a_balanced_fund():
    study = backtest.load_study(bundled_study("glwb_funds"))
    (valuation,) = cohort_valuations(study)
    fund, at, claims = valuation.cohort.fund, valuation.position, {}
    assert (fund.beta, fund.volatility) == approx((0.665, 0.02524), abs=5e-6)
    for basis, expected in {
        "static": (-3.199, -0.1044, 0.003245, 14.62, -36.9),
        "dynamic": (0.782, -0.1312, 0.005154, 21.38, -65.6),
    }.items():
        claims[basis] = valuation.series(valuation.plain_grid, study.lapse.on(basis))
        greeks = read_greeks(claims[basis], at)[0]
        for name, figure in zip(MAIN, expected, strict=True):
            assert getattr(greeks, name) == approx(figure, abs=accuracy(name, figure, 100, 100)), name
    assert read(claims["dynamic"], at, 2) - read(claims["static"], at, 2) == approx(0.001910, 0.01)
    assert term_greeks([valuation], [study.lapse], Risks())[0]["parallel_rho"] == approx(-411.0, 0.005)
    by_index = {name: weight * in_account(claims["dynamic"], at) for name, weight in fund.weights.items()}
    assert by_index == approx({"index": -6.905, "bonds": -6.905, "small": -2.959, "foreign": -2.959}, 0.005)


@pytest.mark.parametrize("seed", range(4))
def test_grid_and_monte_carlo_agree_on_random_mixes(seed):
    rng = np.random.default_rng(seed)
    shares = dict(zip(("index", "small", "bonds"), rng.dirichlet([2, 2, 4, 1]).tolist(), strict=False))
    keys = {"market.indices": INDICES, "market.indices.bonds.duration": (4, 14, 20, 30)[seed]}
    keys |= {"contract.fund": {"mix": shares, "tracking_error": rng.uniform(0, 0.03)}, "contract.term": 6}
    # Rates that swing widely and revert slowly make the bonds matter.
    keys |= {"market.rate.sigma": rng.uniform(0.06, 0.1), "market.rate.kappa": rng.uniform(0.1, 0.3)}
    keys |= {"contract.withdrawal_rate": 0.15} if seed % 2 else {}
    study = backtest.load_study(bundled_study(("gmab_curve", "glwb")[seed % 2]), keys)
    (valuation,) = cohort_valuations(study)
    (greeks,) = greeks_at(valuation.plain_grid, valuation.cohort, study.lapse, [valuation.position])
    found = monte_carlo(
        fits(study.market)[0], valuation.cohort, study.lapse, valuation.position, 30_000, bases=["dynamic"]
    )
    for name in MAIN:
        mean, error = found.bases["dynamic"][name]
        check = Check.sampled("", name, mean, getattr(greeks, name), error, accuracy(name, mean, 100, 100))
        assert check.passed, check


def test_a_mix_of_shares_is_a_beta_and_a_tracking_error():
    indices = {"a": {"beta": 1.2, "tracking_error": 0.1}, "b": {"beta": 0.5, "tracking_error": 0.2}}
    keys = {"market.indices": indices, "market.indices.a.correlation": {"b": -0.5}}
    fund = {"mix": {"index": 0.1, "a": 0.5, "b": 0.3}, "tracking_error": 0.03}
    by_hand = {"beta": 0.1 + 0.6 + 0.15, "tracking_error": (0.05**2 + 0.06**2 - 0.05 * 0.06 + 0.03**2) ** 0.5}
    mixed, plain = (
        backtest.value(bundled_study("gmab"), QUICK | more).dynamic
        for more in (keys | {"contract.fund": fund}, {"contract.fund": by_hand})
    )
    assert [mixed[name] for name in MAIN] == approx([plain[name] for name in MAIN], 1e-7)
    assert mixed["dollar_delta_by_index"]["b"] == approx(0.3 / 0.85 * plain["dollar_delta"], 1e-7)


def test_a_study_that_is_written_out_gives_no_beta_beside_a_mix():
    study = backtest.load_study(bundled_study("gmab"), MIXED)
    written = study.model_dump(mode="json")
    assert set(written["contract"]["fund"]) == {"mix", "tracking_error"}
    assert backtest.load_study(written).contract == study.contract


def test_rho_and_convexity_are_those_of_valuing_at_other_rates():
    study, step = backtest.load_study(bundled_study("gmab"), QUICK | MIXED), 0.002
    rates = study.market.rate.initial + np.array([-step, 0, step])
    low, middle, high = (
        greeks_at(valuation.grid, valuation.cohort, study.lapse, [valuation.position])[0]
        for rate in rates
        for valuation in cohort_valuations(study, rate=rate)
    )
    assert middle.rho == approx((high.value - low.value) / (2 * step), 0.002)
    assert middle.rate_convexity == approx((high.value + low.value - 2 * middle.value) / step**2, 0.01)


def parallel_vega(study, measure="parallel_vega"):
    risks = risks_of(study, None).including(measure)
    return term_greeks(cohort_valuations(study), [study.lapse], risks)[0][measure]


@pytest.mark.parametrize(("name", "expected"), [("gmab", 61.9), ("glwb", 74.7)])
def test_the_benchmarks_parallel_vega(name, expected):
    assert parallel_vega(backtest.load_study(bundled_study(name))) == approx(expected, 0.005)


def test_a_plain_puts_vega_is_blacks_and_lies_at_its_maturity():
    market = {"variance": {"initial": 0.09, "kappa": 2.0, "theta": 0.02, "sigma": 0.0}}
    market["rate"] = {"initial": 0.03, "kappa": 0.0, "theta": 0.03, "sigma": 0.0}
    contract = {"type": "gmab", "account": 100.0, "benefit_base": 110.0, "term": 5}
    study = backtest.load_study({"market": market, "contract": contract})
    spread = (0.02 * 5 + 0.07 * (1 - np.exp(-10)) / 2) ** 0.5
    d1 = (np.log(100 / 110) + 0.15) / spread + spread / 2
    exact = 100 * np.exp(-(d1**2) / 2) / np.sqrt(2 * np.pi) * 5**0.5
    assert parallel_vega(study, "vega_by_maturity") == approx([0, 0, exact, 0, 0, 0, 0], abs=0.003 * exact)


def test_parallel_vega_is_that_of_raising_every_quote():
    tenors, step = [0.25, 0.5, 1, 2, 3, 4, 5], 0.002
    vols = np.array([0.4, 0.35, 0.3, 0.27, 0.26, 0.25, 0.25])
    low, middle, high = (
        backtest.load_study(
            bundled_study("gmab"),
            QUICK
            | {
                "market.volatility": {"tenors": tenors, "vols": (vols + move).tolist()},
                "contract.years_in_force": 0.3,
            },
        )
        for move in (-step, 0, step)
    )
    values = [cohort_valuations(study)[0].value(study.lapse) for study in (low, high)]
    assert parallel_vega(middle) == approx((values[1] - values[0]) / (2 * step), 0.005)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"contract.fund.mix": {"smal": 0.5}}, 'there is no index "smal". Choose from "index", "bonds"'),
        ({"contract.fund.mix": {"index": 0.6, "small": 0.6}}, "add up to 1.2"),
        ({"contract.fund.mix": {"index": 60}}, "If you mean 60%"),
        ({"contract.fund.mix": {"index": 0.6, "cash": 0.4}}, "held in cash"),
        ({"contract.fund.beta": 0.8}, "follows from its mix"),
        ({"market.indices.index": {"beta": 1.0}}, "is the main index"),
        ({"market.indices.bonds.correlation": {"small": 0.5}}, "each pair once"),
        ({"market.indices.bonds.correlation": {"index": 0.5}}, "beta says"),
        ({"market.indices.bonds.correlation": {"gold": 0.5}}, 'no index "gold"'),
        (
            {"market.indices.gold.correlation": {"small": 0.9, "bonds": -0.9}},
            "all these correlations at once",
        ),
        ({"instruments.f": {"type": "future", "underlying": "gold"}}, "instruments.f.underlying"),
        ({"instruments.p": {"type": "put", "underlying": "small"}}, "underlying"),
    ],
)
def test_bad_indices_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        backtest.load_study(bundled_study("gmab"), MIXED | keys)
