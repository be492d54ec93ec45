"""Further indices and funds on history, each from a file of its own."""

from datetime import date
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx

from market_data.base.errors import InputError
from market_data.pricing.fitted import FittedModel
from market_data.pricing.indices import Index, Indices
from market_data.world.history.funds import estimate_funds
from market_data.world.history.settings import History
from market_data.world.history.sources import history_source

BOOKED = {"small": Index(beta=1.2), "bonds": Index(duration=6.0)}
MIX = {"index": 0.3, "small": 0.2, "bonds": 0.5}


@pytest.fixture(scope="module")
def prices(market):
    """The bond index is a six-year bond at the made-up ten-year yield, which `curve` makes the only one."""
    index, yields = market["Close"].to_numpy(), market["10 Yr"].to_numpy() / 100
    noise = np.random.default_rng(2).normal(0, 0.004, len(index) - 1)
    growth = {"index": index[1:] / index[:-1]}
    growth["small"] = 1.2 * growth["index"] - 0.2 + noise
    growth["bonds"] = np.exp(6 * yields[:-1] - (6 - 1 / 261) * yields[1:])
    growth["fund"] = sum(weight * growth[name] for name, weight in MIX.items())
    return market.with_columns(**{name: 7 * np.cumprod(np.append(1, each)) for name, each in growth.items()})


def history_of(prices, **keys):
    files = {"equity": "Close", "vix": "VIX", "rate": "3 Mo"}
    files = {key: prices.select("Date", column) for key, column in files.items()}
    indices = {name: {"file": prices, "column": name, "dividend_yield": 0.0} for name in BOOKED}
    return History(**{**files, "dividend_yield": 0.0, **keys, "indices": indices | keys.get("indices", {})})


@pytest.fixture
def source(prices, model):
    def build(frame=prices, funds=None, booked=BOOKED, **keys):
        return history_source(history_of(frame, **keys), FittedModel(model), 100.0, 1.0, 1, booked, funds)

    return build


def states(source, paths=(0,)):
    return list(source.walk(source.facts.times, np.array(paths)))


def levels(walked, name):
    return np.array([state.funds[name] if name in state.funds else state.level(name) for state in walked])


def curve(prices):
    return {"curve": prices.select("Date", zero10y="10 Yr"), "rate": prices.select("Date", zero3m="10 Yr")}


@pytest.mark.parametrize(("mode", "paths"), [("single", [0]), ("rolling", [0, 7, 19])])
def test_a_replay_has_each_files_own_returns_from_the_spot(source, prices, mode, paths):
    replay = source(mode=mode, funds={"F": prices.select("Date", "fund")})
    walked = states(replay, paths)
    rows = np.searchsorted(prices["Date"].to_numpy(), np.array([state.date for state in walked]))
    assert replay.facts.indices == ("bonds", "small")
    for name, column, opening in (("small", "small", 100), ("bonds", "bonds", 100), ("F", "fund", 1)):
        closes = prices[column].to_numpy()[rows]
        assert_allclose(levels(walked, name), opening * closes / closes[0])


def test_a_bootstrap_draws_the_same_blocks_for_all(source, prices):
    frame = prices.with_columns(small=pl.col("Close") ** 1.2, fund=pl.col("Close").sqrt())
    walked = states(source(frame, {"F": frame.select("Date", "fund")}, {}, mode="bootstrap"), range(5))
    main = levels(walked, "index") / 100
    assert_allclose(levels(walked, "small"), 100 * main**1.2)
    assert_allclose(levels(walked, "F"), np.sqrt(main))
    assert main[-1].std() > 0.01


def bond_surprises(walked, model):
    """The bond index's log return over the year, less that of a six-year bond on each path's own curve."""
    bonds = Indices.of({"bonds": BOOKED["bonds"]})
    steps = pairwise(walked)
    implied = sum(np.log(bonds.followed(lambda at: at.terms.fit(model), *step)[0]) for step in steps)
    return np.log(levels(walked, "bonds")[-1] / 100) - implied


def test_bootstrapped_bonds_and_their_funds_follow_the_resampled_curve(source, prices, model):
    keys = {"mode": "bootstrap", "funds": {"F": prices.select("Date", "fund")}, **curve(prices)}
    walked, as_they_were = states(source(**keys), range(8)), states(source(booked={}, **keys), range(8))
    assert np.abs(bond_surprises(walked, model)).max() < 0.001
    assert np.abs(bond_surprises(as_they_were, model)).max() > 0.03
    growth = {name: np.exp(np.diff(np.log(levels(walked, name)), axis=0)) for name in (*MIX, "F")}
    mixed = sum(weight * growth[name] for name, weight in MIX.items())
    assert_allclose(growth["F"].prod(axis=0), mixed.prod(axis=0), atol=0.001)
    assert_array_equal(levels(states(source(**keys), [5]), "F")[:, 0], levels(walked, "F")[:, 5])


def test_without_a_curve_bootstrapped_bonds_follow_the_models(source, prices, model):
    rate = 0.02 + prices["3 Mo"].to_numpy() / 100
    (level, duration), (later, shorter) = (model.rate.bond_terms(years) for years in (6, 6 - 1 / 261))
    returns = later - shorter * rate[1:] - level + duration * rate[:-1]
    frame = prices.with_columns(bonds=np.exp(np.append(0, returns).cumsum()), zero3m=100 * rate)
    keys = {"mode": "bootstrap", "rate": frame.select("Date", "zero3m")}
    assert np.abs(bond_surprises(states(source(frame, **keys), range(8)), model)).max() < 0.001
    assert np.abs(bond_surprises(states(source(frame, booked={}, **keys), range(8)), model)).max() > 0.02


def test_dividends_are_added_only_where_they_are_given(source, prices):
    bare = prices.select("Date", Close="small")
    plain, paying = (
        source(indices={"small": entry}) for entry in (bare, {"file": bare, "dividend_yield": 0.03})
    )
    assert levels(states(paying), "small")[-1] / levels(states(plain), "small")[-1] == approx(np.exp(0.03))
    assert "No dividends are added" in " ".join(plain.facts.warnings)
    adjusted = prices.select("Date", "Close", **{"Adj Close": "small"})
    assert not paying.facts.warnings and not source(indices={"small": adjusted}).facts.warnings
    twice = source(indices={"small": {"file": adjusted, "dividend_yield": 0.03}})
    assert "indices.small.dividend_yield counts them twice" in twice.facts.warnings[0]


def after(day, value):
    return pl.when(pl.col("Date") > day).then(value).otherwise("small").alias("small")


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda file: file.gather_every(5), "has no close on 80% of the trading days"),
        (lambda file: file.filter(pl.col("Date").dt.weekday() != 5), "has no close on 20% of the trading"),
        (lambda file: file.filter(pl.col("Date").dt.month() != 6), "is stale on"),
        (lambda file: file.with_columns(after(date(2001, 5, 1), pl.col("small") / 2)), "Check for a split"),
        (lambda file: file.with_columns(after(date(2001, 12, 1), 7.0)), "looks stale"),
        (lambda file: file.with_columns(pl.col("small").shift(1, fill_value=7)), "in step with the main"),
        (lambda file: file[40:], "begins on 2001-03-07, so the history starts on"),
        (lambda file: file[:200], "ends on 2001-10-16, so the history stops there"),
    ],
)
def test_a_doubtful_file_is_used_with_a_warning(source, prices, change, warning):
    file = change(prices.select("Date", "small"))
    assert warning in " ".join(source(indices={"small": {"file": file, "dividend_yield": 0}}).facts.warnings)


def test_another_countrys_holidays_take_the_close_before(source, prices):
    file = prices.select("Date", "small").filter(pl.int_range(pl.len()) % 40 != 9)
    replay = source(indices={"small": {"file": file, "dividend_yield": 0}})
    small = levels(states(replay), "small")[:, 0]
    assert small[9] == small[8] and small[10] == approx(100 * prices["small"][10] / 7)
    assert "on 7 trading days" in " ".join(replay.facts.notes) and not replay.facts.warnings


def test_a_file_that_misses_the_period_is_refused(source, prices):
    file = prices.select("Date", "small")
    with pytest.raises(InputError, match='the index "small" frame begins on 2001-03-07, after'):
        source(indices={"small": file[40:]}, start="2001-01-10")
    with pytest.raises(InputError, match='the fund "F" frame ends on 2001-10-16, before'):
        source(funds={"F": file[:200]}, end="2002-01-10")
    with pytest.raises(InputError, match=r"Set market\.history\.indices\.small\.column"):
        source(indices={"small": prices.select("Date", "small", "bonds")})


def test_an_index_takes_the_keys_that_say_how_to_read_its_file(source, prices, tmp_path):
    rows = [prices.select("Date", ticker=pl.lit(name), Close=name) for name in BOOKED]
    pl.concat(rows).write_csv(file := tmp_path / "all.csv")
    entries = {name: {"file": file, "where": {"ticker": name}, "dividend_yield": 0} for name in BOOKED}
    assert_allclose(levels(states(source(indices=entries)), "bonds"), levels(states(source()), "bonds"))


def test_a_funds_mix_is_estimated_from_earlier_prices_alone(prices, model):
    keys = {"start": "2003-01-10", "fund_estimation_years": 2.0}
    spoilt = prices.with_columns(fund=pl.when(pl.col("Date") > date(2003, 1, 10)).then(7).otherwise("fund"))
    found, same = (
        estimate_funds(history_of(prices, **keys), {"F": frame.select("Date", "fund")})["F"]
        for frame in (prices, spoilt)
    )
    # The fund restores its weights daily, and the fit is to weeks. That puts an error of 0.003 on bonds.
    assert found == same and found.mix == approx(MIX, abs=0.01)
    assert found.tracking_error < 0.001 and found.r_squared > 0.999
    funds = [{"file": prices, "column": "fund"}]
    contract = history_source(history_of(prices, funds=funds, **keys), FittedModel(model), 100.0, 1.0, 1)
    assert contract.facts.fund.mix == found.mix


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "Set market.history.start, or give its weights"),
        ({"start": "2003-01-10", "fund_estimation_years": 0}, "Set market.history.fund_estimation_years"),
        ({"start": "2003-01-10"}, 'the mix of the fund "F" is estimated from 2000-01-10 on'),
    ],
)
def test_a_mix_needs_years_before_the_start(prices, keys, message):
    with pytest.raises(InputError, match=message):
        estimate_funds(history_of(prices, **keys), {"F": prices.select("Date", "fund")})
