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
        return f"row{'s' * (len(self.lines) > 1)} {row_ranges(self.lines)}{column}{held}: {self.problem}"


def describe(name: str, faults: list[Fault]) -> str:
    count = len(np.unique(np.concatenate([fault.lines for fault in faults])))
    listed = "".join(f"\n  {fault}" for fault in sorted(faults, key=lambda fault: fault.lines[0]))
    return f"{name}: {count:,} bad row{'s' * (count > 1)} to correct or remove:{listed}"


def row_ranges(lines: Ints, most: int = _LISTED_RANGES) -> str:
    """Rising row numbers, such as "3, 7-12"."""
    runs = np.split(lines, np.flatnonzero(np.diff(lines) != 1)[:most] + 1)
    rest = f" and {len(runs.pop()):,} more" if len(runs) > most else ""
    return (
        ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs) + rest
    )
