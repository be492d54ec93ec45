import pytest
from hypothesis import given
from hypothesis import strategies as st

from results.display.money import Money, money_texts

MONEY = Money("€", account=1e9)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (6_040_405, 130_000, "€6.0m"),
        (6_040_405, None, "€6.04m"),
        (6_040_405, 1.0, "€6.040m"),
        (-1_234_567_890, 3e7, "-€1.23bn"),
        (999_900, None, "€1.000m"),
        (-0.004, 0.2, "€0.0"),
        (None, None, "n/a"),
    ],
)
def test_an_amount_is_rounded_to_its_error(value, error, text):
    assert MONEY(value, error) == text


@given(st.floats(1e-3, 1e12), st.sampled_from([-1, 1]))
def test_a_change_reads_back_with_its_sign_to_three_digits(size, sign):
    text = money_texts(sign * size, None, MONEY.change)[0].replace("€", "").replace(",", "")
    assert text[0] == "-+"[sign > 0]
    read = float(text.replace("bn", "e9").replace("m", "e6").replace("k", "e3"))
    assert read == pytest.approx(sign * size, rel=5.01e-3)


def test_basis_points_need_an_account_and_follow_the_error():
    assert MONEY.with_basis_points(6_040_405, 130_000) == "€6.0m (60 bp of account value)"
    assert MONEY.with_basis_points(122_600_000, 2e7) == "€120m (1,200 bp of account value)"
    assert MONEY.with_basis_points(250_000) == "€250k (2.5 bp of account value)"
    assert Money().with_basis_points(5.0) == "$5.00"
