"""Books whose funds hold several indices, or follow their own prices."""

import pytest

from backtest.inputs.fund_map import fund_files
from market_data.base.errors import InputError

HEAD, ROW = "type,sex,age,account,benefit_base,term", "gmab,F,60,90,100,3"


def test_price_files_are_those_of_the_funds_held_and_lie_beside_the_map(book_study, tmp_path):
    (tmp_path / "maps" / "prices").mkdir(parents=True)
    funds, prices = tmp_path / "maps" / "funds.csv", tmp_path / "maps" / "prices" / "a.csv"
    funds.write_text("fund,beta,tracking_error,file\nA,1,0,prices\\a.csv\nB,1,0,lost.csv\nC,1,0,\n")
    prices.touch()
    replay = {"market.history": {"equity": prices, "rate": prices}}
    held = f"{HEAD},fund\n{ROW},a\n{ROW},C"
    assert fund_files(book_study(held, replay, fund_map=funds)) == {"A": prices.resolve()}
    assert fund_files(book_study(f"{held}\n{ROW},B", fund_map=funds)) == {}
    with pytest.raises(InputError, match=r'no price file .*lost\.csv for the fund "B"'):
        fund_files(book_study(f"{held}\n{ROW},B", replay, fund_map=funds))
