"""Each rule of a contract date, read from the ledger. Rates are 0 unless a case says otherwise."""

from math import exp, log

import numpy as np
import pytest
from pytest import approx

FLAT = [100, 100, 100, 100]
A_TENTH_DIE = {"model": "makeham", "a": -log(0.9), "b": 0.0, "c": 1.0}


def test_the_account_fee_comes_first_and_only_the_rider_fee_is_income(ledger):
    fees = {"contract__account_fee": 0.02, "contract__rider_fee": 0.01, "contract__events_per_year": 2}
    run = ledger([100, 120, 90], per_year=2, contract__policies=7, **fees)
    first = 120 * exp(-0.01)
    second = first * 0.995 * 90 / 120 * exp(-0.01)
    assert run.income == approx([0, 7 * 0.005 * first, 7 * 0.005 * second])
    assert run.account == approx([700, 7 * 0.995 * first, 7 * 0.995 * second])


def test_a_fee_on_the_base_is_at_most_the_account(ledger):
    run = ledger([100, 5, 5, 5], contract__rider_fee=0.03, contract__rider_fee_on="benefit_base")
    assert run.income == approx([0, 3, 2, 0])
    assert run.benefits == approx([0, 0, 0, 100])


def test_results_are_discounted_with_cash(ledger):
    run = ledger([100, 100, 100, 80], rate=[0.02, 0.03, 0.05, 0.09], contract__rider_fee=0.01)
    assert run.income == approx([0, exp(-0.02), 0.99 * exp(-0.05), 0.8 * 0.99**2 * exp(-0.1)])
    assert run.benefits[3] == approx((100 - 80 * 0.99**3) * exp(-0.1))
    assert run.pnl.sum() == approx(run.liability[0] + run.income.sum() - run.benefits[3])


def test_a_fund_holds_its_beta_in_the_index_and_the_rest_in_cash(ledger):
    run = ledger([100, 80], rate=0.05, contract__fund={"beta": 0.6})
    assert run.account[1] == approx(48 + 40 * exp(0.05))


def test_a_geared_fund_loses_no_more_than_all(ledger):
    assert ledger([100, 40], contract__fund={"beta": 2.0}).account == approx([100, 0])


def test_deaths_follow_makeham_and_cost_the_base_less_the_account_after_fees(ledger):
    mortality = {"model": "makeham", "a": 0.002, "b": 3e-5, "c": 1.1}
    run = ledger([100, 80, 130, 70], mortality=mortality, contract__type="gmdb", contract__rider_fee=0.01)
    alive = np.array([exp(-0.002 * n - 3e-5 * 1.1**60 * (1.1**n - 1) / log(1.1)) for n in range(4)])
    deaths = -np.diff(alive)
    assert run.deaths[1:] == approx(deaths)
    assert run.benefits[1:] == approx(deaths * [100 - 80 * 0.99, 0, 100 - 70 * 0.99**3])
    assert run.income[1:] == approx(alive[:3] * [0.8, 1.3 * 0.99, 0.7 * 0.99**2])


def test_a_tables_rate_is_spread_over_the_year_at_a_constant_force(ledger, tmp_path):
    (tmp_path / "q.csv").write_text("age,qx\n60,0.19\n61,0.36\n62,0.5\n63,1\n")
    mortality = {"model": "table", "file": str(tmp_path / "q.csv")}
    run = ledger([100] * 5, per_year=2, mortality=mortality, contract__events_per_year=2)
    assert run.in_force == approx([1, 0.9, 0.81, 0.81 * 0.8, 0.81 * 0.64])


def test_without_a_death_benefit_a_death_costs_nothing(ledger):
    assert ledger([100, 80, 80, 80], mortality=A_TENTH_DIE).benefits == approx([0, 0, 0, 0.9**3 * 20])


def test_survivors_lapse_and_leave_the_policy_years_charge_but_not_on_the_last_date(ledger):
    keys = {"contract__events_per_year": 2, "contract__surrender_charges": [0.05, 0.03]}
    run = ledger([100] + [90] * 6, per_year=2, mortality=A_TENTH_DIE, lapse={"base": 0.36}, **keys)
    survivors = 0.9 ** (np.arange(1, 7) / 2) * 0.8 ** np.arange(6)
    lapses = survivors * [0.2, 0.2, 0.2, 0.2, 0.2, 0]
    assert run.lapses[1:] == approx(lapses)
    assert run.income[1:] == approx(lapses * 90 * [0.05, 0.05, 0.03, 0.03, 0, 0])
    assert run.benefits[6] == approx(survivors[5] * 10)


def test_the_charge_and_the_bonus_are_linear_between_levels_of_moneyness(ledger):
    levels = [{"moneyness": 0.6, "factor": 0.0, "bonus": 0.02}, {"moneyness": 1.0, "factor": 2.0}]
    keys = {"contract__surrender_charges": [0.05], "contract__surrender_by_moneyness": levels}
    run = ledger([[100, 50], [100, 90], [100, 130]], lapse={"base": 0.1}, **keys)
    assert run.income[:, 1] == approx([0.1 * 50 * -0.02, 0.1 * 90 * 0.07, 0.1 * 130 * 0.1])


def test_a_charge_takes_no_more_than_the_account(ledger):
    levels = [{"moneyness": 1.0, "factor": 3.0}]
    keys = {"contract__surrender_charges": [0.5], "contract__surrender_by_moneyness": levels}
    assert ledger([100, 90], lapse={"base": 0.1}, **keys).income[1] == approx(9)


def withdrawing(**keys):
    return {"type": "gmwb", "account": 100.0, "benefit_base": 100.0, "term": 4, "age": 60} | keys


def test_the_guarantee_pays_stayers_what_the_account_cannot_and_nobody_leaves_an_empty_one(ledger):
    run = ledger([100, 30, 30, 30, 30], contract=withdrawing(withdrawal_rate=0.2), lapse={"base": 0.1})
    assert run.account[:4] == approx([100, 0.9 * 10, 0, 0])
    assert run.lapses == approx([0, 0.1, 0.09, 0, 0])
    assert run.benefits == approx([0, 0, 0.81 * 10, 0.81 * 20, 0.81 * 20])


def test_a_lifetime_withdrawal_is_paid_by_the_period_to_those_alive(ledger):
    contract = withdrawing(type="glwb", account=0.0, withdrawal_rate=0.06, events_per_year=2, deferral=0.5)
    run = ledger(FLAT, per_year=2, contract=contract, mortality=A_TENTH_DIE)
    assert run.benefits == approx([0, 0, 3 * 0.9, 3 * 0.9**1.5])


def test_the_final_balance_is_made_up_after_the_last_withdrawal(ledger):
    run = ledger([100, 50, 50], contract=withdrawing(term=2, withdrawal_rate=0.1, final_balance=0.8))
    assert run.benefits == approx([0, 0, 80 - 30])


def test_the_base_rolls_up_and_then_ratchets_to_the_account_after_the_withdrawal(ledger):
    contract = withdrawing(withdrawal_rate=0.1, rollup=0.05, ratchet=True, events_per_year=2)
    run = ledger([100, 200, 200, 100, 100], per_year=2, contract=contract)
    assert run.account == approx([100, 195, 190, 95 - 9.5, 95 - 19])
    assert run.benefit_base == approx([100, 100, 190, 190, 190 * 1.05])


@pytest.mark.parametrize(
    ("keys", "bases"),
    [
        ({}, [110, 121, 133.1]),
        ({"rollup_type": "simple"}, [110, 120, 130]),
        ({"rollup_years": 2}, [110, 121, 121]),
        ({"rollup_stops_at_withdrawal": True}, [110, 110, 110]),
        ({"rollup_stops_at_withdrawal": True, "deferral": 2}, [110, 121, 121]),
    ],
)
def test_roll_ups(ledger, keys, bases):
    contract = withdrawing(withdrawal_rate=0.05, rollup=0.1, deferral=1) | keys
    assert ledger(FLAT, contract=contract).benefit_base[1:] == approx(bases)


def test_after_a_step_up_a_simple_roll_up_is_in_proportion_to_the_base(ledger):
    keys = {"contract__rollup": 0.1, "contract__rollup_type": "simple", "contract__ratchet": True}
    run = ledger([100, 220, 100, 100], **keys)
    assert run.benefit_base[:3] == approx([100, 220, 240])
    assert run.benefits[3] == approx(260 - 100)


@pytest.mark.parametrize(("deferral", "paid"), [(0, [4, 4, 4]), (1, [0, 4, 4]), (2, [0, 0, 6])])
def test_the_withdrawal_rate_is_fixed_by_the_age_at_the_start(ledger, deferral, paid):
    bands = [{"age": 60, "rate": 0.04}, {"age": 62, "rate": 0.06}, {"age": 63, "rate": 0.09}]
    contract = withdrawing(account=0.0, withdrawal_rates=bands, deferral=deferral)
    assert ledger(FLAT, contract=contract).benefits[1:] == approx(paid)


def test_policies_start_by_their_shares_and_the_rest_never_do(ledger):
    starts = [{"deferral": 0, "share": 0.5}, {"deferral": 2, "share": 0.3}]
    run = ledger(
        [100] * 5, contract=withdrawing(account=0.0, withdrawal_rate=0.1, starts=starts, policies=10)
    )
    assert run.benefits == approx([0, 50, 50, 80, 80])
    assert run.in_force[0] == approx(10)


def test_less_is_withdrawn_only_while_the_account_lasts(ledger):
    run = ledger([100, 8, 8, 8], contract=withdrawing(withdrawal_rate=0.1, utilisation=0.6))
    assert run.account == approx([100, 2, 0, 0])
    assert run.benefits == approx([0, 0, 4, 10])


def test_a_death_base_falls_in_proportion_to_the_account_and_ends_with_it(ledger):
    contract = withdrawing(withdrawal_rate=0.2, death_base=150.0)
    run = ledger([100, 50, 50, 50, 50], contract=contract, mortality=A_TENTH_DIE)
    on_death = [0.1 * (150 - 50), 0.09 * (150 * 30 / 50 - 30), 0.081 * (150 * 10 / 50 - 10), 0]
    assert run.benefits[1:] == approx(np.add(on_death, [0, 0, 0.9**3 * 10, 0.9**4 * 20]))


def test_a_renewal_makes_up_the_account_or_steps_up_the_base(ledger):
    run = ledger([[100, 80, 80, 60], [100, 130, 130, 65]], contract__renewals=[1])
    assert run.benefits == approx(np.array([[0, 20, 0, 25], [0, 0, 0, 65]]))


def test_a_policy_between_dates_bears_the_rest_of_the_period_and_a_whole_rider_fee(ledger):
    keys = {"years_in_force": 1.5, "account_fee": 0.02, "rider_fee": 0.01, "surrender_charges": [0.07, 0.05]}
    keys = {f"contract__{key}": value for key, value in keys.items()}
    run = ledger([100, 100], per_year=2, mortality=A_TENTH_DIE, lapse={"base": 0.36}, **keys)
    account, survivors = 100 * exp(-0.01), 0.9**0.5
    assert run.in_force[1] == approx(survivors * 0.8)
    assert run.income[1] == approx(0.01 * account + survivors * 0.2 * 0.05 * 0.99 * account)


def annuity(age, rate):
    """Of 1 a year in advance to age 120, when a tenth die each year."""
    return sum((0.9 * exp(-rate)) ** year for year in range(121 - age))


def test_an_income_benefit_pays_the_annuity_on_the_rolled_up_base_less_the_account(ledger):
    contract = withdrawing(type="gmib", term=2, age=110, income_rate=0.2, rollup=0.05)
    run = ledger(
        [[100, 90, 70], [100, 90, 200]], [0.02, 0.02, 0.04], contract=contract, mortality=A_TENTH_DIE
    )
    income = 100 * 1.05**2 * 0.2 * annuity(112, 0.04)
    assert run.benefits[:, 2] == approx([0.81 * (income - 70) * exp(-0.04), 0])


def test_exercise_in_the_window_goes_by_the_account_over_the_value_of_the_income(ledger):
    rates = [{"moneyness": 0.5, "rate": 0.4}, {"moneyness": 1.0, "rate": 0.1}]
    contract = withdrawing(type="gmib", term=3, income_rate=0.15, exercise_from=2, exercise_rates=rates)
    run = ledger([100, 90, 90, 60], contract=contract, mortality=A_TENTH_DIE)
    early, late = 15 * annuity(62, 0), 15 * annuity(63, 0)
    share = 0.4 - 0.3 * (90 / early - 0.5) / 0.5
    assert run.benefits == approx([0, 0, 0.81 * share * (early - 90), 0.729 * (1 - share) * (late - 60)])
    assert run.account[2] == approx(0.81 * (1 - share) * 90)


def test_those_who_annuitise_take_their_death_base_with_them(ledger):
    window = {"exercise_from": 1, "exercise_rates": [{"moneyness": 1.0, "rate": 0.25}], "death_base": 130.0}
    contract = withdrawing(type="gmib", term=3, income_rate=0.01, **window)
    run = ledger([100, 100, 100], contract=contract, mortality=A_TENTH_DIE)
    assert run.benefits == approx([0, 0.1 * 30, 0.09 * 0.75 * 30])


def test_the_liability_is_the_benefits_less_the_income_to_come(ledger, put):
    keys = {"contract__term": 2, "contract__rider_fee": 0.02, "contract__surrender_charges": [0.05]}
    keys |= {"contract__death_benefit": True, "valuation": {"moneyness_step": 0.02, "variance_nodes": 12}}
    run = ledger([100, 100], 0.03, mortality=A_TENTH_DIE, lapse={"base": 0.2}, **keys)
    benefits = 0.1 * put(98, 100, 1, rate=0.03) + 0.72 * put(98 * 0.98, 100, 2, rate=0.03)
    assert run.liability[0] == approx(benefits - 2 - 0.18 * 0.05 * 98 - 0.72 * 0.02 * 98, abs=1e-3)


def test_the_last_of_hundreds_of_dates_pays_the_guarantee(ledger):
    keys = {"contract__term": 6, "contract__events_per_year": 52, "contract__years_in_force": 6 - 2 / 52}
    assert ledger([100, 90, 80], per_year=52, **keys).benefits == approx([0, 0, 20])


@pytest.mark.parametrize(
    ("heading", "rate", "per"), [("qx", 0.1, 1), ("qx", 10, 100), ("qx", 100, 1000), ("q (000s)", 100, 1000)]
)
def test_a_tables_rates_are_out_of_per_and_improve_from_their_base_year(ledger, tmp_path, heading, rate, per):
    (tmp_path / "q.csv").write_text(f"age,{heading}\n60,{rate}\n61,{2 * rate}\n")
    (tmp_path / "scale.csv").write_text("age,improvement\n60,0.1\n61,0.2\n")
    mortality = {"model": "table", "file": str(tmp_path / "q.csv"), "column": heading, "per": per}
    mortality["improvement"] = {
        "file": str(tmp_path / "scale.csv"),
        "base_year": 2020,
        "valuation_year": 2022,
    }
    run = ledger(FLAT[:3], mortality=mortality | {"multiplier": 1.5, "beyond": "last_rate"})
    assert run.in_force[1:] == approx(np.cumprod([1 - 0.15 * 0.9**2, 1 - 0.3 * 0.8**3]))
