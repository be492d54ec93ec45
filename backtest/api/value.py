"""`backtest.value`."""

from html import escape

from backtest.presentation.valuation_tables import tables
from backtest.study.loading import StudySource, load_study
from backtest.study.overrides import Overrides
from backtest.valuation.result import ValuationResult
from backtest.valuation.value import value_study
from results.display.tables import Table, as_text


class Valuation(ValuationResult):
    """What `value` found. It shows as tables, in a terminal or a notebook."""

    def tables(self) -> list[Table]:
        return tables(self)

    def _repr_html_(self) -> str:
        above = "".join(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in self.warnings)
        return above + "".join(table._repr_html_() for table in self.tables())

    def __repr__(self) -> str:
        return "\n".join([as_text(self.tables()), *(f"Warning: {warning}" for warning in self.warnings)])


def value(
    study: StudySource,
    overrides: Overrides = (),
    *,
    time: float = 0.0,
    index: float | None = None,
    variance: float | None = None,
    rate: float | None = None,
    chain_rule: bool = False,
    paths: int | None = None,
    fair_fee: bool = False,
    fair_withdrawal_rate: bool = False,
) -> Valuation:
    """Values a study's policies without lapses, under static lapse and under dynamic lapse.

    `time` (years), `index`, `variance` and `rate` default to the opening of a run. The three switches
    each add some seconds; `paths` is for the chain rule.
    """
    found = value_study(
        load_study(study, overrides), time, index, variance, rate,
        with_chain_rule=chain_rule, paths=paths, fair_fee=fair_fee, fair_withdrawal_rate=fair_withdrawal_rate,
    )  # fmt: skip
    return Valuation(**vars(found))
