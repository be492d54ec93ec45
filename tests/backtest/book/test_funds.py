"""Books whose funds hold several indices, or follow their own prices."""

from collections import Counter

import numpy as np
import polars as pl
import pytest
from pytest import approx

from backtest.api.value import value
from backtest.inputs.book.loading import grouped
from backtest.inputs.fund_map import fund_files
from backtest.inputs.policies import cohorts_of, fund_basis_warnings
from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Fund
from backtest.liability.funds import ONE_DRAW
from backtest.study.loading import load_study
from backtest.valuation.book import grouping_warnings
from market_data.base.errors import InputError

HEAD, ROW = "type,sex,age,account,benefit_base,term", "gmab,F,60,90,100,3"


def test_price_files_are_those_of_the_funds_held_and_lie_beside_the_map(book_study, tmp_path):
    (tmp_path / "maps" / "prices").mkdir(parents=True)
    funds, prices = tmp_path / "maps" / "funds.csv", tmp_path / "maps" / "prices" / "a.csv"
    funds.write_text("fund,beta,tracking_error,file\nA,1,0,prices\\a.csv\nB,1,0,lost.csv\nC,1,0,\n")
    prices.touch()
    replay = {"market.history": {"equity": prices, "rate": prices}}
    held = f"{HEAD},fund\n{ROW},a\n{ROW},C"
    assert fund_files(book_study(held, replay, fund_map=funds)) == {"A": prices.resolve()}
    assert fund_files(book_study(f"{held}\n{ROW},B", fund_map=funds)) == {}
    with pytest.raises(InputError, match=r'no price file .*lost\.csv for the fund "B"'):
        fund_files(book_study(f"{held}\n{ROW},B", replay, fund_map=funds))


INDICES = {
    "small": {"beta": 1.2, "tracking_error": 0.1, "correlation": {"foreign": 0.3}},
    "foreign": {"beta": 0.9, "tracking_error": 0.08},
    "bonds": {"duration": 8.0, "tracking_error": 0.02},
}
NAMED = {"market.indices": INDICES}
FUNDS = """fund,index,small,foreign,bonds,cash,tracking_error
A,0.5,0.2,0,0.3,0,0.02
B,0,0,0.6,0.2,0.2,0.03
C,0,0,0,1,0,0
"""


@pytest.fixture
def holding(book_study, tmp_path):
    """A study of like policies, one in each of these funds."""

    def make(funds, held="A", overrides=NAMED, **keys):
        file = tmp_path / f"funds{len(list(tmp_path.iterdir()))}.csv"
        file.write_text(funds)
        rows = "".join(f"\n{ROW},{fund}" for fund in held)
        return book_study(f"{HEAD},fund{rows}", overrides, fund_map=file, **keys)

    return make


def correlation(one, other):
    return sum(a.weight * b.weight for a in one.draws for b in other.draws if a.number == b.number)


def test_columns_name_the_indices_in_any_order_and_case(holding):
    (cohort,) = cohorts_of(holding("Fund,Cash,BONDS (%),Small,Index\nA,0.1,30,20%,0.4"))
    assert cohort.fund.weights == approx({"index": 0.4, "small": 0.2, "bonds": 0.3})
    assert (cohort.fund.beta, cohort.fund.tracking_error) == (approx(0.64), 0)


def test_what_has_no_column_is_stated(holding):
    book = grouped(holding("fund,index,bonds\nA,0.5,0.3"))
    assert book.cohorts[0].fund.weights == approx({"index": 0.5, "bonds": 0.3})
    assert any('no column for "foreign", "small"' in note for note in book.notes)
    assert any("no column for cash" in note for note in book.notes)


@pytest.mark.parametrize(
    ("funds", "keys", "message"),
    [
        ("fund,index,smal\nA,0.5,0.5", {}, 'Did you mean "small"'),
        ("fund,index,gold\nA,0.5,0.5", {}, r'"gold" is none of .* Add it to \[market.indices\]'),
        ("fund,index,small\nA,0.6,0.6", {}, "row 2: the weights add up to more than 1"),
        ("fund,index,small\nA,60,40", {}, "Write 60% as 0.6"),
        ("fund,index,cash\nA,0.6,0.2", {}, "do not add up to 1"),
        ("fund,index,cash\nA,1.2,-0.2", {}, '"cash" .*is negative'),
        ("fund,index,small\nA,0.6,", {}, '"small": has no value'),
        ("fund,index,tracking_error\nA,1,2", {}, "must be from 0 to 0.5"),
        ("fund,index,tracking_error\nA,1,", {}, '"tracking_error": has no value'),
        ("fund,index,Index (%)\nA,0.5,50", {}, 'two columns give the weight in "index"'),
        ("fund,index,file\nA,,", {}, "neither weights nor a price file"),
        ("fund,index,file\nA,,a.csv", {}, "estimated only on history"),
        ("fund,beta,tracking_error,bonds\nA,1,0,0.2", {}, "follows from its weights"),
        ("fund,1,2\nA,0.5,0.5", {"indices": ["index", "gold"]}, 'book.indices: there is no index "gold"'),
        ("fund,1,2\nA,0.5,0.5", {"indices": ["index"]}, "book.indices lists 1"),
        ("fund,1,2\nA,0.5,0.5", {"indices": ["index", {"beta": 1.0}]}, "names for all"),
    ],
)
def test_a_bad_fund_map_is_refused(holding, funds, keys, message):
    with pytest.raises(InputError, match=message):
        cohorts_of(holding(funds, **keys))


def test_a_fitted_map_is_not_read_on_assumed_indices(holding):
    with pytest.raises(InputError, match=r"Add it to \[market.indices\]"):
        cohorts_of(holding("fund,index,bonds,small,foreign,cash,r_squared\nA,0,1,0,0,0,0.9", overrides={}))


def test_a_managers_error_comes_on_top_of_assumed_indices(holding):
    (cohort,) = cohorts_of(holding("fund,a,b,c,d,e,tracking_error\nA,0.6,0.4,0,0,0,0.03", overrides={}))
    assert (cohort.fund.beta, cohort.fund.tracking_error) == (approx(1.06), approx(0.05))


def test_a_row_may_give_its_own_weights(book_study):
    rows = f"{HEAD},mix.index,Mix_Bonds,tracking_error\n{ROW},0.5,0.3,0.01\n{ROW},0,1,0"
    book = grouped(book_study(rows, NAMED))
    assert [cohort.contract.fund for cohort in book.cohorts] == [
        Fund(mix={"index": 0.5, "bonds": 0.3}, tracking_error=0.01),
        Fund(mix={"bonds": 1.0}),
    ]
    assert not book.warnings
    for column, message in (("mix.gold", "is none of"), ("beta", "Keep one of the two")):
        with pytest.raises(InputError, match=message):
            grouped(book_study(rows.replace("Mix_Bonds", column), NAMED))


def test_gan_and_valdez_policies_on_named_indices(book_study, shared):
    file, names = shared("data/inforce_small.csv"), ["index", "small", "foreign", "bonds", "cash"]
    cohorts = cohorts_of(book_study(file, NAMED, fund_map=shared("data/FundMap.csv"), indices=names))
    values = pl.read_csv(file).select(r"^FundValue\d+$").to_numpy()
    held = values @ pl.read_csv(shared("data/FundMap.csv")).drop("fund").to_numpy()
    for cohort, amounts in zip(cohorts, held, strict=True):
        found = [cohort.account[0] * cohort.fund.weights.get(name, 0) for name in names[:-1]]
        assert found == approx(amounts[:-1])


def test_a_fund_is_one_draw_and_different_funds_are_independent(holding, book_study):
    a, b, again = cohorts_of(holding(FUNDS, "ABA"))
    assert (correlation(a, again), correlation(a, b)) == (approx(1), 0)
    assert correlation(a, Cohort.of(a.contract, None)) == approx(1)
    assert cohorts_of(holding(FUNDS, "B"))[0].draws == ONE_DRAW
    rows = "".join(f"\n{ROW},{beta},0.05" for beta in (0.5, 0.8, 0.5))
    a, b, again = cohorts_of(book_study(f"{HEAD},beta,tracking_error{rows}"))
    assert (correlation(a, again), correlation(a, b)) == (approx(1), 0)


def test_funds_on_assumed_indices_share_those_indices_errors(holding):
    a, b = cohorts_of(holding("fund,a,b,c,d,e\nA,0.5,0.5,0,0,0\nB,0,0.3,0.4,0,0.3", "AB", {}))
    assert correlation(a, b) == approx(0.6)


@pytest.mark.parametrize("funds", [3, 20, 300])
def test_grouping_never_hides_the_managers_risk(book_study, funds):
    rng, rows = np.random.default_rng(funds), 400
    errors, held = rng.uniform(0.01, 0.05, funds), rng.integers(funds, size=rows)
    accounts = rng.uniform(60, 120, rows)
    policies = {"type": "gmab", "account": accounts, "benefit_base": 100, "term": 1, "fund": held}
    listed = pl.DataFrame({"fund": range(funds), "beta": 1.0, "tracking_error": errors})
    keys = {"fund_map": listed, "max_cohorts": 48, "model_points": 1}
    book = grouped(study := book_study(pl.DataFrame(policies), {"mortality": None}, **keys))
    by_draw = Counter()
    for cohort in book.cohorts:
        assert sum(draw.weight**2 for draw in cohort.draws) == approx(1)
        for draw in cohort.draws:
            by_draw[draw.number] += (
                cohort.policies @ cohort.account * cohort.fund.tracking_error * draw.weight
            )
    drawn, true = np.linalg.norm(list(by_draw.values())), np.linalg.norm(np.bincount(held, accounts) * errors)
    # At most, each cohort adds an independent draw of its whole tracking error.
    alone = [cohort.policies @ cohort.account * cohort.fund.tracking_error for cohort in book.cohorts]
    assert 0.97 * true < drawn < np.hypot(true, np.linalg.norm(alone))
    assert book.overstatement == approx(drawn / true, rel=0.02)
    assert bool(list(fund_basis_warnings(study))) == (funds == 300)


def test_the_books_tables_have_the_dollar_delta_in_each_index(holding):
    found = value(holding(FUNDS, "ABC"))
    table = {row["index"]: row for row in found.book["book_indices"].to_dicts()}
    accounts = {"index": 45, "small": 18, "foreign": 54, "bonds": 135, "cash": 18}
    assert {name: row["account"] for name, row in table.items()} == approx(accounts)
    assert "The book by index" in repr(found)
    # A rise of 1% in the bonds is a rise in each account by 1% of its weight in them.
    study = holding(FUNDS, "ABC")

    def after(move):
        rows = pl.read_csv(study.book.file).with_columns(account=90 * (1 + move * np.array([0.3, 0.2, 1])))
        return value(load_study(study, {"book.file": rows})).dynamic["value"]

    assert table["bonds"]["dollar_delta"] == approx((after(0.01) - after(-0.01)) / 0.02, rel=0.01)


@pytest.mark.parametrize(("error", "warned"), [(0.02, ["large"]), (0.2, ["large", "tiny"]), (0.005, [])])
def test_a_grouping_is_judged_on_each_index_by_its_size(error, warned):
    rows = [
        {"figure": f"dollar_delta_{name}", "grouped": amount, "error": error, "standard_error": 0.0}
        for name, amount in (("large", -99.0), ("tiny", -1.0))
    ]
    text = "".join(grouping_warnings({"book_grouping": pl.DataFrame(rows)}))
    assert [name for name in ("large", "tiny") if f'"{name}"' in text] == warned
