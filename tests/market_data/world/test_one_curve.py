from datetime import date

import polars as pl
import pytest

from market_data.base.errors import InputError
from market_data.world.one_curve import read_one_curve, read_one_volatility_curve
from market_data.world.today import OneDay, Volatility


def one_day(*headers):
    return pl.DataFrame({"date": [date(2020, 1, 2)]} | {header: [5.0] for header in headers})


def test_headers_in_days_are_not_taken_for_years():
    with pytest.raises(InputError, match='"60" is hardly a maturity in years'):
        read_one_volatility_curve(Volatility(file=one_day("30", "60", "90")))
    tenors = read_one_volatility_curve(Volatility(file=one_day("73D", "5", "40Y")))[1]
    assert tenors.tolist() == [0.2, 5, 40]


@pytest.mark.parametrize("headers", ["3 120 360", "1 3 6 12 24 60 120", "6 12 18 24"])
def test_headers_in_months_are_not_taken_for_years(headers):
    with pytest.raises(InputError, match="is hardly a maturity in years"):
        read_one_curve(one_day(*headers.split()), OneDay())


@pytest.mark.parametrize("years", [[1, 150], [2, 10, 30], [1, 12, 20, 24, 60], [1, 3, 6, 12]])
def test_headers_in_years_are_taken(years):
    assert read_one_curve(one_day(*map(str, years)), OneDay()).maturities.tolist() == years
