import numpy as np
from pytest import approx

from backtest.presentation import pictures
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from market_data.pricing.options import european

QUICK = {"valuation": {"moneyness_step": 0.02, "variance_nodes": 8, "rate_nodes": 6}}


def curves(figure):
    return {line.get_label(): line.get_xydata().T for line in figure.axes[0].lines}


def test_the_hedged_liability_under_flat_lapse_is_a_hedged_put():
    study = load_study(bundled_study("two-year"), QUICK)
    drawn = curves(pictures.delta_hedged(study))
    moves, gain = drawn["Static lapse"]
    put, moved = (european(study.market.pricing, 100.0, 105 / (1 + move), 2.0) for move in (0.0, moves))
    assert gain == approx(0.81 * (put.value + put.delta * 100 * moves - (1 + moves) * moved.value), abs=2e-3)
    tilt = drawn["Dynamic lapse, static delta"][1] - drawn["Dynamic lapse"][1]
    assert tilt == approx((42.720 - 40.224) * moves, abs=2e-3)


def test_the_two_year_examples_lapses_step_where_the_put_is_worth_the_fee():
    drawn = curves(pictures.lapse_curve(load_study(bundled_study("two-year"), QUICK)))
    moneyness, rates = drawn["Dynamic"]
    assert rates == approx(np.where(moneyness > 106.87 / 105, 0.15, 0.05))
    assert drawn["Static"][1] == approx(0.1)


def test_lapses_are_drawn_against_moneyness_after_fees_and_by_year_where_they_differ():
    drawn = curves(pictures.lapse_curve(load_study(bundled_study("gmab"), {"lapse.base": [0.02, 0.06]})))
    assert list(drawn) == ["Static, year 0.25", "Static, year 5 and 9.75", "Dynamic"]
    moneyness, rates = drawn["Dynamic"]
    assert rates == approx(0.01 + 0.1 / (1 + moneyness**-6))
