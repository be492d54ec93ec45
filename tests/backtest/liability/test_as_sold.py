"""The rules of contracts as they are sold, against amounts worked by hand."""

import pickle

import numpy as np
import pytest
from pytest import approx

from backtest import load_study, value
from backtest.inputs.policies import cohorts_of, study_warnings
from backtest.liability.contracts import Amounts
from backtest.liability.riders import GLWB, GMAB
from backtest.study.bundled import bundled_study
from backtest.study.loading import input_files
from market_data import InputError
from market_data.pricing.fitted import FittedModel

AMOUNTS = {"account": 100.0, "benefit_base": 100.0}
COARSE = {"valuation": {"moneyness_step": 0.05, "variance_nodes": 6, "rate_nodes": 4}}
RIDER = """
from dataclasses import replace
from backtest.liability.contracts import Contract

class Partial(Contract):
    share: float = 0.8

    def maturity_guarantee(self):
        return self.share

class FlatFee(Contract):
    def on_date(self, date, account, base):
        outcome = super().on_date(date, account, base)
        return replace(outcome, fee=outcome.fee + 0.3)

class Broken(Contract):
    def withdrawal(self, date):
        return 1 / 0
"""


def study(name="glwb_real", **contract):
    return load_study(bundled_study(name), {f"contract.{key}": own for key, own in contract.items()})


def on(contract, number, account, base=100.0):
    return contract.on_date(contract.dates()[number - 1], np.array([account]), np.array([base]))


def test_a_simple_rollup_adds_the_same_amount_until_it_stops():
    contract, bases = GMAB(**AMOUNTS, term=5, rollup=0.05, rollup_type="simple", rollup_years=3), [100.0]
    for number in range(1, 6):
        bases.append(on(contract, number, 50.0, bases[-1]).benefit_base[0])
    assert bases == approx([100, 105, 110, 115, 115, 115])


def test_each_start_has_its_share_its_rate_and_its_rollup():
    cohorts = cohorts_of(study())
    assert [cohort.policies[0] for cohort in cohorts] == approx([0.2, 0.4, 0.3, 0.1])
    assert [own.contract.withdrawal(own.contract.dates()[20]) for own in cohorts] == approx(
        [0.04, 0.05, 0.055, 0]
    )
    assert [np.prod([own.contract.growth(n) for n in range(1, 56)]) for own in cohorts] == approx(
        [1, 1.25, 1.5, 1.5]
    )
    assert [cohorts[1].contract.withdrawal(date) for date in cohorts[1].contract.dates()[4:6]] == approx(
        [0, 0.05]
    )


def test_utilisation_holds_until_the_account_is_empty():
    contract = GLWB(**AMOUNTS, term=5, withdrawal_rate=0.05, utilisation=0.8)
    assert on(contract, 1, 50.0).account[0] == approx(46)
    assert [on(contract, 1, account).claim[0] for account in (1.0, 0.0)] == approx([3, 5])


def test_a_withdrawal_reduces_the_death_base_in_proportion():
    contract = GLWB(**AMOUNTS, term=5, withdrawal_rate=0.05, death_base=90.0)
    found = contract.outcome(contract.dates()[0], Amounts(*np.array([[50.0, 0], [100, 100], [90, 90]])))
    assert found.death_claim == approx([40, 0])
    assert found.rider_state == approx([81, 0])


def test_a_renewal_makes_up_the_account_and_steps_up_the_base():
    contract = GMAB(**AMOUNTS, term=4, renewals=(2,))
    low, high = on(contract, 2, 70.0), on(contract, 2, 130.0)
    assert (low.claim[0], low.account[0], high.claim[0], high.benefit_base[0]) == approx((30, 100, 0, 130))


def test_a_renewing_guarantee_is_two_puts():
    keys = {"contract": {"type": "gmab", "term": 4, "renewals": [2], **AMOUNTS}, "lapse": None}
    keys |= {"market.variance.sigma": 0.0, "market.rate.sigma": 0.0, "market.rate.theta": 0.03}
    put = value(bundled_study("gmab"), keys | {"contract.term": 2, "contract.renewals": []}).static["value"]
    # The second put is on max(A, G), which is worth the account and the first put.
    assert value(bundled_study("gmab"), keys).static["value"] == approx(put + put * (1 + put / 100), abs=0.01)


def test_the_annuity_is_a_sum_of_bonds_and_survival():
    (cohort,) = cohorts_of(found := study("gmib"))
    years, a, b, c = np.arange(51), 0.00022, 2.7e-6, 1.124
    alive = np.exp(-a * years - b * c**70 * (c**years - 1) / np.log(c))
    flat = found.market.rate.model_copy(update={"sigma": 0.0, "theta": 0.04})
    fitted = FittedModel(found.market.pricing.model_copy(update={"rate": flat}))
    assert cohort.annuity(cohort.contract.dates()[-1], np.array([0.04]), fitted) == approx(
        alive @ np.exp(-0.04 * years)
    )


def test_the_surrender_charge_follows_moneyness():
    levels = ({"moneyness": 0.6, "factor": 0.0, "bonus": 0.03}, {"moneyness": 1.0})
    contract = GMAB(**AMOUNTS, term=3, surrender_charges=(0.05,), surrender_by_moneyness=levels)
    assert [on(contract, 1, a).surrender_charge[0] / a for a in (50.0, 80.0, 150.0)] == approx(
        [-0.03, 0.01, 0.05]
    )


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        (
            "glwb_real",
            {"starts": [{"deferral": 0, "share": 0.7}, {"deferral": 3, "share": 0.4}]},
            "add up to 1.1",
        ),
        ("glwb_real", {"age": 55}, "start at age 55, and withdrawal_rates begin at 60"),
        ("glwb_real", {"withdrawal_rate": 0.05}, "exactly one of withdrawal_rate and"),
        ("glwb_real", {"deferral": 3}, "deferral and starts"),
        ("glwb_real", {"death_benefit": False}, "death_benefit is false"),
        ("gmib", {"exercise_from": 5}, "both exercise_from and exercise_rates"),
        ("gmab", {"renewals": [10]}, "not a contract date before the term"),
    ],
)
def test_contradictions_are_refused(name, keys, message):
    with pytest.raises(InputError, match=message):
        study(name, **keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, None),
        ({"rollup_years": None, "rollup_stops_at_withdrawal": False}, "roll-up runs on"),
        ({"death_base": None, "death_benefit": True}, "Give a death_base"),
        ({"surrender_by_moneyness": [{"moneyness": 1.0, "bonus": 0.02}]}, "lapses do not respond"),
    ],
)
def test_unusual_contracts_are_warned_of(keys, words):
    found = study(**keys)
    assert [words in text for text in study_warnings(found, cohorts_of(found))] == [True] * bool(words)


@pytest.fixture
def own(tmp_path):
    (tmp_path / "rider.py").write_text(RIDER)
    return lambda name, **keys: study("gmab", type=f"{tmp_path / 'rider.py'}:{name}", term=2, **keys)


def test_a_rider_of_ones_own_is_valued_and_travels(own):
    mine = own("Partial", share=0.5, benefit_base=200.0)
    flat = COARSE | {"lapse": None, "contract.rider_fee": 0.0}
    assert value(mine, flat).static["value"] == approx(
        value(study("gmab", term=2), flat).static["value"], abs=0.01
    )
    assert [file.name for file in input_files(mine)] == ["rider.py"]
    assert pickle.loads(pickle.dumps(mine.contract)) == mine.contract
    assert load_study(mine.model_dump(mode="json")).contract == mine.contract


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("FlatFee", {}, "the fee of FlatFee in year .* does not scale"),
        ("Broken", {}, "ZeroDivisionError"),
        ("replace", {}, "is not a rider"),
        ("Partial", {"shar": 0.5}, "Did you mean share"),
    ],
)
def test_a_wrong_rider_is_refused(own, name, keys, message):
    with pytest.raises(InputError, match=message):
        own(name, **keys)
