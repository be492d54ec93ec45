from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

import backtest
from backtest.inputs.policies import cohorts_of
from backtest.liability.contracts import Amounts, Fund
from backtest.liability.funds import FundMix
from backtest.statutory.nested import NestedProjection
from backtest.statutory.scenarios import (
    FIRST_INNER_PATH,
    Policies,
    State,
    deterministic,
    present_values,
    projection_times,
)
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from backtest.study.schema import MAX_PATHS
from backtest.study.statutory import DurationScenario
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.fitted import FittedModel

MARKET = {
    "equity_premium": 0.02,
    "variance": {"initial": 0.04, "kappa": 0.0, "theta": 0.04, "sigma": 0.0},
    "rate": {"initial": 0.03, "kappa": 0.0, "theta": 0.03, "sigma": 0.0},
}
GMAB = {"type": "gmab", "account": 100.0, "benefit_base": 100.0, "term": 5}
GMWB = {**GMAB, "type": "gmwb", "withdrawal_rate": 0.2}


class Nested:
    """The projection of one policy, from states made by hand."""

    def __init__(self, contract, inner=100, market=MARKET, statutory=(), **sections):
        statutory = {"paths": 1, "inner_paths": inner, **dict(statutory)}
        self.study = load_study({"market": market, "contract": contract, "statutory": statutory, **sections})
        self.projection = NestedProjection(self.study, cohorts_of(self.study))

    def state(self, time, *accounts, in_force=1.0, rate=0.03):
        level, study = np.ones(len(accounts)), self.study
        policies = {0: Policies(Amounts(np.array([accounts]), 100 * level[None]), in_force * level[None])}
        fitted, lapse = FittedModel(study.market.pricing), study.lapse.on("dynamic")
        return State(time, 0.04 * level, rate * level, fitted, lapse, policies)

    def at(self, *state, **keys):
        return self.projection.at(self.state(*state, **keys))


def tail_of_a_put(account, years, volatility=0.2):
    """CTE70 of the discounted max(100 - account, 0), on lognormal accounts that grow by 5% a year."""
    spread, forward = volatility * np.sqrt(years), account * np.exp(0.05 * years)
    edge = min(norm.ppf(0.3), np.log(100 / forward) / spread + spread / 2)
    return np.exp(-0.03 * years) * (100 * norm.cdf(edge) - forward * norm.cdf(edge - spread)) / 0.3


@pytest.mark.parametrize("tracking_error", [0.0, 0.15])
def test_a_maturity_guarantee_meets_its_closed_form(tracking_error):
    nested = Nested({**GMAB, "fund": {"tracking_error": tracking_error}}, inner=20_000)
    reserve, error, duration = nested.at(1.25, 70.0, 130.0)
    exact = [tail_of_a_put(account, 3.75, np.hypot(0.2, tracking_error)) for account in (70, 130)]
    assert (np.abs(reserve - exact) < 3 * error).all() and error.max() < 0.3
    assert duration == approx(3.75)


def test_an_empty_account_is_an_annuity():
    years = np.array([0.5, 1.5, 2.5, 3.5])
    values = 20 * np.exp(-0.03 * years)
    assert Nested(GMWB).at(1.5, 0.0)[:, 0] == approx([values.sum(), 0, years @ values / values.sum()])


def test_the_scenarios_are_the_real_worlds():
    # Variance climbs from 0.04 towards 0.16 in the real world, and stays at 0.04 in prices.
    market = MARKET | {"real_world": {"variance": {"kappa": 2.0, "theta": 0.16}}}
    reserve, error, _ = Nested(GMAB, 20_000, market).at(3.0, 100.0)[:, 0]
    variance = 0.16 - 0.12 * (1 - np.exp(-4)) / 4
    assert reserve == approx(tail_of_a_put(100, 2, np.sqrt(variance)), abs=3 * error)
    assert reserve - tail_of_a_put(100, 2) > 20 * error


def test_fees_to_come_count_while_the_accounts_cover_every_year_end():
    contract = {**GMAB, "events_per_year": 2, "rider_fee": 0.02, "rider_fee_on": "benefit_base"}
    nested = Nested({**contract, "surrender_charges": [0.5, 0.5]})
    assert nested.at(0.25, 1e4)[0] == approx(-np.exp(-0.03 * (np.arange(10) / 2 + 0.25)).sum())


def test_a_year_end_is_the_worst_where_later_fees_outgrow_the_accounts():
    # The fund returns 50% a year, and pays fees of 2 each half year. 2% of the policies lapse yearly.
    contract = {**GMAB, "type": "gmwb", "withdrawal_rate": 0.01, "deferral": 5}
    contract |= {"events_per_year": 2, "rider_fee": 0.04, "rider_fee_on": "benefit_base"}
    nested = Nested(contract, lapse={"base": 0.02})
    state, cohorts, times = nested.state(0.25, 9.0), cohorts_of(nested.study), np.arange(1, 21) / 4
    scenario = deterministic(DurationScenario(equity_return=0.5), state, times, [cohorts[0].fund])
    account = ((9 * 1.5**0.25 - 2) * 1.5**0.5 - 2) * 1.5**0.25
    fees = 2 * np.exp(-0.03 * 0.25) + 2 * 0.98**0.5 * np.exp(-0.03 * 0.75)
    greatest = present_values(cohorts, [cohorts[0].fund], state, times, scenario, {0: None})[0]
    assert greatest == approx(-fees - 0.98 * account * np.exp(-0.03))


def test_a_step_falls_in_each_month_and_on_each_date():
    times = projection_times(0.25, np.array([0.1, 0.25, 0.43, 0.44, 0.6]))
    assert times == approx([0.25, 0.25 + 1 / 12, 0.43, 0.44, 0.5, 0.6])


def test_a_deterministic_scenario_gives_a_worked_duration():
    # 50 falls to 40 and grows by 10% a year: 44 pays 20, 26.4 pays 20, and 7.04 leaves 12.96 to the insurer.
    scenario = {"duration_scenario": {"equity_shock": -0.2, "equity_return": 0.1}}
    nested = Nested(GMWB, statutory=scenario)
    years, values = np.array([3, 4]), np.array([12.96, 20]) * np.exp(-0.05 * np.array([3, 4]))
    states = [nested.state(1.0, 50.0, 1000.0, rate=0.05)]
    found = nested.projection.along(states, by_rates=False)
    assert found.duration[:, 0] == approx([years @ values / values.sum(), 4])
    assert found.reserve[:, 0] == approx(Nested(GMWB).projection.at(states[0])[0])


def test_the_surrender_value_is_a_floor():
    nested = Nested({**GMAB, "rider_fee": 0.02, "surrender_charges": [0.5, 0.001]})
    assert nested.at(1.0, 1e4)[0] == approx(-10)
    assert nested.at(2.0, 1e4)[0] == approx(0)


def test_the_floor_has_the_charge_at_the_policys_moneyness():
    levels = [{"moneyness": 0.5, "factor": 0.0}, {"moneyness": 10.0, "factor": 0.0, "bonus": 0.019}]
    nested = Nested({**GMAB, "surrender_charges": [0.5, 0.5], "surrender_by_moneyness": levels})
    assert nested.at(4.9, 500.0, in_force=3.0)[0] == approx(3 * 500 * 0.009)


def test_no_policies_or_no_term_need_no_reserve():
    nested = Nested(GMAB)
    assert nested.at(1.0, 50.0, in_force=0.0)[0] == approx(0)
    assert not nested.projection.at(replace(nested.state(5.0, 50.0), policies={})).any()


def test_changes_are_far_more_exact_than_levels():
    reserve, error, _ = Nested(GMAB, inner=1000).at(1.0, 80.0, 81.0)
    assert reserve[1] - reserve[0] == approx(tail_of_a_put(81, 4) - tail_of_a_put(80, 4), abs=error[0] / 20)


def test_the_change_from_rates_is_the_annuitys():
    nested, years = Nested(GMWB), np.arange(5) + 0.75
    states = [nested.state(0.0, 0.0), nested.state(0.25, 0.0, rate=0.01)]
    expected = 20 * (np.exp(-0.01 * years) - np.exp(-0.03 * years)).sum()
    assert nested.projection.along(states, by_rates=True).from_rates[0] == approx([0, expected])


def test_the_change_from_rates_includes_the_accounts_bonds():
    market = MARKET | {"indices": {"bonds": {"duration": 10.0}}}
    nested = Nested(GMAB | {"fund": {"mix": {"bonds": 1.0}}}, market=market)
    states = [nested.state(0.0, 50.0), nested.state(0.25, 60.0, rate=0.01)]
    # The account earns cash for certain. Had rates not fallen 2%, its ten-year bonds would be worth less.
    now, otherwise = 100 * np.exp(-0.01 * 4.75) - 60, 100 * np.exp(-0.03 * 4.75) - 60 * np.exp(-0.2)
    assert nested.projection.along(states, by_rates=True).from_rates[0] == approx([0, now - otherwise])


def test_lapses_that_weigh_the_guarantee_read_its_value():
    contract = {**GMAB, "term": 2, "rider_fee": 0.01}
    lapse = {"model": "option_value", "base": 0.05, "low": 0.1, "high": 0.9}
    staying = Nested(contract, lapse={"base": 0.1}).at(0.0, 30.0)
    assert Nested(contract, lapse=lapse).at(0.0, 30.0) == approx(staying)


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


def test_the_runs_shocks_are_not_foreseen():
    shocked = MARKET | {"shocks": [{"at": 2.0, "equity": -0.5}]}
    assert Nested(GMAB, market=shocked).at(1.0, 90.0) == approx(Nested(GMAB).at(1.0, 90.0))


def test_no_inner_scenario_is_a_path_of_the_run():
    assert FIRST_INNER_PATH >= MAX_PATHS


def test_a_fund_takes_its_beta_of_the_scenarios_shock():
    state, fund = Nested(GMAB).state(0.0, 100.0), FundMix.of(Fund(beta=0.5))
    scenario = DurationScenario(equity_shock=-0.2, equity_return=0.1)
    _, (_, prices) = deterministic(scenario, state, np.array([0.0, 1.0]), [fund])
    assert prices[fund] == approx(0.9 * (1.1 + np.exp(0.03)) / 2)


def test_a_rate_that_follows_its_drift_changes_nothing():
    nested = Nested(
        GMWB, market=MARKET | {"rate": {"initial": 0.03, "kappa": 1.0, "theta": 0.08, "sigma": 0.0}}
    )
    states = [nested.state(0.0, 0.0), nested.state(0.25, 0.0, rate=0.08 - 0.05 * np.exp(-0.25))]
    assert nested.projection.along(states, by_rates=True).from_rates[0] == approx([0, 0], abs=1e-9)


def test_each_observed_path_has_its_own_curve_and_its_move_is_a_change_from_rates(tmp_path):
    (tmp_path / "paths.csv").write_text("scenario,year,index,rate\n1,0,100,0.03\n1,5,100,0.03\n")
    nested = Nested(GMWB, market=MARKET | {"scenarios": {"table": str(tmp_path / "paths.csv")}})

    def on_curves(time, *rates):
        state = nested.state(time, 0.0, 0.0)
        curves = ZeroCurve((30.0,), np.array([rates]))
        return replace(state, fitted=state.fitted.on_curve(curves, time, state.rate))

    found = nested.projection.along([on_curves(0.0, 0.04, 0.04), on_curves(0.25, 0.01, 0.06)], by_rates=True)
    low, before, high = 20 * np.exp(-np.outer([0.01, 0.04, 0.06], np.arange(5) + 0.75)).sum(axis=1)
    assert found.reserve[:, 1] == approx([low, high])
    assert found.from_rates[:, 1] == approx([low - before, high - before])
