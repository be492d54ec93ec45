"""Lists of maturities, as a study gives them."""

from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, Field

from market_data.base.settings import positive


def _rising(tenors: tuple[float, ...]) -> tuple[float, ...]:
    for earlier, later in pairwise(tenors):
        if later <= earlier:
            fault = f"{later:g} is there twice" if later == earlier else f"{later:g} comes after {earlier:g}"
            raise ValueError(f"{fault}. List each tenor once, in years, shortest first")
    return tenors


Tenor = Annotated[float, positive(100)]
TenorList = Annotated[tuple[Tenor, ...], Field(min_length=1, max_length=200), AfterValidator(_rising)]


def check_paired(tenors: tuple[float, ...] | None, name: str, values: tuple[float, ...] | None) -> None:
    if len(tenors or ()) != len(values or ()):
        raise ValueError(
            f"there are {len(tenors or ())} tenors and {len(values or ())} {name}. Give one for each tenor"
        )
