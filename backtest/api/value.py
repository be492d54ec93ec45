"""`backtest.value`."""

from dataclasses import replace
from typing import Any

from backtest.base.workers import Workers
from backtest.inputs.policies import cohorts_of
from backtest.presentation.valuation import tables
from backtest.study.loading import StudySource, load_study
from backtest.study.overrides import Overrides
from backtest.study.schema import Study
from backtest.valuation.result import ValuationResult
from backtest.valuation.value import value_study
from market_data.base.arrays import plain
from results.display.tables import Table, as_html, as_text
from results.storage.manifest import Reporting


class Valuation(ValuationResult):
    """What `value` found. It shows as tables, in a terminal or a notebook."""

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain data, as `gimmel value --json` prints them, in the units of `value`.

        Example:
            >>> import backtest
            >>> backtest.value("demo.toml").to_dict()["index"]
            100.0
        """
        return super().to_dict()

    def tables(self, all_greeks: bool = False) -> list[Table]:
        return tables(self, all_greeks)

    def _repr_html_(self) -> str:
        return as_html(self.tables(), self.warnings)

    def __repr__(self) -> str:
        return as_text(self.tables(), warnings=self.warnings)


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

    The market defaults to the opening of a run. The three switches each add some seconds.

    Args:
        study: A TOML file, a run's `manifest.json`, a dictionary or a loaded study.
        overrides: Study keys to change, as in `load_study`: `{"lapse.slope": 3.0}`.
        time: Years from the study's start.
        index: The index level, in points. It opens at `market.spot`, also on history.
        variance: The variance v, before any scale that fits quoted volatilities: 0.04 is a volatility of 20%.
        rate: The short rate, also on a curve: 0.03 is 3% a year.
        chain_rule: Also work out Gimmel by the chain rule, by Monte Carlo.
        paths: Monte Carlo paths for the chain rule.
        fair_fee: Also solve for the yearly rider fee at which the liability is zero.
        fair_withdrawal_rate: Also solve for the yearly withdrawal rate at which it is zero.

    Returns:
        The liability and its Greeks on each basis, for all policies together; positive is owed by the
        insurer. Delta and gamma are per index point, vega per unit of variance, and rho per unit of the short
        rate.

    Example:
        >>> import backtest
        >>> valuation = backtest.value("demo.toml", index=90)
        >>> valuation.dynamic["value"] > valuation.static["value"]
        True
    """
    state = map(plain, (time, index, variance, rate))
    return valuation_of(
        load_study(study, overrides), *state, with_chain_rule=chain_rule, paths=plain(paths),
        fair_fee=fair_fee, fair_withdrawal_rate=fair_withdrawal_rate,
    )  # fmt: skip


def valuation_of(loaded: Study, *state: Any, **wanted: Any) -> Valuation:
    """With the arguments of `value_study`."""
    with Workers():
        found = value_study(loaded, *state, **wanted)
    account = sum(float(cohort.policies @ cohort.account) for cohort in cohorts_of(loaded))
    return Valuation(**vars(replace(found, reporting=Reporting(**dict(loaded.report), account=account))))
