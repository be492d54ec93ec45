"""The tables that paths read, kept on disk under all that they depend on."""

import hashlib
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from backtest.liability.cohort import Cohort
from backtest.liability.contracts import Amounts, Outcome
from backtest.liability.lapse import Lapse
from backtest.liability.projection import Remaining
from backtest.valuation.claim import LiabilityClaim, state_slices
from market_data.base.arrays import Floats
from market_data.pricing.exposure import ROWS, VALUE, Risks
from market_data.pricing.fitted import FittedModel
from market_data.pricing.grid.claims import slice_weights
from market_data.pricing.grid.grid import Grid
from market_data.pricing.grid.lookup import Slices
from market_data.pricing.grid.splines import Spline
from market_data.pricing.grid.surface import Problem, State, Surface
from market_data.pricing.grid.table import SplineTable
from market_data.pricing.market import MarketState


@dataclass(frozen=True)
class CachedProblem(Problem):
    """Its claim is a put or a liability."""

    def table(self) -> SplineTable:
        terms: object = self.claim
        if isinstance(self.claim, LiabilityClaim):
            cohort, lapse = self.claim.cohort, self.claim.lapse
            contract = cohort.contract
            if not (lapse.cacheable and is_built_in(lapse) and is_built_in(contract)):
                return super().table()
            terms = (
                type(contract),
                contract.model_dump(exclude={*contract.amount_keys, "policies"}),
                contract.has_state,
                cohort.dying.tolist(),
                cohort.female,
                self.claim.part,
                self.claim.slices,
                self.claim.spread,
                lapse,
            )
        return cached(repr((self.grid, terms, self.horizon, self.shortest, self.long_gap)), super().table)


class LiabilitySurface:
    """One cohort's liability as paths read it: the sum of its claim's pieces.

    The arguments after `shortest` are those of `Surface`.
    """

    def __init__(
        self,
        grid: Grid,
        claim: LiabilityClaim,
        horizon: float,
        shortest: float,
        risks: Risks,
        **observed: Any,
    ) -> None:
        self.grid, self.claim, self.horizon = grid, claim, horizon
        self.pieces = [
            Surface(CachedProblem(*piece, horizon, shortest), risks, **observed)
            for piece in claim.pieces(grid)
        ]

    def look_up(self, state: State, rows: int = ROWS) -> tuple[Floats, int]:
        found, off_grid = self.pieces[0].look_up(state._replace(slices=None), rows)
        for piece in self.pieces[1:]:
            found += piece.look_up(state, rows)[0]
        if self.claim.spread:
            found *= self.claim.unwound(state.time)
        return found, off_grid

    def sensitivities(self, state: State, risks: Risks | None = None) -> Floats:
        found = self.pieces[0].sensitivities(state._replace(slices=None), risks)
        found = sum((piece.sensitivities(state, risks) for piece in self.pieces[1:]), found)
        return found * self.claim.unwound(state.time)

    def must_solve(self, state: State) -> bool:
        return self.pieces[0].must_solve(state)


def slices_of(cohort: Cohort, amounts: Amounts) -> Slices | None:
    """`State.slices` for policies of this cohort."""
    slices = state_slices(cohort)
    return slice_weights(slices, amounts.state_ratio) if slices else None


def decision_rule(grid: Grid, cohort: Cohort, lapse: Lapse) -> Remaining | None:
    """What `project` needs as `remaining`; None if this lapse model needs none."""
    guide, contract = lapse.decides_on(), cohort.contract
    if guide is None:
        return None
    claim, period = LiabilityClaim(cohort, guide), 1 / contract.events_per_year
    surface = LiabilitySurface(grid, claim, contract.remaining_term, period, Risks())
    return partial(remaining_on, surface, grid.fitted)


def remaining_on(
    surface: LiabilitySurface, fitted: FittedModel, outcome: Outcome, market: MarketState
) -> Floats:
    base, slices = outcome.benefit_base, slices_of(surface.claim.cohort, outcome.amounts)
    state = State(
        market.time, outcome.account, base, market.variance, market.rate, market.refitted(fitted), slices
    )
    return surface.look_up(state)[0][:, VALUE]


_PACKAGES = ("backtest", "market_data")
"""Where the code that solves a surface may lie."""

MAX_BYTES = 2e9
"""Beyond this the least recently used surfaces are dropped."""


def cache_folder() -> Path | None:
    """`GIMMEL_CACHE` if it is set ("off" for no cache), else `gimmel` in the user's cache folder."""
    chosen = os.environ.get("GIMMEL_CACHE")
    if chosen:
        return None if chosen == "off" else Path(chosen)
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    with suppress(RuntimeError):  # a batch job's user may have no home
        return (Path(home) if home else Path.home() / ".cache") / "gimmel"
    return None


def cached(depends_on: str, solve: Callable[[], SplineTable]) -> SplineTable:
    """The stored table for this description of its inputs; solved and stored if absent or damaged."""
    folder = cache_folder()
    if folder is None:
        return solve()
    file = folder / f"{hashlib.sha256((_code_version() + depends_on).encode()).hexdigest()[:40]}.surface"
    # Whatever is wrong with an entry, and the archive's checksums catch changed bytes, the cure is the same.
    with suppress(Exception):
        table = _read(file)
        with suppress(OSError):
            os.utime(file)
        return table
    table = solve()
    with suppress(OSError):
        _write(file, table)
        _trim(folder)
    return table


def is_built_in(rules: object) -> bool:
    """Whether Gimmel's own code, which is part of every key, decides what this object does."""
    return type(rules).__module__.partition(".")[0] in _PACKAGES


@cache
def _code_version() -> str:
    digest = hashlib.sha256()
    for package in _PACKAGES:
        for file in sorted(Path(str(files(package))).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest() + np.__version__ + scipy.__version__


def _write(file: Path, table: SplineTable) -> None:
    arrays = {
        f"{name}{axis}": np.asarray(part)
        for axis, spline in enumerate(table.splines)
        for name, part in spline._asdict().items()
    }
    arrays |= {
        name: np.asarray(getattr(table, name)) for name in ("ends", "first_frames", "frames", "expiry")
    }
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_name(f"{uuid.uuid4().hex}.surface")
    try:
        with draft.open("wb") as out:
            np.savez(out, allow_pickle=False, roots=np.concatenate(table.roots), **arrays)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _read(file: Path) -> SplineTable:
    with np.load(file, allow_pickle=False) as stored:
        moneyness, variance, rate = (
            Spline(*(stored[f"{name}{axis}"][()] for name in Spline._fields)) for axis in range(3)
        )
        starts, roots = tuple(stored["first_frames"].tolist()), stored["roots"].tolist()
        return SplineTable(
            splines=(moneyness, variance, rate),
            ends=tuple(stored["ends"].tolist()),
            roots=tuple(tuple(roots[start:stop]) for start, stop in pairwise(starts)),
            first_frames=starts,
            frames=stored["frames"],
            expiry=float(stored["expiry"]),
        )


def _trim(folder: Path) -> None:
    entries = sorted(((file.stat(), file) for file in folder.glob("*.surface")), key=lambda e: -e[0].st_mtime)
    total = 0
    for status, file in entries:
        total += status.st_size
        if total > MAX_BYTES:
            file.unlink(missing_ok=True)
