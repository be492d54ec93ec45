import zipfile

import polars as pl
import pytest

from backtest.runner.studies import with_strategies
from backtest.study import book
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from market_data.base.errors import InputError
from strategies import Strategy

GMAB = bundled_study("gmab")


def with_book(table):
    return load_study(GMAB, {"contract": None, "book.file": table})


def text_file(file, row_bytes, size):
    """Only its start is written, so it takes no room."""
    with file.open("wb") as out:
        out.write((b"1" * (row_bytes - 1) + b"\n") * (300_000 // row_bytes))
        out.truncate(size)
    return file


def test_a_million_policies_pass_and_a_far_larger_file_is_refused_unread(tmp_path):
    file = tmp_path / "book.csv"
    assert with_book(text_file(file, 300, 300 * 10**6)).book.file == file.resolve()
    with pytest.raises(InputError, match=r"book\.file: it holds about 500 MB.*divide the book"):
        with_book({"file": text_file(file, 300, 500 * 10**6)})
    with pytest.raises(InputError, match=r"about [45],...,... rows"):
        with_book(text_file(file, 40, 200 * 10**6))


def test_a_compressed_book_is_judged_by_what_it_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(book, "MAX_BYTES", 100_000)
    frame = pl.DataFrame({"account": [1.0] * 20_000})
    frame.write_parquet(tmp_path / "book.parquet")
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as workbook:
        workbook.writestr("xl/worksheets/sheet1.xml", '<c r="A1000" s="1"><v>1000.5</v></c>' * 20_000)
    assert sum(file.stat().st_size for file in tmp_path.glob("book.*")) < 100_000
    for table in (frame, tmp_path / "book.parquet", tmp_path / "book.xlsx"):
        with pytest.raises(InputError, match="MB as CSV"):
            with_book(table)


def test_too_many_strategies_are_refused():
    entries = [{"name": str(number), "type": "delta"} for number in range(3000)]
    with pytest.raises(InputError, match="strategies: there are 3,000, and the limit is 200"):
        load_study(GMAB, {"strategies": entries})
    with pytest.raises(InputError, match="201 strategies, and the limit is 200"):
        with_strategies(load_study(GMAB, {"strategies": entries[:200]}), {"mine": Strategy})


def test_an_oversized_grid_is_refused_though_each_size_alone_is_allowed():
    nodes, step = {"variance_nodes": 64, "rate_nodes": 32}, {"moneyness_step": 0.001}
    for sizes in (nodes, step):
        assert load_study(GMAB, {"valuation": sizes}).valuation.model_dump(exclude_unset=True) == sizes
    with pytest.raises(InputError, match=r"valuation: .* is 2,048,000, and the limit is 250,000"):
        load_study(GMAB, {"valuation": nodes | step})
