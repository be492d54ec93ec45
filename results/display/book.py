"""A book of policies as tables: by product, index and cohort, what was left out, and the grouping's error."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from results.display.tables import Column, Measured, Table

if TYPE_CHECKING:
    import polars as pl

_COLUMNS = {
    "cohort": Column("Cohort"),
    "product": Column("Product"),
    "reason": Column("Reason"),
    "remaining_term": Column("Years left", ".1f"),
    "beta": Column("Beta", ".2f"),
    "policies": Column("Policies", ",.10g"),
    "account": Column("Accounts"),
    "benefit_base": Column("Benefit bases"),
    "benefits": Column("Benefits' value"),
    "benefits_delta": Column("Benefits' delta"),
    "value": Column("Value"),
    "delta": Column("Delta"),
    "gimmel": Column("Gimmel"),
}
_BASIS = "At time 0, on dynamic lapse. Value is the benefits less fees and surrender charges."


def book_displays(table: Callable[[str], pl.DataFrame | None]) -> list[Table]:
    """`table` looks up a stored table by name, as `StoredRun.table` does. A single contract gives none."""
    shown = {
        "book_products": _products,
        "book_indices": _indices,
        "book_left_out": _left_out,
        "book_grouping": _grouping,
        "book_notes": _notes,
        "book_cohorts": _cohorts,
    }
    return [show(found) for name, show in shown.items() if (found := table(name)) is not None]


def _products(products: pl.DataFrame) -> Table:
    chosen = products.select("product", "policies", "account", "benefits", "value", "delta", "gimmel")
    rows = [*chosen.rows(), ("All", *chosen.drop("product").sum().row(0))]
    return Table("The book by product", _headings(chosen), rows, _BASIS, strong=[len(chosen)])


def _indices(indices: pl.DataFrame) -> Table:
    headings = [Column("Index"), Column("Accounts"), Column("Weight", ".1%"), Column("Dollar delta")]
    note = (
        "At time 0, on dynamic lapse. Dollar delta is the change in the value per unit of return on one "
        "index, with the others still: a hundredth of it is the change for 1%."
    )
    return Table("The book by index", headings, indices.rows(), note)


def _cohorts(cohorts: pl.DataFrame) -> Table:
    chosen = cohorts.select("cohort", "product", "remaining_term", "beta", "policies", "value", "gimmel")
    return Table("The book by cohort", _headings(chosen), chosen.rows(), _BASIS)


def _left_out(left_out: pl.DataFrame) -> Table:
    return Table("Policies left out", _headings(left_out), left_out.rows(), "They are in no other figure.")


def _notes(notes: pl.DataFrame) -> Table:
    return Table("How the book was read", ["Assumption"], notes.rows())


def _grouping(errors: pl.DataFrame) -> Table:
    checked, rows = errors["checked_rows", "rows"].row(0)
    whole = checked == rows
    method = (
        f"Each of the {rows:,} rows was valued on its own terms."
        if whole
        else f"Estimated from {checked:,} of the {rows:,} rows, each valued on its own terms and "
        "set against a proxy model of all rows, with "
        'the standard error of that sample. book.check_policies = "all" values every row.'
    )
    return Table(
        "The grouping's error",
        ["Figure", "Grouped", "Policy by policy", Column("Error", ".2%")],
        [
            [
                _figure(row["figure"]),
                row["grouped"],
                row["policy_by_policy"],
                row["error"] if whole else Measured(row["error"], row["standard_error"]),
            ]
            for row in errors.iter_rows(named=True)
        ],
        f"{method} Errors are shares of the figure; n/a where it is zero or a sample gives no total.",
    )


def _figure(name: str) -> str:
    return (
        _COLUMNS[name].heading if name in _COLUMNS else name.replace("dollar_delta_", "Dollar delta in ", 1)
    )


def _headings(frame: pl.DataFrame) -> list[Column]:
    return [_COLUMNS[name] for name in frame.columns]
