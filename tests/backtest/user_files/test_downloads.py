"""Real files as they were downloaded. Expected values are read off the files, or published apart."""

import numpy as np
import pytest

from backtest.calibration import calibrate_history, calibrate_options
from backtest.liability.mortality import LifeTable
from market_data.files.conventions import Conventions
from market_data.world.one_curve import read_one_curve
from market_data.world.series import Named, read_prices, read_rate, read_volatility
from market_data.world.today import OneDay


@pytest.mark.parametrize(
    ("name", "terms", "years", "index"),
    [
        # Cboe's three-month volatility index on the day. The first chain ends at five weeks, below it.
        ("cboe_quotedata", {}, None, 0.1946),
        ("yfinance_spx_options", {"rate": 0.037}, 0.25, 0.2492),
    ],
)
def test_a_chain_is_fitted_within_two_points(shared, name, terms, years, index):
    fit = calibrate_options(shared(f"data/{name}.csv"), **terms)
    misses = fit.panels[1].traces[0].y
    assert len(misses) > 300
    assert np.abs(misses).max() < 2
    tenors, vols = fit.overrides["market.volatility"].values()
    if years:
        assert np.interp(years, tenors, vols) == pytest.approx(index, abs=0.01)
    else:
        assert 0.15 < vols[-1] < index


@pytest.mark.parametrize(
    ("name", "column", "day", "close", "dividends"),
    [
        ("SP500TR.csv", None, "1988-01-04", 256.02, "named"),
        ("VFINX.csv", None, "1980-01-02", 4.734774, "adjusted"),
        ("VBMFX.csv", None, "1986-12-11", 1.518283, "adjusted"),
        ("NAESX.csv", None, "1980-01-02", 4.037755, "adjusted"),
        ("cboe_dailypricehistory.xls", "SPXSM", "1986-01-02", 209.59, None),
        ("cboe_dailypricehistory.xls", "PPUT", "1986-06-30", 100, None),
        ("cboe_dailypricehistory.xls", "S&P 500 Total Return", "1988-06-01", 270.953, "named"),
    ],
)
def test_prices(shared, name, column, day, close, dividends):
    series, shown = read_prices(Named(shared(f"data/{name}"), "equity", column), Conventions())
    assert (str(series.days[0]), series.values[0], shown) == (day, pytest.approx(close), dividends)


@pytest.mark.parametrize(("name", "close"), [("VIX3M", 0.2492), ("VIX6M", 0.2563)])
def test_volatility_indices(shared, name, close):
    series = read_volatility(Named(shared(f"data/{name}_History.csv"), "vix"), Conventions())
    assert series.values[series.days == np.datetime64("2026-03-16")] == pytest.approx([close])


@pytest.mark.parametrize(("name", "ten"), [("FRB_H15", 2.39), ("FED-SVENY", 2.4143), ("jgbcme_all", 2.52)])
def test_curves(shared, name, ten):
    curve = read_one_curve(shared(f"data/{name}.csv"), OneDay())
    assert np.interp(10, curve.maturities, curve.yields) == pytest.approx(ten / 100)


def test_h15_gives_the_bill_yield(shared):
    series = read_rate(Named(shared("data/FRB_H15.csv"), "rate"), Conventions())
    assert series.values[-1] == pytest.approx(4 * np.log1p(0.0244 / 4))


@pytest.mark.parametrize(
    ("name", "where", "age", "rate"),
    [
        ("hmd_mltper_1x1.txt", {"Year": 2021}, 109, 0.51356),
        ("ssa_M_Hist_TR2020.csv", {"Year": 2017}, 118, 0.85242),
        ("soa_t17.csv", None, 98, 0.46234),
    ],
)
def test_life_tables(shared, name, where, age, rate):
    table = LifeTable(file={"file": shared(f"data/{name}"), "where": where})
    assert table.death_probability(age, 1, 0) == pytest.approx(rate)


def test_six_years_with_a_crash_give_sigma_a_finite_error(shared):
    files = {"equity": "yahoo_GSPC_1927_2020", "vix": "VIX_History", "rate": "DGS3MO"}
    fit = calibrate_history(
        **{key: shared(f"data/{name}.csv") for key, name in files.items()}, start="2015-01-02"
    )
    assert 0.1 < fit.estimates["market.variance.sigma"].error < 1
