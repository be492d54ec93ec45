import json
from datetime import date

import numpy as np
import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

import backtest
import results
from backtest.cli import main
from backtest.inputs.policies import cohorts_of
from backtest.liability.projection import project
from backtest.study.bundled import bundled_study
from backtest.valuation.cohorts import cohort_valuations
from backtest.valuation.gaap import market_risk_benefit
from backtest.valuation.monte_carlo import FundPaths
from backtest.valuation.surfaces import decision_rule
from market_data import InputError
from results.display.gaap import LINES
from results.storage.columns import GAAP, ROLL_FORWARD

COARSE = {"moneyness_step": 0.04, "variance_nodes": 8, "rate_nodes": 5}
UNHEDGED = [{"name": "none", "type": "unhedged"}]
HEDGES = [
    *UNHEDGED,
    {"name": "economic", "type": "delta_rho"},
    {"name": "gaap", "type": "delta_rho", "liability": "gaap"},
]


def benefit(study, **state):
    opening = cohort_valuations(study)
    return market_risk_benefit(study, opening, cohort_valuations(study, **state) if state else opening)


def test_the_reference_figures():
    def glwb(**keys):
        return backtest.load_study(bundled_study("glwb"), {"gaap": keys})

    new = benefit(glwb())
    found = benefit(glwb(own_credit=0.02, own_credit_at_issue=0.005), index=80)
    assert (new.benefits, new.rider_fees, new.value) == approx((14.032, 12.595, 0), abs=0.01)
    assert (new.attributed_fee, found.attributed_fee) == approx((1.1141, 1.0486), abs=0.01 / new.rider_fees)
    assert (found.value_at_issue_credit, found.value) == approx((3.807, 1.228), abs=0.01)


@pytest.mark.parametrize(
    "changes",
    [
        {
            "lapse": {"model": "optimal", "base": 0.05},
            "contract.withdrawal_rate": 0.28,
            "contract.death_base": 110,
        },
        {"contract.type": "gmib", "contract.withdrawal_rate": None, "contract.income_rate": 0.2},
    ],
)
def test_monte_carlo_agrees(changes):
    """The spread is so wide that lapses which weighed the benefit, and not the whole contract, would show."""
    keys = {"contract.term": 4, "contract.age": 85, "contract.rider_fee": 0.03, "gaap.own_credit": 0.15}
    study = backtest.load_study(bundled_study("glwb"), keys | changes | {"valuation": COARSE})
    (at,), lapse, paths = cohort_valuations(study), study.lapse.on("dynamic"), np.arange(20_000)
    cohort, market = at.cohort, at.position
    funds = FundPaths(at.fitted, cohort.fund, 0.0, cohort.contract.dates(), 1).walk(
        market.variance, market.rate, paths
    )
    amounts, rule = (
        cohort.amounts.map(lambda amount: amount[:, None]),
        decision_rule(at.plain_grid, cohort, lapse),
    )
    samples = sum(
        np.vstack([flow.cash.benefits, flow.cash.fees]) * np.exp(-0.15 * flow.date.time) / flow.market.money
        for flow in project(cohort, lapse, at.fitted, funds, amounts, np.ones((1, 1)), rule)
    )
    found, errors = benefit(study), samples.std(axis=1) / len(paths) ** 0.5
    assert (np.abs(samples.mean(axis=1) - [found.benefits, found.rider_fees]) < 4 * errors + 0.01).all()


@pytest.fixture(scope="module")
def study(small_study):
    """To the end of the term, with every kind of surprise."""
    return small_study(
        contract__surrender_charges=[0.04], contract__rider_fee=0.03, contract__account_fee=0.05,
        contract__account=110, simulation__paths=60, strategies=HEDGES, hedge__costs__index=0.001,
        gaap={"own_credit": 0.03, "own_credit_at_issue": 0.01},
        unlocks=[{"at": 0.6, "lapse": {"level": 0.5}}],
        experience={"shock": {"volatility": 0.4, "half_life": 1.0}, "fund": {"tracking_error": 0.03}},
        market__shocks=[{"at": 0.3, "equity": -0.2, "rate": 0.01}],
        statutory={"paths": 4, "inner_paths": 100, "hedged_risk": "all"},
    )  # fmt: skip


@pytest.fixture(scope="module")
def run(study, tmp_path_factory):
    return backtest.run(study, tmp_path_factory.mktemp("gaap"), report=False, workers=1)


def test_over_a_life_both_results_are_the_same_cash(run):
    rows, keys = run.table("gaap"), ("strategy", "path")
    assert rows.columns == [name for name in GAAP if name != "date"]
    lives = rows.group_by(keys).agg(
        (pl.col("net_income", "economic_result") / pl.col("money")).sum(),
        pl.col("other_comprehensive_income").sum(),
    )
    months = run.monthly().group_by(keys).agg(pl.col("income", "benefits", "hedge_pnl", "costs", "pnl").sum())
    lives = lives.join(months, on=keys)
    cash = (lives["income"] - lives["benefits"] + lives["hedge_pnl"] + lives["costs"]).to_numpy()
    assert cash.std() > 1 and rows["other_comprehensive_income"].abs().max() > 0.1
    assert lives["net_income"].to_numpy() == approx(cash, abs=1e-9)
    assert lives["other_comprehensive_income"].to_numpy() == approx(0, abs=1e-9)
    # The economic result starts with assets equal to the liability.
    assert lives["economic_result"].to_numpy() - run.manifest["opening"]["dynamic"]["value"] == approx(
        cash, abs=1e-9
    )


def unexplained_shares(rows):
    lines = rows.filter(pl.col("quarter") > 0).select(pl.col(*ROLL_FORWARD).abs())
    return lines["unexplained"] / lines.drop("unexplained").sum_horizontal()


def test_little_is_unexplained(run):
    rows = run.table("gaap")
    assert all(
        rows[line].abs().max() > 0.01
        for line in set(ROLL_FORWARD) - {"issuances", "other_assumptions", "unexplained"}
    )
    assert unexplained_shares(rows).max() == approx(run.summary["gaap"]["worst_unexplained_share"])
    assert unexplained_shares(rows).max() < 0.02


def test_a_grid_too_coarse_to_explain_the_movement_is_warned_of(small_study):
    rough = small_study(
        gaap={}, contract__term=0.5, strategies=UNHEDGED, valuation=COARSE | {"moneyness_step": 0.1}
    )
    run = backtest.run(rough, report=False)
    assert unexplained_shares(run.table("gaap")).max() > 0.02
    assert "gross movement is unexplained" in " ".join(run.manifest["warnings"])


def test_each_hedge_steadies_its_own_result(small_study):
    keys = {"contract__term": 5, "simulation__horizon": 1, "simulation__paths": 50, "valuation": COARSE}
    hedges = [entry | {"type": "augmented"} for entry in HEDGES[1:]]
    study = small_study(gaap={"own_credit": 0.05, "attributed_fee": 0.3}, strategies=hedges, **keys)
    found = backtest.run(study, report=False).summary["gaap"]["volatility"]
    assert found["gaap"]["net_income"]["mean"] < found["economic"]["net_income"]["mean"] / 2
    assert found["economic"]["economic"]["mean"] < found["gaap"]["economic"]["mean"] / 2


def test_the_three_volatilities_are_on_the_same_paths(run):
    found = run.summary["gaap"]["volatility"]["gaap"]
    deferral = run.summary["statutory"]["deferral"]["strategies"]["gaap"]
    assert found["statutory"]["mean"] == approx(deferral["income_std_with_deferral"])
    rows = run.table("gaap").filter(pl.col("quarter") > 0, pl.col("path") < 4, strategy="gaap")
    assert found["net_income"]["mean"] == approx(
        rows["net_income"].to_numpy().reshape(4, 8).std(axis=1).mean()
    )


def test_the_reserves_reconcile(run):
    statutory = run.summary["statutory"]
    steps, figures = statutory["reconciliation"], statutory["reserve"]["strategies"]["economic"]
    assert steps["surrender_charges"] == approx(0.04 * 110)
    added = (
        steps["surrender_charges"]
        + steps["difference"]
        + figures["hedge_effect"]
        + figures["credit_not_taken"]
    )
    assert statutory["deferral"]["opening"]["reserve"] + added == approx(figures["reserve"])
    assert steps["difference_error"] > max(
        figures["cte70_adjusted_error"], statutory["deferral"]["opening"]["reserve_error"]
    )
    assert steps["causes"] == [
        "the run has [experience] and unlocks and market.shocks, which the schedule does not foresee"
    ]
    assert statutory["reserve"]["strategies"]["none"]["hedge_effect_error"] == 0


def test_gaap_changes_no_economic_figure_and_chunks_change_none_at_all(study, run):
    keys = {"statutory": None, "simulation.paths": 9, "simulation.monthly_paths": 7}
    again = backtest.run(study, None, keys, report=False, chunk_size=3)
    assert_frame_equal(again.table("gaap"), run.table("gaap").filter(pl.col("path") < 7), check_exact=True)
    first = pl.col("path") < 9
    assert_frame_equal(again.paths(), run.paths().filter(first), check_exact=True)
    without = backtest.run(study, None, keys | {"gaap": None, "strategies": HEDGES[:2]}, report=False)
    assert_frame_equal(
        without.paths(), run.paths().filter(first, pl.col("strategy") != "gaap"), check_exact=True
    )
    assert without.table("gaap") is None and "gaap" not in without.summary


def test_the_workbook_has_the_roll_forward(run, tmp_path):
    book = openpyxl.load_workbook(*results.export(run, tmp_path / "run.xlsx", data=["gaap"]))
    sheets = {title: book[name] for name, title, _ in list(book["00-contents"].values)[1:]}
    assert {
        "gaap",
        "The opening reserves, reconciled",
        "Volatility of quarterly results: mean of 4 paths",
    } < set(sheets)
    rows = {label: cells for label, *cells in sheets["Roll-forward in year 2, path 0"].values}
    opening, *lines, closing = (np.array(rows[label]) for label in LINES.values())
    assert opening + sum(lines) == approx(closing)
    strategy = run.summary["lead"]["strategy"]
    gains = sum(
        np.array(rows[label]) for label in ("Other income", "Investment income", f"Hedge result: {strategy}")
    )
    not_in_income = sum(
        np.array(rows[LINES[line]]) for line in ("attributed_fees", "benefits_paid", "own_credit")
    )
    assert gains - sum(lines) + not_in_income == approx(rows[f"Net income: {strategy}"])
    first = run.table("gaap").filter(path=0)
    assert closing == approx(first["closing"][5:9].to_numpy())
    headings, *quarters = sheets["GAAP by quarter, path 0"].values
    assert [row[headings.index("net_income")] for row in quarters] == approx(first["net_income"].to_list())


def test_other_commands_hedge_it_or_refuse(study, run):
    assert backtest.replay(run, 3).filter(strategy="gaap")["pnl"].sum() == approx(
        run.paths().filter(strategy="gaap")["pnl"][3]
    )
    test = backtest.stress(
        study,
        None,
        {"stress.sweep": {"gaap.attributed_fee": [0.2]}, "stress.pass_rates": False},
        report=False,
    )
    means = {
        name: test.table().filter(strategy=name, measure="mean")["value"].to_list()
        for name in ("economic", "gaap")
    }
    assert means["gaap"][0] == approx(run.summary["strategies"]["gaap"]["mean"])
    assert means["gaap"][1] != approx(means["gaap"][0]) and means["economic"][1] == approx(
        means["economic"][0]
    )
    assert "All results are economic" in " ".join(test.manifest["notes"])
    with pytest.raises(InputError, match="hedges the GAAP liability, and a fit"):
        backtest.optimise(study, strategy="gaap")


def test_value_prints_the_table(capsys):
    keys = (
        "contract.term=2",
        "gaap.own_credit=0.01",
        "gaap.attributed_fee=0.012",
        "valuation.moneyness_step=0.04",
    )
    with pytest.raises(SystemExit, match="0"):
        main(["value", str(bundled_study("gmab")), "--json", *(f"--set={key}" for key in keys)])
    printed = capsys.readouterr()
    found = json.loads(printed.out)["gaap"]
    assert found["attributed_fee"] == 0.012
    assert found["value"] == approx(found["benefits"] - 0.012 * found["rider_fees"])
    assert "and not a yearly rate" in " ".join(printed.err.split())


def policies(count, seed=0):
    """A fifth are new. Those issued longer ago have the higher fees, and are further out of the money."""
    draw = np.random.default_rng(seed)
    years = np.arange(count) % 5 * 0.5
    return pl.DataFrame(
        {
            "type": "gmab",
            "term": 4,
            "years_in_force": years,
            "benefit_base": 100.0,
            "account": 100 * np.exp(years * (0.1 + 0.1 * draw.standard_normal(count))),
            "policies": draw.integers(1, 5, count),
            "rider_fee": draw.choice([0.02, 0.03], count),
            "account_fee": 0.03,
            "attributed_fee": np.where(years > 0, 0.4 * years + draw.uniform(0, 0.5, count), np.nan),
        },
        nan_to_null=True,
    )


@pytest.fixture(scope="module")
def book(small_study):
    def make(rows, **keys):
        keys = {
            "simulation.horizon": 0.5,
            "simulation.paths": 2,
            "strategies": UNHEDGED,
            "valuation": COARSE,
        } | keys
        return backtest.load_study(
            small_study(), {"contract": None, "book.file": rows, "gaap.own_credit": 0.01} | keys
        )

    return make


def test_a_book_is_the_sum_of_its_policies(book):
    rows = policies(6)
    whole = benefit(book(rows), index=90)
    each = [benefit(book(rows[number]), index=90) for number in range(len(rows))]
    assert whole.value == approx(sum(one.value for one in each))
    assert [one.attributed_fee for one in each[1:5]] == approx(rows["attributed_fee"][1:5].to_list())
    assert each[0].attributed_fee != approx(each[5].attributed_fee, rel=0.01)
    run = backtest.run(book(rows), report=False)
    issue, opening = run.table("gaap").row(0, named=True), benefit(book(rows))
    assert (issue["opening"], issue["issuances"]) == approx(
        (opening.value, 0), abs=1e-4 * 100 * rows["policies"].sum()
    )
    assert (
        issue["attributed_fee"] == approx(opening.attributed_fee, rel=1e-4) and issue["average_age"] is None
    )


def test_grouping_keeps_the_attributed_fees(book):
    rows = policies(300)
    exact = benefit(book(rows, **{"book.model_points": 100}), index=90)
    few = book(rows, **{"book.max_cohorts": 5, "book.model_points": 4})
    assert sum(len(cohort.account) for cohort in cohorts_of(few)) <= 20
    grouped = benefit(few, index=90)
    assert grouped.attributed_fees == approx(exact.attributed_fees, rel=0.005)
    assert grouped.value == approx(exact.value, abs=0.005 * exact.benefits)


def test_all_who_buy_a_contract_share_its_fee(small_study, book):
    terms = {
        "type": "gmwb",
        "term": 4,
        "withdrawal_rate": 0.25,
        "rider_fee": 0.04,
        "account": 100,
        "benefit_base": 100,
    }
    starts = [{"deferral": 0, "share": 0.5}, {"deferral": 2, "share": 0.3}]
    contract = small_study(
        contract=terms | {"starts": starts}, contract__term=4, gaap={"own_credit": 0.01}, valuation=COARSE
    )
    early = backtest.load_study(contract, {"contract.starts": None})
    found, in_book = (
        benefit(contract, index=80),
        benefit(book(pl.DataFrame([terms | {"starts": "0:0.5 2:0.3"}])), index=80),
    )
    assert (
        benefit(contract).value == approx(0, abs=1e-9)
        and found.attributed_fee < benefit(early).attributed_fee
    )
    assert (in_book.attributed_fee, in_book.value) == approx((found.attributed_fee, found.value))


def test_a_policy_in_force_needs_its_fee(book, small_study):
    rows = policies(5).with_columns(pl.col("attributed_fee").replace(policies(5)["attributed_fee"][2], None))
    for call in (backtest.value, backtest.run):
        with pytest.raises(InputError, match=r'none for row \d\. Give .* column "attributed_fee" or as gaap'):
            call(book(rows))
        with pytest.raises(
            InputError, match=r"gaap\.attributed_fee is missing. The contract has been in force"
        ):
            call(small_study(gaap={}, contract__years_in_force=0.5))
    filled = rows.with_columns(pl.col("attributed_fee").fill_null(0.7))
    assert benefit(book(rows, **{"gaap.attributed_fee": 0.7})).value == approx(benefit(book(filled)).value)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"gaap.own_credit": 0.5},
            r"gaap.own_credit = 0.5 must be at most 0.2. If you mean 0.5%, write 0.005",
        ),
        ({"gaap.own_credit": "spreads.csv"}, "gaap.own_credit: there is no file"),
        ({"gaap.own_credit": __file__}, "these paths have no dates"),
        ({"gaap.attributed_fee": -0.1}, "gaap.attributed_fee = -0.1 must be at least 0"),
        ({"strategies": HEDGES}, r'strategy "gaap" hedges the GAAP liability. Add a \[gaap\]'),
        ({"gaap": {}, "simulation.monthly_paths": 0}, "Set simulation.monthly_paths above 0"),
        (
            {
                "gaap": {},
                "simulation.steps_per_year": 2,
                "hedge.rebalances_per_year": 2,
                "contract.events_per_year": 1,
            },
            "needs a market date at each quarter's end",
        ),
    ],
)
def test_bad_input(small_study, keys, message):
    with pytest.raises(InputError, match=message):
        backtest.run(small_study(strategies=UNHEDGED), None, keys)


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"gaap.attributed_fee": 5}, "more than the rider and account fees together"),
        (
            {"gaap": {"own_credit": 0.01, "attributed_fee": 1}, "contract.years_in_force": 1},
            "Set gaap.own_credit_at_issue",
        ),
        ({"gaap.attributed_fee": 1, "contract.rider_fee": 0}, "gaap.attributed_fee has no effect"),
    ],
)
def test_doubtful_input(small_study, keys, warning):
    study = small_study(strategies=UNHEDGED, valuation=COARSE, simulation__paths=2, simulation__horizon=0.25)
    assert warning in " ".join(backtest.run(study, None, keys, report=False).manifest["warnings"])


@pytest.fixture(scope="module")
def history(small_study):
    """Eight months in which the spread rises from 2% to 7%."""
    days = pl.date_range(date(2010, 1, 4), date(2010, 9, 10), eager=True)
    days = days.filter(days.dt.weekday() < 6)
    closes = 100 * np.exp(np.cumsum(0.012 * np.random.default_rng(1).standard_normal(len(days))))
    spreads = pl.DataFrame({"date": days, "BAA10Y": np.linspace(2, 7, len(days))})
    files = {"equity": {"close": closes}, "vix": {"close": 20.0}, "rate": {"DGS3MO": 2.0}}
    keys = {name: pl.DataFrame({"date": days, **column}) for name, column in files.items()}
    changes = {"contract__term": 25, "contract__events_per_year": 1, "simulation": {"horizon": 0.5}}
    return small_study(
        market__history=keys, gaap__own_credit=spreads, strategies=UNHEDGED, valuation=COARSE, **changes
    ), spreads


def test_own_credit_follows_its_file(history):
    """One path solves each spread on its day, and windows interpolate. Both meet a constant spread."""
    study, spreads = history
    single = backtest.run(study, report=False).table("gaap")
    on_the_day = single.join(spreads, on="date")["BAA10Y"] / 100
    assert single["own_credit_spread"].to_numpy() == approx(on_the_day.to_numpy())
    windows = backtest.run(study, None, {"market.history.mode": "rolling"}, report=False).table("gaap")
    for rows, mode in ((single, "single"), (windows.filter(path=2), "rolling")):
        at_issue, _, today = rows["own_credit_spread"]
        keys = {"market.history.mode": mode, "gaap": {"own_credit": today, "own_credit_at_issue": at_issue}}
        constant = backtest.run(study, None, keys, report=False).table("gaap").filter(path=rows["path"][0])
        assert abs(rows["accumulated_oci"][-1]) > 0.1 and rows["closing"][0] == approx(0, abs=1e-9)
        assert rows["closing"][-1] == approx(constant["closing"][-1], abs=0.005)
        assert rows["net_income"].to_numpy() == approx(constant["net_income"].to_numpy(), abs=0.005)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda spreads: spreads[:100], "has no spread on or just before 2010-07-0"),
        (lambda spreads: spreads[20:], "has no spread on or just before 2010-01-04"),
        (lambda spreads: spreads.with_columns(pl.col("BAA10Y") * 100), "is not a spread from 0 to 20%"),
        (lambda spreads: spreads.with_columns(pl.col("BAA10Y") / 100), 'Set gaap.rate_unit to "percent" or'),
    ],
)
def test_a_bad_file_of_spreads(history, change, message):
    with pytest.raises(InputError, match=message):
        backtest.run(history[0], None, {"gaap.own_credit": change(history[1])})
