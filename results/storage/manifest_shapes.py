"""The shapes of manifest.json and stress.json. At run time they are plain dictionaries.

Folders already written must stay readable, so a new key is `NotRequired`.
"""

from typing import Any, Literal, NotRequired

# Before Python 3.12, pydantic can check a file against this TypedDict only.
from typing_extensions import TypedDict

SourceKind = Literal["simulated", "history", "rolling", "bootstrap", "scenarios"]


class Fingerprint(TypedDict):
    """A file as it was written."""

    bytes: int
    sha256: str


class Source(TypedDict):
    """Where the market paths came from, and which prices are observed."""

    kind: SourceKind
    notes: list[str]
    observed_curve: NotRequired[bool]
    """Whether the liability was valued on each date's yield curve."""


class Provenance(TypedDict):
    """Enough to repeat a study. `inputs` and `python_strategies` hold hashes, by file and by name."""

    study: dict[str, Any]
    seed: int
    versions: dict[str, str]
    inputs: dict[str, str]
    python_strategies: dict[str, str]


class Manifest(Provenance):
    """What runs and stress tests both record. `horizon` is in years, and `files` has each Parquet file."""

    format_version: int
    created: str
    strategies: list[str]
    paths: int
    steps: int
    horizon: float
    source: Source
    files: dict[str, Fingerprint]


class OpeningGreeks(TypedDict):
    """The liability on one lapse basis; per index point, unit of variance and unit of the short rate."""

    value: float
    delta: float
    gamma: float
    vega: float
    rho: float


class TermExposures(TypedDict):
    """The booked liability, per unit of the zero rates and of the quoted volatilities at these tenors."""

    parallel_rho: float
    key_rates: list[float]
    key_rate_rho: list[float]
    volatility_tenors: list[float]
    partial_vega: list[float]


class Opening(TypedDict):
    """All policies at time 0, on the first path."""

    policies: float
    account: float
    benefit_base: float
    cash_surrender_value: float
    static: OpeningGreeks
    dynamic: OpeningGreeks
    gimmel: float
    term_structures: NotRequired[TermExposures]


class StartedManifest(Manifest):
    """manifest.json from a run's first chunk of paths on."""

    status: Literal["incomplete", "complete"]
    monthly_paths: int
    ledger_paths: int
    opening: Opening


class RunManifest(StartedManifest):
    """manifest.json of a complete run. `worst_paths` has each strategy's path of lowest P&L."""

    warnings: list[str]
    diagnostics: dict[str, int]
    worst_paths: dict[str, int]


class ReverseSearch(TypedDict):
    """One strategy against one limit, in one direction. A factor multiplies the actual lapse rates."""

    strategy: str
    criterion: str
    """The measure that the limit is on: "cte95", "cte" at any other level, or "pass_rate"."""
    direction: Literal["up", "down"]
    limit: float | None
    unstressed: float | None
    factor: float | None
    """Where the limit is first breached; None unless the status is "breach"."""
    factor_error: float | None


class Breach(ReverseSearch):
    """What the search found. The status decides which of the last three keys it has."""

    status: str
    between: NotRequired[list[float]]
    searched_to: NotRequired[float]
    reason: NotRequired[str]


class LapseRisk(TypedDict):
    """Solvency II's shocks "up", "down" and "mass": each one's loss, and the share of policies hurt."""

    losses: dict[str, float]
    shares_hurt: dict[str, float]
    largest: str | None


class OpeningAccount(TypedDict):
    """The unstressed study's account value, for all policies together."""

    account: float


class StressManifest(Manifest):
    """stress.json."""

    opening: NotRequired[OpeningAccount]
    solvency: NotRequired[LapseRisk]
    breaches: list[Breach]
    notes: list[str]
    warnings: list[str]
