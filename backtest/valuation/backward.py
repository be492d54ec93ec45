"""The liability, solved backwards from its last contract date."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Contract, ContractDate, Outcome
from backtest.liability.lapse import Lapse, LapseState
from market_data.base.arrays import Complexes, Floats
from market_data.base.errors import InputError
from market_data.pricing.grid.grid import Grid, Range
from market_data.pricing.grid.resolution import Resolution
from market_data.pricing.grid.sampling import Sampler
from market_data.pricing.models import HestonCIR

Part = Literal["benefits", "fees", "surrender_charges"]
_AMOUNTS: dict[Part, tuple[str, ...]] = {
    "benefits": ("claim", "death_claim"),
    "fees": ("fee",),
    "surrender_charges": ("surrender_charge",),
}


@dataclass(frozen=True)
class Period:
    """The liability per policy and unit of base, over the period that ends on `date`."""

    date: ContractDate
    values: Floats
    """Just before the date, on all nodes."""
    spectrum: Complexes
    """The same as a spectrum: `grid.earlier` takes it to any time in the period."""
    start: Floats
    """Just after the date before: for an empty account (row 0) and on the core."""
    staying: Floats
    """On all nodes, by moneyness before the date: the liability for a policy that survives and stays."""


def liability_grid(
    contract: Contract,
    model: HestonCIR,
    resolution: Resolution,
    variances: Range | None = None,
    rates: Range | None = None,
) -> Grid:
    """A grid that reaches below the smallest fixed amount taken from the account, where it runs empty."""
    fee = contract.rider_fee / contract.events_per_year * (contract.rider_fee_on == "benefit_base")
    amounts = [amount for amount in (fee, *map(contract.withdrawal, contract.dates())) if amount > 0]
    low = max(min([-4.5, *(math.floor(2 * math.log(amount)) / 2 - 1 for amount in amounts)]), -10.0)
    fund, years = contract.fund, contract.remaining_term
    return Grid.covering(
        model, resolution, years, (low, 3.5), variances, rates, fund.beta, fund.tracking_error
    )


def solve_backwards(grid: Grid, cohort: Cohort, lapse: Lapse, part: Part | None = None) -> Iterator[Period]:
    """The periods of the cohort's contract, last first.

    With `part`, only that kind of cash flow counts, while lapses stay those of the whole contract.
    """
    contract, sampler = cohort.contract, Sampler(grid.moneyness)
    m, core = np.exp(grid.moneyness.nodes), grid.moneyness.core
    variance, rate = grid.variance.nodes[None, :, None], grid.rate.nodes[None, None, :]
    decider = lapse.decides_on()
    guide = (
        None
        if decider is None or (decider is lapse and part is None)
        else solve_backwards(grid, cohort, decider)
    )

    after = np.zeros((1 + len(m[core]), grid.variance.size, grid.rate.size))
    for date, dying in zip(contract.dates()[::-1], cohort.death_shares()[::-1], strict=True):
        whole = contract.on_date(date, sampler.moneyness, np.ones_like(sampler.moneyness))
        fine = _only(part, whole)
        staying = sampler.carried(after, fine.account, fine.benefit_base)
        staying += sampler.average(fine.claim)
        charge = sampler.average(whole.surrender_charge)
        empty = _only(part, contract.on_date(date, np.zeros(1), np.ones(1)))
        staying_empty = empty.claim + empty.benefit_base * after[0]

        moneyness = contract.on_date(date, m, np.ones_like(m)).positive_moneyness[:, None, None]
        worth = staying if guide is None else next(guide).staying
        share = lapse.share(
            LapseState(date, contract.charge_years, moneyness, variance, rate, worth, charge, _cell_share)
        )

        kept = charge if part is None else sampler.average(fine.surrender_charge)
        values = staying * ((1 - dying) * (1 - share))
        values += sampler.average(dying * fine.death_claim - fine.fee) - (1 - dying) * share * kept
        if (fine.moneyness == 0).any():
            # Nobody lapses once the fee has emptied the account.
            values += (1 - dying) * share * sampler.average(1.0 * (fine.moneyness == 0)) * staying_empty

        spectrum = grid.spectrum(values, dying * empty.death_claim + (1 - dying) * staying_empty)
        after = grid.values(grid.earlier(spectrum, date.period), core)
        _check_bounded(after, values)
        yield Period(date, values, spectrum, after, staying)


def _only(part: Part | None, outcome: Outcome) -> Outcome:
    others = [name for kind, names in _AMOUNTS.items() if part not in (None, kind) for name in names]
    return replace(outcome, **{name: np.zeros_like(outcome.fee) for name in others})


def _cell_share(margin: Floats) -> Floats:
    """The share of each moneyness cell in which `margin` is positive, so that a jump lands where it lies."""
    change = np.maximum(np.abs(np.gradient(margin, axis=0)), 1e-100)
    return np.clip(0.5 + margin / change, 0.0, 1.0)


def _check_bounded(after: Floats, before: Floats) -> None:
    """A discounted expectation stays within the range of what it averages, unless the solve has failed."""
    if not max(after[1:].max(), -after[1:].min()) <= 2 * max(before.max(), -before.min()) + 1:
        raise InputError(
            "The valuation grid is unstable for these market parameters. Raise valuation.variance_nodes "
            "and valuation.rate_nodes, or lower the sigmas under [market]."
        )
