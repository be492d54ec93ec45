"""Small made-up files, each of a kind that is easily misread or refused."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

from backtest.calibration import calibrate_history, calibrate_options
from backtest.cli import main
from backtest.effectiveness import read_changes
from backtest.inputs.paths import path_source
from backtest.liability import life_tables
from backtest.liability.life_tables import Rates, check_join
from backtest.liability.mortality import LifeTable
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from market_data.base.errors import InputError
from market_data.files import read_table
from market_data.files.conventions import Conventions
from market_data.world.one_curve import read_one_curve, read_one_volatility_curve
from market_data.world.series import Named, read_prices, read_rate
from market_data.world.today import OneDay, Volatility

CASES = Path(__file__).parent / "cases"
HESTON = {"initial": 0.04, "kappa": 2, "theta": 0.05, "sigma": 0.6, "rho": -0.7}
GIVEN = {"spot": 1000, "rate": 0.04, "dividend_yield": 0}


def replay(**keys):
    study = load_study(CASES / "hist.toml", {f"market.history.{key}": one for key, one in keys.items()})
    return path_source(study, 2.0)


def last_index(source):
    return list(source.walk(source.facts.times[[0, -1]], np.array([0])))[-1].index[0]


def q(age, duration=0, **keys):
    return float(LifeTable(**keys).death_probability(age, 1, 0, duration))


def changes(name):
    return read_changes(CASES / f"eff-{name}.csv", "Hedge gain", "Change in liability")


def test_midnight_written_in_another_zone_is_refused():
    with pytest.raises(InputError, match=r"dated on a weekend.*time zone"):
        replay(equity=str(CASES / "index_utc.csv"), start="2021-06-06")


def test_a_daily_return_is_no_yearly_rate():
    with pytest.raises(InputError, match="returns over a day or a month"):
        replay(rate=str(CASES / "factors.csv"), rate_column="RF", rate_unit="percent")


def test_a_total_return_index_gets_no_dividends():
    total = replay(equity=str(CASES / "SP500TR.csv"))
    assert last_index(total) == pytest.approx(last_index(replay(dividend_yield=0.0)))
    assert "total-return index" in total.facts.warnings[0]


def test_an_assumed_dividend_is_said_in_the_terminal(capsys):
    files = [
        f"--{key}={CASES / name}.csv" for key, name in (("equity", "index"), ("vix", "vix"), ("rate", "bill"))
    ]
    with pytest.raises(SystemExit):
        main(["calibrate", "history", *files])
    assert "assumed dividend yield of 2%" in capsys.readouterr().err
    assert "assumed dividend yield of 2%" in replay().facts.warnings[0]


def test_a_short_history_gives_sigma_a_finite_error():
    fit = calibrate_history(equity=CASES / "index.csv", vix=CASES / "vix.csv", rate=CASES / "bill.csv")
    assert 0.2 < fit.estimates["market.variance.sigma"].error < 2


def test_thousands_in_a_header_are_applied():
    table = read_table(CASES / "own-units.csv")
    assert table.rates("account", unit="decimal")[:2] == pytest.approx([264_700, 124_200])
    assert "multiplied by 1,000" in table.notes[0]


@pytest.mark.parametrize(
    ("name", "terms", "warning"),
    [
        ("vendor_iv", GIVEN, "The prices are fitted"),
        ("vendor_iv_junk_rows", GIVEN, "2 of 18 quotes are left out"),
        ("vol_grid", GIVEN, "almost no time value"),
        ("cboe", {}, "rate is taken as 4.00%"),
    ],
)
def test_option_quotes_give_the_model_that_made_them(name, terms, warning):
    fit = calibrate_options(CASES / f"{name}.csv", **terms)
    assert fit.overrides["market.variance"] == pytest.approx(HESTON, rel=0.01)
    assert warning in fit.warnings[0]
    years, vols = map(np.array, fit.overrides["market.volatility"].values())
    assert vols == pytest.approx(np.sqrt(0.05 + 0.01 * np.expm1(-2 * years) / (2 * years)), abs=2e-4)


def test_the_written_term_structure_goes_into_a_study(tmp_path):
    with pytest.raises(SystemExit):
        main(["calibrate", "options", str(CASES / "cboe.csv"), "--out", str(tmp_path / "fit.toml")])
    written = tomllib.loads((tmp_path / "fit.toml").read_text())["market"]
    study = load_study(bundled_study("gmab"), {f"market.{key}": table for key, table in written.items()})
    assert study.market.volatility.tenors == pytest.approx([0.5, 1, 2], abs=0.01)


def test_first_of_month_dates_show_a_missing_month():
    with pytest.raises(InputError, match="gap between 2025-04-01 and 2025-06-01"):
        changes("first-of-month-newest-first")


@pytest.mark.parametrize(
    ("name", "july"), [("total-unlabelled-nodate", 35.2), ("total-label", 35.2), ("accounting-dash", 0)]
)
def test_a_ledger_has_twelve_months(name, july):
    found = changes(name)
    assert len(found.hedge) == 12
    assert found.hedge[[6, 11]] == pytest.approx([july, -1530.4])


@pytest.mark.parametrize(
    ("name", "warning"),
    [("rate-percent-low", "rates of up to 25.0%"), ("equity-vol", 'used: "equity variance"')],
)
def test_a_doubtful_scenario_table_gets_a_warning(name, warning):
    study = load_study(bundled_study("gmab"), {"market.scenarios.table": str(CASES / f"scen-{name}.csv")})
    assert warning in path_source(study, 0.5).facts.warnings[0]


@pytest.mark.parametrize(
    ("name", "quoting", "one_and_ten"),
    [("h15", "par", [4.22, 4.72]), ("gsw", "continuous", [3.08, 3.92]), ("curve-nbsp", "par", [1.5, 3.4])],
)
def test_curves(name, quoting, one_and_ten):
    curve = read_one_curve(CASES / f"{name}.csv", OneDay(date=None if "nbsp" in name else "2021-01-04"))
    assert (curve.quoting, curve.warnings) == (quoting, ())
    assert 100 * np.interp([1, 10], curve.maturities, curve.yields) == pytest.approx(one_and_ten)


@pytest.mark.parametrize(("name", "rate"), [("h15", 4 * np.log1p(0.0402 / 4)), ("gsw", 0.0308)])
def test_the_federal_reserves_files_give_a_short_rate(name, rate):
    series = read_rate(Named(CASES / f"{name}.csv", "rate"), Conventions())
    assert series.values[0] == pytest.approx(rate)
    assert bool(series.warnings) == (name == "gsw")


def test_volatility_tenors_in_days_are_not_taken_for_years(tmp_path):
    (file := tmp_path / "vols.csv").write_text("tenor,vol\n30,20\n90,22\n")
    with pytest.raises(InputError, match="over 30 years"):
        read_one_volatility_curve(Volatility(file=file))
    file.write_text("tenor,vol\n30D,20\n90D,22\n")
    assert read_one_volatility_curve(Volatility(file=file))[1] == pytest.approx([30 / 365, 90 / 365])


def test_shillers_tenth_month_is_october():
    series, _ = read_prices(Named(CASES / "shiller.csv", "equity"), Conventions())
    assert (str(series.days[9]), series.values[9]) == ("2021-10-31", pytest.approx(110))


def test_life_tables():
    assert [q(age, file=CASES / "hmd.txt") for age in (109, 110)] == pytest.approx([0.35898, 1])
    assert q(20, file=CASES / "soa_export.csv") == pytest.approx(0.000074)
    with pytest.raises(InputError, match=r'2 tables, by "Year" \(2019, 2020\).*where'):
        q(116, file=CASES / "life_by_year.csv")
    assert q(116, file={"file": CASES / "life_by_year.csv", "where": {"year": 2020}}) == pytest.approx(
        0.699542
    )


def test_a_table_with_both_sexes_in_one_column(tmp_path):
    (file := tmp_path / "both.csv").write_text("Gender,Age,qx\nM,60,0.02\nM,61,0.03\nF,60,0.01\nF,61,0.015\n")
    with pytest.raises(InputError, match=r'"Gender" \(M, F\)'):
        q(60, file=file)
    assert q(60, file={"file": file, "where": {"gender": "F"}}) == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Table Identity:,0", "Content Type:,Termination Voluntary", "of type"),
        ("Table Identity:,0", "Scaling Factor:,3", "XTbML"),
        ("\n21,", "\nTable # ,2\n21,", "XTbML"),
    ],
)
def test_an_export_that_is_no_plain_life_table_is_refused(tmp_path, old, new, message):
    (tmp_path / "t.csv").write_text((CASES / "soa_export.csv").read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        q(20, file=tmp_path / "t.csv")


def test_ultimate_rates_keyed_by_issue_age_are_moved():
    pytest.importorskip("pymort")
    assert [q(65, soa=3601, select=False), q(65, soa=3601, part=2)] == pytest.approx([0.0195] * 2)


def test_the_cmis_tables_have_their_published_select_rates():
    pytest.importorskip("pymort")
    am92, afc00 = ([q(60 + year, year, soa=soa, select=True) for year in range(3)] for soa in (2360, 2322))
    assert am92 == pytest.approx([0.005774, 0.008680, 0.010112])
    assert afc00[:2] == pytest.approx([0.002408, 0.004253])
    for soa in (*range(2319, 2331), 2332, *range(2360, 2364), *range(2370, 2374)):
        assert q(70, soa=soa, select=True) < q(70, soa=soa, select=False) < 0.05


def test_select_and_ultimate_rates_that_do_not_join_are_refused():
    pytest.importorskip("pymort")
    ultimate, select = life_tables.death_rates(life_tables.library_file(3601), None)
    with pytest.raises(InputError, match="ages do not match"):
        check_join(select, Rates("t", ultimate.first_age - 10, None, ultimate.values))
