import numpy as np
import pytest

from backtest.statutory.tables import read_reserves
from market_data.base.errors import InputError

HEADER = "path,quarter,reserve,change_from_rates,duration\n"
GOOD = HEADER + "2,1,7,0.5,3\n0,0,5,,4\n0,1,6,-0.5,3.5\n2,0,5,,4\n0,2,9,1,3\n"


def read(tmp_path, text, by_rates=True):
    (tmp_path / "reserves.csv").write_text(text)
    return read_reserves(tmp_path / "reserves.csv", np.arange(3), 1, by_rates=by_rates)


def test_rows_in_any_order_are_laid_out_by_path(tmp_path):
    paths, columns = read(tmp_path, GOOD)
    assert (paths.tolist(), columns["reserve"].tolist()) == ([0, 2], [[5, 6], [5, 7]])
    assert columns["change_from_rates"][:, 1].tolist() == [-0.5, 0.5]


def test_without_a_path_column_the_rows_are_path_0s(tmp_path):
    paths, columns = read(tmp_path, "quarter,reserve\n0,5\n1,6\n", by_rates=False)
    assert (paths.tolist(), list(columns)) == ([0], ["reserve"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("quarter,reserve\n0,5\n1,6\n", 'no column "change_from_rates".*hedged_risk'),
        (GOOD + "1,1,5,0,3\n", "no row for quarter 0 of path 1"),
        (GOOD + "2,1,7,0,3\n", "twice"),
        (GOOD + "7,0,7,0,3\n", "0 to 2"),
        (GOOD + "2,1.5,7,0,3\n", "whole number"),
        (GOOD + "2,2,7,,3\n", "has no value"),
        (GOOD + "2,2,7,0,-3\n", "0 to 100"),
    ],
)
def test_bad_files_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
