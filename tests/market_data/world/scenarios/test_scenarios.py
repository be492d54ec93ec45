import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from market_data.base.errors import InputError
from market_data.pricing.models import HestonCIR
from market_data.world.scenarios.settings import Scenarios
from market_data.world.scenarios.sources import scenario_source

MODEL = HestonCIR(
    variance={"initial": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.4, "rho": -0.7},
    rate={"initial": 0.03, "kappa": 0.3, "theta": 0.035, "sigma": 0.06},
)
EQUITY = np.exp(np.random.default_rng(1).normal(0.005, 0.05, (5, 36)))
MONEY = np.exp(np.random.default_rng(2).normal(0.003, 0.0005, (5, 36)))
LONG = pl.DataFrame(
    [
        (s, round(m / 12, 4), 50.0 + s * m, 0.03 + m / 1000, 0.04 + s / 100)
        for s in (1, 2, 10)
        for m in range(4)
    ],
    schema=["Scenario", "Time", "Index", "Rate", "Variance"],
    orient="row",
)


def with_ones(values):
    return np.column_stack([np.ones(len(values)), values])


def wealth(factors):
    return with_ones(factors.cumprod(axis=1))


def walk(horizon=50.0, **keys):
    """The facts, and index, variance, rate and money, each (scenarios, times)."""
    source = scenario_source(Scenarios(**keys), MODEL, 100.0, horizon)
    states = source.walk(source.facts.times, np.arange(source.facts.paths))
    return source.facts, np.array([[s.index, s.variance, s.rate, s.money] for s in states]).transpose(1, 2, 0)


@pytest.fixture
def files(tmp_path):
    def save(equity, money):
        for name, values in (("equity", equity), ("money", money)):
            np.savetxt(tmp_path / f"{name}.csv", values, delimiter=",")
        return {name: tmp_path / f"{name}.csv" for name in ("equity", "money")}

    return save


@pytest.mark.parametrize(
    "form",
    [
        wealth,
        with_ones,
        np.array,
        lambda factors: 100 * wealth(factors),
        lambda factors: factors.cumprod(axis=1),
        lambda factors: np.column_stack([np.arange(1, 6), wealth(factors)]),
    ],
)
def test_cumulative_and_periodic_files_give_the_same_paths(files, form):
    facts, (index, _, rate, _) = walk(**files(form(EQUITY), form(MONEY)), rate_smoothing=0)
    assert_array_equal(facts.times, np.arange(37) / 12)
    assert_allclose(index, 100 * wealth(EQUITY))
    assert_allclose(rate[:, 1:], 12 * np.log(MONEY))


def test_a_changed_future_changes_no_earlier_value(files):
    later = np.where(np.arange(36) >= 12, 1.002, 1)
    one, two = walk(**files(EQUITY, MONEY))[1], walk(**files(EQUITY * later, MONEY * later))[1]
    assert_array_equal(one[..., :13], two[..., :13])
    assert (one[:3, :, 13] != two[:3, :, 13]).all()


def test_negative_money_returns_are_floored_and_reported(files):
    facts, (_, _, rate, money) = walk(**files(EQUITY, np.full_like(MONEY, 0.9999)))
    assert (rate == 0).all()
    assert (money == 1).all()
    assert "negative on 100.0%" in facts.warnings[-1]


@pytest.mark.parametrize(
    ("equity", "money", "message"),
    [
        (EQUITY[:, :3], MONEY[:, :3], 'market.scenarios.values to "cumulative" or "periodic"'),
        (np.full((5, 36), 1.005), MONEY, "market.scenarios.values"),
        (wealth(EQUITY), MONEY, "could be each period's factors"),
        (EQUITY, wealth(MONEY), "too much for a money fund"),
        (wealth(MONEY), wealth(EQUITY), "too much for a money fund"),
        (EQUITY, MONEY[:4], "5 scenarios of 36 periods.*4 of 36"),
        (EQUITY - 1, MONEY, "5 bad rows"),
    ],
)
def test_doubtful_files_are_refused_with_the_cause(files, equity, money, message):
    with pytest.raises(InputError, match=message):
        walk(**files(equity, money))


def test_the_key_settles_a_short_file(files):
    index = walk(**files(EQUITY[:, :3], MONEY[:, :3]), values="periodic")[1][0]
    assert_allclose(index, 100 * wealth(EQUITY[:, :3]))


@pytest.mark.parametrize(
    ("cell", "unit"),
    [("4.5%", None), ("4.5%", "percent"), ("4.5", None), ("4.5", "percent"), ("0.045", None)],
)
def test_yields_in_percent_are_divided_once(files, tmp_path, cell, unit):
    (yields := tmp_path / "UST_10y.csv").write_text("".join(f"{n}{f',{cell}' * 37}\n" for n in range(1, 6)))
    equity = files(EQUITY, MONEY)["equity"]
    rate = walk(equity=equity, yields=[yields], rate_unit=unit, curve_quoting="continuous")[1][2]
    assert_allclose(rate, 0.045)


def test_the_academy_s_files_as_they_come(shared):
    equity, fund = shared("data/airg_US.csv"), shared("data/airg_MONEY.csv")
    facts, (index, _, _, money) = walk(equity=equity, money=fund)
    assert (facts.paths, facts.times[-1]) == (200, 30)
    assert_allclose(index, 100 * np.loadtxt(equity, delimiter=","))
    assert_allclose(money[:, -1], np.loadtxt(fund, delimiter=",")[:, -1], rtol=0.04)


@pytest.mark.parametrize(
    "table",
    [
        LONG,
        LONG.reverse(),
        LONG.with_columns(pl.col("Rate") * 100),
        LONG.with_columns((pl.col("Time") * 12).round()).rename({"Time": "Month"}),
        LONG.with_columns(pl.col("Variance").sqrt()).rename({"Variance": "Volatility"}),
    ],
)
def test_a_long_table_in_any_order_and_unit(table):
    facts, (index, variance, rate, money) = walk(table=table)
    assert_array_equal(facts.times, np.arange(4) / 12)
    assert_allclose(index[:, -1], [106, 112, 160])
    assert_allclose(variance[:, 0], [0.05, 0.06, 0.14])
    assert_allclose(rate[0], [0.03, 0.031, 0.032, 0.033])
    assert_allclose(money[:, -1], np.exp(0.093 / 12))


def test_a_long_table_without_variance_starts_from_the_study_s():
    facts, fields = walk(0.2, table=LONG.drop("Variance"))
    assert facts.times[-1] == 0.2
    assert (fields[1, :, 0] == 0.04).all()
    assert "filtered" in facts.warnings[0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LONG[:-1], 'scenario "10" at 0.25'),
        (pl.concat([LONG, LONG[:1]]), 'rows 1, 13, column "Time".*more than once'),
        (LONG.filter(pl.col("Time") > 0), "a row for time 0"),
        (LONG.with_columns((pl.col("Time") * 12).round()), "time_unit"),
        (LONG.with_columns(-pl.col("Index"), -pl.col("Variance")), '(?s)"Index".*"Variance"'),
    ],
)
def test_a_faulty_long_table_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        walk(table=table)
