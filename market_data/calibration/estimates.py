"""What every calibration returns: study keys with their errors, remarks, and the fit to draw."""

from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from market_data.base.arrays import Floats

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class Parameter:
    """The value of one study key."""

    value: Any
    """A number, a list of numbers or a word."""
    error: float | None = None
    """One standard error; None for what was not estimated."""
    remark: str = ""

    @property
    def written(self) -> float | str | list[float]:
        if isinstance(self.value, list):
            return [float(f"{number:.5g}") for number in self.value]
        return self.value if isinstance(self.value, str) else float(f"{self.value:.5g}")


@dataclass(frozen=True)
class Trace:
    """A line, or points with optional error bars. Traces of one `group` share a colour."""

    label: str
    x: Any
    y: Floats
    points: bool = False
    group: int = 0
    margin: Floats | None = None


@dataclass(frozen=True)
class Panel:
    """One plot of a fit."""

    title: str
    x_label: str
    y_label: str
    traces: list[Trace]


@dataclass(frozen=True)
class MappedFund:
    """A fund as a mix of indices and cash."""

    name: str
    weights: dict[str, Parameter]
    tracking_error: Parameter
    r_squared: float
    returns: int
    first: date
    last: date
    file: Path | None
    """Its prices, where a path alone is enough to read them."""


@dataclass(frozen=True)
class Calibration:
    """A fitted part of a study."""

    title: str
    sections: dict[str, dict[str, Parameter]]
    """By table, such as "market.variance", and key."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list, repr=False)
    term_structures: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    """Tables whose keys hold lists, such as "market.volatility"."""
    replaced: dict[str, dict[str, Parameter]] = field(default_factory=dict)
    """Fitted tables that a study does not need, as others take their place."""
    funds: list[MappedFund] = field(default_factory=list)
    sources: tuple[Path, ...] = field(default=(), repr=False)
    """The files that a fund map must not be written over."""

    @property
    def fund_map(self) -> "pl.DataFrame | None":
        """For `book.fund_map`, with a row per fund; None if no funds were fitted."""
        import polars as pl

        rows = [
            {
                "fund": fund.name,
                **{name: weight.value for name, weight in fund.weights.items()},
                "tracking_error": round(fund.tracking_error.value, 4),
                "r_squared": round(fund.r_squared, 4),
                "file": fund.file and str(fund.file),
                "estimated_to": fund.last,
            }
            for fund in self.funds
        ]
        return pl.DataFrame(rows, schema_overrides={"file": pl.String}) if rows else None

    @property
    def estimates(self) -> dict[str, Parameter]:
        """By dotted study key."""
        return {
            f"{name}.{key}": estimate
            for name, keys in (self.sections | self.replaced).items()
            for key, estimate in keys.items()
        }

    @property
    def overrides(self) -> dict[str, Any]:
        """For `load_study`. Each fitted table replaces the study's; the rest of `[market]` stays."""
        tables = {name: _written(keys) for name, keys in self.sections.items()}
        of_market = {f"market.{key}": value for key, value in tables.pop("market", {}).items()}
        return {**of_market, **tables, **self.term_structures}


def _written(section: dict[str, Parameter]) -> dict[str, Any]:
    """A dotted key, such as correlation.small, is an entry of an inner table."""
    table: dict[str, Any] = {}
    for key, estimate in section.items():
        outer, _, inner = key.rpartition(".")
        (table.setdefault(outer, {}) if outer else table)[inner] = estimate.written
    return table
