"""Reserves, prescribed lapses and stresses, where they meet the other features of a study."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import tomli_w
from pytest import approx

import backtest
from backtest import load_study
from backtest.cli import main
from backtest.engine.plan import prepare
from backtest.inputs.policies import cohorts_of
from backtest.liability import vm21
from backtest.liability.lapse import Banded, LapseState, Static, cell_share
from backtest.liability.projection import lapse_state
from backtest.statutory.nested import NestedProjection
from backtest.statutory.scenarios import quarterly_states
from backtest.stress_testing.reverse import ladder, obstacle
from backtest.stress_testing.solvency import lapse_risk
from backtest.stress_testing.standard import StandardSet
from backtest.study.bundled import bundled_study
from backtest.study.stress import Reverse, Stress
from backtest.valuation.cohorts import cohort_valuations
from backtest.valuation.monte_carlo import monte_carlo
from market_data import InputError
from market_data.pricing.fitted import FittedModel
from market_data.pricing.market import MarketState

MAKEHAM = {"model": "makeham", "a": 0.00022, "b": 2.7e-6, "c": 1.124}
PRESCRIBED = {"model": "vm21", "base": 0.05, "mortality": MAKEHAM}
LOGISTIC = {"model": "logistic", "base": 0.06, "floor": 0.01, "cap": 0.2, "slope": 4}
STUDY = {
    "market": {
        "variance": {"initial": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.3, "rho": -0.7},
        "rate": {"initial": 0.02, "kappa": 0.3, "theta": 0.035, "sigma": 0.05},
    },
    "contract": {"type": "gmab", "account": 100.0, "benefit_base": 100.0, "term": 2},
    "strategies": [{"name": "none", "type": "unhedged"}],
    "hedge": {"rebalances_per_year": 12},
    "valuation": {"moneyness_step": 0.05, "variance_nodes": 8, "rate_nodes": 4},
}


def study_with(**keys):
    return load_study(STUDY, {key.replace("__", "."): value for key, value in keys.items()})


def opening_value(study):
    return sum(valuation.value(study.lapse.on("dynamic")) for valuation in cohort_valuations(study))


# The nested reserve

REALISED = {"market__equity_premium": 0.04, "market__real_world__variance__initial": 0.02}
WORLDS = {
    "realised variance": REALISED,
    "term structures": REALISED
    | {
        "market__volatility": {"tenors": [1, 2], "vols": [0.3, 0.28]},
        "market__curve": {"tenors": [1, 2], "zero_rates": [0.04, 0.05]},
    },
    "jumps and reversion": {
        "market__jumps": {"rate": 0.2, "mean": -0.1, "volatility": 0.1},
        "market__real_world": {"jumps": {"rate": 1.0}, "variance": {"theta": 0.09}},
    },
    "true fund": {"contract__fund__beta": 0.5, "experience__fund": {"beta": 0.9, "tracking_error": 0.1}},
}


@pytest.mark.parametrize("world", WORLDS)
def test_the_nested_reserve_at_the_opening_is_the_runs(world, simulated):
    study = study_with(**WORLDS[world], simulation__paths=6000, statutory={"paths": 1, "inner_paths": 6000})
    plan = prepare([study])
    deficiencies = simulated(study, plan=plan)["none"]["greatest_deficiency_unhedged"]
    opening = quarterly_states(plan, np.arange(1))[0]
    reserve, error, _ = NestedProjection(study, plan.cohorts).at(opening)[:, 0]
    assert reserve == approx(np.sort(np.maximum(deficiencies, 0))[4200:].mean(), abs=3 * 2**0.5 * error)
    assert error < 0.6
    if world == "realised variance":
        assert reserve == approx(11.74, abs=3 * 2**0.5 * error)


def test_after_a_shock_to_volatilities_the_index_keeps_its_share_of_them():
    def reserve(realised, shock):
        # Variance stands still, so a shock of 10 points to 20% makes it 0.09.
        variance = {"initial": 0.09 - 0.05 * shock, "kappa": 0.0, "theta": 0.04, "sigma": 0.0}
        shocks = [{"volatility": {"tenors": [5], "changes": [0.1]}}] * shock
        world = {"variance": {"initial": realised}}
        study = study_with(market__variance=variance, market__real_world=world, market__shocks=shocks)
        plan = prepare([study])
        state = quarterly_states(plan, np.arange(1))[1]
        amounts = state.policies[0].amounts._replace(account=np.full((1, 1), 100.0))
        at_the_money = {0: state.policies[0]._replace(amounts=amounts)}
        return NestedProjection(study, plan.cohorts).at(replace(state, policies=at_the_money))[0, 0]

    assert reserve(0.01, shock=True) == approx(reserve(0.0225, shock=False))


# Own riders

RIDERS = '''
from dataclasses import replace

import numpy as np

from backtest import Contract
from backtest.liability.riders import RIDERS


class Mine(Contract):
    def on_date(self, date, account, base):
        outcome = super().on_date(date, account, base)
        shortfall = np.maximum(outcome.benefit_base - outcome.account, 0.0)
        return replace(outcome, claim=outcome.claim + shortfall) if date.last else outcome


class Copy(Contract):
    """A built-in rider, of which only on_date shows."""

    of: str

    def on_date(self, date, account, base):
        keys = KEYS[self.of] | {key: getattr(self, key) for key in self.model_fields_set - {"type", "of"}}
        return RIDERS[keys["type"]](**keys).on_date(date, account, base)


class CappedRatchet(Mine):
    def on_date(self, date, account, base):
        outcome = super().on_date(date, account, base)
        return replace(outcome, benefit_base=np.clip(outcome.account, base, 1.2 * base))


class Earnings(Contract):
    def on_date(self, date, account, base):
        return replace(super().on_date(date, account, base), death_claim=0.4 * np.maximum(account - base, 0))
'''
COPIED = {
    "roll-up": {"type": "gmab", "rollup": 0.03, "death_benefit": True},
    "ratchet": {"type": "gmab", "ratchet": True, "rollup": 0.02},
    "renewals": {"type": "gmab", "renewals": [2.5, 5], "death_benefit": True},
    "renewals and ratchet": {"type": "gmab", "renewals": [2.5, 5], "ratchet": True},
    "death": {"type": "gmdb", "ratchet": True, "rollup": 0.05, "rollup_type": "simple"},
    "withdrawals": {"type": "gmwb", "withdrawal_rate": 0.1, "deferral": 2, "final_balance": 0.2},
    "lifetime": {"type": "glwb", "withdrawal_rate": 0.12, "ratchet": True, "utilisation": 0.5},
    "charges": {"type": "gmab", "surrender_charges": [0.02, 0.01]},
}
FEES = {"contract__rider_fee": 0.012, "contract__account_fee": 0.01}
LIFE = FEES | {"contract__age": 70, "contract__term": 10, "mortality": MAKEHAM, "lapse": PRESCRIBED}


@pytest.fixture(scope="module")
def riders(tmp_path_factory):
    file = tmp_path_factory.mktemp("riders") / "riders.py"
    file.write_text(f"{RIDERS}\nKEYS = {COPIED!r}\n")
    return file


def built_in_and_copy(riders, kind, **keys):
    terms = {f"contract__{key}": value for key, value in COPIED[kind].items()}
    return study_with(**keys, **terms), study_with(**keys, contract__type=f"{riders}:Copy", contract__of=kind)


def test_a_gmab_written_through_on_date_has_the_built_in_ones_value(riders):
    pytest.importorskip("pymort")
    keys = LIFE | {"contract__account": 80.0, "lapse": {"model": "vm21", "base": 0.05}}
    written = opening_value(study_with(**keys, contract__type=f"{riders}:Mine"))
    assert written == approx(opening_value(study_with(**keys)))
    assert written == approx(7.604, abs=0.02)


@pytest.mark.parametrize("kind", [kind for kind in COPIED if kind != "charges"])
def test_a_copy_of_a_rider_has_its_prescribed_lapses_on_every_date(riders, kind):
    account, base = np.geomspace(0.5, 600, 400), np.full(400, 100.0)

    def rates(study):
        (cohort,), fitted = cohorts_of(study), FittedModel(study.market.pricing)
        for date in cohort.contract.dates():
            market = MarketState(date.time, base, 0 * base, 0 * base, base)
            outcome = cohort.contract.on_date(date, account, base)
            state = lapse_state(cohort, date, outcome, base, market, fitted)
            yield study.lapse.annual_rate(state) + 0 * base

    studies = built_in_and_copy(riders, kind, **LIFE, contract__events_per_year=2)
    expected, found = (np.array(list(rates(study))) for study in studies)
    assert len(np.unique(expected.round(6))) > 5
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("name", "cause"), [("CappedRatchet", "plain ratchet"), ("Earnings", "empty account")]
)
def test_a_rider_without_a_gapv_is_refused(riders, name, cause):
    with pytest.raises(InputError, match=f"no GAPV for {name}.*{cause}"):
        opening_value(study_with(**LIFE, contract__type=f"{riders}:{name}"))


def test_a_charge_written_through_on_date_counts_in_the_mass_lapse_and_the_reserves_floor(riders):
    keys = {"contract__account": 1000.0, "contract__rider_fee": 0.1}
    for study in built_in_and_copy(riders, "charges", **keys):
        plan = prepare([study])
        opening = quarterly_states(plan, np.arange(1))[0]
        assert NestedProjection(study, plan.cohorts).at(opening)[0, 0] == approx(-20)
        assert lapse_risk(study, map)["losses"]["mass"] == approx(0.4 * (-opening_value(study) - 20))


# Optional packages


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        main(list(map(str, arguments)))
    said = capsys.readouterr().err.strip()
    assert stopped.value.code and "\n" not in said and "gimmel-backtest" not in said
    return said


def test_each_missing_package_gets_one_message_that_names_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("market_data.base.extras.find_spec", lambda name: None)
    monkeypatch.setitem(sys.modules, "backtest.runner.cluster", None)
    monkeypatch.setattr(vm21, "_prescribed", vm21._prescribed.__wrapped__)
    file, out = tmp_path / "study.toml", tmp_path / "out"
    file.write_text(tomli_w.dumps(STUDY))
    prescribed = ("--set=contract.age=61", "--set=lapse.model=vm21", "--set=lapse.base=0.05")
    assert 'pip install "pymort", or give lapse.mortality' in refusal(capsys, "value", file, *prescribed)
    replay = (bundled_study("crisis-2008"), "--set=simulation.seed=77")  # paths that no other test has cached
    assert 'pip install "arch"' in refusal(capsys, "value", *replay)
    cluster = ("--out", out, "--scheduler", "tcp://127.0.0.1:1")
    assert 'pip install "dask[distributed]"' in refusal(capsys, "run", file, *cluster)


# Stresses and unlocks

UNLOCKED = FEES | {"contract__term": 5, "lapse": LOGISTIC, "simulation": {"paths": 200, "horizon": 2}}


def unlocked(new, **keys):
    return study_with(**UNLOCKED | keys, unlocks=[{"at": 1, "lapse": new}])


def standard(study, *parts):
    found = StandardSet(study, Stress(standard=parts), horizon=2.0)
    return {cell.name: cell.study for cell in found.cells}, " ".join(found.notes)


def test_a_level_stress_lasts_beyond_an_unlock_and_is_the_separate_run(simulated, tmp_path):
    study = unlocked({"level": 0.5}, stress={"standard": ["lapse"]})
    test = backtest.stress(study, tmp_path / "out", workers=1, report=False)
    changes = test.figures("lapses -50%: assumption changes", "none", "total")["change"]
    assert changes == approx(-0.67, abs=0.01)
    by_hand = unlocked({"level": 0.25}, lapse=LOGISTIC | {"level": 0.5})
    before, after = (simulated(each)["none"]["pnl"].mean() - opening_value(each) for each in (study, by_hand))
    assert changes == approx(after - before, abs=1e-3)
    # Booked or not, the same policyholders leave, so the same loss has shown once it is booked.
    wrong = [
        test.figures("lapses -50%: assumption is wrong", "none", x) for x in ("total", "unlock_at_horizon")
    ]
    assert wrong[0]["change"] + wrong[1]["change"] == approx(changes)


def test_every_stress_applies_to_an_unlock_of_the_slope():
    cells, notes = standard(unlocked({"slope": 2}), "lapse", "matrix")
    steeper, optimal = (
        cells[f"{name}: assumption changes"] for name in ("steeper response", "optimal lapse")
    )
    assert [(lapse.slope, lapse.steepness) for lapse in steeper.lapses] == [(4, 2), (2, 2)]
    assert [lapse.model for lapse in optimal.lapses] == ["optimal", "optimal"]
    assert cells["rationality 0: assumption is wrong"].experience.lapse.on("dynamic") == Static(base=0.06)
    assert cells["assumed lapses -50%, actual lapses +50%"].experience.lapse_change.factor == approx(3)
    assert "“steeper response: assumption is wrong”" in notes
    assert "“steeper response” in the matrix: policyholders follow" in notes


def test_lapses_that_begin_with_an_unlock_are_stressed():
    study = unlocked({"base": 0.1}, lapse={"base": 0.0})
    assert standard(study, "lapse")[0]["lapses +50%: assumption changes"].unlocks[0].lapse.level == 1.5
    assert obstacle(study) is None


def test_a_level_stress_multiplies_every_rate():
    study = study_with(lapse=LOGISTIC | {"in_the_money_rate": 0.02, "last_date_rate": 0.1})
    halved = standard(study, "lapse")[0]["lapses -50%: assumption changes"].lapse
    tripled = ladder(study, Reverse())[-1].study.experience.lapse
    for date in study.contract.dates():
        state = LapseState(date, 0, np.array([0.5, 0.9, 1.5]), np.zeros(1), np.zeros(1))
        assert halved.annual_rate(state) == approx(0.5 * study.lapse.annual_rate(state))
        assert tripled.annual_rate(state) == approx(3 * study.lapse.annual_rate(state))


# A band's edge

RENEWING = {
    "account": 150.0,
    "age": 60,
    "term": 15,
    "years_in_force": 4,
    "renewals": [5, 10],
    "ratchet": True,
}


def test_on_a_bands_edge_the_engine_the_grid_and_monte_carlo_take_the_band_above(simulated):
    keys = {"contract": STUDY["contract"] | RENEWING, "simulation": {"paths": 400, "horizon": 1}}
    study = study_with(**keys, lapse=PRESCRIBED)
    ledger = simulated(study, ledger=400)["none"]
    ratcheted = ledger["benefit_base"][:, -1] / ledger["in_force"][:, -1] > 100.001
    assert ratcheted.sum() > 300
    assert ledger["in_force"][ratcheted, -1] == approx(0.98)

    # Far above its base, a policy with one date after the renewal lapses at that one rate.
    short = {"account": 400.0, "term": 6, "renewals": [5]}
    keys["contract"] |= short
    prescribed, flat = (study_with(**keys, lapse=lapse) for lapse in (PRESCRIBED, {"base": 0.02}))
    assert opening_value(prescribed) == approx(opening_value(flat), rel=1e-5)
    (valuation,) = cohort_valuations(flat)
    found, expected = (
        monte_carlo(valuation.fitted, valuation.cohort, each.lapse, valuation.position, 200, greeks=()).bases[
            "dynamic"
        ]
        for each in (prescribed, flat)
    )
    assert found["value"].value == approx(expected["value"].value)


def test_an_account_that_equals_its_base_but_for_rounding_is_not_below_it():
    date, moneyness = study_with().contract.dates()[0], np.array([0.999, 1 - 2e-16, 1.0, 1 + 2e-16])
    state = LapseState(date, 0, moneyness, np.zeros(1), np.zeros(1))
    for lapse in (Banded(base=0.1, bands=[1.0], later=[0.02, 0.1]), Static(base=0.1, in_the_money_rate=0.02)):
        assert lapse.annual_rate(state) == approx([0.02, 0.1, 0.1, 0.1])


def test_the_grid_splits_a_cell_that_an_edge_crosses_and_no_other():
    assert cell_share(np.array([-1.25, -0.25, 0.75, 1.75]), axis=0) == approx([0, 0.25, 1, 1])
    assert cell_share(np.array([-2, -1, -1e-9, -1e-9, -1e-9]), axis=0) == approx(0)


# What else a study may hold


def test_on_scenarios_the_nested_decisions_are_solved_for_the_variances_that_were_seen(tmp_path):
    rows = "".join(f"1,{month / 12},100,0.02,{0.04 + month / 15}\n" for month in range(13))
    (tmp_path / "paths.csv").write_text(f"scenario,time,index,rate,variance\n{rows}")
    study = study_with(
        market__scenarios__table=str(tmp_path / "paths.csv"),
        lapse={"model": "option_value", "base": 0.05, "low": 0.01, "high": 0.1},
        simulation__horizon=1,
    )
    plan = prepare([study])
    state = max(quarterly_states(plan, np.arange(1)), key=lambda state: state.variance[0])
    projection = NestedProjection(study, plan.cohorts)
    projection.at(state)
    (decider,) = projection._deciders.values()
    assert study.market.variance.reach()[1] < state.variance[0] < decider.grid.variance.high + 1e-9


def test_a_table_of_greeks_gives_the_short_rate_as_a_ledger_does(simulated, tmp_path):
    study = study_with(market__curve={"tenors": [1, 2], "zero_rates": [0.04, 0.05]}, simulation__paths=1)
    ledger = simulated(study, ledger=1)["none"]
    columns = ("time", "index", "variance", "rate", "liability")
    rows = "".join(",".join(str(ledger[name][0, step]) for name in columns) + "\n" for step in (0, 15))
    (tmp_path / "ours.csv").write_text(f"time,index,variance,rate,value\n{rows}")
    (group,) = backtest.validate(study, against=tmp_path / "ours.csv").groups
    assert [check.expected for check in group.checks] == approx(ledger["liability"][0, [0, 15]], abs=0.01)
