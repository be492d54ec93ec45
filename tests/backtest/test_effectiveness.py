import pandas as pd
import pytest

from backtest.effectiveness import read_changes
from market_data.base.errors import InputError

MONTHS = ["2023-12-31", "2024-01-31", "2024-02-29", "2024-03-31"]


def read(tmp_path, periods, header="date", **options):
    rows = [f"{period},{place}.5,{-place}" for place, period in enumerate(periods)]
    (tmp_path / "changes.csv").write_text("\n".join([f"{header},Hedge Gain,Change in Liability", *rows]))
    return read_changes(tmp_path / "changes.csv", "hedge gain", "change_in_liability", **options)


def test_newest_first_is_put_in_order(tmp_path):
    changes = read(tmp_path, MONTHS[::-1])
    assert (changes.labels, changes.hedge.tolist(), changes.warnings) == (MONTHS, [3.5, 2.5, 1.5, 0.5], [])


def test_a_workbook_reads_like_text(tmp_path):
    frame = pd.DataFrame({"Date": pd.to_datetime(MONTHS), "h": [1.0, 2, 3, 4], "l": [4.0, 3, 2, 1]})
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    changes = read_changes(tmp_path / "book.xlsx", "h", "l")
    assert (changes.labels, changes.other.tolist()) == (MONTHS, [4, 3, 2, 1])


@pytest.mark.parametrize(
    ("header", "periods"),
    [
        ("date", ["2024-03-27", "2024-03-28", "2024-04-02", "2024-04-03"]),
        ("year,month", ["2023,11", "2023,12", "2024,1", "2024,2"]),
        ("period", [9, 10, 11, 12]),
    ],
)
def test_holidays_and_year_ends_are_no_gaps(tmp_path, header, periods):
    changes = read(tmp_path, periods, header)
    assert (changes.hedge.tolist(), changes.warnings) == ([0.5, 1.5, 2.5, 3.5], [])


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ([*MONTHS, "2024-05-31"], r"gap between 2024-03-31 and 2024-05-31 \(row 6\).*--allow-gaps"),
        ([1, 2, 3, 5], "gap between 3 and 5"),
        (["2023Q3", "2023Q4", "2024Q1", "2024Q3"], "gap between"),
        ([*MONTHS, MONTHS[1]], 'rows 3 and 6 are both for period "2024-01-31"'),
        ([*MONTHS, "2024-04-31"], "row 6.*not a date"),
    ],
)
def test_broken_periods_are_refused(tmp_path, periods, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, periods, "period")


def test_an_allowed_gap_is_still_stated(tmp_path):
    assert "gap between 3 and 5" in read(tmp_path, [1, 2, 3, 5], "period", allow_gaps=True).warnings[0]


def test_labels_that_give_no_order_are_kept_with_a_warning(tmp_path):
    changes = read(tmp_path, ["spring", "summer", "autumn"], "period")
    assert changes.labels == ["spring", "summer", "autumn"] and "oldest first" in changes.warnings[0]


@pytest.mark.parametrize(
    "periods",
    [
        ["Feb", "Jan", "Dec", "Nov"],
        ["1/4/2025", "1/3/2025", "1/2/2025", "1/1/2025"],
        [2024.11, 2024.1, 2024.09, 2024.08],
    ],
)
def test_months_in_other_spellings_are_put_in_order(tmp_path, periods):
    assert read(tmp_path, periods, "month").hedge.tolist() == pytest.approx([3.5, 2.5, 1.5, 0.5])


def test_a_total_is_known_by_its_sum_and_units_are_matched():
    frame = pd.DataFrame({"h ($000)": [1.0, 2, 4, 7], "l ($000)": [2.0, 3, 4, 9], "l ($m)": [2.0, 3, 4, 9]})
    same, mixed = (read_changes(frame, "h", other) for other in ("l ($000)", "l ($m)"))
    assert same.hedge == pytest.approx([1, 2, 4])
    assert "row 4 is the sum" in same.warnings[0]
    assert mixed.hedge / mixed.other == pytest.approx(same.hedge / same.other / 1000)


def test_a_column_is_not_tested_against_itself():
    with pytest.raises(InputError, match="against itself"):
        read_changes(pd.DataFrame({"gain": [1.0, 2.0]}), "gain", "Gain")
