import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtest.liability.contracts import Payments
from backtest.liability.riders import GLWB, GMAB, GMDB, GMWB

TERMS = {"account": 100.0, "benefit_base": 100.0, "term": 3}


def on(contract, number, account, base=100.0):
    outcome = contract.on_date(contract.dates()[number - 1], np.array([account]), np.array([base]))
    return {name: float(getattr(outcome, name)[0]) for name in outcome.__slots__[:7]}


def test_a_withdrawal_date_worked_by_hand():
    contract = GLWB(
        **TERMS, account_fee=0.02, rider_fee=0.01, rider_fee_on="benefit_base", withdrawal_rate=0.05,
        surrender_charges=[0.07, 0.03], death_benefit=True, rollup=0.04,
    )  # fmt: skip
    after_fees = 80 * math.exp(-0.02) - 1
    assert on(contract, 2, 80.0) == pytest.approx(
        {
            "fee": 1.0,
            "death_claim": 100 - after_fees,
            "moneyness": after_fees / 100,
            "surrender_charge": 0.03 * after_fees,
            "claim": 0.0,
            "account": after_fees - 5,
            "benefit_base": 104.0,
        }
    )


def test_the_guarantee_pays_what_the_account_cannot():
    contract = GMWB(**TERMS, rider_fee=0.01, rider_fee_on="benefit_base", withdrawal_rate=0.05)
    assert [on(contract, 1, 3.0)[key] for key in ("fee", "claim", "account")] == [1, 3, 0]
    assert [on(contract, 1, 0.4)[key] for key in ("fee", "claim", "moneyness")] == [0.4, 5, 0]


def test_the_ratchet_follows_the_withdrawal_and_only_on_anniversaries():
    contract = GLWB(**TERMS, events_per_year=2, withdrawal_rate=0.1, ratchet=True)
    assert [on(contract, number, 130.0)["benefit_base"] for number in (1, 2)] == [100, 125]


def test_withdrawals_start_after_the_deferral():
    contract = GLWB(**TERMS, withdrawal_rate=0.05, deferral=2)
    assert [on(contract, number, 100.0)["account"] for number in (1, 2, 3)] == [100, 100, 95]


def test_maturity_follows_the_last_roll_up():
    assert [on(GMAB(**TERMS, rollup=0.1), number, 90.0)["claim"] for number in (2, 3)] == pytest.approx(
        [0, 20]
    )
    assert on(GMDB(**TERMS), 3, 90.0)["claim"] == 0


def test_a_policy_in_force_keeps_its_anniversaries_and_policy_years():
    dates = GMAB(**TERMS, events_per_year=2, years_in_force=1.75).dates()
    assert [(d.time, d.policy_year, d.anniversary) for d in dates] == [
        (0.25, 1, True),
        (0.75, 2, False),
        (1.25, 2, True),
    ]


@given(account=st.floats(0, 500), scale=st.floats(0.01, 1e6), number=st.integers(1, 3))
def test_every_amount_scales_with_the_base(account, scale, number):
    contract = GMWB(
        **TERMS, rider_fee=0.01, withdrawal_rate=0.2, ratchet=True, death_benefit=True, final_balance=0.4
    )
    small, large = on(contract, number, account), on(contract, number, account * scale, 100 * scale)
    assert large.pop("moneyness") == pytest.approx(small.pop("moneyness"))
    assert {key: amount / scale for key, amount in large.items()} == pytest.approx(small, abs=1e-9)


def test_a_date_is_booked_alike_forwards_and_backwards():
    paid = Payments(fee=1.0, death_claim=20.0, surrender_charge=4.0, claim=3.0)
    assert paid.book(100.0, 10.0, 18.0) == pytest.approx((100, 72, 200 + 216, 72))
    assert 100 * paid.liability(0.1, 0.2, 7.0) == pytest.approx(416 - 100 - 72 + 72 * 7)
