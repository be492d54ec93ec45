"""The study's choices of how its results are shown."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Reporting:
    """`[report]`, with the opening account value that basis points are of; 0 if that is not known."""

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
