import numpy as np
import pytest

from results.display.effectiveness import pass_rate_table, run_quarter_table
from results.effectiveness import Rules
from results.effectiveness.runs import run_effectiveness


@pytest.fixture(scope="module")
def history(made_up_run):
    return made_up_run(1, {"part": 0.18}, kind="history", noise=8.0)


def test_quarters_are_dated_sums_with_the_verdicts_that_pass_rates_count(history):
    table = run_quarter_table(history, Rules(), 0, ["part"])
    columns = dict(zip(table.headings, zip(*table.rows, strict=True), strict=True))
    months = history.monthly()[1:]
    hedge, gain = (months[name].to_numpy().reshape(8, 3).sum(1) for name in ("hedge_pnl", "liability_pnl"))
    assert columns["Quarter ending"][::7] == ("2008-04-01", "2010-01-01")
    assert columns["Hedge gain"] == pytest.approx(hedge)
    assert columns["Liability change"] == pytest.approx(-gain)
    assert columns["Offset"] == pytest.approx(-hedge / gain)
    assert set(columns["Verdict"]) == {"pass", "fail"}
    rates = history.summary["effectiveness"]["strategies"]["part"]["prospective"]["whole"]
    for heading, test in (
        ("Verdict", "offset"),
        ("Verdict to date", "cumulative"),
        ("Regression", "regression"),
    ):
        passes = [verdict == "pass" for verdict in columns[heading] if verdict != "not tested"]
        assert np.mean(passes) == pytest.approx(rates[test]["pass_rate"])


def test_a_test_that_cannot_be_made_says_so_in_its_own_cell(history):
    table = pass_rate_table(run_effectiveness(history, Rules(window=36)))
    assert (table.rows[0][-1], table.note) == ("not tested", "")
    assert 0 < table.rows[0][2].value < 1
