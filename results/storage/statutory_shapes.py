"""The shapes of a summary's statutory view."""

from typing import NotRequired, final

from typing_extensions import TypedDict

from results.storage.shapes import Estimates, Unavailable


class ReserveFigures(Estimates):
    """A strategy's reserve and capital at time 0, above the cash surrender value."""

    cte70_best_efforts: float
    cte70_best_efforts_error: float | None
    cte70_adjusted: float
    cte70_adjusted_error: float | None
    reserve: float
    reserve_error: float | None
    reserve_at_lowest_e: float
    reserve_at_lowest_e_error: float | None
    cte98_best_efforts: float | None
    cte98_best_efforts_error: float | None
    cte98_adjusted: float | None
    cte98_adjusted_error: float | None
    capital: NotRequired[float | None]
    """In the style of C-3 Phase 2, on top of the reserve; only with `[statutory]`."""
    capital_error: NotRequired[float | None]


@final
class Reserve(TypedDict):
    """The reserve in the style of VM-21."""

    error_factor: float
    cash_surrender_value: float
    strategies: dict[str, ReserveFigures]
    notes: list[str]


class DeferralFigures(Estimates):
    """A strategy's deferrals, averaged over paths, undiscounted."""

    share_qualifying: float | None
    """Of the quarters that were tested."""
    share_qualifying_error: float | None
    results_deferred: float
    results_deferred_error: float | None
    results_refused: float
    results_refused_error: float | None
    average_balance: float
    average_balance_error: float | None
    peak_asset: float
    peak_asset_error: float | None
    peak_liability: float
    peak_liability_error: float | None
    income_std_without_deferral: float
    income_std_without_deferral_error: float | None
    income_std_with_deferral: float
    income_std_with_deferral_error: float | None


class OpeningReserve(TypedDict):
    """The schedule's quarter 0. `duration` is in years."""

    reserve: float
    reserve_error: float | None
    duration: float | None


class Deferral(TypedDict):
    """Deferred hedge results in the style of SSAP No. 108."""

    paths: int
    opening: OpeningReserve
    strategies: dict[str, DeferralFigures]
    notes: list[str]


class StatutorySummary(TypedDict, total=False):
    """The statutory view."""

    reserve: Reserve | Unavailable
    deferral: Deferral
    separate_account: bool
    """Whether deficiencies count the accounts. Summaries without this key left them out, wrongly."""
