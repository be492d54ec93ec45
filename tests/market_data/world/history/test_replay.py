import pickle
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

from market_data.base.errors import InputError
from market_data.pricing.fitted import FittedModel
from market_data.world.history.record import trading_times
from market_data.world.history.settings import History
from market_data.world.history.sources import history_source
from market_data.world.variance import filtered_variance, implied_variance
from market_data.world.yields import bill_zero, zero_curve


def changed(frame, column, value, first, last=None):
    within = pl.col("Date").is_between(first, last or first)
    return frame.with_columns(pl.when(within).then(value).otherwise(column).alias(column))


@given(st.integers(0, 400))
def test_anniversaries_are_whole_months_with_even_days_between(market, first):
    days = market["Date"].to_numpy()[first:]
    times = trading_times(days, days[300], "file")
    start = pd.Timestamp(days[0])
    month_end = start.month != pd.Timestamp(days[1]).month
    closes = [0]
    for month in range(1, 13):
        due = start + pd.DateOffset(months=month) + (pd.offsets.MonthEnd(0) if month_end else pd.Timedelta(0))
        closes.append(np.flatnonzero(days <= due.to_datetime64())[-1])
        assert_allclose(np.diff(times[closes[-2] : closes[-1] + 1]), 1 / 12 / (closes[-1] - closes[-2]))
    assert_array_equal(times[closes], np.arange(13) / 12)


@pytest.mark.parametrize("keys", [{}, {"vix": None}, {"mode": "rolling", "horizon": 2.0}])
@pytest.mark.parametrize("future", ["changed", "missing"])
def test_a_different_future_changes_no_earlier_value(replay, walked, market, keys, future):
    today = date(2003, 1, 21 if future == "missing" else 2)
    past = pl.col("Date") <= today
    other = market.with_columns(pl.when(past).then(c).otherwise(pl.col(c) * 1.2) for c in market.columns[1:])
    other = other.filter(past) if future == "missing" else other
    one, two = (walked(replay(frame, curve=frame, **keys)) for frame in (market, other))
    known = int((two["date"] <= np.datetime64(today)).sum())
    for field in one:
        assert_array_equal(one[field][:known], two[field][:known])
    assert future == "missing" or one["variance"][known] != two["variance"][known]


def test_index_and_cash_accrue_and_stand_still_between_closes(replay, walked, market):
    source = replay(market.with_columns(pl.lit(4.0).alias("3 Mo")), dividend_yield=0.03)
    path = walked(source, times=np.array([0, 1, 1.001]))
    closes = dict(zip(market["Date"], market["Close"], strict=True))
    assert_allclose(path["index"][1:, 0], 100 * closes[date(2002, 1, 10)] / market["Close"][0] * np.exp(0.03))
    assert_allclose(path["money"][:, 0], 1.01 ** (4 * np.array([0, 1, 1.001])))


def test_paths_end_with_the_horizon_or_the_history(replay):
    assert replay(horizon=0.3).facts.times[-1] == 0.3
    assert replay(end="2003-01-10").facts.times[-1] == 2


def test_dividends_are_assumed_only_for_a_price_index(replay, walked, market):
    adjusted = market.select("Date", pl.col("Close").alias("Adj Close"), pl.col("Close") + 1)
    price, total = replay(horizon=1.0), replay(horizon=1.0, equity=adjusted)
    assert_allclose(walked(price)["index"][-1] / walked(total)["index"][-1], np.exp(0.02))
    assert "assumed dividend yield of 2%" in " ".join(price.facts.warnings)


def test_the_layouts_of_yfinance_read_like_a_plain_file(replay, walked, market, tmp_path):
    frame = (
        market.select("Date", "Close", Open="VIX")
        .to_pandas()
        .set_index("Date")
        .tz_localize("America/New_York")
    )
    frame.columns = pd.MultiIndex.from_product([frame.columns, ["^GSPC"]], names=["Price", "Ticker"])
    frame.iloc[::-1].to_csv(tmp_path / "three-headers.csv")
    for equity in (frame, frame["Close"]["^GSPC"], tmp_path / "three-headers.csv"):
        assert_allclose(walked(replay(equity=equity))["index"], walked(replay())["index"])


def test_gaps_stale_values_and_odd_yields_are_reported(replay, walked, market):
    frame = changed(market, "3 Mo", None, date(2001, 3, 5), date(2001, 3, 16))
    frame = changed(changed(frame, "3 Mo", -0.1, date(2001, 6, 5)), "3 Mo", 0.0, date(2001, 6, 6))
    source = replay(changed(frame, "VIX", 20.0, date(2002, 1, 7), date(2002, 1, 14)))
    notes, warnings = " ".join(source.facts.notes), " ".join(source.facts.warnings)
    assert "10 trading days (first 2001-03-05, last 2001-03-16)" in notes
    assert "zero on 1 trading day (2001-06-06)" in notes
    for words in ("up to 14 days old", "negative on 1 trading day (2001-06-05)", "6 equal values"):
        assert words in warnings
    path = walked(source)
    in_gap = (path["date"] >= np.datetime64("2001-03-02")) & (path["date"] <= np.datetime64("2001-03-16"))
    assert len(set(path["rate"][in_gap])) == 1
    assert path["rate"].min() == 0
    assert not replay(dividend_yield=0.02).facts.warnings


def test_a_fast_reverting_model_floors_variance_and_says_so(replay, market, model):
    fast = model.model_copy(update={"variance": model.variance.model_copy(update={"kappa": 30.0})})
    facts = replay(changed(market, "VIX", 10.0, date(2001, 6, 5)), pricing=fast, horizon=0.5).facts
    assert facts.variance_range[0] == 1e-4
    assert "floor" in facts.warnings[-1]


def test_closes_on_weekends_and_rates_far_too_small_are_reported(replay, market):
    early = market.select(pl.col("Date") - pl.duration(days=1), "Close")
    assert "Saturday or Sunday" in " ".join(replay(equity=early, horizon=1.0).facts.warnings)
    daily = market.select("Date", rate=pl.col("3 Mo") / 252)
    assert "never pass 0.01" in " ".join(replay(rate=daily, rate_unit="percent").facts.warnings)


def test_small_yields_need_a_unit_unless_the_publisher_is_known(replay, market):
    tiny = market.select("Date", rate=0.05)
    with pytest.raises(InputError, match="rate_unit"):
        replay(rate=tiny)
    assert replay(rate=tiny, rate_unit="decimal").facts.start[1] == pytest.approx(4 * np.log(1.0125))
    assert replay(rate=tiny.rename({"rate": "DGS3MO"})).facts.start[1] == pytest.approx(0.0005, rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"start": "2000-06-01"}, "begins on 2001-01-10"),
        ({"end": "2005-01-01"}, "ends on 2004-01-19"),
        ({"start": "2010-01-01"}, "fewer than two trading days"),
        ({"mode": "rolling"}, "Shorten simulation.horizon"),
        ({"mode": "bootstrap", "block_months": 30}, "lower block_months"),
        ({"equity": pl.DataFrame({"Date": ["2001-01-10"], "a": [1], "b": [2]})}, "equity_column"),
        ({"equity": pl.DataFrame({"Date": ["2001-01-10"] * 2, "a": [1, 2]})}, "rows 1, 2.*more than once"),
        ({"equity": pl.DataFrame({"Date": ["2001-01-10", "2001-06-11"], "a": [1, 2]})}, "no close after"),
        ({"equity": pl.DataFrame({"Date": ["1/2/2001", "1/3/2001"], "a": [1, 2]})}, "history.day_first"),
        ({"vix": pl.DataFrame({"Date": ["2001-01-10"], "Close": [1300]})}, "not a volatility"),
        ({"curve": pl.DataFrame({"Date": ["2001-01-10"], "yield": [5]})}, "curve_tenor"),
    ],
)
def test_unusable_history_is_refused_with_its_mend(replay, keys, message):
    with pytest.raises(InputError, match=message):
        replay(**keys)


def test_each_rolling_window_is_the_single_replay_from_its_start(replay, walked):
    rolling, months = replay(mode="rolling", horizon=1.0), np.arange(13) / 12
    assert rolling.facts.paths == 25
    window = walked(pickle.loads(pickle.dumps(rolling)), [3, 12], months)
    single = walked(replay(start="2002-01-10"), times=months)
    assert_array_equal(window["date"][:, 1], single["date"][:, 0])
    for field, tolerance in {"index": 1e-12, "variance": 0, "rate": 0, "money": 1e-4}.items():
        assert_allclose(window[field][:, 1], single[field][:, 0], rtol=tolerance)


def test_a_bootstrapped_path_depends_on_its_seed_and_number_alone(replay, walked, market):
    def paths(numbers, **keys):
        return walked(replay(mode="bootstrap", curve=market, block_months=2, **keys), numbers)

    many, alone = paths(range(8), horizon=2.0), paths([5], horizon=1.0)
    for field in alone:
        assert_array_equal(many[field][:253, 5], alone[field][:, 0])
    assert not np.isin(paths(range(8), horizon=2.0, seed=2)["index"][-1], many["index"][-1]).any()


def test_the_bootstrap_keeps_the_history_s_returns_and_does_not_jump(replay, walked, market):
    history = walked(replay(curve=market), times=np.arange(36 * 21 + 1) / 252)
    drawn = walked(replay(mode="bootstrap", curve=market, block_months=1, horizon=12.0), range(200))
    returns, drawn_returns = (np.diff(np.log(path["index"]), axis=0) for path in (history, drawn))
    assert set(drawn_returns[:, 0].round(9)) <= set(returns.ravel().round(9))
    assert drawn_returns[1000:].std() == pytest.approx(returns.std(), rel=0.02)
    assert drawn["rate"][1000:].mean() == pytest.approx(history["rate"].mean(), rel=0.03)
    assert (drawn["variance"][0] == 0.04).all()
    for field in ("rate", "yield"):
        # The first block also closes the gap from the study's own curve.
        moves = [np.abs(np.diff(levels, axis=0)).max() for levels in (history[field], drawn[field][21:])]
        assert moves[1] < 1.5 * moves[0]


@given(st.floats(0.1, 0.9))
def test_implied_variance_reprices_the_vix(model, vix):
    start, term = implied_variance(np.array(vix), 30 / 365, model.variance), 30 / 365
    assert quad(lambda t: 0.04 + (start - 0.04) * np.exp(-1.5 * t), 0, term)[0] / term == pytest.approx(
        vix**2
    )


def test_the_filter_tracks_a_simulated_variance(model):
    generator, dt = np.random.default_rng(2), 1 / 252
    variance, returns = [np.full(200, 0.04)], []
    for own, other in generator.normal(size=(1000, 2, 200)):
        level = np.maximum(variance[-1], 0)
        returns.append(np.sqrt(level * dt) * own)
        shock = 0.4 * np.sqrt(level * dt) * (-0.7 * own + np.sqrt(0.51) * other)
        variance.append(variance[-1] + 1.5 * (0.04 - level) * dt + shock)
    error = filtered_variance(np.array(returns), np.full(1000, dt), **dict(model.variance)) - variance
    trailing = pd.DataFrame(returns).pow(2).ewm(alpha=0.06).mean() / dt - np.array(variance[1:])
    assert abs(error.mean()) < 0.002
    assert error.std() < 0.8 * trailing.to_numpy().std()


@given(st.floats(0, 0.08), st.floats(0, 0.02))
def test_zero_yields_price_par_bonds_at_par(short, slope):
    tenors, par = np.array([0.5, 2, 5, 10]), short + slope * np.array([0, 0.3, np.nan, 1])
    halves = np.arange(1, 21) / 2
    discounts = np.exp(-zero_curve(tenors, par[:, None], "par").at(halves)[:, 0] * halves)
    for coupons, rate in ((1, par[0]), (4, par[1]), (20, par[3])):
        assert rate / 2 * discounts[:coupons].sum() + discounts[coupons - 1] == pytest.approx(1)


def test_a_discount_rate_and_a_single_yield(replay, walked, market):
    assert np.exp(-bill_zero(np.array(0.04), 90 / 365, discount=True) * 90 / 365) == pytest.approx(0.99)
    source = replay(curve=market.select("Date", DGS10=6.0), horizon=0.1)
    curve, halves = (
        next(source.walk(source.facts.times, np.array([0]))).terms.curve.zero_rates,
        np.arange(1, 21) / 2,
    )
    discounts = np.exp(-curve.at(halves)[:, 0] * halves)
    assert 0.03 * discounts.sum() + discounts[-1] == pytest.approx(1)
    assert curve.at(np.array([0.25]))[0] == pytest.approx(market["3 Mo"][0] / 100, rel=0.01)


@pytest.mark.parametrize("curve", ["yield-curve-rates-1990-2024.csv", "DGS10.csv"])
def test_downloaded_files_as_they_come(shared, model, walked, curve):
    files = {
        "equity": "yahoo_GSPC_1927_2020.csv",
        "vix": "VIX_History.csv",
        "rate": "DGS3MO.csv",
        "curve": curve,
    }
    history = History(**{key: shared(f"data/{name}") for key, name in files.items()}, start="2008-10-10")
    path = walked(history_source(history, FittedModel(model), 100.0, 1 / 12, 1))
    # The files' rows for 10 October 2008: index 899.22, VIX 69.95, bills 0.25%, ten years 3.89%.
    assert path["index"][1, 0] == pytest.approx(100 * 1003.35 / 899.22, rel=1e-4)
    assert path["variance"][0, 0] == pytest.approx(0.04 + (0.6995**2 - 0.04) / 0.9408, rel=1e-4)
    assert path["rate"][0, 0] == pytest.approx(0.0025, rel=1e-3)
    assert path["yield"][0, 0] == pytest.approx(0.0425, abs=0.0025)
    assert str(path["date"][-1, 0]) == "2008-11-10"


def test_the_arch_package_supplies_2008(model, walked):
    pytest.importorskip("arch.data")
    path = walked(
        history_source(
            History(dataset="arch", start="2007-12-31", dividend_yield=0.0), FittedModel(model), 100.0, 1.0, 1
        )
    )
    assert path["index"][-1, 0] == pytest.approx(100 * 903.25 / 1468.36)
    assert path["money"][-1, 0] == pytest.approx(1.016, abs=5e-4)
    assert str(path["date"].ravel()[path["variance"].argmax()])[:7] in ("2008-10", "2008-11")
