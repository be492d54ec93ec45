"""One message for all the bad rows of a table."""

from dataclasses import dataclass

import numpy as np

from market_data.base.arrays import Ints

SHOWN_CELLS = 5
_LISTED_RANGES = 500


@dataclass(frozen=True)
class Fault:
    """Rows that are wrong in one way."""

    lines: Ints
    column: str | None
    problem: str
    cells: list[str]
    """What the first few of them hold."""

    def __str__(self) -> str:
        column = "" if self.column is None else f', column "{self.column}"'
        cells = ", ".join(f'"{cell[:30]}"' for cell in self.cells if cell)
        more = ", ..." if len(self.lines) > SHOWN_CELLS else ""
        held = f" ({cells}{more})" if cells else ""
        return f"row{'s' * (len(self.lines) > 1)} {_ranges(self.lines)}{column}{held}: {self.problem}"


def describe(name: str, faults: list[Fault]) -> str:
    count = len(np.unique(np.concatenate([fault.lines for fault in faults])))
    listed = "".join(f"\n  {fault}" for fault in sorted(faults, key=lambda fault: fault.lines[0]))
    return f"{name}: {count:,} bad row{'s' * (count > 1)} to correct or remove:{listed}"


def _ranges(lines: Ints) -> str:
    runs = np.split(lines, np.flatnonzero(np.diff(lines) != 1)[:_LISTED_RANGES] + 1)
    rest = f" and {len(runs.pop()):,} more" if len(runs) > _LISTED_RANGES else ""
    return (
        ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs) + rest
    )
