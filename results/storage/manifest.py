"""The manifest of a run or a stress test: what it records, and how it is read and checked.

At run time a manifest is a plain dictionary. Folders already written must stay readable, so a new key is
`NotRequired`.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, Literal, NotRequired, Self, TypeVar, cast

# Before Python 3.12, pydantic cannot check a file against the standard library's TypedDict.
from typing_extensions import TypedDict

from results.errors import ResultsError
from results.storage import store
from results.storage.folder import Folder
from results.storage.store import Fingerprint

SourceKind = Literal["simulated", "history", "rolling", "bootstrap", "scenarios"]

_FAULTS_SHOWN = 10

Key = tuple[str, ...]


class MarketMoves(TypedDict):
    """Yearly volatilities as decimals: of par yields, of the index, and of implied volatilities.

    The correlations are of the 2- with the 30-year yield, and of the index with the 10-year one. They are
    null where one side does not move.
    """

    yield_2y: float
    yield_10y: float
    yield_30y: float
    yield_correlation: float | None
    equity: float
    implied_1m: float
    implied_6m: float
    equity_rate_correlation: float | None


class NegativeRates(TypedDict):
    """The share of dates on which a rate is below 0, and its lowest level, on the run's first `paths`."""

    paths: int
    short_rate_share: float
    short_rate_lowest: float
    yield_10y_share: float
    yield_10y_lowest: float


class Realism(TypedDict):
    """How the run's market moves beside US history. `negative_rates` is null where none can be."""

    simulated: MarketMoves
    history: MarketMoves
    negative_rates: NegativeRates | None


class Source(TypedDict):
    """Where the market paths came from, and which prices are observed."""

    kind: SourceKind
    notes: list[str]
    observed_curve: NotRequired[bool]
    """Whether the liability was valued on each date's yield curve."""
    realism: NotRequired[Realism]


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


class ParallelVega(TypedDict):
    """Per unit of implied volatility at every maturity: the booked liability, and each opening hedge."""

    liability: float
    hedges: dict[str, float | None]
    """None where an instrument cannot give it."""


class Opening(TypedDict):
    """All policies at time 0, on the first path."""

    policies: float
    account: float
    benefit_base: float
    cash_surrender_value: float
    static: OpeningGreeks
    dynamic: OpeningGreeks
    gimmel: float
    dollar_delta_by_index: NotRequired[dict[str, float]]
    parallel_vega: NotRequired[ParallelVega]
    term_structures: NotRequired[TermExposures]


class StartedManifest(Manifest):
    """manifest.json, as it stands once a run's first chunk of paths is done."""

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


Shape = TypeVar("Shape", bound=Manifest)


@dataclass(frozen=True)
class Format(Generic[Shape]):
    """A kind of stored folder: its manifest's file name and required keys, and what messages call it."""

    file: str
    version: int
    """The latest that can be read."""
    needed: Mapping[str, type]
    command: str
    holds: str
    name: str
    lacking: str
    """The message for a manifest without some of `needed`."""


RUN = Format[StartedManifest](
    store.MANIFEST,
    store.FORMAT_VERSION,
    {"format_version": int, "status": str, "strategies": list, "files": dict},
    command="run",
    holds="run",
    name="format",
    lacking="{location}/{file} is not the manifest of a run: it lacks {keys}. {give}",
)
STRESS = Format[StressManifest](
    "stress.json",
    2,
    {"format_version": int, "study": dict, "strategies": list, "paths": int}
    | {"breaches": list, "notes": list, "warnings": list, "files": dict},
    command="stress",
    holds="finished stress test",
    name="stress format",
    lacking="{location}: {file} is damaged (it lacks {keys}). " + store.RESTORE,
)
OPTIMISATION = Format[Any](
    "optimisation.json",
    1,
    {"format_version": int, "study": dict},
    command="optimise",
    holds="optimisation",
    name="optimisation format",
    lacking=STRESS.lacking,
)


def read_manifest(folder: Folder, form: Format[Shape]) -> Shape:
    """Refuses a manifest that is missing, damaged or too new. That of an incomplete run is accepted."""
    location, give = folder.location, f"Give the folder that `gimmel {form.command} --out` wrote."
    if not folder.exists(form.file):
        raise ResultsError(f"{location} holds no {form.holds}: there is no {form.file} in it. {give}")
    manifest = store.read_json(folder, form.file)
    version = manifest.get("format_version")
    if isinstance(version, int) and version > form.version:
        raise ResultsError(
            f"{location} is in {form.name} {version}, and this version of Gimmel reads formats up to "
            f"{form.version}. Upgrade Gimmel."
        )
    if keys := ", ".join(key for key, kind in form.needed.items() if not isinstance(manifest.get(key), kind)):
        raise ResultsError(form.lacking.format(location=location, file=form.file, keys=keys, give=give))
    return cast(Shape, manifest)


def check_files(folder: Folder, files: Mapping[str, Fingerprint]) -> None:
    """Refuses a folder in which any of a manifest's `files` is not as it was written."""
    faults = [fault for name, written in files.items() if (fault := store.damage(folder, name, written))]
    if faults:
        more = [f"and {len(faults) - _FAULTS_SHOWN} more"] if len(faults) > _FAULTS_SHOWN else []
        raise store.unusable(folder, "; ".join(faults[:_FAULTS_SHOWN] + more))


@contextmanager
def reading(folder: Folder) -> Iterator[None]:
    """Turns a system error in reading the folder into a message for the user."""
    try:
        yield
    except OSError as error:
        raise ResultsError(f"{folder.location} cannot be read: {error}. Check your access to it.") from error


@dataclass(frozen=True)
class Reporting:
    """The study's `[report]`. Basis points are of `account`, the opening account value; 0 if unknown."""

    currency: str = "$"
    var_level: float = 0.95
    cte_level: float = 0.95
    account: float = 0.0

    @classmethod
    def of(cls, manifest: Mapping[str, Any]) -> Self:
        """Folders written before the section existed have its defaults."""
        account = manifest.get("opening", {}).get("account", 0.0)
        return cls(**manifest.get("study", {}).get("report") or {}, account=account)

    @property
    def var(self) -> str:
        return f"VaR{100 * self.var_level:g}"

    @property
    def cte(self) -> str:
        return f"CTE{100 * self.cte_level:g}"


def flatten(content: Any, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    """The settings in a nest of sections, less those not set. Entries of a list go by name, or from 1.

    >>> dict(flatten({"lapse": {"base": [0.1, 0.2], "cap": None}, "strategies": [{"name": "a", "lag": 1}]}))
    {('lapse', 'base'): [0.1, 0.2], ('strategies', 'a', 'lag'): 1}
    """
    if isinstance(content, dict):
        for name, value in content.items():
            yield from flatten(value, (*key, name))
    elif isinstance(content, list) and all(isinstance(entry, dict) for entry in content):
        for place, entry in enumerate(content, 1):
            rest = dict(entry)
            yield from flatten(rest, (*key, str(rest.pop("name", place))))
    elif content is not None:
        yield key, content


def written(value: Any) -> str:
    """A setting as a study file spells it."""
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)
