"""Further indices in scenario files."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pydantic import ValidationError

from market_data.base.errors import InputError
from market_data.pricing.indices import Index
from market_data.pricing.models import HestonCIR
from market_data.world.scenarios.settings import Scenarios
from market_data.world.scenarios.sources import scenario_source

MODEL = HestonCIR(
    variance={"initial": 0.04, "kappa": 0, "theta": 0, "sigma": 0},
    rate={"initial": 0.03, "kappa": 0, "theta": 0, "sigma": 0},
)
BOOKED = {"small": Index(beta=1.1), "bonds": Index(duration=4.0)}
NOISE = np.random.default_rng(1).normal(size=(4, 20, 24))
FACTORS = {
    "equity": np.exp(0.005 + 0.045 * NOISE[0]),
    "money": np.exp(0.0025 + 0.0003 * NOISE[1]),
    "small": np.exp(0.005 + 0.05 * NOISE[0] + 0.03 * NOISE[2]),
    "bonds": np.exp(0.003 + 0.004 * NOISE[3]),
}


def wealth(factors):
    return np.column_stack([np.ones(len(factors)), factors.cumprod(axis=1)])


WEALTH = {name: wealth(factors) for name, factors in FACTORS.items()}


def academy(folder, values, /, **keys):
    files = {name: folder / f"{name}.csv" for name in values}
    for name, file in files.items():
        np.savetxt(file, values[name], delimiter=",")
    settings = Scenarios(equity=files.pop("equity"), money=files.pop("money"), indices=files, **keys)
    return scenario_source(settings, MODEL, 100.0, 2.0, BOOKED)


def long_table(booked=BOOKED, **columns):
    scenario, month = np.indices((20, 25))
    columns = {"scenario": scenario, "month": month, "index": WEALTH["equity"], **columns}
    table = pl.DataFrame({name: values.ravel() for name, values in columns.items()})
    table = table.with_columns(rate=0.03, variance=0.04).sample(fraction=1, shuffle=True, seed=1)
    return scenario_source(Scenarios(table=table), MODEL, 100.0, 2.0, booked)


def assert_has_the_indices(source):
    states = list(source.walk(source.facts.times, np.array([3, 17])))
    assert sorted(source.facts.indices) == ["bonds", "small"]
    for name in BOOKED:
        assert_allclose(np.transpose([state.indices[name] for state in states]), 100 * WEALTH[name][[3, 17]])


@pytest.mark.parametrize("values", [WEALTH, FACTORS, WEALTH | {"small": 100 * WEALTH["small"]}])
def test_the_academys_files_give_each_index(tmp_path, values):
    source = academy(tmp_path, values)
    assert_has_the_indices(source)
    assert len(source.facts.warnings) == 1  # of variance


def test_a_long_table_has_a_column_for_each_index():
    source = long_table(SMALL=2500 * WEALTH["small"], Bonds=WEALTH["bonds"])
    assert_has_the_indices(source)
    assert not source.facts.warnings


@pytest.mark.parametrize("name", BOOKED)
@pytest.mark.parametrize(("values", "other"), [(WEALTH, FACTORS), (FACTORS, WEALTH)])
def test_a_file_in_the_other_form_is_refused(tmp_path, name, values, other):
    mixed = values | {name: other[name]}
    with pytest.raises(InputError, match=rf"{name}\.csv is read as .* but looks like the other form"):
        academy(tmp_path, mixed)
    told = academy(tmp_path, mixed, values="cumulative" if values is WEALTH else "periodic")
    assert "looks like the other form" in told.facts.warnings[0]


@pytest.mark.parametrize(
    ("small", "message"),
    [
        (FACTORS["small"][:19], r"20 scenarios of 24 periods, but .*small\.csv has 19 of 24"),
        (FACTORS["small"][:, :12], "has 20 of 12"),
        (FACTORS["small"] - 1, "is not above zero"),
        (FACTORS["bonds"] - 0.97, "not returns or yields"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(tmp_path, small, message):
    with pytest.raises(InputError, match=message):
        academy(tmp_path, FACTORS | {"small": small})


def test_a_file_from_another_run_is_warned_of(tmp_path):
    warnings = academy(tmp_path, WEALTH | {"small": WEALTH["small"][::-1]}).facts.warnings
    assert 'The index "small" has a beta of' in warnings[0]


def test_a_tables_doubtful_columns_are_named():
    factors = np.column_stack([np.ones(20), FACTORS["bonds"]])
    source = long_table(smal=WEALTH["small"], bonds=factors)
    unused, form = source.facts.warnings
    assert source.facts.indices == ("bonds",)
    assert '"smal"' in unused and "market.indices" in unused and "each period's factor" in form
    with pytest.raises(InputError, match='column "rate" has another meaning'):
        long_table({"Rate": Index()})


def test_an_index_named_like_a_yield_is_no_yield():
    facts = long_table({"ust_10y": Index(duration=8.0)}, ust_10y=WEALTH["bonds"]).facts
    assert facts.indices == ("ust_10y",) and facts.curve_reach is None


def test_files_by_name_belong_to_the_academys_layout():
    frame = pl.DataFrame({"a": [1]})
    with pytest.raises(ValidationError, match="Give the table a column named after each"):
        Scenarios(table=frame, indices={"small": frame})
    with pytest.raises(ValidationError, match="Give its file as equity alone"):
        Scenarios(equity=frame, money=frame, indices={"index": frame})
