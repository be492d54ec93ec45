"""Hedges of a fund of several indices, on history and on scenario files."""

import os
from datetime import date

import numpy as np
import polars as pl
import pytest
from pytest import approx

import backtest
from backtest.calibration import calibrate_history
from backtest.engine.plan import prepare
from backtest.inputs.paths import path_source
from backtest.inputs.policies import cohorts_of
from backtest.study.bundled import bundled_study
from market_data import InputError

MIX = {"index": 0.4, "small": 0.25, "bonds": 0.35}
INDICES = {"small": {"beta": 1.15, "tracking_error": 0.1}, "bonds": {"duration": 5, "tracking_error": 0.02}}
FUTURES = {f"on_{name}": {"type": "future", "underlying": name} for name in MIX}
KEYS = {
    "market.indices": INDICES,
    "instruments": FUTURES,
    "strategies": [
        {"name": "one", "type": "match", "params": {"delta": "on_index"}},
        {"name": "each", "type": "match", "params": {"delta": list(FUTURES)}},
    ],
    "hedge": {"rebalances_per_year": 504},
    "valuation": {"moneyness_step": 0.05, "variance_nodes": 6, "rate_nodes": 4},
    "contract.term": 2,
    "contract.events_per_year": 1,
    "contract.fund": {"mix": MIX},
    "simulation": {"horizon": 0.25, "paths": 3},
}


def levels(shape, years):
    """Made-up prices, with dates along the first axis. The fund is exactly its mix."""
    noise = np.random.default_rng(3).standard_normal((3, *shape)) * np.sqrt(years)
    returns = {"index": 0.2 * noise[0], "small": 0.23 * noise[0] + 0.1 * noise[1], "bonds": 0.04 * noise[2]}
    returns["fund"] = sum(weight * returns[name] for name, weight in MIX.items())
    returns["managed"] = returns["fund"] + 0.03 * noise[1, ::-1]
    return {name: np.cumprod(1 + each, axis=0) / (1 + each[0]) for name, each in returns.items()}


@pytest.fixture(scope="module")
def prices():
    """Each month has 21 closes, as the grid of a rolling or bootstrapped history does."""
    days = pl.date_range(date(2001, 1, 1), date(2003, 6, 30), eager=True)
    days = days.filter(days.dt.day() <= 20).append(days.filter(days == days.dt.month_end())).sort()[20:]
    walk = np.random.default_rng(4).standard_normal((2, len(days))).cumsum(axis=1)
    others = {"vix": 20 * np.exp(0.01 * walk[0]), "3 Mo": 3 * np.exp(0.01 * walk[1])}
    return pl.DataFrame({"Date": days, **levels((len(days),), 1 / 252), **others})


def history(prices, **keys):
    files = {key: prices.select("Date", name) for key, name in (("equity", "index"), ("vix", "vix"))}
    indices = {name: {"file": prices.select("Date", name), "dividend_yield": 0} for name in INDICES}
    return files | {"rate": prices.select("Date", "3 Mo"), "indices": indices, "dividend_yield": 0} | keys


def study(**changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return backtest.load_study(bundled_study("gmab"), KEYS | changes)


def assert_a_future_on_each_leaves_no_delta(runs, fund_basis=1e-9):
    one, each = runs["one"], runs["each"]
    size = one["liability_from_delta"].std()
    assert one["index_basis"].std() > 0.1 * size
    assert max(np.abs(each[line]).max() for line in ("delta", "index_basis")) < 1e-9 * size
    assert np.abs(each["fund_basis"]).max() < fund_basis * size
    assert (one["pnl"] - each["pnl"] - one["index_basis"] - one["rho"] + each["rho"]).std() < 0.01 * size


@pytest.mark.parametrize("mode", ["single", "rolling", "bootstrap"])
def test_on_history_a_fund_that_is_its_mix_has_no_basis(prices, simulated, mode):
    keys = {"funds": [{"file": prices.select("Date", "fund")}], "fund_estimation_years": 0, "mode": mode}
    runs = simulated(study(market__history=history(prices, **keys)), 1 if mode == "single" else 3)
    # A bootstrap estimates the fund's weight in bonds, to move it with the resampled rates.
    assert_a_future_on_each_leaves_no_delta(runs, 1e-3 if mode == "bootstrap" else 1e-9)


def scenarios(layout, folder):
    values = levels((13, 10), 1 / 12)
    if layout == "table":
        month, scenario = np.indices((13, 10))
        columns = {"scenario": scenario, "month": month} | {name: values[name] for name in MIX}
        table = pl.DataFrame({name: each.ravel() for name, each in columns.items()})
        return {"table": table.with_columns(rate=0.03)}
    values["money"] = np.tile(np.exp(0.03 * np.arange(13) / 12)[:, None], 10)
    for name, each in values.items():
        np.savetxt(folder / f"{name}.csv", each.T, delimiter=",")
    indices = {name: folder / f"{name}.csv" for name in INDICES}
    return {"equity": folder / "index.csv", "money": folder / "money.csv", "indices": indices}


@pytest.mark.parametrize("layout", ["academy", "table"])
def test_on_scenarios_a_future_on_each_index_removes_the_deltas(layout, tmp_path, simulated):
    runs = simulated(study(market__scenarios=scenarios(layout, tmp_path)), 3)
    assert_a_future_on_each_leaves_no_delta(runs)
    assert runs["one"]["index_small"] == approx(100 * levels((13, 10), 1 / 12)["small"][:4, :3].T)


def test_a_runs_ledger_is_a_scenario_table_of_its_paths(tmp_path):
    keys = {"hedge__rebalances_per_year": 12, "market__rate__sigma": 0.0, "market__rate__kappa": 0.0}
    keys |= {"simulation__ledger_paths": "all"}
    first = backtest.run(study(**keys), tmp_path / "first", report=False).ledger()
    first.filter(strategy="one").write_csv(file := tmp_path / "paths.csv")
    again = backtest.run(study(**keys, market__scenarios={"table": file}), tmp_path / "again", report=False)
    for column in ("index_small", "index_bonds", "account", "index_basis"):
        assert again.ledger()[column].to_numpy() == approx(first[column].to_numpy(), abs=1e-4)


def test_an_index_without_a_file_is_drawn_with_a_warning_and_the_seed_counts(tmp_path):
    files = scenarios("academy", tmp_path)
    whole = " ".join(prepare([study(market__scenarios=files, simulation__seed=5)]).warnings)
    del files["indices"]["small"]
    part = " ".join(prepare([study(market__scenarios=files, simulation__seed=5)]).warnings)
    assert 'no prices for "small"' in part and "no prices" not in whole
    assert "simulation.seed has no effect" in whole and "simulation.seed" not in part


def test_a_contracts_real_fund_is_booked_on_its_estimated_mix(prices):
    keys = history(prices, funds=[{"file": prices.select("Date", "managed")}], fund_estimation_years=2)
    fund = cohorts_of(study(market__history=keys, contract__fund=None))[0].contract.fund
    # Two years of weeks give the weight in bonds to about 0.03.
    assert fund.mix == approx(MIX, abs=0.07) and fund.tracking_error == approx(0.03, rel=0.2)


def test_an_unknown_index_is_refused(prices, tmp_path):
    with pytest.raises(InputError, match=r'history\.indices: there is no index "bonds". Choose from'):
        study(market__history=history(prices), market__indices={"small": {}})
    with pytest.raises(InputError, match=r'scenarios\.indices: there is no index "bonds"'):
        study(market__scenarios=scenarios("academy", tmp_path), market__indices={"small": {}})
    with pytest.raises(InputError, match="Remove them"):
        calibrate_history(**history(prices))


POLICIES = """policy,type,account,benefit_base,term,fund
1,gmab,100,100,2,A
2,gmab,50,60,2,B
"""
FUNDS = """fund,index,small,bonds,tracking_error,file
A,0.4,0.25,0.35,0.03,prices/managed.csv
B,0.4,0.25,0.35,0,prices/fund.csv
"""
STUDY = """
[market]
variance = { initial = 0.04, kappa = 1.5, theta = 0.04, sigma = 0.4, rho = -0.7 }
rate = { initial = 0.03, kappa = 0.3, theta = 0.035, sigma = 0.06 }

[market.history]
equity = "prices/index.csv"
rate = "prices/3 Mo.csv"
indices = { small = "prices/small.csv", bonds = { file = "prices/bonds.csv", dividend_yield = 0 } }

[book]
file = "policies.csv"
fund_map = "funds.csv"
"""


def test_a_books_price_files_are_followed_hashed_and_read_again_when_they_change(prices, tmp_path):
    (folder := tmp_path / "prices").mkdir()
    for name in prices.columns[1:]:
        prices.select("Date", name).write_csv(folder / f"{name}.csv")
    for name, text in (("policies.csv", POLICIES), ("funds.csv", FUNDS), ("study.toml", STUDY)):
        (tmp_path / name).write_text(text)
    keys = {key: value for key, value in KEYS.items() if not key.startswith("contract")}
    book = backtest.load_study(tmp_path / "study.toml", keys)
    run = backtest.run(book, tmp_path / "run", report=False)
    ledger = backtest.replay(run, 0).filter(strategy="each")
    assert ledger["account"].to_numpy() == approx((100 * prices["managed"] + 50 * prices["fund"])[:64])
    assert not any("leaves out the" in warning for warning in run.manifest["warnings"])

    for name, read in (("small", lambda at: at.indices["small"] / 100), ("fund", lambda at: at.funds["B"])):
        file = folder / f"{name}.csv"
        assert str(file.resolve()) in run.manifest["inputs"]
        prices.select("Date", pl.col(name) ** 2).write_csv(file)
        os.utime(file, (1, 1))
        (state,) = path_source(book, 0.25).walk(np.array([0.25]), np.array([0]))
        assert read(state) == approx(prices[name][63] ** 2)
    with pytest.raises(InputError, match=r"fund\.csv has moved or changed"):
        backtest.replay(run, 0)


@pytest.fixture(scope="module")
def real(shared):
    files = {"small": "IWM_adj", "foreign": "EFA_adj", "bonds": "VBMFX"}
    keys = {"equity": shared("data/SP500TR.csv"), "rate": shared("data/DGS3MO.csv"), "dividend_yield": 0}
    keys |= {"indices": {name: shared(f"data/{file}.csv") for name, file in files.items()}}
    indices = INDICES | {"foreign": {"beta": 0.95, "tracking_error": 0.09}}
    return lambda changes=(), **more: study(
        market__history=keys | more, market__indices=indices, simulation__horizon=1, **dict(changes)
    )


def test_real_files_give_the_known_returns_of_2022(real):
    source = path_source(real(start="2021-12-31", end="2022-12-30"), 1)
    (state,) = source.walk(np.ones(1), np.array([0]))
    found = {name: state.level(name)[0] - 100 for name in ("index", "small", "foreign", "bonds")}
    # The total returns of the S&P 500 and of the three funds.
    assert found == approx({"index": -18.1, "small": -20.5, "foreign": -14.3, "bonds": -13.2}, abs=0.2)
    (dividends, _) = source.facts.warnings
    assert "EFA_adj.csv" in dividends and "IWM_adj.csv" in dividends and "VBMFX" not in dividends


def test_a_real_balanced_fund_is_mapped_to_what_it_holds(real, shared):
    funds = [{"file": shared(f"data/{name}.csv"), "weight": 0.5} for name in ("VFINX", "VBMFX")]
    replay = real({"contract__fund": None}, start="2019-12-31", funds=funds)
    fund = cohorts_of(replay)[0].contract.fund
    assert [fund.mix["index"], fund.mix["bonds"]] == approx([0.5, 0.5], abs=0.005)
    assert fund.tracking_error < 0.002
