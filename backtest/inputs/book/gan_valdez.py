"""The layout of Gan and Valdez's synthetic policies, read into the model's contracts."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from backtest.inputs.book.funds import FundMap
from backtest.inputs.book.policies import (
    InForce,
    completed,
    keep_in_range,
    limits,
    list_text,
    read_amount,
    read_attributed_fee,
    read_female,
    read_words,
)
from backtest.inputs.fund_map import fund_values
from backtest.liability.cohort import OLDEST
from backtest.liability.mortality import Mortality
from backtest.study.book import Book
from market_data.base.arrays import Floats, Mask
from market_data.base.errors import InputError
from market_data.files.cells import readings
from market_data.files.table import Days, InputTable

_DATES = ("currentDate", "birthDate", "issueDate", "matDate")
COLUMNS = ("recordID", "productType", "gbAmt", "gmwbBalance", *_DATES)

_LAST_AGE = 100
_BENEFITS = ("DB", "MB", "WB", "AB", "IB")
_CODES = [benefit + base for benefit in _BENEFITS for base in ("RP", "RU", "SU")]
_CODES += ["DB" + benefit for benefit in _BENEFITS[1:]]


def read_gan_valdez(table: InputTable, book: Book, fund_map: FundMap, mortality: Mortality | None) -> InForce:
    if book.events_per_year and 12 % book.events_per_year:
        raise InputError(f"book.events_per_year must divide 12, as {table.name} is read in whole months")
    codes = read_words(table, "productType", {code.lower(): code for code in _CODES}, "a product code")
    has = {part: np.char.find(codes, part) % 2 == 0 for part in (*_BENEFITS, "SU")}
    combined = has["DB"] & (has["MB"] | has["WB"] | has["AB"] | has["IB"])
    funds = _funds(table, fund_map)
    columns: dict[str, Any] = {
        "policy": table.text("recordID"),
        "product": codes,
        "type": np.select([has["WB"], has["MB"] | has["AB"], has["IB"]], ["gmwb", "gmab", "gmib"], "gmdb"),
        "female": read_female(table, "gender"),
        "policies": read_amount(table, "survivorShip", "policies"),
        "rider_fee": read_amount(table, "riderFee", "rider_fee"),
        "attributed_fee": read_attributed_fee(table),
        "rider_fee_on": "account",
        "rollup": read_amount(table, "rollUpRate", "rollup"),
        "ratchet": has["SU"] | combined,
        "death_benefit": has["DB"],
        "surrender_charges": list_text(book.surrender_charges),
        "events_per_year": book.events_per_year or 4,
        **funds,
        **_calendar(table, book.day_first, book.events_per_year or 4),
    }
    base, balance = table.numbers("gbAmt"), table.numbers("gmwbBalance")
    rate = np.where(has["WB"], table.rates("wbWithdrawalRate", unit="decimal"), np.nan)
    used_up = has["WB"] & (balance == 0)
    keep_in_range(table, "gbAmt", np.where(used_up, np.nan, base), "benefit_base")
    keep_in_range(table, "wbWithdrawalRate", rate, "withdrawal_rate")
    table.flag(
        (balance < 0) | (balance > 1.001 * base) & (base > 0), "gmwbBalance", "must be from 0 to gbAmt"
    )
    table.check()

    columns |= {"benefit_base": base, "withdrawal_rate": np.nan_to_num(rate)}
    columns |= _until_used_up(columns, np.minimum(balance / np.where(used_up, 1, base), 1), has["WB"])
    columns["left_out"] = np.where(used_up, "the withdrawal balance is used up", "")
    if mortality is not None:
        columns["income_rate"] = _income_rates(columns, has["IB"], mortality, book.annuity_interest)
    columns |= _renewed(columns, has["AB"])
    kept = {name: int((rows & (columns["left_out"] == "")).sum()) for name, rows in has.items()}
    notes = [*_readings(columns["events_per_year"], kept, book), *fund_map.notes]
    return InForce(table.name, completed(columns), notes)


def _funds(table: InputTable, fund_map: FundMap) -> dict[str, Any]:
    values = dict(enumerate(fund_values(table), 1))
    account = sum(keep_in_range(table, f"FundValue{n}", held, "account") for n, held in values.items())
    slots = fund_map.listed.slots(table)
    fund_fee = sum(read_amount(table, f"FundFee{n}", "account_fee") * slots[n - 1][1] for n in values)
    fee = read_amount(table, "baseFee", "account_fee") + np.where(fund_fee <= 0.1, fund_fee, 0)
    keep_in_range(table, "baseFee", fee, "account_fee", "with the funds' fees, ")
    return {"account": account, "account_fee": fee, **fund_map.columns(slots)}


def _calendar(table: InputTable, day_first: bool | None, events: int) -> dict[str, Floats]:
    if day_first is None:
        day_first = _shown_order(table)

    def read(column: str, last_year: int) -> Days:
        return table.dates(column, day_first=day_first, key="book.day_first", last_year=last_year)

    today = read("currentDate", 2068)
    days, uses = np.unique(today[~np.isnat(today)], return_counts=True)
    usual = days[uses.argmax()] if days.size else np.datetime64("2000-01-01")
    table.flag(today != usual, "currentDate", f"is not the other rows' valuation date, {usual}")
    year = int(str(usual)[:4])
    birth, issue, maturity = (
        np.round((read(column, last_year) - usual) / np.timedelta64(1, "D") * 12 / 365.25)
        for column, last_year in zip(_DATES[1:], (year, year, year + 80), strict=True)
    )
    table.flag(issue > 0, "issueDate", "is after currentDate")
    table.flag(maturity <= 0, "matDate", "is not after currentDate")
    periods = np.maximum(np.round((maturity - issue) * events / 12), np.floor(-issue * events / 12) + 1)
    return {
        "years_in_force": np.abs(issue) / 12,
        "age": keep_in_range(table, "birthDate", (issue - birth) / 12, "age", "the age at issue "),
        "term": keep_in_range(table, "matDate", periods / events, "term", "the years from issue "),
    }


def _shown_order(table: InputTable) -> bool | None:
    """Whether the day is first. These files date everything to the first of a month, which tells."""
    spellings = np.unique(np.concatenate([np.unique(table.text(column)) for column in _DATES]))
    orders = list(zip(*(readings(cell, 2068) for cell in spellings.tolist()), strict=True))
    differing = [
        [a for a, b in zip(one, other, strict=True) if a != b] for one, other in (orders, orders[::-1])
    ]
    month, day = (
        (sum(bool(date and date.day == 1) for date in dates) > 0.8 * len(dates), sum(map(bool, dates)))
        for dates in differing
    )
    return None if month == day else day > month


def _until_used_up(columns: dict[str, Any], balance: Floats, withdraws: Mask) -> dict[str, Floats]:
    """Terms of a GMWB that ends with the last whole withdrawal from `balance`, a share of the base.

    What is left then, or at maturity, is the final balance, so all of it is guaranteed.
    """
    events, rate = columns["events_per_year"], columns["withdrawal_rate"] / columns["events_per_year"]
    passed = np.floor(columns["years_in_force"] * events + 1e-6)
    number, base = passed.copy(), np.ones(len(balance))
    while (
        going := withdraws & (number < columns["term"] * events - 0.5) & (rate * base < balance + 1e-8)
    ).any():
        number += going
        balance = balance - going * rate * base
        base *= 1 + columns["rollup"] * (going & (number % events == 0))
    too_little = withdraws & (number == passed)
    number += too_little
    base *= 1 + columns["rollup"] * (too_little & (number % events == 0))
    return {
        "term": np.where(withdraws, number / events, columns["term"]),
        "deferral": np.where(too_little, number / events, 0.0),
        "final_balance": np.where(withdraws, np.maximum(balance, 0) / base, 0.0),
    }


def _renewed(columns: dict[str, Any], renews: Mask) -> dict[str, Any]:
    """One more term of the same length, in whole years and at most up to `_LAST_AGE`."""
    term = columns["term"]
    more = np.clip(np.floor(np.minimum(term, np.minimum(_LAST_AGE - columns["age"], 100) - term)), 1, None)
    renews = renews & (term + more <= 100)
    return {"term": term + renews * more, "renewals": np.where(renews, term.astype(str), "")}


def _income_rates(columns: dict[str, Any], pays: Mask, mortality: Mortality, interest: float) -> Floats:
    """One over the price of a life annuity-due at maturity, on today's death rates."""
    rates = np.zeros(len(pays))
    lives = np.column_stack([columns["female"], np.round(columns["age"] + columns["term"], 6)])[pays]
    distinct, places = np.unique(lives, axis=0, return_inverse=True)
    prices = []
    for female, age in distinct.tolist():
        years = np.arange(max(OLDEST - age, 0) // 1)
        alive = np.cumprod(1 - mortality.of(bool(female)).death_probability(age + years, 1.0, 0.0, OLDEST))
        prices.append(1 + alive @ (1 + interest) ** -(years + 1))
    rates[pays] = np.minimum(1 / np.array(prices)[places.ravel()], limits("income_rate")[1])
    return rates


def _readings(events: int, policies: dict[str, int], book: Book) -> Iterator[str]:
    yield (
        "The in-force file has Gan and Valdez's layout. Its dates are read in whole months. Fees, deaths "
        f"and lapses fall on {events} contract date{'s' * (events > 1)} a year (book.events_per_year)."
    )
    yield (
        "riderFee is the guarantee's income, charged on the account. baseFee and the funds' fees leave the "
        "account and are no income. Each account keeps today's mix of funds. survivorShip counts policies."
    )
    if not book.surrender_charges:
        yield "The layout has no surrender charges, and none are assumed (book.surrender_charges)."
    if policies["WB"]:
        yield (
            f"The {policies['WB']:,} withdrawal benefits are fixed-term GMWBs. wbWithdrawalRate x gbAmt "
            "a year is withdrawn in parts on the contract dates, not on anniversaries, until gmwbBalance is "
            "used up or the policy matures. What is left of the balance is guaranteed on that date, when "
            "fees and any death benefit end. A later step-up raises the withdrawals without shortening the "
            "term, which overstates the guarantee."
        )
    if policies["AB"]:
        yield (
            f"The {policies['AB']:,} accumulation benefits (AB) renew once at matDate, for their first term "
            f"again or up to age {_LAST_AGE}. The account is then made up to the base, and the base steps up."
        )
    if policies["IB"]:
        yield (
            f"The {policies['IB']:,} income benefits (IB) are exercised at matDate if that pays. The base "
            f"buys a life annuity priced at {book.annuity_interest:.2%} (book.annuity_interest) and today's "
            "death rates."
        )
    yield (
        "gbAmt is the one base of all a policy's benefits, and withdrawals do not reduce it. On "
        "anniversaries it rolls up by rollUpRate and, for SU and combined codes, steps up to the account."
    )
