"""The study's `[gaap]` section."""

from typing import Annotated, Any, ClassVar

from pydantic import Discriminator, Tag

from market_data.base.settings import within
from market_data.files import TableSource
from market_data.files.conventions import Conventions

MOST_ATTRIBUTED_FEE = 20
HIGHEST_SPREAD = 0.2

Spread = Annotated[float, within(0, HIGHEST_SPREAD)]


def _kind(given: Any) -> str:
    return "number" if isinstance(given, int | float) else "table"


class Gaap(Conventions):
    """The guarantee as a market risk benefit, in the style of US GAAP (ASU 2018-12)."""

    section: ClassVar[str] = "gaap"

    own_credit: Annotated[
        Annotated[Spread, Tag("number")] | Annotated[TableSource, Tag("table")], Discriminator(_kind)
    ] = 0.0
    """The insurer's credit spread, which is added to the discount rate. On history it may be a dated file."""
    own_credit_at_issue: Spread | None = None
    """The spread on which net income is measured; by default `own_credit` on the opening date."""
    attributed_fee: Annotated[float, within(0, MOST_ATTRIBUTED_FEE)] | None = None
    """A multiple of the rider fee, for policies whose row gives none; a new contract's is else solved."""

    @property
    def from_file(self) -> bool:
        return _kind(self.own_credit) == "table"
