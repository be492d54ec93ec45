"""The study's `[experience]` and `[[unlocks]]`: what policyholders really do, and when it is booked."""

from typing import Annotated, Self

from pydantic import StrictBool, model_validator

from backtest.liability.funds import FundMix
from backtest.liability.lapse import AnyLapse
from market_data.base.settings import Settings, Share, positive, within


class LapseShock(Settings):
    """A persistent mean-one lognormal factor on the lapse rate, independent of the market."""

    volatility: Annotated[float, within(0, 2)]
    """Stationary standard deviation of the log factor."""
    half_life: Annotated[float, positive(1000)]
    """Years for the log factor to lose half its distance from the mean."""


class MassLapse(Settings):
    """Events on which a share of all policyholders leaves, on their next contract date."""

    share: Share
    """The share that leaves in each event."""
    rate: Annotated[float, within(0, 4)] | None = None
    """Events a year, at Poisson times."""
    at: Annotated[float, within(0, 100)] | None = None
    """The time of one certain event, in years."""

    @model_validator(mode="after")
    def _check_timing(self) -> Self:
        if self.rate is None and self.at is None:
            raise ValueError("it has no timing. Give rate (events a year) or at (years)")
        return self


class LapseChange(Settings):
    """A lasting change in the true lapse rate, such as lapses drying up after a crash."""

    factor: Annotated[float, within(0, 10)]
    """Multiplies the true annual rate."""
    at: Annotated[float, within(0, 100)] = 0.0
    """Years from the start; contract dates after it are affected."""


class TrueFund(Settings):
    """How the fund really moves. A key left out is as booked, in `contract.fund` or the book."""

    beta: Annotated[float, within(0, 2)] | None = None
    """True exposure to the main index. A fund with a mix makes it up by its weight in that index."""
    tracking_error: Annotated[float, within(0, 0.5)] | None = None
    """True yearly volatility of the return that no index explains."""

    def given(self, booked: FundMix) -> FundMix:
        return booked.changed(self.beta, self.tracking_error)


class Experience(Settings):
    """Left out, experience equals the assumption."""

    lapse: AnyLapse | None = None
    """The true lapse function, with the keys of `[lapse]`; those left out are taken from there."""
    lapse_change: LapseChange | None = None
    """A lasting change in the true rate."""
    shock: LapseShock | None = None
    """The non-market factor."""
    mass_lapse: MassLapse | None = None
    """Mass-lapse events."""
    sampling: StrictBool = False
    """Draw lapses and deaths binomially among the policies in force."""
    mortality_multiplier: Annotated[float, within(0, 10)] = 1.0
    """Multiplies the force of mortality."""
    fund: TrueFund = TrueFund()
    """Where the fund departs from its booked beta and tracking error."""


class Unlock(Settings):
    """A new lapse assumption, booked on the first market date from `at` on."""

    at: Annotated[float, within(0, 100)]
    """Years from the start. A contract date that falls on it still has the old assumption."""
    lapse: AnyLapse
    """With the keys of `[lapse]`; those left out are taken from there."""
