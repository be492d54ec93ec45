import polars as pl
import pytest

from backtest.inputs.book.loading import grouped
from backtest.inputs.policies import cohorts_of
from backtest.liability.contracts import Fund
from backtest.liability.riders import GMAB, GMWB
from market_data.base.errors import InputError

HEAD = "policy,type,sex,age,account,benefit_base,term"
ROW = "A1,gmab,F,60,90,100,10"


def test_columns_become_the_contracts_keys(book_study):
    text = (
        "Policy ID;Type;Gender;Age;Account;Benefit base;Term;Years in force;Rider fee (%);Rider fee on;"
        "Withdrawal rate;Ratchet;Surrender charges;Events per year;Beta;Branch\n"
        "007;GMWB;male;55;1.200,5;1500;20;2,5;1,2;Benefit base;5%;Yes;5% 4,5%;4;0,8;x\n"
        "008;gmab;F;60;90;100;10;0;0;account;;;;1;1;y\n"
    )
    study = book_study(text)
    first, second = cohorts_of(study)
    assert (first.name, first.mortality, second.mortality) == (
        "007",
        study.mortality.male,
        study.mortality.female,
    )
    assert first.contract == GMWB(
        account=1200.5, benefit_base=1500, term=20, years_in_force=2.5, age=55, rider_fee=0.012,
        rider_fee_on="benefit_base", withdrawal_rate=0.05, ratchet=True, surrender_charges=(0.05, 0.045),
        events_per_year=4, fund=Fund(beta=0.8),
    )  # fmt: skip
    assert second.contract == GMAB(account=90, benefit_base=100, term=10, age=60)
    assert grouped(study).warnings == ('These columns of the in-force file are not used: "Branch".',)


def test_all_bad_rows_are_reported_at_once(book_study):
    rows = [
        ROW + ",0,0.01,",
        "A2,gmxb,F,60,90,100,10,0,0.01,",
        "A3,gmab,X,60,-1,100,10,0,0.01,",
        "A4,gmwb,F,60,90,0,10,0,0.01,",
        "A5,gmab,F,60,90,100,10.5,0,1.2,0.05",
        "A6,gmab,F,,90,lots,10,10,0.01,",
    ]
    with pytest.raises(InputError) as raised:
        cohorts_of(book_study("\n".join([HEAD + ",years_in_force,rider_fee,withdrawal_rate", *rows])))
    assert "5 bad rows" in str(raised.value)
    wrong = {
        3: ["type"],
        4: ["sex", "account"],
        5: ["benefit_base", "withdrawal_rate"],
        6: ["term", "rider_fee", "withdrawal_rate"],
        7: ["age", "benefit_base", "years_in_force"],
    }
    for row, columns in wrong.items():
        for column in columns:
            assert f'row {row}, column "{column}"' in str(raised.value)


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        (f"{HEAD},rider_fees\n{ROW},0.01", {}, 'Did you mean "rider_fee"'),
        ("type,age,account,benefit_base,term\ngmab,60,1,1,5", {}, 'no column "sex"'),
        ("type,sex,account,benefit_base,term\ngmab,F,1,1,5", {}, 'no column "age"'),
        (f"{HEAD}\nA1,gmdb,F,60,90,100,10", {"mortality": None}, r"Add a \[mortality\]"),
        (f"{HEAD}\n{ROW}", {"lapse.shock_lapse": 0.2}, "the book has none"),
        (f"{HEAD},fund\n{ROW},1", {}, "book.fund_map is missing"),
        (f"{HEAD},surrender_charges\n{ROW},5 4", {}, "not a list of shares"),
        (f"{HEAD},events_per_year\n{ROW},4", {"book.events_per_year": 2}, "Remove one"),
        (f"{HEAD}\n{ROW}\nA2,IB,F,60,90,100,10", {}, r"1 policy: IB \(1\)"),
        (f"{HEAD}\n{ROW}\nA2,GMIB,F,60,90,100,10", {}, "income_rate"),
        (f"{HEAD}\nA2,gmib,F,60,90,100,10", {"book.leave_out_unsupported": True}, "no policy can be valued"),
    ],
)
def test_what_cannot_be_valued_is_refused(book_study, text, overrides, message):
    with pytest.raises(InputError, match=message):
        cohorts_of(book_study(text, overrides))


def test_a_fund_map_gives_each_fund_its_exposure(book_study):
    funds = pl.DataFrame({"fund": ["Growth", "Safe"], "beta": [1.1, 0.2], "tracking_error": [0.05, 0.01]})
    (cohort,) = cohorts_of(book_study(f"{HEAD},fund\n{ROW},safe", fund_map=funds))
    assert cohort.contract.fund == Fund(beta=0.2, tracking_error=0.01)
    with pytest.raises(InputError, match=r'row 2, column "fund".*is not a fund of'):
        cohorts_of(book_study(f"{HEAD},fund\n{ROW},other", fund_map=funds))


def test_a_changed_file_is_read_again(book_study):
    study = book_study(f"{HEAD}\n{ROW}")
    assert cohorts_of(study) is cohorts_of(study)
    study.book.file.write_text(f"{HEAD}\n{ROW}\n{ROW}")
    assert len(cohorts_of(study)) == 2
    assert "repeat a policy number" in grouped(study).warnings[0]


@pytest.mark.parametrize("header", ["Term (months)", "term (m)", "term (days)"])
def test_a_term_in_another_unit_is_not_taken_for_years(book_study, header):
    with pytest.raises(InputError, match="Give it in years"):
        cohorts_of(book_study(f"{HEAD.replace('term', header)}\n{ROW}\n"))


@pytest.mark.parametrize("key", [{"annuity_interest": 0.03}, {"indices": ["index", "cash"]}])
def test_a_key_for_other_files_is_said_to_have_no_effect(book_study, key):
    rows = "type,sex,age,account,benefit_base,term,income_rate\ngmib,F,60,90,100,3,0.06"
    (warning,) = grouped(book_study(rows, **key)).warnings
    assert warning.startswith(f"book.{next(iter(key))} has no effect")
