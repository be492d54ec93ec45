"""The grid is measured on known puts, and is refined or says by how much it is off."""

import re

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

import backtest
from backtest.engine.plan import prepare
from backtest.inputs.policies import cohorts_of, study_warnings
from market_data.pricing.grid.surface import State
from market_data.pricing.options import european
from results.analysis.statistics import var

RATE = {"initial": 0.03, "kappa": 0.0, "theta": 0.03, "sigma": 0.0}
DELTA = [{"name": "delta", "type": "delta"}]


def put_study(variance, term, rate=RATE, **keys):
    contract = {"type": "gmab", "account": 100.0, "benefit_base": 100.0, "term": term}
    market = {
        "variance": dict(zip(("initial", "kappa", "theta", "sigma", "rho"), variance, strict=True)),
        "rate": rate,
    }
    study = {
        "market": market,
        "contract": contract,
        "strategies": DELTA,
        "simulation": {"paths": 40, "horizon": 0.1},
    }
    return backtest.load_study(study, keys)


def opening(study):
    run = backtest.run(study, report=False)
    return run.manifest["opening"]["dynamic"]["value"], run.manifest["warnings"]


def test_a_positive_correlation_over_fifty_years():
    study = put_study((0.04, 1.5, 0.04, 1.0, 0.9), 50)
    found = backtest.value(study)
    # QuantLib's analytic Heston price.
    assert (found.dynamic["value"], found.warnings) == (approx(2.6023, abs=0.01), ())
    assert opening(study) == (approx(2.6023, abs=0.01), [])


@pytest.mark.parametrize(
    ("variance", "term"), [((0.6, 3.0, 0.7, 0.4, 0.3), 15), ((0.12, 0.1, 0.9, 0.3, 0.9), 14)]
)
def test_a_wild_market_gets_the_grid_that_it_needs(variance, term):
    study = put_study(variance, term)
    assert opening(study) == (approx(european(study.market.pricing, 100, 100, term).value[0], abs=0.01), [])


def test_a_coarse_grid_is_kept_and_every_command_gives_its_size():
    coarse = {"valuation": {"moneyness_step": 0.25, "variance_nodes": 4, "rate_nodes": 4}}
    study = put_study((0.04, 1.5, 0.04, 0.4, -0.7), 2, **coarse)
    found, (warning,) = opening(study)
    stated = float(re.search(r"by ([\d.]+) bp", warning)[1]) / 100
    assert 0.01 < abs(found - european(study.market.pricing, 100, 100, 2).value[0]) < stated
    assert warning in backtest.value(study).warnings
    assert (
        warning
        in backtest.stress(study, None, {"stress.standard": ["solvency"]}, report=False).manifest["warnings"]
    )


def test_a_fund_has_the_volatility_of_its_beta_and_tracking_error():
    model, spread = put_study((0.04, 0.0, 0.04, 0.0, 0.0), 1).market.pricing, np.hypot(0.5 * 0.2, 0.15)
    d = 0.03 / spread + spread / 2
    exact = np.exp(-0.03) * norm.cdf(spread - d) - norm.cdf(-d)
    assert european(model, 1.0, 1.0, 1.0, fund=(0.5, 0.15, 0.0)).value[0] == approx(exact)


@pytest.mark.parametrize(("per_year", "dates"), [(52, (1, 2, 5, 9, 12)), (252, (1, 3))])
def test_gamma_in_the_last_weeks_of_a_calm_market(small_study, per_year, dates):
    contract = {
        "type": "gmab",
        "account": 100.0,
        "benefit_base": 100.0,
        "term": 1,
        "events_per_year": 4,
        "rollup": 0.05,
    }
    keys = {"contract": contract, "lapse": None, "valuation": {}, "hedge__rebalances_per_year": per_year}
    plan = prepare([small_study(strategies=DELTA, **keys, contract__term=1)])
    surface, accounts = (
        plan.cases[0].booked.on(plan.facts.schedule[0][1])[0],
        1.05 * np.exp(np.linspace(-0.12, 0.12, 241)),
    )
    for years in np.array(dates) / per_year:
        for variance in np.array([0.03, 0.07, 0.2]) ** 2:
            market = (
                variance + 0 * accounts,
                0.03 + 0 * accounts,
                plan.booking.fit(plan.facts.schedule[0][1]),
            )
            found = surface.look_up(State(1 - years, accounts[None], np.ones((1, 241)), *market))[0][0]
            exact = european(plan.marks.model.starting_at(variance, 0.03), 1.0, 1.05 / accounts, years)
            assert found[4] == approx(exact.gamma / accounts, abs=0.02 * exact.gamma.max())
            assert found[0] == approx(exact.value * accounts, abs=2e-5)


def test_realised_volatility_may_be_below_the_implied(simulated):
    keys = {
        "market.equity_premium": 0.04,
        "simulation": {"paths": 20_000, "horizon": 1},
        "contract.benefit_base": 110.0,
    }
    keys |= {"strategies": [{"name": "none", "type": "unhedged"}], "hedge.rebalances_per_year": 12}
    rate = RATE | {"initial": 0.05}
    study = put_study(
        (0.09, 0.0, 0.09, 0.0, 0.0), 5, rate, **keys, **{"market.real_world.variance.initial": 0.04}
    )
    index = 100 * np.exp(0.09 - 0.02 + 0.2 * norm.ppf(0.05))
    then, now = (
        european(study.market.pricing, spot, 110.0, years).value[0] for spot, years in ((index, 4), (100, 5))
    )
    found = var(simulated(study)["none"]["pnl"])
    assert found.value == approx(then * np.exp(-0.05) - now, abs=3 * found.error)
    idle = put_study((0.09, 0.0, 0.09, 0.0, 0.0), 5, **{"market.real_world.variance.theta": 0.04})
    assert ["has no effect" in text for text in study_warnings(idle, cohorts_of(idle))] == [True]


def test_a_vega_that_cannot_move_and_a_shock_that_is_cut_short(small_study):
    still = {"market__variance__sigma": 0.0, "market__variance__kappa": 0.0, "market__rate__sigma": 0.0}
    still |= {"market__variance__rho": 0.0}
    assert [
        '"full" hedges a vega that cannot move' in text for text in prepare([small_study(**still)]).warnings
    ] == [True]
    low = small_study(market__rate__initial=0.005, market__shocks=[{"rate": -0.01}])
    assert any("cut short" in text for text in prepare([low]).warnings)
