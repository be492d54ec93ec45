"""The liability at one time, as the grid's series."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from backtest.valuation.claim import LiabilityClaim
from market_data.base.arrays import SAME_TIME, Complexes, Floats
from market_data.base.errors import InputError
from market_data.pricing.grid.claims import Claim, slice_matrix, solve_backwards
from market_data.pricing.grid.grid import Grid

SolvedPieces = dict[tuple[Grid, tuple[float, ...]], dict[float, Complexes]]


@dataclass(frozen=True, eq=False)
class Series:
    """Per policy and unit of base: a spectrum for each piece of the claim, with its grid and its slices."""

    time: float
    pieces: tuple[tuple[Grid, Complexes, tuple[float, ...]], ...]

    @property
    def grid(self) -> Grid:
        return self.pieces[0][0]

    def derivative(
        self, m: Floats, v: Floats, r: Floats, orders: tuple[int, int, int], state_ratio: Floats | float = 0.0
    ) -> Floats:
        """As `Grid.derivative`. `state_ratio` is the rider state over the benefit base."""
        total = np.zeros(len(m))
        for grid, spectrum, slices in self.pieces:
            found = grid.derivative(spectrum, m, v, r, orders)
            total += (slice_matrix(slices, state_ratio + 0 * m).T * found).sum(axis=0) if slices else found
        return total

    def less(self, others: Iterable["Series"]) -> "Series":
        taken = ((grid, -spectrum, slices) for other in others for grid, spectrum, slices in other.pieces)
        return replace(self, pieces=(*self.pieces, *taken))

    def time_slope(self) -> "Series":
        pieces = tuple(
            (grid, grid.time_slope(spectrum, self.time), slices) for grid, spectrum, slices in self.pieces
        )
        return replace(self, pieces=pieces)


def series_at(
    grid: Grid, claim: LiabilityClaim, times: Iterable[float], known: SolvedPieces | None = None
) -> dict[float, Series]:
    """The liability at each time. It is zero from the last contract date on.

    `known` keeps the pieces of one claim, at these times, for when it is solved on another grid.
    """
    wanted, known, solved = sorted(set(times)), {} if known is None else known, []
    for its_grid, piece in claim.pieces(grid):
        if (its_grid, piece.slices) not in known:
            known[its_grid, piece.slices] = dict(_spectra(its_grid, piece, wanted))
        solved.append((its_grid, known[its_grid, piece.slices], piece.slices))
    return {
        time: Series(time, tuple((its_grid, spectra[time], slices) for its_grid, spectra, slices in solved))
        for time in wanted
    }


def _spectra(grid: Grid, claim: Claim, times: list[float]) -> Iterator[tuple[float, Complexes]]:
    waiting = list(times)
    for period in solve_backwards(grid, claim):
        while waiting and waiting[-1] > period.end - period.length - SAME_TIME:
            time = waiting.pop()
            years = period.end - time
            # A whole period's step is the one that the solve has already worked out.
            step = period.length if abs(years - period.length) < SAME_TIME else years
            ended = years <= SAME_TIME
            yield time, 0 * period.spectrum if ended else grid.earlier(period.spectrum, step, period.end)
        if not waiting:
            return
    raise InputError(f"Time {waiting[0]:g} lies before the study's start. Give years from 0.")
