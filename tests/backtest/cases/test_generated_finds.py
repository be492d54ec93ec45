import json

import pytest

import backtest
from backtest.presentation.valuation import answer

COARSE = {"moneyness_step": 0.04, "variance_nodes": 6, "rate_nodes": 4}


def test_a_crash_is_revalued_in_full(small_study, simulated):
    """Days before maturity the guarantee is far out of the money, and its Greeks foresee no loss."""
    study = small_study(
        contract__account=115.0, contract__years_in_force=1.99, market__shocks=[{"equity": -0.4}],
        strategies=[{"name": "none", "type": "unhedged"}], simulation__paths=20, valuation=COARSE,
    )  # fmt: skip
    totals = simulated(study)["none"]
    assert totals["pnl"].mean() == pytest.approx(115 * 0.6 - 100 - 1.4 * 0.4, abs=1.0)
    assert abs(totals["unexplained"]).max() < 0.01 * abs(totals["jump"]).min()


def test_a_stress_cells_keys_make_its_study_again(small_study, tmp_path):
    shocks = [{"curve": {"tenors": [1], "changes": [0.01]}}]
    study = small_study(
        market__shocks=shocks, strategies=[{"name": "none", "type": "unhedged"}], valuation=COARSE,
        simulation__paths=2, contract__term=1, stress={"standard": ["market"], "market_at": [0.0]},
    )  # fmt: skip
    table = backtest.stress(study, tmp_path, workers=1, report=False).table()
    keys = json.loads(table.filter(cell="crash -30% at once")["keys"][0])
    curve, crash = backtest.load_study(study, keys).market.shocks
    assert (curve, crash.equity) == (study.market.shocks[0], -0.3)


def test_a_valuations_answer_leaves_out_a_greek_that_is_not_settled(small_study):
    found = backtest.value(small_study(valuation=COARSE))
    found.dynamic.update(dollar_delta=-40.0, dv01=None, parallel_vega_per_point=-0.25)
    assert answer(found)[1] == (
        "The insurer owes $0.400 more if the index falls 1%, and $0.250 less if implied volatility rises one "
        "point at every maturity."
    )
