"""Where two features of the engine, its instruments and its strategies meet."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import backtest
from backtest.engine.plan import prepare, shared_key
from results.display.answer import run_warnings

CASES = Path(__file__).with_name("hedging")
COARSE = {"moneyness_step": 0.04, "variance_nodes": 8, "rate_nodes": 5}
HISTORY = Path(__file__).parents[1] / "user_files" / "cases"


def case(name, **changes):
    return backtest.load_study(CASES / f"{name}.toml", {k.replace("__", "."): v for k, v in changes.items()})


def warned(study, words):
    return [warning for warning in prepare([study]).warnings if words in warning]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"contract__term": 1, "contract__exercise_from": None, "contract__exercise_rates": None},
        {"contract": {"type": "gmab", "account": 80.0, "benefit_base": 100.0, "term": 5, "age": 70},
         "lapse__rate_slope": 100.0, "lapse__rate_pivot": 0.01},
    ],
    ids=["in the window", "on the last date", "lapses that follow rates"],
)  # fmt: skip
def test_a_curve_move_on_a_contract_date_is_explained(changes, simulated):
    def on_the_date(**shocks):
        study = case(
            "gmib_curve_shock", valuation=COARSE, simulation={"paths": 20, "horizon": 1}, **changes, **shocks
        )
        return {line: flows[:, -1] for line, flows in simulated(study, ledger=20)["none"].items()}

    shocked, calm = on_the_date(), on_the_date(market__shocks=None)
    assert np.abs(shocked["curve_basis"]).mean() > 2
    assert shocked["unexplained"] == approx(calm["unexplained"], abs=1e-6)


def missed_dollar_delta(ledger):
    return np.abs(ledger["liability_delta"] - ledger["fut_held"])[:, :-1] * ledger["index"][:, :-1]


def test_neither_band_nor_speed_overrides_a_limit(simulated):
    ledgers = simulated(case("limit_band", simulation__paths=30), ledger=30)
    for name in ("limit", "limit_band", "limit_speed"):
        assert 0.9 < missed_dollar_delta(ledgers[name]).max() < 1 + 1e-9
    assert missed_dollar_delta(ledgers["band"]).max() > 5


def test_a_breach_is_traded_in_full_after_the_lag(simulated):
    entry = {"name": "late", "type": "match", "params": {"delta": "fut"}, "rebalances_per_year": 1}
    entry |= {"limits": {"delta": 1.0}, "lag": 1, "speed": 0.2, "band": 0.5}
    study = case("limit_band", strategies=[entry], simulation__paths=10, simulation__horizon=0.2)
    ledger = simulated(study, ledger=10)["late"]
    paths, dates = np.nonzero(np.abs(ledger["fut_traded"][:, 1:-1]) > 0)
    assert len(paths) > 20
    assert ledger["fut_held"][paths, dates + 1] == approx(ledger["liability_delta"][paths, dates])


@pytest.mark.parametrize(
    "keys",
    [{}, {"hedge_ratio": 1.8}, {"corrections": {"lad": {"account": 5.0}}}],
    ids=["plain", "hedge ratio", "corrected"],
)
def test_the_option_limit_caps_a_whole_ladder(keys, simulated):
    entry = {"name": "m", "type": "match", "params": {"delta": "fut", "vega": "lad"}, **keys}
    ledger = simulated(case("ladder_limit", strategies=[entry], simulation__paths=20), ledger=20)["m"]
    size = ledger["lad_held"] * ledger["index"] / np.maximum(ledger["benefit_base"], 1e-9)
    bought = ledger["lad_traded"] > 0
    assert bought.sum() > 40
    assert size[bought].max() == approx(1.0)


def test_a_slow_strategy_does_not_stay_above_the_option_limit(simulated):
    entry = {"name": "slow", "type": "augmented", "speed": 0.05}
    study = case("ladder_limit", strategies=[entry], hedge__option_limit=0.2, simulation__paths=20)
    ledger = simulated(study, ledger=20)["slow"]
    size = (ledger["put_held"] * ledger["index"] / ledger["benefit_base"])[:, :-1]
    assert size.max() == approx(0.2)


def test_a_variance_swap_strikes_at_the_quote_and_pays_on_squared_log_returns(simulated):
    ledger = simulated(case("varswap_jumps", simulation__paths=40), ledger=40)["vs"]
    assert np.sqrt(ledger["vs_lot1_strike"][:, 0]) == approx(0.25)
    returns = np.diff(np.log(ledger["index"]))
    assert returns.min() < -0.15
    assert ledger["vs_proceeds"][:, -1] == approx(100 * ((returns**2).sum(axis=1) - 0.25**2))


def test_a_variance_swap_on_few_dates_is_warned_of():
    assert warned(case("varswap_jumps", hedge__rebalances_per_year=12), "as if they were continuous")
    assert not warned(case("varswap_jumps"), "as if they were continuous")


def test_swaps_that_age_into_the_same_key_rate_are_warned_of():
    (warning,) = warned(case("keyrate_drift", contract__term=12), "offset each other")
    assert 'strategy "kr", "sw2" ages from 2 to 1.02' in warning


def test_standard_terms_that_an_instrument_replaces_are_warned_of(small_study):
    own_put = {"instruments__put": {"type": "put", "tenor": 0.5}, "valuation": COARSE}
    given = small_study(hedge__put__tenor=2.0, hedge__costs__put=0.01, **own_put)
    (warning,) = warned(given, "takes the place")
    assert "hedge.put.tenor, hedge.put.moneyness and hedge.costs.put have no effect" in warning
    assert not warned(small_study(hedge__put=None, **own_put), "takes the place")


def test_an_option_on_a_coarse_grid_is_never_negative_and_its_error_is_stated(simulated):
    grid = {"moneyness_step": 0.15, "variance_nodes": 5, "rate_nodes": 4}
    study = case("ladder_limit", valuation=grid)
    ledger = simulated(study, ledger=100)["m"]
    prices = np.array([ledger[f"lad_lot{place}_price"] for place in (1, 2, 3)])
    assert prices.min() == 0
    assert warned(study, 'the model price of "lad" is off by up to')
    assert not warned(case("ladder_limit", valuation=None), "the price of")


def test_large_holdings_of_deep_puts_are_warned_of(small_study):
    def warnings(**keys):
        crash = {"market__shocks": [{"at": 0.05, "equity": -0.25}], "contract__term": 10}
        study = small_study(
            valuation=COARSE, simulation={"paths": 30, "horizon": 0.25}, contract__account=120.0,
            strategies=[{"name": "full", "type": "augmented"}], **crash, **keys,
        )  # fmt: skip
        return " ".join(backtest.run(study, report=False).manifest["warnings"])

    assert "raise hedge.put.restrike_below" in warnings()
    assert "raise hedge.put.restrike_below" not in warnings(hedge__put__restrike_below=0.7)


def test_a_key_rate_hedge_that_fails_the_rho_test_is_explained_and_the_advice_works():
    def run(key_rates):
        swaps = {f"s{tenor}": {"type": "swap", "tenor": tenor, "rolls_per_year": 12} for tenor in key_rates}
        entry = {"name": "kr", "type": "match", "params": {"delta": "index", "key_rates": list(swaps)}}
        keys = {"instruments": swaps, "strategies": [entry], "hedge__key_rates": key_rates}
        found = backtest.run(case("keyrate_drift", contract__term=35, **keys), report=False)
        tests = found.summary["effectiveness"]["strategies"]["kr"]["prospective"]["rho"]
        return tests["offset"]["pass_rate"], " ".join(run_warnings(found))

    (few, explanation), (many, nothing) = run([20, 30]), run([1, 2, 5, 10, 20, 30])
    assert few < 0.9 < many
    assert "only the short rate moves" in explanation
    assert "only the short rate moves" not in nothing


@pytest.mark.parametrize("mode", ["single", "rolling"])
def test_a_replay_draws_no_fund_basis_unless_asked(mode, simulated):
    def replay(seed, **keys):
        keys |= {"contract.fund": {"beta": 0.8, "tracking_error": 0.1}, "market.history.mode": mode}
        keys |= {"simulation": {"seed": seed, "horizon": 0.25}, "valuation": COARSE}
        keys |= {"strategies": [{"name": "d", "type": "delta"}]}
        study = backtest.load_study(HISTORY / "hist.toml", keys)
        plan = prepare([study])
        return simulated(study, plan=plan)["d"]["pnl"].tolist(), " ".join(plan.warnings)

    (first, _), (second, said) = replay(1), replay(2)
    assert first == second and "simulation.seed has no effect" in said
    assert "leaves out the funds' tracking error" in replay(1)[1]
    asked = {"experience.fund.tracking_error": 0.1}
    assert replay(1, **asked)[0] != approx(replay(2, **asked)[0])
    assert "draws random numbers for experience.fund.tracking_error" in replay(1, **asked)[1]


def test_the_benchmarks_own_put_is_warned_of_when_it_is_replaced(small_study):
    replaced = small_study(instruments__put={"type": "put", "tenor": 0.5}, valuation=COARSE)
    assert warned(replaced, "hedge.put.tenor")


def test_costs_under_instruments_are_swept_in_one_pass():
    study = case("limit_band", simulation={"paths": 8, "horizon": 0.25, "steps_per_year": 52})
    dearer = backtest.load_study(study, {"instruments.fut.cost": 0.0003})
    assert shared_key(dearer) == shared_key(study)
    assert shared_key(backtest.load_study(study, {"instruments.fut.tenor": 0.5})) != shared_key(study)
    test = backtest.stress(
        study, None, {"stress.sweep": {"instruments.fut.cost": [0.0001, 0.0003]}}, report=False
    )
    cheap, dear = (test.figures(cell["cell"], "monthly", "costs")["value"] for cell in test.cells("sweep"))
    assert dear == approx(3 * cheap)
    assert cheap > 0
