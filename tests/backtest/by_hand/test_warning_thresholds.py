"""A run warns on one side of each threshold, with the right figures, and is silent on the other."""

import numpy as np
import pytest

import backtest
from backtest.engine.plan import prepare
from market_data import InputError

ONE_YEAR = {"simulation": {"paths": 1, "horizon": 1}}
MONTHLY = {"index": [100] * 13, "per_year": 12}
CURVE = {"market__curve": {"tenors": [2, 10], "zero_rates": [0.02, 0.03]}, "per_year": 12} | ONE_YEAR


def two_bonds(short, long):
    instruments = {"short": {"type": "bond", "tenor": short}, "long": {"type": "bond", **long}}
    strategy = {"name": "one", "type": "match", "params": {"key_rates": ["short", "long"]}}
    return CURVE | {"instruments": instruments, "strategies": [strategy]}


def rolled_bond(**terms):
    return {
        "instruments": {"bond": {"type": "bond", **terms}},
        "strategies": [{"name": "one", "type": "delta_rho"}],
    }


@pytest.mark.parametrize(
    ("keys", "past", "within", "words"),
    [
        (MONTHLY, {"hedge__rebalances_per_year": 13}, {}, "have 12 dates a year, so strategies rebalance"),
        (MONTHLY, {"simulation__horizon": 1.03}, {"simulation__horizon": 1.01}, "data end after 1 years"),
        ({"index": [[100, 90]] * 3}, {"simulation__paths": 2}, {}, "Only the first 2 of 3 market paths"),
        (
            {"rate": 0.03} | ONE_YEAR,
            {"market__shocks": [{"rate": -0.021}]},
            {"market__shocks": [{"rate": -0.019}]},
            "-210 bp is cut short where the short rate, about 3.00%",
        ),
        (
            ONE_YEAR,
            {"experience": {"mass_lapse": {"share": 0.1, "at": 1.01}}},
            {"experience": {"mass_lapse": {"share": 0.1, "at": 1}}},
            "mass_lapse has no effect, as year 1.01 falls after the horizon",
        ),
        ({"experience": {"sampling": True}} | ONE_YEAR, {}, {"contract__policies": 2}, "a single policy"),
        (
            {"lapse": {"model": "table", "base": 0.1, "bands": [], "later": [0.1]}} | ONE_YEAR,
            {"experience": {"lapse": {"base": 0.05}}},
            {"experience": {"lapse": {"base": 0.05, "rationality": 0.5}}},
            "this model's rate does not depend on it",
        ),
        (
            MONTHLY,
            rolled_bond(tenor=0.59, rolls_per_year=2),
            rolled_bond(tenor=0.61, rolls_per_year=2),
            "fade",
        ),
        (MONTHLY, rolled_bond(rolls_per_year=13), rolled_bond(rolls_per_year=12), "on every market date"),
        (
            {},
            two_bonds(2, {"tenor": 3}),
            two_bonds(2, {"tenor": 3, "rolls_per_year": 2}),
            '"long" ages from 3 to 2.08 years',
        ),
        ({}, two_bonds(2, {"tenor": 3}), two_bonds(2, {"tenor": 3, "hold": "expiry"}), '"long" ages'),
    ],
)
def test_warnings_before_a_run(study_on, keys, past, within, words):
    warned, silent = (prepare([study_on(**keys | more)]).warnings for more in (past, within))
    assert [words in warning for warning in warned if warning not in silent] == [True]
    assert set(silent) < set(warned)


def warnings_of(study):
    return " ".join(backtest.run(study, report=False, workers=1).manifest["warnings"])


def test_targets_at_the_option_limit_are_counted(study_on):
    keys = {"strategies": [{"name": "full", "type": "augmented"}], "hedge__option_limit": 1.0}
    # After the index triples the guarantee has next to no vega.
    paths = [[100, 100, 100], [100, 300, 300]]
    assert "option_limit in 3 of 4 option targets" in warnings_of(study_on(paths, per_year=4, **keys))
    assert "option_limit" not in warnings_of(
        study_on(paths, per_year=4, **keys | {"hedge__option_limit": 9.0})
    )


@pytest.mark.parametrize(("calm", "warned"), [(18, True), (20, False)])
def test_restrikes_are_counted_per_path_and_year(study_on, holding, calm, warned):
    keys = {"strategies": holding({"put": 0.1}), "hedge__put": {"rolls_per_year": 2, "restrike_below": 0.5}}
    found = warnings_of(study_on([[100, 150, 150]] + [[100] * 3] * calm, per_year=4, **keys))
    assert ("struck anew" in found, "anew 0.11 times" in found) == (warned, warned)


def test_paths_with_options_far_in_the_money_are_counted(study_on, holding):
    keys = {"strategies": holding({"put": 2.0}), "hedge__put": {"restrike_below": 0}}
    paths = [[100, end, 100, 100] for end in (87, 88, 60, 140)]
    assert "On 2 of 4 paths" in warnings_of(study_on(paths, per_year=12, **keys))
    assert "in the money by" not in warnings_of(study_on(paths[1::2], per_year=12, **keys))


def test_look_ups_off_the_grid_are_counted(study_on):
    assert "1 of 2 liability look-ups" in warnings_of(study_on([100, 1e7], per_year=2))
    assert "look-ups" not in warnings_of(study_on([100, 150], per_year=2))


def test_instruments_that_span_too_few_tenors_are_refused(study_on, simulated):
    with pytest.raises(InputError, match=r"span 1 of the 2 tenors \(2, 10 years\)"):
        simulated(study_on(**two_bonds(5, {"tenor": 5.001})))


def test_the_instrument_with_an_absurd_target_is_named(study_on, simulated, holding):
    with pytest.raises(InputError, match='next to it for "bond"'):
        simulated(study_on([100, 100], strategies=holding({"index": 1.0, "bond": np.inf, "future": 1.0})))
