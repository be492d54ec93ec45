import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtest.liability import life_tables
from backtest.liability.cohort import Cohort
from backtest.liability.mortality import LifeTable, Makeham
from backtest.liability.riders import GMDB
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from market_data.base.errors import InputError

RATES = "age,qx\n60,0.01\n61,0.02\n62,0.04\n"
YEARS = {"base_year": 2020, "valuation_year": 2022}


@pytest.fixture
def write(tmp_path):
    def save(text, name="rates.csv", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return tmp_path / name

    return save


def xml(*tables, code=78):
    """Each table is {age: rate}, or (second axis, {age: {column: rate}})."""

    def cells(rates):
        return "<Axis>" + "".join(f'<Y t="{key}">{rate}</Y>' for key, rate in rates.items()) + "</Axis>"

    body = ""
    for table in tables:
        axes, values = ["Age"], None
        if isinstance(table, tuple):
            axes.append(table[0])
            values = "".join(f'<Axis t="{age}">{cells(row)}</Axis>' for age, row in table[1].items())
        names = "".join(f"<AxisDef><AxisName>{axis}</AxisName></AxisDef>" for axis in axes)
        body += f"<Table><MetaData>{names}</MetaData><Values>{values or cells(table)}</Values></Table>"
    kind = f'<ContentClassification><ContentType tc="{code}">Kind</ContentType></ContentClassification>'
    return f'<?xml version="1.0" encoding="utf-8"?><XTbML>{kind}{body}</XTbML>'


def shares(mortality, **terms):
    contract = GMDB(**{"account": 1, "benefit_base": 1, "age": 60, "term": 3} | terms)
    return Cohort.of(contract, mortality).death_shares()


def test_makeham_is_the_integral_of_its_force():
    ages = 70 + (np.arange(1000) + 0.5) / 2000
    force = np.mean(0.001 + 3e-6 * 1.12**ages)
    found = Makeham(a=0.001, b=3e-6, c=1.12).death_probability(70, 0.5, 0)
    assert found == pytest.approx(1 - math.exp(-force / 2), rel=1e-7)


def test_a_year_between_birthdays_mixes_two_ages(write):
    table = LifeTable(file=write(RATES))
    assert shares(table) == pytest.approx([0.01, 0.02, 0.04])
    assert shares(table, age=60.25, term=1) == pytest.approx([1 - 0.99**0.75 * 0.98**0.25])


@given(events=st.integers(1, 52), age=st.floats(60, 61))
def test_survival_does_not_depend_on_the_number_of_dates(tmp_path_factory, events, age):
    file = tmp_path_factory.getbasetemp() / "rates.csv"
    file.write_text(RATES)
    table = LifeTable(file=file)
    fine, yearly = (shares(table, age=age, term=2, events_per_year=n) for n in (events, 1))
    assert np.prod(1 - fine) == pytest.approx(np.prod(1 - yearly), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("My table\n\nAge;Qx\n62;4%\n61;2,0%\n60;1%\n", {}),
        ("age,male,female\n60,10,1\n61,20,2\n62,40,3\n", {"column": "male", "per": 1000}),
        ("x,q\n60,0.02\n61,0.04\n62,0.08\n", {"multiplier": 0.5}),
    ],
)
def test_other_ways_to_write_a_table(write, text, keys):
    assert shares(LifeTable(file=write(text), **keys)) == pytest.approx([0.01, 0.02, 0.04])


def test_ages_past_the_table_need_a_rule(write):
    file = write(RATES)
    with pytest.raises(InputError, match=r"ends at age 62 .* age 63 is needed.*beyond"):
        shares(LifeTable(file=file), term=4)
    assert shares(LifeTable(file=file, beyond="last_rate"), term=4)[-1] == pytest.approx(0.04)
    assert shares(LifeTable(file=file, beyond="certain_death"), term=4)[-1] == 1
    closed = LifeTable(file=write(RATES + "63,1\n"), multiplier=0.5)
    assert shares(closed, term=5)[-2:].tolist() == [1, 1]


def test_only_ages_still_to_come_must_be_in_the_table(write):
    table = LifeTable(file=write(RATES))
    assert shares(table, age=55, term=7, years_in_force=5) == pytest.approx([0.01, 0.02])
    with pytest.raises(InputError, match="starts at age 60, and age 55"):
        shares(table, age=55)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,qx\n60,0.01\n62,0.04\n", "no rate for age 61"),
        ("age,qx\n60,x\n61,20\n61,0.1\n62.5,0.1\n", r"(?s)4 bad rows.*row 2.*repeated.*`per`.*row 5"),
        ("age,male,female\n60,0.1,0.1\n", "Set `column`"),
        ("age,qx (per 1000)\n60,0.5\n", "Set `per`"),
    ],
)
def test_a_bad_table_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        shares(LifeTable(file=write(text)))


@pytest.mark.parametrize(
    "scale",
    [
        "age,2021,2022,2023+\n60,0.1,0.2,0.05\n61,0.01,0.02,0.03\n",
        "age,year,rate\n60,2021,0.1\n60,2022,0.2\n60,2023,0.05\n61,2021,0.01\n61,2022,0.02\n61,2023,0.03\n",
        xml(
            ("Year", {60: {2021: 0.1, 2022: 0.2, 2023: 0.05}, 61: {2021: 0.01, 2022: 0.02, 2023: 0.03}}),
            code=22,
        ),
    ],
)
def test_improvement_by_age_and_year_continues_past_its_edges(write, scale):
    file = write(scale, "scale.xml" if "<" in scale else "scale.csv")
    table = LifeTable(file=write(RATES), improvement={"file": file, **YEARS})
    assert shares(table) == pytest.approx(
        [0.01 * 0.9 * 0.8, 0.02 * 0.99 * 0.98 * 0.97, 0.04 * 0.99 * 0.98 * 0.97**2]
    )


def test_improvement_changes_at_the_new_year_and_runs_backwards(write):
    scale = {"file": write("age,rate\n60,0.1\n", "scale.csv"), "base_year": 2020, "valuation_year": 2019.5}
    found = shares(LifeTable(file=write(RATES), improvement=scale), term=1)
    assert found == pytest.approx([1 - math.sqrt((1 - 0.01 / 0.9) * 0.99)])


def test_a_select_table_is_used_only_as_told(write):
    select = ("Duration", {60: {1: 0.001, 2: 0.005}, 61: {1: 0.002, 2: 0.006}})
    file = write(xml(select, {60: 0.01, 61: 0.02, 62: 0.04, 63: 0.05}), "t.xml", "utf-16")
    with pytest.raises(InputError, match="select and ultimate"):
        shares(LifeTable(file=file))
    assert shares(LifeTable(file=file, select=False)) == pytest.approx([0.01, 0.02, 0.04])
    selected = LifeTable(file=file, select=True)
    assert shares(selected) == pytest.approx([0.001, 0.005, 0.04])
    assert shares(selected, age=61, years_in_force=1) == pytest.approx([0.006, 0.05])
    with pytest.raises(InputError, match="no select rate for age 62"):
        shares(selected, age=62, term=1)


def test_one_of_several_tables_is_chosen_by_part(write):
    file = write(xml({60: 0.5}, {60: 0.25}), "t.xml")
    with pytest.raises(InputError, match="Choose one with `part`"):
        shares(LifeTable(file=file), term=1)
    assert shares(LifeTable(file=file, part=2), term=1) == pytest.approx([0.25])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (xml({60: 0.01}, code=22), "Give death rates"),
        (xml({60: 98000}), "from 0 to 1"),
        (xml({60: "x"}), "not a number"),
        (xml({60: 0.01})[:-4], "not valid XML"),
        ("<html/>", "not an XTbML"),
    ],
)
def test_xml_that_holds_no_death_rates_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        shares(LifeTable(file=write(text, "t.xml")), term=1)


def test_a_numbered_table_needs_the_extra(monkeypatch):
    monkeypatch.setattr("market_data.base.extras.find_spec", lambda name: None)
    with pytest.raises(InputError, match='pip install "pymort"'):
        load_study(bundled_study("glwb"), {"mortality.model": "table", "mortality.soa": 2581})


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_numbered_tables_are_read_as_pymort_reads_them():
    pymort = pytest.importorskip("pymort")
    select, ultimate = (
        t.Values["vals"] for t in pymort.MortXML.from_path(life_tables.library_file(3215)).Tables
    )
    expected = [*select.loc[60], *ultimate.loc[85:89]]
    assert shares(LifeTable(soa=3215, select=True), term=30) == pytest.approx(expected)


def test_published_files_as_they_come(shared):
    dav = shares(LifeTable(file=shared("data/dav2004r_male.csv")), age=65, term=60)
    assert dav[[0, 55, 56, 59]] == pytest.approx([0.008886, 0.6204, 1, 1])
    scale = {"file": shared("data/t2583.xml"), "base_year": 2012, "valuation_year": 2022}
    improved = shares(LifeTable(file=shared("data/t2581.xml"), improvement=scale), age=65, term=56)
    assert improved[[0, -1]] == pytest.approx([0.009007 * 0.985**10, 0.4])


def test_a_single_contract_has_no_mortality_by_sex():
    law = {"model": "makeham", "a": 0, "b": 1e-6, "c": 1.1}
    with pytest.raises(InputError, match="is for a book"):
        load_study(bundled_study("glwb"), {"mortality": {"model": "by_sex", "male": law, "female": law}})
