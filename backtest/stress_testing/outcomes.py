"""A cell's results by path. They wait on disk, so that memory does not grow with paths times cells."""

from collections import Counter
from pathlib import Path

import numpy as np

from backtest.engine.plan import Plan
from backtest.runner.tasks import Piece
from backtest.study.schema import Study
from market_data.base.arrays import SAME_TIME, Floats


class Outcome:
    """What became of one study. It keeps no surface alive."""

    def __init__(self, folder: Path, study: Study, plan: Plan) -> None:
        self.strategies = [entry.name for entry in study.strategies]
        self.counts: Counter[str] = Counter()
        self.independent = plan.facts.kind != "rolling"
        """Whether its paths are a sample that gives sampling errors."""
        self._folder, self._times, self._seed = folder, plan.times, study.simulation.seed

    def add(self, piece: Piece) -> None:
        self.counts.update(piece.facts["counts"])
        for name, rows in piece.figures.items():
            for number, row in enumerate(rows):
                file = self._file(name, number)
                file.touch()
                with file.open("r+b") as out:
                    out.seek(row.itemsize * piece.paths.start)
                    out.write(row.tobytes())

    def has(self, column: str) -> bool:
        return self._file(column, 0).exists()

    def column(self, name: str, strategy: str | None = None) -> Floats:
        """Shape (paths,). The opening liability belongs to no strategy."""
        return np.fromfile(self._file(name, 0 if strategy is None else self.strategies.index(strategy)))

    def shares_draws(self, other: "Outcome") -> bool:
        """A draw belongs to a seed, a path and a step's number, so the dates must agree as far as both go."""
        steps = min(len(self._times), len(other._times)) - 1
        apart = np.abs(self._times[:steps] - other._times[:steps]).max()
        return self._seed == other._seed and bool(apart < SAME_TIME)

    def _file(self, column: str, strategy: int) -> Path:
        return self._folder / f"{column}-{strategy}"
