"""What history and scenario files both check of the indices that they observe."""

from collections.abc import Iterator, Mapping

import numpy as np

from market_data.base.arrays import Floats
from market_data.pricing.indices import Index

_FEWEST_RETURNS = 20
_FAR_OFF = 0.35
"""Real betas drift by less, beyond their sampling error."""


def beta_warnings(
    key: str, main: Floats, observed: Mapping[str, Floats], booked: Mapping[str, Index]
) -> Iterator[str]:
    """Of indices that move unlike their betas, as the wrong file or one out of step would.

    Levels have time on their first axis.
    """
    market = _returns(main)
    if len(market) < _FEWEST_RETURNS or not market.std() > 1e-9:
        return
    for name in (name for name in observed if name in booked):
        returns = _returns(observed[name])
        beta = returns @ market / (market @ market)
        error = (returns - beta * market).std() / np.sqrt(market @ market)
        if abs(beta - booked[name].beta) > _FAR_OFF + 3 * error:
            yield (
                f'The index "{name}" has a beta of {beta:.2f} in {key}, and market.indices.{name}.beta is '
                f"{booked[name].beta:g}. Check that it is the right series, and in step with the main index. "
                "If it is, delta is wrong by that gap, which shows as index_basis."
            )


def _returns(levels: Floats) -> Floats:
    returns = np.diff(np.log(levels), axis=0).ravel()
    return returns - returns.sum() / max(len(returns), 1)
