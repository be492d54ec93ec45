import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

import backtest
from backtest.statutory.nested import NEEDS, NestedProjection, State
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from results.effectiveness.sample import Sample

MARKET = {
    "equity_premium": 0.02,
    "variance": {"initial": 0.04, "kappa": 0.0, "theta": 0.04, "sigma": 0.0},
    "rate": {"initial": 0.03, "kappa": 0.0, "theta": 0.03, "sigma": 0.0},
}
GMAB = {"type": "gmab", "account": 100.0, "benefit_base": 100.0, "term": 5}
GMWB = {**GMAB, "type": "gmwb", "withdrawal_rate": 0.2}


def projection(contract, inner=100, **sections):
    return NestedProjection(load_study({"market": MARKET, "contract": contract, **sections}), inner)


def state(time, *accounts, base=100.0):
    level = np.ones(len(accounts))
    return State(time, np.array(accounts), base * level, 0.04 * level, 0.03 * level)


def tail_of_a_put(account, years, volatility=0.2):
    """CTE70 of the discounted max(100 - account, 0), on lognormal accounts that grow by 5% a year."""
    spread, forward = volatility * np.sqrt(years), account * np.exp(0.05 * years)
    edge = min(norm.ppf(0.3), np.log(100 / forward) / spread + spread / 2)
    return np.exp(-0.03 * years) * (100 * norm.cdf(edge) - forward * norm.cdf(edge - spread)) / 0.3


@pytest.mark.parametrize("tracking_error", [0.0, 0.15])
def test_a_maturity_guarantee_meets_its_closed_form(tracking_error):
    nested = projection({**GMAB, "fund": {"tracking_error": tracking_error}}, inner=20_000)
    reserve, error, duration = nested.at(state(1.25, 70.0, 130.0))
    exact = [tail_of_a_put(account, 3.75, np.hypot(0.2, tracking_error)) for account in (70, 130)]
    assert (np.abs(reserve - exact) < 3 * error).all() and error.max() < 0.3
    assert duration == approx(3.75)


def test_an_empty_account_is_an_annuity():
    years = np.array([0.5, 1.5, 2.5, 3.5])
    values = 20 * np.exp(-0.03 * years)
    assert projection(GMWB).at(state(1.5, 0.0))[:, 0] == approx(
        [values.sum(), 0, years @ values / values.sum()]
    )


def test_the_greatest_deficiency_is_taken_at_year_ends():
    # Only fees come in, so the first year end is the worst; two half-yearly fees fall before it.
    contract = {**GMAB, "events_per_year": 2, "rider_fee": 0.02, "rider_fee_on": "benefit_base"}
    nested = projection({**contract, "surrender_charges": [0.5, 0.5]})
    assert nested.at(state(0.25, 1e4))[0] == approx(-np.exp(-0.03 * 0.25) - np.exp(-0.03 * 0.75))


def test_the_surrender_value_is_a_floor():
    nested = projection({**GMAB, "rider_fee": 0.02, "surrender_charges": [0.5, 0.001]})
    assert nested.at(state(1.0, 1e4))[0] == approx(-10)
    assert nested.at(state(2.0, 1e4))[0] == 0


def test_no_policies_or_no_term_need_no_reserve():
    assert projection(GMAB).at(state(1.0, 0.0, base=0.0))[0] == 0
    assert not projection(GMAB).at(state(5.0, 50.0)).any()


def test_changes_are_far_more_exact_than_levels():
    reserve, error, _ = projection(GMAB, inner=1000).at(state(1.0, 80.0, 81.0))
    assert reserve[1] - reserve[0] == approx(tail_of_a_put(81, 4) - tail_of_a_put(80, 4), abs=error[0] / 20)


def test_the_change_from_rates_is_the_annuitys():
    path = {"time": np.arange(4) / 12, "account": [0.0] * 4, "benefit_base": [100.0] * 4}
    path |= {"variance": [0.04] * 4, "rate": [0.03, 0.0, 0.0, 0.01]}
    sample = Sample(np.arange(1), {name: np.array([path[name]]) for name in ("time", *NEEDS)})
    years = np.arange(5) + 0.75
    expected = 20 * (np.exp(-0.01 * years) - np.exp(-0.03 * years)).sum()
    assert projection(GMWB).along(sample, by_rates=True).from_rates[0] == approx([0, expected])


def test_lapses_that_weigh_the_guarantee_read_its_value():
    contract = {**GMAB, "term": 2, "rider_fee": 0.01}
    lapse = {"model": "option_value", "base": 0.05, "low": 0.1, "high": 0.9}
    deep = state(0.0, 30.0)
    staying = projection(contract, lapse={"base": 0.1}).at(deep)
    assert projection(contract, lapse=lapse).at(deep) == approx(staying)


@pytest.mark.parametrize("lapse", [{}, {"lapse.model": "optimal"}])
def test_the_reserve_follows_the_curve(tmp_path, lapse):
    """A flat curve is the same market as a constant rate."""
    keys = {
        "contract.term": 2,
        "simulation.paths": 2,
        "simulation.horizon": 0.5,
        "market.real_world": None,
    } | lapse
    keys |= {"statutory": {"paths": 2, "inner_paths": 200}, "strategies": [{"name": "a", "type": "delta"}]}
    keys |= {"valuation": {"moneyness_step": 0.05, "variance_nodes": 8, "rate_nodes": 4}}

    def reserves(name, rate, **more):
        constant = {"market.rate": {"initial": rate, "kappa": 0, "theta": rate, "sigma": 0}}
        found = backtest.run(bundled_study("gmab"), tmp_path / name, keys | constant | more, report=False)
        return found.table("statutory")["reserve"].drop_nulls().to_numpy()

    on_curve = reserves("curve", 0.04, **{"market.curve": {"tenors": [30], "zero_rates": [0.01]}})
    assert on_curve == pytest.approx(reserves("constant", 0.01), 1e-4)
    assert on_curve != pytest.approx(reserves("other", 0.04), 0.05)
