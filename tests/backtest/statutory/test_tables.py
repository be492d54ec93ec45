import json

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

from backtest.runner.running import run
from backtest.statutory.tables import check_statutory, statutory_tables
from backtest.study.effectiveness import Effectiveness
from market_data.base.errors import InputError
from results.effectiveness import Rules
from results.effectiveness.runs import run_effectiveness
from results.errors import ResultsError
from results.report.effectiveness import effectiveness_section
from results.report.page import render_page
from results.report.statutory import statutory_section
from results.statutory.schedule import COLUMNS

AUGMENTED, STATIC = "augmented Greeks", "static Greeks"


def test_the_studys_defaults_are_the_tests():
    assert Rules(**Effectiveness().model_dump()) == Rules()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"statutory.hedged_risk": "all", "statutory.after_failure": "ignore"},
        {"statutory.amortisation": "pooled", "statutory.after_failure": "write_off"},
    ],
)
def test_deferral_leaves_lifetime_income_unchanged(study, stored, changes):
    schedule = statutory_tables(study(changes), stored)["statutory"]
    assert schedule.columns == list(COLUMNS)
    lives = schedule.group_by("strategy", "path").agg(
        pl.col("income_with_deferral", "income_without_deferral").sum(),
        left=pl.col("deferred_balance").last(),
        peak=pl.col("deferred_balance").abs().max(),
    )
    assert lives["peak"].max() > 0.1 and (lives["left"] == 0).all()
    assert lives["income_with_deferral"].to_numpy() == approx(lives["income_without_deferral"].to_numpy())


def test_income_discounts_to_the_ledgers_pnl(stored):
    money = stored.monthly().filter(pl.col("month") % 3 == 0).with_columns(quarter=pl.col("month") // 3)
    schedule = stored.table("statutory").join(money, on=["strategy", "path", "quarter"])
    lives = schedule.group_by("strategy", "path").agg(
        value=(pl.col("income_without_deferral") / pl.col("money")).sum(),
        released=(pl.col("reserve") - pl.col("liability")).filter(pl.col("quarter") == 0).first(),
    )
    lives = lives.join(stored.paths(), on=["strategy", "path"])
    assert lives["value"].to_numpy() == approx((lives["pnl"] + lives["released"]).to_numpy())


def test_the_nested_reserve_opens_at_the_engines(study, stored):
    found = stored.summary["statutory"]["reserve"]
    engine = found["strategies"][AUGMENTED]
    opening = statutory_tables(study({"statutory.paths": 1, "statutory.inner_paths": 20_000}), stored)
    nested = opening["statutory"].row(0, named=True)
    error = np.hypot(engine["cte70_adjusted_error"], nested["reserve_error"])
    above_surrender_value = nested["reserve"] + 100 - found["cash_surrender_value"]
    assert above_surrender_value == approx(engine["cte70_adjusted"], abs=3 * error)
    assert engine["cte70_best_efforts"] < engine["reserve"] < engine["cte70_adjusted"]


def test_a_users_file_gives_a_worked_schedule(study, stored, tmp_path):
    rows = [f"7,{quarter},5,{1e6 if quarter % 2 else 0},20" for quarter in range(13)]
    (tmp_path / "own.csv").write_text("\n".join(["path,quarter,reserve,change_from_rates,duration", *rows]))
    changes = {"statutory.reserve_file": str(tmp_path / "own.csv"), "statutory.after_failure": "ignore"}
    schedule = statutory_tables(study(changes), stored)["statutory"].filter(strategy=STATIC)

    months = stored.monthly().filter(strategy=STATIC, path=7)[1:]
    gains = months["hedge_from_rho"].to_numpy().reshape(12, 3).sum(axis=1) * months["money"].to_numpy()[2::3]
    # Only gains in odd quarters meet a rise in the reserve. The rest runs off in 40 quarters, not 80.
    deferred = [0 if quarter % 2 and gain > 0 else -gain for quarter, gain in enumerate(gains, 1)]
    balance = sum(amount * (1 - (12 - quarter) / 40) for quarter, amount in enumerate(deferred, 1))
    assert schedule["deferred"][1:13].to_list() == approx(deferred)
    assert schedule["deferred_balance"][12] == approx(balance)
    assert schedule["run_off"].to_list() == [False] * 13 + [True] * 40


def test_the_projections_own_reserves_as_a_file_give_its_schedule(study, stored, tmp_path):
    nested = stored.table("statutory")
    own = nested.filter(strategy=STATIC).select(
        "path", "quarter", "reserve", change_from_rates="designated_reserve_change"
    )
    own.write_csv(tmp_path / "own.csv")
    again = statutory_tables(study({"statutory.reserve_file": str(tmp_path / "own.csv")}), stored)
    assert_frame_equal(again["statutory"].drop("reserve_error"), nested.drop("reserve_error"))


def test_each_hedge_passes_on_its_own_greeks(stored):
    def rate(strategy, item):
        return stored.summary["effectiveness"]["strategies"][strategy]["prospective"][item]["offset"][
            "pass_rate"
        ]

    assert min(rate(AUGMENTED, "rho"), rate(STATIC, "rho_static")) > 0.99
    assert max(rate(AUGMENTED, "rho_static"), rate(STATIC, "rho")) < 0.9
    failed = stored.table("statutory").filter(test="fail")
    assert failed.height and not failed["deferred"].abs().sum()


@pytest.mark.parametrize("cash_flows", [True, False])
def test_one_paths_history_is_its_ledgers(stored, cash_flows):
    found = run_effectiveness(stored, Rules(cash_flows=cash_flows), path=3)
    total = found["strategies"][AUGMENTED]["retrospective"]["whole"]["cumulative_offset"]
    months = stored.monthly().filter(strategy=AUGMENTED, path=3)
    paid = (months["benefits"] - months["income"]).sum() if cash_flows else 0
    assert (total["hedge"], total["liability"]) == approx(
        (months["hedge_pnl"].sum(), paid - months["liability"][0])
    )
    with pytest.raises(ResultsError, match="0 to 99"):
        run_effectiveness(stored, path=100)


def test_the_report_states_the_simplifications(stored):
    page = render_page("Run", [effectiveness_section(stored), statutory_section(stored)])
    for words in (
        "claims no compliance",
        "Assumed, not confirmed",
        "less fees received",
        "no credit for future",
    ):
        assert words in page


def test_a_run_too_short_to_test_says_so(study, tmp_path):
    changes = {"simulation.horizon": 1 / 3, "simulation.paths": 40, "simulation.monthly_paths": 5}
    short = run(study(changes), tmp_path / "short", report=False)
    json.dumps(short.summary, allow_nan=False)
    assert short.summary["effectiveness"] == {"reason": "Too few months to test: 4. Run for at least 6."}
    assert "fair value stands in" in short.summary["statutory"]["reserve"]["notes"][-1]
    assert short.table("statutory")["deferred_balance"][-1] == 0


def test_no_hedge_gets_no_regression_on_rounding_errors(study, tmp_path):
    changes = {
        "strategies": [{"name": "none", "type": "unhedged"}],
        "simulation.paths": 1,
        "simulation.monthly_paths": 1,
    }
    found = run(study(changes), tmp_path / "bare", report=False).summary["effectiveness"]["strategies"][
        "none"
    ]
    assert found["retrospective"]["whole"] == {
        "reason": "The hedge does not move, so there is nothing to test."
    }
    assert found["prospective"]["whole"]["offset"]["pass_rate"] == 0


def test_what_cannot_be_projected_is_refused(study):
    with pytest.raises(InputError, match="monthly_paths"):
        check_statutory(study(), 0, range(37))
    with pytest.raises(InputError, match="the most is 2,000,000"):
        study({"statutory.paths": 5000, "statutory.inner_paths": 1000})
