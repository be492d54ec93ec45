"""Runs on several indices: their paths, futures on them, and the attribution by index."""

import numpy as np
import pytest
from pytest import approx

import backtest
from backtest.engine.plan import prepare
from backtest.inputs.paths import path_source
from backtest.study.bundled import bundled_study
from market_data import InputError
from strategies import Strategy

INDICES = {
    "small": {"beta": 1.2, "tracking_error": 0.1, "correlation": {"bonds": 0.5}},
    "bonds": {"duration": 12, "tracking_error": 0.04},
}
MIX = {"index": 0.2, "small": 0.25, "bonds": 0.5}
FUTURES = {f"on_{name}": {"type": "future", "underlying": name} for name in MIX}
SWAP = {"rates": {"type": "swap", "tenor": 3.0}}
WORLDS = {
    "model": {},
    "jumps": {"market__jumps": {"rate": 1.0, "mean": -0.1, "volatility": 0.05}},
    "curve shock": {
        "market__shocks": [{"at": 0.5, "equity": -0.2, "curve": {"tenors": [1, 10], "changes": [0.0, 0.01]}}]
    },
    "real world": {"market__real_world": {"preset": "us"}, "simulation__paths": 60},
}


def match(name, *futures, **entry):
    return {"name": name, "type": "match", "params": {"delta": list(futures), "rho": "rates"}, **entry}


@pytest.fixture(scope="module")
def mixed(small_study):
    def make(**changes):
        keys = {"market__indices": INDICES, "contract__fund": {"mix": MIX}, "instruments": FUTURES | SWAP}
        keys |= {"strategies": [match("one", "on_index"), match("each", *FUTURES)], "simulation__horizon": 1}
        return small_study(**keys | {"contract__term": 4} | changes)

    return make


@pytest.mark.parametrize("world", ["model", "jumps", "real world"])
def test_indices_earn_cash_and_have_their_tracking_errors(mixed, world):
    study = mixed(**WORLDS[world], market__equity_premium=0.0)
    study = backtest.load_study(
        study, {"market.real_world.curve.term_premium": 0.0} if "real" in world else {}
    )
    markets = list(path_source(study, 1.0).walk(np.arange(53) / 52, np.arange(4000)))
    for name in INDICES:
        discounted = markets[-1].indices[name] / markets[-1].money
        assert abs(discounted.mean() - 100) < 4 * discounted.std() / np.sqrt(4000)
    model = study.market.pricing
    before, after = markets[20:22]
    cash = after.money / before.money
    bond = [
        market.terms.fit(model).discount(market.time, before.time + 12, market.rate)[0]
        for market in (before, after)
    ]
    small = (
        after.indices["small"] / before.indices["small"] - cash - 1.2 * (after.index / before.index - cash)
    )
    bonds = after.indices["bonds"] / before.indices["bonds"] - bond[1] / bond[0]
    assert np.std([small, bonds], axis=1) * 52**0.5 == approx([0.1, 0.04], 0.04)
    assert np.corrcoef([small, bonds, after.index / before.index])[0, 1:] == approx([0.5, 0], abs=0.05)


def test_other_indices_and_their_order_move_no_draw(small_study, simulated, mixed):
    plain, beside = (
        simulated(small_study(**keys))["delta"]["pnl"] for keys in ({}, {"market__indices": INDICES})
    )
    assert beside == approx(plain, abs=1e-12)
    first, second = (mixed(market__indices=given) for given in (INDICES, dict(reversed(INDICES.items()))))
    assert (simulated(first)["one"]["pnl"] == simulated(second)["one"]["pnl"]).all()


@pytest.mark.parametrize("world", WORLDS)
def test_a_future_on_each_index_removes_its_line(mixed, simulated, world):
    strategies = [match("one", "on_index"), match("shares", "on_index", "on_small"), match("each", *FUTURES)]
    found = simulated(mixed(**WORLDS[world], strategies=strategies))
    one, each = found["one"], found["each"]
    for line in ("delta", "delta_small", "delta_bonds", "index_basis", "fund_basis"):
        assert each[line] == approx(0, abs=1e-9), line
    assert one["delta"] == approx(0, abs=1e-9) and one["fund_basis"] == approx(0, abs=1e-9)
    assert one["index_basis"] == approx(one["delta_small"] + one["delta_bonds"])
    # The cash ledger knows nothing of the lines, and loses just what they say.
    assert np.corrcoef(one["pnl"] - found["shares"]["pnl"], one["delta_small"])[0, 1] > 0.99
    assert np.sqrt(np.mean(each["unexplained"] ** 2)) < 0.12 * each["pnl"].std()


def test_the_benchmarks_hedge_leaves_little_unexplained(simulated):
    keys = {"contract.fund.tracking_error": 0.0, "simulation.paths": 300, "simulation.horizon": 1.5}
    keys["valuation"] = {"moneyness_step": 0.02, "variance_nodes": 12}
    three = simulated(backtest.load_study(bundled_study("glwb_funds"), keys))["three futures"]
    assert three["unexplained"].std() < 0.05 * three["pnl"].std()
    assert three["delta_bonds"].std() > 0.1


def test_managers_are_kept_apart_from_indices(mixed, simulated):
    exact, managed = (
        simulated(mixed(contract__fund={"mix": MIX, "tracking_error": error}))["one"] for error in (0.0, 0.02)
    )
    assert managed["index_basis"].std() == approx(exact["index_basis"].std(), 0.05)
    # The indices' own volatility in the fund is the root of 0.025^2 + 0.02^2 + 0.025 x 0.02.
    assert managed["fund_basis"].std() / managed["index_basis"].std() == approx(0.02 / 0.03905, 0.2)


def test_the_liability_earns_nothing_without_a_premium(mixed, simulated):
    keys = {
        "market__equity_premium": 0.0,
        "market__rate": {"initial": 0.03, "kappa": 0.1, "theta": 0.03, "sigma": 0.09},
    }
    pnl = simulated(mixed(**keys, simulation__paths=2000))["each"]["pnl"]
    assert abs(pnl.mean()) < 4 * pnl.std() / np.sqrt(len(pnl))


def test_the_ledger_and_a_strategy_have_the_valuations_greeks(mixed, simulated):
    seen = {}

    class Watching(Strategy):
        instruments = ("on_bonds", "on_small")

        def target(self, view):
            seen.setdefault("view", view)
            return {}

    keys = {
        "hedge__key_rates": [2, 10, 20],
        "hedge__vega_tenors": [1, 4],
        "strategies": [{"name": "w", "type": Watching}],
    }
    study = mixed(**keys)
    ledger, valued, view = simulated(study, ledger=1)["w"], backtest.value(study).dynamic, seen["view"]
    for name, amount in valued["dollar_delta_by_index"].items():
        assert ledger[f"liability_dollar_delta_{name}"][0, 0] == approx(amount, 0.002)
        assert view.dollar_delta_by_index(view.liability)[name] == approx(amount, 0.002)
    for name in ("rho", "rate_convexity", "parallel_rho", "parallel_vega"):
        assert getattr(view.liability, name) == approx(valued[name], 0.02), name
    for name in ("key_rate_rho", "vega_by_maturity"):
        assert getattr(view.liability, name)[:, 0] == approx(
            valued[name], abs=0.01 * max(map(abs, valued[name]))
        )
    assert ledger["liability_vega_by_maturity_4y"][0, 0] == approx(view.liability.vega_by_maturity[1, 0])
    bonds, small = (view.instruments[name] for name in Watching.instruments)
    # A twelve-year bond lies a fifth of the way from 10 to 20 years, and is financed for a quarter.
    assert bonds.key_rate_rho[:, 0] == approx([25, -0.8 * 1200, -0.2 * 1200])
    assert (small.delta[0], view.dollar_delta_by_index(small)["index"][0]) == approx((1.2, 0))


def test_indices_without_a_future_are_hedged_through_their_betas(mixed, simulated):
    strategies = [
        match("main", "on_index"),
        match("both", "on_index", "on_small"),
        match("small", "on_small"),
    ]
    found = simulated(mixed(strategies=strategies), ledger=1)
    per_weight = found["main"]["liability_dollar_delta_bonds"][0, 0] / 0.5 / 100
    held = [
        found[name][f"on_{index}_held"][0, 0] / per_weight for name in found for index in ("index", "small")
    ]
    assert held == approx([0.2 + 0.25 * 1.2, 0, 0.2, 0.25, 0, 0.25 + 0.2 / 1.2])


def test_a_limit_holds_in_each_index(mixed, simulated):
    slow = match("slow", *FUTURES, rebalances_per_year=1, limits={"delta": 0.5})
    ledger = simulated(mixed(strategies=[slow]), ledger=50)["slow"]
    # Bonds have no beta, so the market's delta cannot see them.
    missed = ledger["on_bonds_held"] * ledger["index_bonds"] - ledger["liability_dollar_delta_bonds"]
    assert 0.4 < np.abs(missed[:, :-1]).max() <= 0.5


def test_two_futures_on_one_index_share_it_and_are_warned_of(mixed, simulated):
    again = {"again": {"type": "total_return_swap", "underlying": "small"}}
    study = mixed(instruments=FUTURES | SWAP | again, strategies=[match("twice", *FUTURES, "again")])
    plan = prepare([study])
    assert any('"on_small" and "again" are all on "small"' in warning for warning in plan.warnings)
    ledger = simulated(study, ledger=1, plan=plan)["twice"]
    assert ledger["again_held"][0, 0] == approx(ledger["liability_dollar_delta_small"][0, 0] / 200, 1e-5)


def test_a_bond_future_alone_cannot_hedge_delta(mixed, simulated):
    with pytest.raises(InputError, match='"on_bonds" has no exposure to delta'):
        simulated(mixed(strategies=[match("bonds", "on_bonds")]))
