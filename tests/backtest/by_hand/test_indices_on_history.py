"""Two months of two indices and a fund, where the liability is a Black-Scholes put on the account."""

import numpy as np
from pytest import approx

CLOSES = """Date,index,small,fund,vix,3 Mo
2020-12-31,4000,50,10,20,0
2021-01-29,3600,40,8.8,20,0
2021-02-26,3960,42,9.46,20,0
"""
ACCOUNT = np.array([100, 88, 94.6])
MAIN, SMALL, FUND = np.array([[-0.10, 0.10], [-0.20, 0.05], [-0.12, 0.075]])
MIX = np.array([-0.10, 0.0625])
"""Half of the main index's return and a quarter of the small one's."""
SMALLS_OWN = np.array([-0.08, -0.07])
"""Its return less 1.2 times the main index's."""
VARIANCE = 0.8**2 * 0.04 + (0.25 * 0.1) ** 2 + 0.02**2


def test_a_funds_return_splits_into_the_main_index_the_other_and_the_manager(
    study_on, simulated, put, greeks, tmp_path
):
    (file := tmp_path / "closes.csv").write_text(CLOSES)
    history = {"equity": file, "equity_column": "index", "dividend_yield": 0, "vix": file, "rate": file}
    history |= {"indices": {"small": {"file": file, "column": "small"}}, "rate_unit": "percent"}
    history |= {"funds": [{"file": file, "column": "fund"}], "fund_estimation_years": 0}
    study = study_on(
        per_year=12,
        market__history=history,
        market__indices={"small": {"beta": 1.2, "tracking_error": 0.1}},
        contract__fund={"mix": {"index": 0.5, "small": 0.25}, "tracking_error": 0.02},
        instruments={"large": {"type": "future"}, "little": {"type": "future", "underlying": "small"}},
        strategies=[
            {"name": "none", "type": "unhedged"},
            {"name": "one", "type": "match", "params": {"delta": "large"}},
            {"name": "two", "type": "match", "params": {"delta": ["large", "little"]}},
        ],
        valuation__moneyness_step=0.02,
    )
    none, one, two = ({key: rows[0] for key, rows in run.items()} for run in simulated(study, 1).values())
    owed = greeks(lambda s, v, r: put(s * ACCOUNT / 100, 100, 3 - np.arange(3) / 12, v), 100, VARIANCE, 0)
    slope, bend = 100 * owed.delta[:2], 100**2 * owed.gamma[:2] / 2
    unhedged = -np.diff(owed.value)
    managers = -slope * (FUND - MIX) - bend * (FUND**2 - MIX**2 - 0.02**2 / 12)

    assert none["account"] == approx(ACCOUNT)
    assert none["index_small"] == approx([100, 80, 84])
    for run, line, expected in (
        (none, "pnl", unhedged),
        (none, "delta", -slope * 0.8 * MAIN),
        (none, "index_basis", -slope * 0.25 * SMALLS_OWN),
        (one, "pnl", unhedged + slope * 0.8 * MAIN),
        (one, "delta", [0, 0]),
        (one, "index_basis", -slope * 0.25 * SMALLS_OWN),
        (two, "pnl", unhedged + slope * (0.5 * MAIN + 0.25 * SMALL)),
        (two, "delta", [0, 0]),
        (two, "index_basis", [0, 0]),
        *((run, "fund_basis", managers) for run in (none, one, two)),
    ):
        assert run[line][1:] == approx(expected, abs=0.003), line
