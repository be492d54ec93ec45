import math

import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from backtest.inputs.book.loading import grouped
from backtest.inputs.policies import cohorts_of
from market_data.base.errors import InputError

POLICY = {
    "recordID": 1, "survivorShip": 1, "gender": "F", "productType": "MBRP", "issueDate": "1/09/2010",
    "matDate": "1/09/2030", "birthDate": "1/03/1960", "currentDate": "1/06/2014", "baseFee": 0.02,
    "riderFee": 0.005, "rollUpRate": 0.0, "gbAmt": 1000.0, "gmwbBalance": 0.0, "wbWithdrawalRate": 0.0,
    "FundValue1": 600.0, "FundValue2": 200.0, "FundNum1": 1, "FundNum2": 2,
    "FundFee1": 0.004, "FundFee2": 0.008,
}  # fmt: skip
FUNDS = "fund,1,2,3,4,5\n1,0.5,0.5,0,0,0\n2,0,0.5,0,0.5,0\n"


@pytest.fixture
def study_of(book_study, tmp_path):
    def make(*changes, funds=FUNDS, **keys):
        (tmp_path / "funds.csv").write_text(funds)
        rows = pl.DataFrame([POLICY | change for change in changes])
        return book_study(rows.write_csv(), fund_map=tmp_path / "funds.csv", **keys)

    return make


def test_a_policy_is_read_into_a_contract(study_of):
    contract = cohorts_of(study_of({}))[0].contract
    assert (contract.type, contract.term, contract.years_in_force, contract.age) == ("gmab", 20, 3.75, 50.5)
    assert (contract.account, contract.benefit_base, contract.rider_fee) == (800, 1000, 0.005)
    assert contract.account_fee == pytest.approx(0.025)
    # The account is 37.5% large shares, 50% small ones and 12.5% bonds.
    assert contract.fund.beta == pytest.approx(0.375 + 0.5 * 1.15)
    assert contract.fund.tracking_error == pytest.approx(math.hypot(0.5 * 0.1, 0.125 * 0.04))


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("DBRP", ("gmdb", True, False)),
        ("MBSU", ("gmab", False, True)),
        ("WBRU", ("gmwb", False, False)),
        ("DBMB", ("gmab", True, True)),
        ("DBWB", ("gmwb", True, True)),
    ],
)
def test_product_codes(study_of, code, expected):
    study = study_of({"productType": code, "gmwbBalance": 500.0, "wbWithdrawalRate": 0.05})
    contract = cohorts_of(study)[0].contract
    assert (contract.type, contract.death_benefit, contract.ratchet) == expected


@pytest.mark.parametrize(
    "dates",
    [
        ("9/1/2010", "9/1/2030", "3/1/1960", "6/1/2014"),
        ("01.09.10", "01.09.30", "01.03.60", "01.06.14"),
        ("2010-09-01", "2030-09-01", "1960-03-01", "2014-06-01"),
        ("40422", "47727", "21976", "41791"),
        ("05/09/2010", "05/09/2030", "13/03/1960", "02/06/2014"),
    ],
)
def test_every_spelling_of_the_dates_gives_the_same_contract(study_of, dates):
    change = dict(zip(("issueDate", "matDate", "birthDate", "currentDate"), dates, strict=True))
    assert cohorts_of(study_of(change))[0].contract == cohorts_of(study_of({}))[0].contract


def test_dates_that_could_be_read_either_way_need_the_key(study_of):
    change = {
        "issueDate": "2/9/2010",
        "matDate": "2/9/2030",
        "birthDate": "4/3/1960",
        "currentDate": "3/6/2014",
    }
    with pytest.raises(InputError, match=r"book\.day_first"):
        cohorts_of(study_of(change))
    assert cohorts_of(study_of(change, day_first=True))[0].contract.years_in_force == 3.75


def test_one_impossible_month_does_not_turn_all_dates_round(study_of):
    good = [{"birthDate": f"1/03/{year}"} for year in range(1960, 1966)]
    with pytest.raises(InputError, match=r'row 8, column "issueDate".*day first'):
        cohorts_of(study_of(*good, {"issueDate": "1/13/2010"}))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(balance=st.floats(1, 1000), rollup=st.sampled_from([0, 0.05]), events=st.sampled_from([1, 4, 12]))
def test_an_empty_account_is_paid_exactly_its_balance(study_of, balance, rollup, events):
    change = {"productType": "WBRU", "gmwbBalance": balance, "wbWithdrawalRate": 0.05, "rollUpRate": rollup}
    contract = cohorts_of(study_of(change, events_per_year=events))[0].contract
    paid, base = 0.0, np.array([1000.0])
    for date in contract.dates():
        outcome = contract.on_date(date, np.zeros(1), base)
        paid, base = paid + outcome.claim[0], outcome.benefit_base
    assert paid == pytest.approx(balance, abs=1e-4)
    assert contract.term <= 20


def test_bad_rows_name_the_files_own_columns(study_of):
    changes = [{"productType": "XXRP"}, {"matDate": "1/09/2012"}, {"FundNum2": 7}, {"riderFee": 50.0}]
    changes += [{"gmwbBalance": 2000.0}, {"currentDate": "1/07/2014"}, {"FundValue1": -1.0}]
    with pytest.raises(InputError) as raised:
        cohorts_of(study_of(*changes))
    for row, change in enumerate(changes, 2):
        assert f'row {row}, column "{next(iter(change))}"' in str(raised.value)


@pytest.mark.parametrize(
    ("funds", "message"),
    [
        ("fund,a,b\n1,1,0\n2,0,1\n", "book.indices lists 5"),
        ("fund,a,b,c,d,e\n1,60,40,0,0,0\n2,1,0,0,0,0\n", "row 2: the weights do not add up"),
    ],
)
def test_a_bad_fund_map_is_refused(study_of, funds, message):
    with pytest.raises(InputError, match=message):
        cohorts_of(study_of({}, funds=funds))


@pytest.mark.parametrize(("name", "each", "used_up"), [("inforce_small", 2, 0), ("inforce_test", 200, 4)])
def test_the_published_files_as_they_come(book_study, shared, monkeypatch, name, each, used_up):
    monkeypatch.setattr("backtest.inputs.book.sampling.MOST_DATES", 1)
    file, funds = shared(f"data/{name}.csv"), shared("data/FundMap.csv")
    book = grouped(book_study(file, fund_map=funds))
    assert book.policies["product"].n_unique() == 19
    assert sum(cohort.policies.sum() for cohort in book.cohorts) == 19 * each - used_up
    raw = pl.read_csv(file, infer_schema_length=None)
    kept = sum(cohort.policies @ cohort.benefit_base for cohort in book.cohorts)
    assert kept + book.left_out["benefit_base"].sum() == pytest.approx(raw["gbAmt"].sum())
    # Read month first, every policy would have been issued in January.
    assert (book.policies["years_in_force"] * 12 % 12).round().n_unique() > 6
