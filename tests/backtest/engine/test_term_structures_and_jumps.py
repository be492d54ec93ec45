"""The engine on a curve and on quoted volatilities, with jumps, and under shocks to the term structures."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from backtest.engine.plan import prepare
from backtest.inputs.term_structures import fits
from backtest.stress_testing.standard import StandardSet
from backtest.study.stress import Stress
from market_data.instruments import lots
from market_data.pricing.options import european
from strategies import Strategy

JUMPS = {"rate": 0.6, "mean": -0.15, "volatility": 0.1}
NAMES = ("index", "future", "bond", "put", "second_put", "variance_swap")


def holding(name):
    return type("Holding", (Strategy,), {"instruments": (name,), "target": lambda self, view: {name: 1.0}})


EACH = [{"name": name, "type": holding(name)} for name in NAMES]


@pytest.fixture(scope="module")
def curved(small_study):
    def make(**changes):
        return small_study("gmab_curve", **{"contract__term": 2, "market__equity_premium": 0.0} | changes)

    return make


@pytest.mark.parametrize("jumps", [None, JUMPS])
def test_nothing_gains_without_a_premium(curved, simulated, jumps):
    built_in = [{"name": kind, "type": kind} for kind in ("unhedged", "delta_rho", "augmented")]
    found = simulated(curved(market__jumps=jumps, strategies=EACH + built_in, simulation__paths=3000))
    for name, totals in found.items():
        result = totals["hedge_pnl" if name in NAMES else "pnl"]
        assert abs(result.mean()) < 4 * result.std() / np.sqrt(len(result)), name
    assert found["delta_rho"]["unexplained"].std() < 0.07 * found["delta_rho"]["pnl"].std()


def test_a_world_with_jumps_and_a_hedger_without(small_study, simulated):
    keys = {"market__real_world": {"jumps": JUMPS}, "market__equity_premium": 0.0, "simulation__paths": 1000}
    full = simulated(small_study(**keys))["delta-rho"]
    assert full["pnl"].mean() < -1
    assert full["gimmel"].mean() < -4 * full["gimmel"].std() / np.sqrt(1000)
    assert full["unexplained"].std() < 0.3 * full["jump"].std()

    blind = {"name": "blind", "type": "delta", "model": {"jumps": {"rate": 0}}}
    study = small_study(market__jumps=JUMPS, strategies=[blind, {"name": "aware", "type": "delta"}])
    opening = {name: own["index_held"][0, 0] for name, own in simulated(study, ledger=1).items()}
    plain = simulated(small_study(), ledger=1)["delta"]["index_held"][0, 0]
    assert opening["blind"] == approx(plain, 1e-6) != approx(opening["aware"], 0.01)


def test_each_instruments_term_greeks_are_its_prices_slopes(curved):
    plan = prepare([curved(strategies=EACH, hedge__key_rates=[0.5, 3, 12])])
    start, market = plan.source.walk(plan.times[[0, 8]], np.arange(3))
    pricer, time = plan.marks, market.time
    moved = [
        move.of_market(market) for move in pricer.risks.moves(pricer.fitted(market), time, market.variance)
    ]
    for name in NAMES:
        terms = plan.instruments[name]
        contract = lots.contract(name, terms, pricer, start, plan.timeline.rolls(terms)[0])

        def price(now, contract=contract, name=name):
            if "put" not in name:
                # A future has settled its gains so far.
                return contract.worth(market if name == "future" else start, now)[0]
            fit = pricer.fitted(now)
            model = fit.model.model_copy(update={
                key: getattr(fit.model, key).model_copy(update={"initial": getattr(market, key)[0]})
                for key in ("variance", "rate")
            })  # fmt: skip
            strike, years = 100 * plan.instruments[name].moneyness, contract.expiry - time
            return european(model, market.index[0], strike, years, fitted=fit.on(0), time=time).value[0]

        slopes = np.array([price(now) - price(market) for now in moved]) / 1e-6
        contract.move(start, market)
        exposure = contract.exposure
        found = np.vstack([exposure.parallel_rho, exposure.key_rate_rho, exposure.partial_vega])[:, 0]
        assert found == approx(slopes, abs=0.01 * np.abs(slopes).max()), name


def test_a_strategy_sees_the_ledgers_term_greeks(curved, simulated):
    class KeyRate(Strategy):
        instruments = ("index", "bond")

        def target(self, view):
            assert (view.key_rates, view.volatility_tenors) == ((1, 2, 5, 10, 20, 30), (0.25, 1, 5))
            return {"index": view.liability.partial_vega[1], "bond": view.liability.key_rate_rho[0]}

    ledger = simulated(curved(strategies=[{"name": "a", "type": KeyRate}], simulation__paths=4), ledger=4)[
        "a"
    ]
    assert ledger["index_held"][:, :-1] == approx(ledger["liability_partial_vega_1y"][:, :-1])
    assert ledger["bond_held"][:, :-1] == approx(ledger["liability_key_rate_rho_1y"][:, :-1])
    parts = sum(ledger[f"liability_key_rate_rho_{tenor}y"] for tenor in (1, 2, 5, 10, 20, 30))
    assert parts == approx(ledger["liability_parallel_rho"], abs=1e-6)


def test_the_standard_stresses_are_of_the_size_on_their_labels(small_study):
    study = small_study(market__rate__initial=0.005)
    cells = {cell.name: cell for cell in StandardSet(study, Stress(standard=("market",)), 2.0).cells}

    def change(name, measure):
        before, after = fits(cells[f"{name} at once"].study.market)
        return np.array(measure(after)) - measure(before)

    def zero_rates(fitted):
        return [-np.log(fitted.discount(0, years, 0.005)[0]) / years for years in (0.1, 2, 30)]

    assert change("yield curve -100 bp", zero_rates) == approx([-0.01] * 3)
    assert change("yield curve 100 bp steeper", zero_rates) == approx([-0.005, -0.005, 0.005])
    assert change("yield curve 100 bp flatter", zero_rates) == approx([0.005, 0.005, -0.005])
    rise = change("long-dated volatility +5 points", lambda fit: fit.volatilities((1, 5, 10, 30), 0, 0.04))
    assert rise == approx([0, 0.05, 0.05, 0.05])


def test_a_shock_to_the_term_structures_lands_in_their_lines(small_study, simulated):
    curve, volatility = {"tenors": [1], "changes": [-0.02]}, {"tenors": [0.5, 2], "changes": [0.0, 0.05]}
    shocks = [{"at": 0.5, "curve": curve, "volatility": volatility}]
    calm, shocked = (
        simulated(small_study(strategies=EACH, simulation__paths=8, market__shocks=own), ledger=8)
        for own in ([], shocks)
    )
    step = int(np.argmin(np.abs(calm["bond"]["time"][0] - 0.5)))
    for name in NAMES:
        before, after = calm[name], shocked[name]
        lines = after["curve_basis"] + after["volatility_basis"]
        assert (after["pnl"] - before["pnl"])[:, : step + 1] == approx(lines[:, : step + 1], abs=0.02)
        assert not np.delete(lines, step, axis=1).any()
    assert shocked["bond"]["bond_price"][:, step] == approx(
        calm["bond"]["bond_price"][:, step] * np.exp(0.19)
    )
    assert (shocked["bond"]["rate"] - calm["bond"]["rate"])[:, step:] == approx(-0.02, abs=1e-8)
    assert (shocked["bond"]["liability_from_volatility_basis"][:, step] < 0).all()


@pytest.mark.parametrize("name", ["future", "bond"])
def test_rho_and_rate_convexity_are_the_slopes_of_the_price(curved, name):
    plan = prepare([curved(strategies=EACH)])
    market, terms = next(plan.source.walk(plan.times, np.arange(1))), plan.instruments[name]
    contract = lots.contract(name, terms, plan.marks, market, plan.timeline.rolls(terms)[0])
    down, flat, up = (contract.worth(market, replace(market, rate=market.rate + h)) for h in (-1e-3, 0, 1e-3))
    assert contract.exposure.rho == approx((up - down) / 2e-3, rel=1e-4)
    assert contract.exposure.rate_convexity == approx((up - 2 * flat + down) / 1e-6, rel=1e-4)
