"""The cash ledger, the order of events and what a strategy can know."""

from dataclasses import replace

import numpy as np
import pytest

from backtest.engine.events import queue
from backtest.engine.plan import prepare
from backtest.engine.simulation import Recording, simulate
from results.storage import columns

COSTS = {"index": 0.001, "put": 0.01, "bond": 0.0005, "variance_swap": 0.01, "future": 0.0001}
EVERY_KIND = [
    {"name": kind, "type": kind}
    for kind in ("unhedged", "delta", "delta_rho", "augmented", "gimmel_neutral", "minimum_variance")
] + [
    {"name": "static", "type": "augmented", "greeks": "static"},
    {"name": "no lapse", "type": "delta_rho", "greeks": "no_lapse"},
    {"name": "futures", "type": "delta_rho", "params": {"equity": "future"}},
    {"name": "rules", "type": "augmented", "lag": 1, "band": 0.1, "rebalances_per_year": 12},
    {"name": "Black-Scholes", "type": "delta", "model": "black_scholes"},
]
NOISY = {
    "shock": {"volatility": 0.3, "half_life": 1.0},
    "mass_lapse": {"rate": 0.5, "share": 0.1},
    "sampling": True,
}


def test_without_a_premium_no_strategy_makes_money(small_study, simulated):
    study = small_study(market__equity_premium=0.0, simulation__paths=4000, strategies=EVERY_KIND)
    for name, totals in simulated(study).items():
        assert abs(totals["pnl"].mean()) < 3.5 * totals["pnl"].std() / np.sqrt(4000), name


def test_the_ledger_is_self_financing(small_study, simulated):
    """Wealth changes only by interest, price moves of what was held, policy cash flows and costs."""
    study = small_study("glwb", hedge__costs=COSTS, hedge__put__restrike_below=0.0, simulation__paths=20)
    book = simulated(study, ledger=20)["full"]
    money = book["money"]
    wealth = (book["cash"] + book["hedge_value"]) / money
    gains = sum(
        book[f"{n}_held"][:, :-1] * np.diff(book[f"{n}_price"] / money) for n in ("index", "put", "bond")
    )
    flows = (book["income"] - book["benefits"] + book["costs"])[:, 1:]
    # On a roll date the price column is already the new contract's.
    no_roll = book["step"][0, 1:] % 13 != 0
    np.testing.assert_allclose(np.diff(wealth)[:, no_roll], (gains + flows)[:, no_roll], atol=1e-10)
    np.testing.assert_allclose(wealth[:, 0], book["liability"][:, 0] + book["costs"][:, 0], atol=1e-12)
    np.testing.assert_allclose(book["pnl"].cumsum(axis=1), wealth - book["liability"] / money, atol=1e-10)


def test_cash_reconciles_from_the_ledgers_columns_on_every_date(small_study, simulated):
    study = small_study(
        "glwb",
        hedge__costs=COSTS,
        hedge__put__restrike_below=0.6,
        strategies=EVERY_KIND,
        simulation__paths=20,
    )
    for name, book in simulated(study, ledger=20).items():
        names = [column.removesuffix("_traded") for column in book if column.endswith("_traded")]
        trades = sum(book[f"{n}_proceeds"] - book[f"{n}_traded"] * book[f"{n}_price"] for n in names)
        flows = book["income"] - book["benefits"] + book["costs"] + trades / book["money"]
        cash = (book["liability"][:, :1] + flows.cumsum(axis=1)) * book["money"]
        np.testing.assert_allclose(book["cash"], cash, atol=1e-9, err_msg=name)


def test_rolling_creates_no_money(small_study, simulated):
    book = simulated(small_study(simulation__paths=100), ledger=100)["full"]
    explained = sum(book[f"hedge_from_{factor}"] for factor in columns.MARKET_FACTORS)
    miss = np.abs(book["hedge_pnl"] - explained).mean(axis=0)
    assert miss[13:92:13].max() < 0.02 * np.abs(book["hedge_pnl"]).mean()


def test_costs_are_paid_on_entry_rolls_and_exit(small_study, simulated):
    study = small_study("glwb", hedge__costs=COSTS, simulation__paths=5)
    book = simulated(study, ledger=5)
    delta, full = book["delta"], book["full"]
    turnover = np.abs(np.diff(delta["index_held"], prepend=0)) * delta["index"] / delta["money"]
    np.testing.assert_allclose(delta["costs"], -0.001 * turnover, atol=1e-14)
    assert not delta["index_held"][:, -1].any()
    assert (delta["costs"][:, [0, -1]] < 0).all()
    # A roll buys the whole position anew, and pays for selling the old one on top.
    assert np.array_equal(full["put_traded"][:, 13], full["put_held"][:, 13])
    buying = sum(
        COSTS[n] * np.abs(full[f"{n}_traded"]) * full[f"{n}_price"] for n in ("index", "put", "bond")
    )
    selling = -full["costs"] * full["money"] - buying
    assert (selling[:, 13] > 1e-4).all()
    np.testing.assert_allclose(selling[:, 12], 0, atol=1e-12)


class Crashing:
    def __init__(self, source, time):
        self.source, self.time = source, time

    def walk(self, times, paths):
        for state in self.source.walk(times, paths):
            yield (
                replace(state, index=state.index / 2, rate=state.rate * 2)
                if state.time > self.time
                else state
            )


def test_a_changed_future_changes_no_earlier_trade(small_study, simulated):
    study = small_study(strategies=EVERY_KIND, simulation__paths=10)
    plan = prepare([study])
    calm, crash = (simulated(study, 10, p) for p in (plan, replace(plan, source=Crashing(plan.source, 1.01))))
    for name in calm:
        for column, values in calm[name].items():
            assert np.array_equal(values[:, :53], crash[name][column][:, :53]), (name, column)
    assert (calm["delta"]["index_held"][:, 53] != crash["delta"]["index_held"][:, 53]).all()


def test_the_order_of_events_within_a_date(small_study):
    events = queue(prepare([small_study()]))
    on_step = lambda step: [type(event).__name__ for event in events if event.step == step]  # noqa: E731
    assert on_step(0) == ["Roll", "Roll", "Roll", "Rebalance", "Record"]
    assert on_step(13) == ["MarketStep", "ContractEvent", "Roll", "Rebalance", "Record"]
    assert on_step(104) == ["MarketStep", "ContractEvent", "CloseOut", "Record"]


def test_weekly_trades_with_monthly_contract_dates(small_study, simulated):
    book = simulated(small_study(contract__events_per_year=12, simulation__paths=300), ledger=300)["full"]
    times = book["time"][0]
    np.testing.assert_allclose(times[book["index_traded"][0] != 0], np.arange(105) / 52, atol=1e-12)
    np.testing.assert_allclose(times[book["income"][0] != 0], np.arange(1, 25) / 12, atol=1e-12)
    unhedged = book["liability_pnl"].sum(axis=1).std()
    assert book["unexplained"].sum(axis=1).std() < 0.015 * unhedged
    assert book["pnl"].sum(axis=1).std() < 0.05 * unhedged


def test_a_path_does_not_depend_on_its_chunk(small_study):
    fund = {"beta": 0.9, "tracking_error": 0.03}
    plan = prepare(
        [small_study(strategies=EVERY_KIND, contract__policies=500, experience=NOISY | {"fund": fund})]
    )
    (whole,) = simulate(plan, np.arange(37), Recording(37, 37))
    for paths in ([5], [0, 1, 2], [36, 9, 20][::-1]):
        (part,) = simulate(plan, np.sort(paths), Recording(37, 37))
        for table in ("totals", "monthly", "ledger"):
            rows = np.isin(getattr(whole, table)["path"], paths)
            for column, values in getattr(part, table).items():
                assert np.array_equal(values, getattr(whole, table)[column][rows]), column


def test_adding_strategies_or_lapse_noise_moves_no_market_draw(small_study, simulated):
    plain = simulated(small_study(strategies=EVERY_KIND[1:2]), ledger=3)["delta"]
    crowded = simulated(small_study(strategies=EVERY_KIND), ledger=3)["delta"]
    noisy = simulated(small_study(experience=NOISY, contract__policies=100), ledger=3)["delta"]
    assert np.array_equal(plain["pnl"], crowded["pnl"])
    assert np.array_equal(plain["index"], noisy["index"])


def test_fixed_market_dates_give_other_calendars_the_same_paths(small_study, simulated):
    other = {
        "hedge__rebalances_per_year": 12,
        "hedge__put__rolls_per_year": 6,
        "simulation__steps_per_year": 52,
    }
    weekly, monthly = (simulated(small_study(**changes), ledger=3)["full"] for changes in ({}, other))
    assert np.array_equal(weekly["index"], monthly["index"])
    assert np.count_nonzero(monthly["index_traded"][0]) == 25


def test_months_and_dates_add_up_to_the_totals(small_study):
    (result,) = simulate(
        prepare([small_study("demo", simulation__horizon=1.3)]), np.arange(4), Recording(4, 4)
    )
    assert result.monthly["month"][:17].tolist() == list(range(17))
    for table in (result.monthly, result.ledger):
        for column in columns.TOTALS:
            np.testing.assert_allclose(
                table[column].reshape(16, -1).sum(axis=1), result.totals[column], atol=1e-11
            )


def test_the_greatest_deficiency_follows_from_the_ledger(small_study, simulated):
    study = small_study("glwb", simulation__horizon=4, simulation__paths=30, hedge__costs=COSTS)
    book, totals = simulated(study, ledger=30)["delta"], simulated(study)["delta"]
    spent = book["benefits"] - book["income"]
    for column, outgo in (("_unhedged", spent), ("", spent - book["hedge_pnl"] - book["costs"])):
        at_year_ends = outgo.cumsum(axis=1)[:, 52::52]
        at_year_ends[:, :-1] -= (book["account"] / book["money"])[:, 52:-1:52]
        at_year_ends[:, -1] += book["liability"][:, -1] / book["money"][:, -1]
        assert totals[f"greatest_deficiency{column}"] == pytest.approx(at_year_ends.max(axis=1))
