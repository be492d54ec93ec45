"""The fund map: how each fund follows the one index that is hedged."""

from dataclasses import dataclass

import numpy as np

from backtest.inputs.book.policies import read_amount
from backtest.inputs.fund_map import FundList, Slots
from backtest.study.book import Book
from market_data.base.arrays import Floats
from market_data.base.errors import InputError
from market_data.files.table import InputTable


@dataclass(frozen=True, eq=False)
class FundMap:
    """Each fund's beta, and its volatility from each of some independent sources of tracking error."""

    funds: FundList
    betas: Floats
    residuals: Floats
    """(funds, sources)."""
    note: str

    def mix(self, holdings: Slots) -> tuple[Floats, Floats]:
        """Beta and tracking error of accounts, from (fund's row, share of the account) per holding."""
        beta = np.sum([self.betas[rows] * share for rows, share in holdings], axis=0)
        variance = sum(
            sum(source[rows] * share for rows, share in holdings) ** 2 for source in self.residuals.T
        )
        return beta, np.sqrt(variance)


def read_fund_map(book: Book) -> FundMap:
    funds = FundList.of(book)
    table, column = funds.table, funds.column
    if table.find("beta"):
        betas = read_amount(table, "beta", "beta")
        residuals = np.diag(read_amount(table, "tracking_error", "tracking_error"))
        note = (
            "Funds' betas and tracking errors are the fund map's; within a policy the errors are independent."
        )
    else:
        betas, residuals, note = _through_indices(table, column, book)
    table.check()
    return FundMap(funds, betas, residuals, note)


def _through_indices(table: InputTable, fund_column: str, book: Book) -> tuple[Floats, Floats, str]:
    columns = [column for column in table.columns if column not in (fund_column, "", table.find("file"))]
    if len(columns) != len(book.indices):
        raise InputError(
            f"{table.name}: there are {len(columns)} columns of weights, and book.indices lists "
            f"{len(book.indices)}. List a beta and a tracking_error for each column, in their order"
        )
    weights = np.column_stack([table.rates(column, unit="decimal") for column in columns])
    for column, weight in zip(columns, weights.T, strict=True):
        table.flag(weight < 0, column, "is negative")
    total = weights.sum(axis=1)
    table.flag(np.abs(total - 1) > 0.011, None, "the weights do not add up to 1")
    weights = weights / np.maximum(total, 0.5)[:, None]
    betas, errors = np.array([(index.beta, index.tracking_error) for index in book.indices]).T
    listed = "; ".join(
        f'"{column}": {beta:g} and {error:g}'
        for column, beta, error in zip(columns, betas, errors, strict=True)
    )
    note = (
        f"The fund map's indices are assumed to have these betas and independent tracking errors: {listed} "
        "(book.indices). The rest of a fund earns the short rate, so bond funds have no duration."
    )
    return weights @ betas, weights * errors, note
