import json
import tomllib
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from backtest.calibration import calibrate_funds
from backtest.inputs.fund_map import fund_files
from backtest.inputs.policies import cohorts_of
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from market_data.base.errors import InputError

DAYS = np.datetime64("2010-01-01") + 7 * np.arange(521)
WEEK = 7 / 365.25
TRUTH = {
    "small.beta": 1.2,
    "small.tracking_error": 0.10,
    "foreign.beta": 0.9,
    "foreign.tracking_error": 0.08,
    "foreign.correlation.small": 0.4,
    "bonds.beta": 0.1,
    "bonds.duration": 7.0,
    "bonds.tracking_error": 0.02,
    "bonds.correlation.foreign": -0.3,
    "bonds.correlation.small": 0.0,
}
MIX = {"index": 0.4, "bonds": 0.3, "foreign": 0.0, "small": 0.2, "cash": 0.1}


def prices(returns, days=DAYS):
    levels = np.cumprod(np.append(1, 1 + returns))
    return pl.DataFrame({"date": days, "close": levels, "adj close": 0.9 * levels})


def made_up(seed=1):
    """Weekly returns by name, and the keys of a fit. Zero rates are a level plus a slope times the term."""
    random = np.random.default_rng(seed)
    swings = np.exp(0.4 * np.sin(np.arange(520) / 25) - 0.04)
    mixing = np.linalg.cholesky([[1, 0.4, 0], [0.4, 1, -0.3], [0, -0.3, 1]])
    noise = mixing @ random.normal(size=(3, 520)) * np.sqrt(WEEK)
    level = 0.08 + np.cumsum(random.normal(0, 0.0008, 521))
    slope = np.cumsum(random.normal(0, 0.00002, 521))
    cash = np.expm1((level + 0.25 * slope)[:-1] * WEEK)
    bond = np.expm1((level + 7 * slope)[:-1] * 7 - (level + (7 - WEEK) * slope)[1:] * (7 - WEEK))
    main = 0.001 + 0.022 * swings * random.normal(size=520)
    returns = {
        "index": cash + main,
        "small": cash + 1.2 * main + 0.10 * swings / np.sqrt(np.mean(swings**2)) * noise[0],
        "foreign": cash + 0.9 * main + 0.08 * swings / np.sqrt(np.mean(swings**2)) * noise[1],
        "bonds": bond + 0.1 * main + 0.02 * swings / np.sqrt(np.mean(swings**2)) * noise[2],
        "cash": cash,
    }
    returns["mix"] = sum(weight * returns[name] for name, weight in MIX.items())
    returns["fund"] = returns["mix"] - 0.0003 + 0.03 * np.sqrt(WEEK) * random.normal(size=520)
    curve = {f"SVENY{term:02}": 100 * (level + term * slope) for term in (1, 5, 10, 30)}
    keys = {
        "equity": prices(returns["index"]),
        "indices": {name: prices(returns[name]) for name in ("small", "foreign", "bonds")},
        "rate": pl.DataFrame({"date": DAYS, "DGS3MO": 400 * np.expm1((level + 0.25 * slope) / 4)}),
        "curve": pl.DataFrame({"date": DAYS, **curve}),
    }
    return returns, keys


RETURNS, KEYS = made_up()


def weights(fit):
    return {name: weight.value for name, weight in fit.funds[0].weights.items()}


def test_known_indices_and_weights_are_recovered_with_honest_errors():
    scores = []
    for seed in range(12):
        returns, keys = made_up(seed)
        fit = calibrate_funds({"fund": prices(returns["fund"])}, **keys)
        found = {key.removeprefix("market.indices."): estimate for key, estimate in fit.estimates.items()}
        found |= fit.funds[0].weights | {"error": fit.funds[0].tracking_error}
        truth = TRUTH | MIX | {"error": 0.03}
        scores.append([(found[key].value - value) / found[key].error for key, value in truth.items()])
        assert found["small.duration"].value == found["foreign.duration"].value == 0
        assert found["bonds.duration"].error < 0.3
        assert fit.warnings == []
    assert np.abs(np.mean(scores, axis=0)).max() < 1
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.2


def test_an_exact_mix_less_a_fee_is_found_exactly():
    fit = calibrate_funds({"fund": prices(RETURNS["mix"] - 0.0002)}, **KEYS)
    assert weights(fit) == pytest.approx(MIX, abs=1e-4)
    assert fit.fund_map.select("tracking_error", "r_squared").row(0) == (0, 1)


def test_shares_that_lean_on_yields_get_no_duration_and_a_balanced_index_gets_one():
    rates = RETURNS["bonds"] - 0.1 * RETURNS["index"]
    indices = {"utilities": RETURNS["small"] + 0.7 * rates, "balanced": 0.6 * RETURNS["index"] + 0.4 * rates}
    fit = calibrate_funds(**KEYS | {"indices": {name: prices(each) for name, each in indices.items()}})
    assert fit.estimates["market.indices.utilities.duration"].value == 0
    assert any('fits "utilities" best, but explains little' in note for note in fit.notes)
    assert fit.estimates["market.indices.balanced.duration"].value == pytest.approx(0.4 * 7, abs=0.3)


def test_what_is_fitted_loads_in_a_study_even_at_the_limits():
    main, small = RETURNS["index"], RETURNS["small"]
    indices = {"short": -0.5 * main, "geared": 2.5 * main, "same": main, "small": small, "twin": small}
    fit = calibrate_funds(**KEYS | {"indices": {name: prices(each) for name, each in indices.items()}})
    loaded = load_study(bundled_study("gmab"), fit.overrides).market.indices
    assert [loaded[name].beta for name in ("short", "same", "geared")] == pytest.approx([0, 1, 2])
    assert loaded["small"].correlation["twin"] == pytest.approx(1, abs=1e-3)
    assert sum("as a study allows 0 to 2" in warning for warning in fit.warnings) == 2


def test_a_young_or_monthly_fund_shortens_no_other():
    fund = prices(RETURNS["mix"])
    fit = calibrate_funds({"whole": fund, "young": fund[400:], "coarse": fund[::4]}, **KEYS)
    assert [each.returns for each in fit.funds] == [520, 120, 130]
    assert fit.funds[2].weights["bonds"].value == pytest.approx(0.3, abs=0.01)
    assert any('"coarse" is fitted to 130 monthly returns' in note for note in fit.notes)


def test_a_change_of_style_is_plotted_and_warned_of():
    fund = np.append(RETURNS["bonds"][:260], RETURNS["small"][260:])
    fit = calibrate_funds({"fund": prices(fund)}, **KEYS)
    lines = {trace.label: trace.y[[0, -1]] for trace in fit.panels[0].traces}
    assert [*lines["bonds"], *lines["small"]] == pytest.approx([100, 0, 0, 100], abs=1e-3)
    assert sum("has drifted" in warning for warning in fit.warnings) == 1
    fit = calibrate_funds(**KEYS | {"indices": {"changed": prices(fund)}})
    assert fit.panels[0].traces[0].y[[0, -1]] == pytest.approx([0.1, 1.2], abs=0.15)
    assert any('beta of "changed" has drifted' in warning for warning in fit.warnings)


NOISE = np.random.default_rng(0).normal(size=520)
FUND = prices(RETURNS["fund"])


@pytest.mark.parametrize(
    ("fund", "keys", "warning"),
    [
        (prices(RETURNS["mix"] + 0.02 * NOISE), {}, "The indices explain little"),
        (prices(1.4 * RETURNS["index"]), {"indices": None}, "moves 1.40 times as much"),
        (prices(RETURNS["mix"] + 0.02 * NOISE)[-120:], {}, "hardly settle its weight in"),
        (FUND[-30:], {}, "only 29 returns"),
        (prices(RETURNS["fund"] * (np.arange(520) > 11)), {}, "looks stale"),
        (FUND[:300], {}, "stop earlier"),
        (FUND.drop("adj close"), {}, "Nothing shows that dividends"),
        (FUND, {"equity": KEYS["equity"].drop("adj close")}, "included in the equity frame"),
        (FUND, {"indices": {"large": prices(RETURNS["index"] + 0.001 * NOISE)}}, "too alike"),
        (FUND, {"indices": {"money": prices(RETURNS["cash"] + 0.0001 * NOISE)}}, "too alike"),
        (FUND, {"curve": None}, '"bonds" may hold bonds'),
        (FUND, {"start": "2005-01-01"}, "does not start on 2005-01-01"),
    ],
)
def test_a_doubtful_fit_is_warned_of(fund, keys, warning):
    assert any(warning in each for each in calibrate_funds({"fund": fund}, **KEYS | keys).warnings)


@pytest.mark.parametrize(
    ("funds", "keys", "message"),
    [
        ({"a": FUND[-8:]}, {}, "give 7 returns"),
        ({"a": prices(RETURNS["fund"], DAYS - 2)}, {}, "close on the same days"),
        ({"a": prices(RETURNS["fund"], DAYS - 7)}, {}, "go with the next period's"),
        ({"a": FUND}, {"curve": KEYS["curve"].with_columns(date=DAYS + 7)}, "next period's of the curve"),
        ({"a": prices(np.expm1(0.1 * NOISE))}, {}, "the limit is 50%"),
        ({"a": FUND, "A": FUND}, {}, "More than one fund"),
        ({"a": FUND}, {"indices": {"us_small": FUND, "US-small": FUND}}, "More than one index"),
        ({"a": FUND}, {"indices": {"Cash": FUND}}, "has that column already"),
        ({"a": FUND}, {"indices": {"small cap": FUND}}, "Start with a letter"),
        ({"a": FUND}, {"indices": {"twin": KEYS["equity"]}}, "has the same returns"),
        ({"a": FUND}, {"equity": prices(0 * NOISE)}, "does not move"),
        ({"a": FUND}, {"vix": FUND}, "does not use vix"),
        ({"a": 3}, {}, "this is not a table"),
        (FUND, {}, "Give each fund by its name"),
        ({}, {"indices": None}, "nothing to fit"),
    ],
)
def test_bad_input_gets_a_message(funds, keys, message):
    with pytest.raises(InputError, match=message):
        calibrate_funds(funds, **KEYS | keys)


@pytest.fixture
def study(tmp_path):
    """A new user's study, which names a map that is not there yet, with its files in data/."""
    (tmp_path / "data").mkdir()
    frames = {"fund": FUND, **KEYS["indices"], **{key: KEYS[key] for key in ("equity", "rate", "curve")}}
    for name, frame in frames.items():
        frame.write_csv(tmp_path / "data" / f"{name}.csv")
    (tmp_path / "study.toml").write_text(
        'book.fund_map = "maps/fit.csv"\n[market.history]\nstart = 2018-01-03\n'
        + "".join(f'{key} = "data/{key}.csv"\n' for key in ("equity", "rate", "curve"))
        + "".join(f'indices.{name} = "data/{name}.csv"\n' for name in KEYS["indices"])
    )
    return tmp_path / "study.toml"


def test_data_after_a_study_s_start_change_nothing(study):
    funds = [study.parent / "data" / "fund.csv"]
    before = calibrate_funds(funds, study=study)
    for file in (study.parent / "data").iterdir():
        frame = pl.read_csv(file, try_parse_dates=True)
        later = pl.col("date") > date(2018, 1, 3)
        frame.with_columns(pl.exclude("date") * pl.when(later).then(1.5).otherwise(1)).write_csv(file)
    after = calibrate_funds(funds, study=study)
    assert (after.funds, after.estimates, after.warnings) == (before.funds, before.estimates, before.warnings)
    assert after.funds[0].last == date(2017, 12, 29)
    peeking = calibrate_funds(funds, study=study, end="2019-01-01")
    assert peeking.estimates != before.estimates
    assert "would know the future" in peeking.warnings[-1]


def test_the_command_writes_a_map_a_section_and_a_page(calibrate, study):
    status, printed, _ = calibrate(
        "funds", "Growth, A=data/fund.csv", "--study", study, "--out=maps/fit.toml", "--json"
    )
    row = pl.read_csv("maps/fit.csv").row(0, named=True)
    assert status == 0
    assert list(row) == ["fund", *MIX, "tracking_error", "r_squared", "file", "estimated_to"]
    assert (row["fund"], row["file"], row["estimated_to"]) == ("Growth, A", "../data/fund.csv", "2017-12-29")
    assert sum(row[name] for name in MIX) == pytest.approx(1, abs=1e-12)
    assert row["small"] == json.loads(printed)["funds"][0]["weights"]["small"]["value"]
    pasted = study.with_name("pasted.toml")
    pasted.write_text(bundled_study("gmab").read_text() + Path("maps/fit.toml").read_text())
    assert load_study(pasted).market.indices["foreign"].correlation["small"] == pytest.approx(0.4, abs=0.15)
    assert tomllib.loads(pasted.read_text())["market"]["indices"].keys() == KEYS["indices"].keys()
    assert Path("maps/fit.html").read_text("utf-8").count("<img") == 3


def test_a_book_reads_the_map_as_a_file_or_as_a_frame(calibrate, study):
    assert calibrate("funds", "data/fund.csv", "--study", study, "--out", "maps/fit.toml")[0] == 0
    fit = calibrate_funds(["data/fund.csv"], study=study)
    Path("book.csv").write_text("type,sex,age,account,benefit_base,term,fund\ngmab,F,60,90,100,3,fund\n")
    keys = fit.overrides | {"market.history": tomllib.loads(study.read_text())["market"]["history"]}
    market = tomllib.loads(bundled_study("gmab").read_text())["market"]
    for fund_map in ("maps/fit.csv", fit.fund_map):
        book = load_study({"market": market, "book": {"file": "book.csv", "fund_map": fund_map}}, keys)
        (cohort,) = cohorts_of(book)
        expected = fit.fund_map.row(0, named=True)
        assert cohort.fund.weights["bonds"] == pytest.approx(expected["bonds"])
        assert cohort.fund.tracking_error == pytest.approx(expected["tracking_error"])
        assert fund_files(book) == {"fund": Path("data/fund.csv").resolve()}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("data/fund.csv", "--equity is missing"),
        ("data/fund.csv fund=data/small.csv --study study.toml", 'More than one fund is called "fund"'),
        ("--study study.toml --indices data/small.csv", "write it as NAME=FILE"),
        ("--study study.toml --indices index=data/small.csv", "Give the main index as --equity"),
        ("data/none.csv --study study.toml", "There is no file data/none.csv"),
        ("data/fund.csv --study study.toml --out data/fund.toml --overwrite", "write the map over"),
        ("data/fund.csv --study study.toml --out study.toml --overwrite", "write the section over"),
    ],
)
def test_bad_options_end_with_one_message(calibrate, study, arguments, message):
    status, printed, error = calibrate("funds", *arguments.split())
    assert (status, printed) == (2, "")
    assert message in " ".join(error.split())


@pytest.fixture(scope="module")
def real(shared):
    """The fit to 2002-2023 of three index funds, and of a known mix that is restored at every close."""
    names = {"index": "SP500TR", "small": "IWM_adj", "foreign": "EFA_adj", "bonds": "VBMFX"}
    files = {name: shared(f"data/{file}.csv") for name, file in names.items()}
    closes = []
    for name, file in files.items():
        frame = pl.read_csv(file, try_parse_dates=True, null_values="null")
        column = "Adj Close" if "Adj Close" in frame else "Close"
        closes.append(frame.select("Date", pl.col(column).alias(name)))
    daily = pl.concat(closes, how="align").drop_nulls()
    levels = daily.drop("Date").to_numpy()
    mix = prices((levels[1:] / levels[:-1] - 1) @ [0.35, 0.15, 0.15, 0.35], daily["Date"])
    funds = {"mix": mix, **{name: shared(f"data/{name}.csv") for name in ("VFINX", "NAESX", "VBMFX")}}
    curve = shared("data/yield-curve-rates-1990-2024.csv")
    equity = files.pop("index")
    return calibrate_funds(
        funds, equity=equity, indices=files, curve=curve, start="2002-01-01", end="2023-12-31"
    )


def test_a_known_mix_of_the_real_indices_is_recovered(real):
    known = {"index": 0.35, "small": 0.15, "foreign": 0.15, "bonds": 0.35, "cash": 0}
    assert weights(real) == pytest.approx(known, abs=0.01)


def test_real_index_funds_map_to_the_indices_that_they_track(real):
    rows = {row["fund"]: row for row in real.fund_map.to_dicts()}
    assert min(rows["VFINX"]["index"], rows["VBMFX"]["bonds"]) > 0.99
    # Since 2003 it has tracked indices of larger companies than the Russell 2000's.
    assert rows["NAESX"]["small"] > 0.75
    assert rows["NAESX"]["bonds"] + rows["NAESX"]["cash"] < 0.01
    assert min(row["r_squared"] for row in rows.values()) > 0.98


def test_the_real_indices_have_their_known_betas_and_errors(real):
    small, foreign, bonds = (
        real.overrides[f"market.indices.{name}"] for name in ("small", "foreign", "bonds")
    )
    assert [small["beta"], foreign["beta"], foreign["correlation"]["small"]] == pytest.approx(
        [1.15, 0.95, 0.19], abs=0.03
    )
    assert [each["tracking_error"] for each in (small, foreign, bonds)] == pytest.approx(
        [0.1, 0.09, 0.022], rel=0.05
    )
    assert small["duration"] == foreign["duration"] == 0
    assert 4 < bonds["duration"] < 5
