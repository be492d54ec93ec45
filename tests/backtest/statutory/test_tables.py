import json
from copy import copy
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

from backtest.engine.plan import prepare
from backtest.runner.running import run
from backtest.statutory.tables import check_statutory, statutory_tables
from backtest.study.effectiveness import Effectiveness
from market_data.base.errors import InputError
from results import load
from results.display.money import Money
from results.display.statutory import statutory_warnings, summary_blocks
from results.effectiveness import Rules
from results.effectiveness.runs import run_effectiveness
from results.errors import ResultsError
from results.report.page import render_page
from results.report.sections import effectiveness_section, statutory_section
from results.statutory.schedule import COLUMNS
from results.summary.run import statutory_summary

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
def test_deferral_leaves_lifetime_income_unchanged(plan, stored, changes):
    schedule = statutory_tables(plan(changes), stored)["statutory"]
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


def test_the_nested_reserve_opens_at_the_engines(plan, stored):
    found = stored.summary["statutory"]["reserve"]
    engine = found["strategies"][AUGMENTED]
    opening = statutory_tables(plan({"statutory.paths": 1, "statutory.inner_paths": 20_000}), stored)
    nested = opening["statutory"].row(0, named=True)
    error = np.hypot(engine["cte70_adjusted_error"], nested["reserve_error"])
    above_surrender_value = nested["reserve"] + 100 - found["cash_surrender_value"]
    assert above_surrender_value == approx(engine["cte70_adjusted"], abs=3 * error)
    assert engine["cte70_best_efforts"] < engine["reserve"] < engine["cte70_adjusted"]


def test_a_users_file_gives_a_worked_schedule(plan, stored, tmp_path):
    rows = [f"7,{quarter},5,{1e6 if quarter % 2 else 0},20" for quarter in range(13)]
    (tmp_path / "own.csv").write_text("\n".join(["path,quarter,reserve,change_from_rates,duration", *rows]))
    changes = {"statutory.reserve_file": str(tmp_path / "own.csv"), "statutory.after_failure": "ignore"}
    schedule = statutory_tables(plan(changes), stored)["statutory"].filter(strategy=STATIC)

    months = stored.monthly().filter(strategy=STATIC, path=7)[1:]
    gains = months["hedge_from_rho"].to_numpy().reshape(12, 3).sum(axis=1) * months["money"].to_numpy()[2::3]
    # Only gains in odd quarters meet a rise in the reserve. The rest runs off in 40 quarters, not 80.
    deferred = [0 if quarter % 2 and gain > 0 else -gain for quarter, gain in enumerate(gains, 1)]
    balance = sum(amount * (1 - (12 - quarter) / 40) for quarter, amount in enumerate(deferred, 1))
    assert schedule["deferred"][1:13].to_list() == approx(deferred)
    assert schedule["deferred_balance"][12] == approx(balance)
    assert schedule["run_off"].to_list() == [False] * 13 + [True] * 40


def test_the_projections_own_reserves_as_a_file_give_its_schedule(plan, stored, tmp_path):
    nested = stored.table("statutory")
    own = nested.filter(strategy=STATIC).select(
        "path", "quarter", "reserve", change_from_rates="designated_reserve_change"
    )
    own.write_csv(tmp_path / "own.csv")
    again = statutory_tables(plan({"statutory.reserve_file": str(tmp_path / "own.csv")}), stored)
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


def test_what_cannot_be_projected_is_refused(study, plan):
    with pytest.raises(InputError, match="monthly_paths"):
        check_statutory(plan(), 0)
    with pytest.raises(InputError, match="the most is 2,000,000"):
        study({"statutory.paths": 5000, "statutory.inner_paths": 1000})


def test_too_much_work_is_refused_with_its_size(study):
    # 2 x 2,000,000 scenarios, each of 3 months and 1 date for every quarter to run: 80, 79 and so on.
    long = {"contract.term": 20, "statutory.paths": 100, "statutory.inner_paths": 20_000}
    coarse = {"valuation": {"moneyness_step": 0.25, "variance_nodes": 6, "rate_nodes": 4}}
    with pytest.raises(InputError, match=r"51\.8 billion steps, and the limit is 20 billion\. Lower"):
        check_statutory(prepare([study(long | coarse)]), 100)


def test_two_sources_of_one_figure_are_refused(plan, tmp_path):
    (tmp_path / "own.csv").write_text("quarter,reserve,duration\n" + "".join(f"{n},5,3\n" for n in range(13)))
    keys = {"statutory.hedged_risk": "all", "statutory.reserve_file": str(tmp_path / "own.csv")}
    with pytest.raises(InputError, match="both give the amortisation period"):
        check_statutory(plan(keys | {"statutory.duration_scenario.equity_return": 0.0}), 1)
    with pytest.raises(InputError, match="interest rates only"):
        plan(keys | {"statutory.hedged_item": "static"})


def test_the_proportion_method_designates_the_hedged_items_share(plan, stored):
    changes = {"statutory.hedged_item": "static", "statutory.paths": 1}
    whole = stored.table("statutory").filter(strategy=STATIC, path=0)[1:13]
    months = stored.monthly().filter(strategy=STATIC, path=0)[1:]
    static, booked = (
        months[f"{side}_from_rho"].to_numpy().reshape(12, 3).sum(1) for side in ("static", "liability")
    )
    for share, verdict in ((1.0, "pass"), (0.5, "fail")):
        part = statutory_tables(plan(changes | {"statutory.hedged_share": share}), stored)["statutory"]
        part = part.filter(strategy=STATIC)[1:13]
        assert part["designated_reserve_change"].to_numpy() == approx(
            whole["designated_reserve_change"].to_numpy() * share * np.clip(static / booked, 0, 1)
        )
        assert set(part["test"]) - {"not tested"} == {verdict}


def test_after_a_failure_a_ten_year_deferral_runs_off_in_five(plan, stored, tmp_path):
    failing = (
        stored.table("statutory")
        .filter(strategy=STATIC)
        .group_by("path")
        .agg(first=pl.col("quarter").filter(test="fail").min())
    )
    path, first = failing.filter(pl.col("first") > 1).sort("path").row(0)
    rows = "".join(f"{path},{quarter},5,0,10\n" for quarter in range(13))
    (tmp_path / "own.csv").write_text(f"path,quarter,reserve,change_from_rates,duration\n{rows}")
    changes = {"statutory.reserve_file": str(tmp_path / "own.csv"), "statutory.after_failure": "run_off"}
    balance = statutory_tables(plan(changes), stored)["statutory"].filter(strategy=STATIC)["deferred_balance"]
    assert abs(balance[first]) > 1e-4
    assert balance[first : first + 21].to_numpy() == approx(balance[first] * np.linspace(1, 0, 21))


def test_untested_quarters_do_not_qualify_an_unhedged_strategy(study, tmp_path):
    changes = {"strategies": [{"name": "none", "type": "unhedged"}], "simulation.paths": 4}
    changes |= {"simulation.monthly_paths": 4, "simulation.horizon": 1}

    def figures(name, negligible):
        bare = run(study(changes | {"effectiveness.negligible": negligible}), tmp_path / name, report=False)
        verdicts = bare.table("statutory").filter(pl.col("quarter").is_between(1, 4))["test"]
        return set(verdicts), bare.summary["statutory"]["deferral"]["strategies"]["none"]

    verdicts, found = figures("some", 0.002)
    assert (verdicts, found["share_qualifying"]) == ({"fail", "not tested"}, 0)
    found = figures("none", 0.01)[1]
    assert found["share_qualifying"] is None
    assert found["reasons"]["share_qualifying"] == "no quarter could be tested"


def test_a_near_perfect_hedge_needs_about_fair_value(stored):
    figures = stored.summary["statutory"]["reserve"]["strategies"][AUGMENTED]
    # Fair value, and the opening surrender charge of 3; the hedge's costs and errors add a little.
    least = stored.manifest["opening"]["dynamic"]["value"] + 3
    assert least < figures["cte70_best_efforts"] < least + 1
    cte98 = 0.8 * figures["cte98_best_efforts"] + 0.2 * figures["cte98_adjusted"]
    assert figures["capital"] == approx(0.25 * 0.79 * (cte98 - figures["reserve"]))


def test_only_a_run_that_left_out_the_separate_account_is_warned_of(stored):
    old = load(Path(__file__).parents[2] / "results" / "stored_run")
    assert "left the separate account out" in render_page("Run", [statutory_section(old)])
    assert "left the separate account out" in summary_blocks(old.summary["statutory"], Money())[0]
    assert statutory_warnings(stored.summary["statutory"]) == []
    assert statutory_warnings({"reserve": {"reason": "It replays history."}}) == []


def test_all_risks_designate_the_reserves_change_net_of_cash_flows_and_interest(plan, stored):
    changes = {"statutory.hedged_risk": "all", "statutory.paths": 2}
    rows = statutory_tables(plan(changes), stored)["statutory"]
    net = rows["reserve_change"] - rows["cash_flow"] - rows["interest"]
    assert rows["designated_reserve_change"].to_numpy() == approx(net.to_numpy())


def test_a_pool_and_a_write_off_reach_the_schedule(plan, stored, tmp_path):
    rows = "".join(f"{path},{quarter},5,0,10\n" for path in range(30) for quarter in range(13))
    (tmp_path / "own.csv").write_text(f"path,quarter,reserve,change_from_rates,duration\n{rows}")
    changes = {"statutory.reserve_file": str(tmp_path / "own.csv"), "statutory.amortisation": "pooled"}
    schedule = statutory_tables(plan(changes | {"statutory.after_failure": "write_off"}), stored)["statutory"]
    schedule = schedule.with_columns(before=pl.col("deferred_balance").shift())
    pool, failed = schedule.filter(strategy=AUGMENTED, path=0)[2:13], schedule.filter(test="fail")
    assert pool["amortised"].to_numpy() == approx(pool["before"].to_numpy() / 40)
    assert failed["before"].abs().max() > 1e-3 and not failed["deferred_balance"].abs().sum()


def test_the_summary_of_deferrals_follows_from_the_schedule(stored):
    rows = stored.table("statutory").filter(strategy=STATIC, run_off=False).to_pandas().query("quarter > 0")
    failed, by_path = rows[rows.test == "fail"], rows.groupby("path")
    expected = {
        "average_balance": rows.deferred_balance.abs().mean(),
        "results_refused": (failed.designated_result - failed.offset).abs().sum() / 30,
        "peak_asset": by_path.deferred_balance.max().clip(lower=0).mean(),
        "peak_liability": -by_path.deferred_balance.min().clip(upper=0).mean(),
        "income_std_with_deferral": by_path.income_with_deferral.std(ddof=0).mean(),
    }
    found = stored.summary["statutory"]["deferral"]["strategies"][STATIC]
    assert {key: found[key] for key in expected} == approx(expected)


def test_without_the_section_a_hedge_gets_no_credit_and_there_is_no_capital(stored):
    plain = copy(stored)
    plain.manifest = stored.manifest | {
        "study": stored.manifest["study"] | {"statutory": None},
        "files": {
            name: file for name, file in stored.manifest["files"].items() if name != "statutory.parquet"
        },
    }
    figures = statutory_summary(plain)["reserve"]["strategies"][AUGMENTED]
    assert figures["reserve"] == approx(figures["cte70_adjusted"]) and "capital" not in figures
