"""The columns of an in-force file that only some contracts have, checked by the contracts' own rules."""

from typing import Any

import numpy as np
import polars as pl
from pydantic import ValidationError

from backtest.inputs.book.policies import (
    LISTS,
    OWN_RIDERS,
    USUAL,
    entries,
    keep_in_range,
    read_words,
)
from backtest.liability.own_rider import check_rules
from backtest.liability.riders import RIDERS
from backtest.study.messages import explain
from market_data.base.arrays import SAME_TIME
from market_data.files.table import InputTable

_TEXTS = [key for key in LISTS if key != "surrender_charges"]


def read_as_sold(table: InputTable, columns: dict[str, Any]) -> dict[str, Any]:
    """A blank cell leaves its key out. `columns` are those already read."""
    found: dict[str, Any] = {}
    for key in filter(table.find, ("death_base", "exercise_from", "rollup_years", "utilisation")):
        found[key] = keep_in_range(table, key, table.rates(key, unit="decimal", optional=True), key)
    if "rollup_years" in found:
        table.flag(found["rollup_years"] % 1 > 0, "rollup_years", "is not a whole number")
        found["rollup_years"] = pl.Series(found["rollup_years"], nan_to_null=True).cast(
            pl.Int64, strict=False
        )
    if "utilisation" in found:
        found["utilisation"] = np.nan_to_num(found["utilisation"], nan=1.0)
    if table.find("rollup_type"):
        words = {"": "compound", "compound": "compound", "simple": "simple"}
        found["rollup_type"] = read_words(table, "rollup_type", words, "compound or simple")
    for key in filter(table.find, _TEXTS):
        found[key] = table.text(key, optional=True)
        spellings, places = np.unique(found[key], return_inverse=True)
        wrong = np.array([not _is_list(key, text) for text in spellings.tolist()])[places]
        table.flag(
            wrong, key, f"is not a list of {':'.join(LISTS[key]) or 'years'}, with spaces between entries"
        )
    given = found | {"rollup_stops_at_withdrawal": columns["rollup_stops_at_withdrawal"]}
    for key in (key for key in given if not key.startswith(("death", "rollup_y", "rollup_t", "surrender"))):
        riders = [kind for kind, rider in (RIDERS | OWN_RIDERS).items() if key in rider.model_fields]
        is_set = ~np.isnan(given[key]) if USUAL[key][0] is None else given[key] != USUAL[key][0]
        if (stray := is_set & ~np.isin(columns["type"], riders) & (columns["left_out"] == "")).any():
            table.flag(stray, key, f"is only for {' and '.join(riders)}")
    return found


def _is_list(key: str, text: str) -> bool:
    try:
        entries(key, text)
    except ValueError:
        return False
    return True


def by_start(table: InputTable, policies: pl.DataFrame) -> pl.DataFrame:
    """With a row for each start of withdrawals, and the rate of its age band."""
    _check_rules(table, policies)
    if (policies["starts"] == "").all() and (policies["withdrawal_rates"] == "").all():
        return policies
    parts = []
    for (starts, bands), rows in policies.with_row_index("row").group_by("starts", "withdrawal_rates"):
        listed = [(own["deferral"], own["share"]) for own in entries("starts", str(starts))]
        rest = 1 - sum(share for _, share in listed)
        listed += [(pl.col("term" if listed else "deferral"), rest)] * (rest > 1e-9)
        for number, (deferral, share) in enumerate(listed, 1):
            rate = pl.col("withdrawal_rate")
            for band in entries("withdrawal_rates", str(bands)):
                reached = pl.col("age") + deferral > band["age"] - SAME_TIME
                rate = pl.when(reached).then(band["rate"]).otherwise(rate)
            parts.append(
                rows.with_columns(
                    policy=pl.col("policy") + (f", start {number}" if starts else ""),
                    policies=(pl.col("policies") * share).round(9),
                    deferral=deferral,
                    withdrawal_rate=rate,
                )
            )
    return pl.concat(parts).sort("row", maintain_order=True).drop("row")


def _check_rules(table: InputTable, policies: pl.DataFrame) -> None:
    """Rows alike in all that the rules compare are checked once, on the one that is likeliest to fail."""
    unusual = [pl.col(key) != "" for key in _TEXTS] + [pl.col("death_base", "exercise_from").is_not_null()]
    unusual.append(pl.col("type").is_in(list(OWN_RIDERS)))
    rows = policies.with_row_index("row").filter(pl.any_horizontal(unusual), pl.col("left_out") == "")
    alike = ["type", "term", "events_per_year", "exercise_from", "deferral", pl.col("withdrawal_rate") > 0]
    alike += [*_TEXTS, (pl.col("death_base") / pl.col("benefit_base")).ceil(), (12 * pl.col("age")).floor()]
    for _, group in rows.sort("age").group_by(alike):
        row = group.row(0, named=True)
        rider = RIDERS.get(row["type"]) or OWN_RIDERS[row["type"]]
        keys = {
            key: entries(key, row[key]) if key in LISTS else row.get(key)
            for key in rider.model_fields
            if key in row
        }
        keys = {
            key: own for key, own in keys.items() if own is not None and (own or key != "withdrawal_rate")
        }
        try:
            contract = rider(**keys)
            if row["type"] in OWN_RIDERS:
                check_rules(contract)
        except ValueError as error:
            problem = (
                " ".join(explain(error, rider, keys)) if isinstance(error, ValidationError) else str(error)
            )
            table.flag(
                np.isin(np.arange(len(policies)), group["row"]),
                "type",
                f"has wrong terms: {problem.rstrip('.')}",
            )
    table.check()
