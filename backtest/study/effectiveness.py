"""The study's `[effectiveness]` section."""

from typing import Annotated

from pydantic import StrictBool

from market_data.base.settings import Settings, Share, within
from results.effectiveness.rules import Risk, Rules, Test


class Effectiveness(Settings):
    """When a hedge counts as effective in a quarter."""

    test: Test = Rules.test
    """The test behind pass rates and deferrals: the quarter's offset, the offset to date, or regression."""
    risk: Risk = Rules.risk
    """The designated risk, which is tested beside the whole liability."""
    low: Annotated[float, within(0.01, 1)] = Rules.low
    """Lowest offset ratio, and regression slope, that passes."""
    high: Annotated[float, within(1, 10)] = Rules.high
    """Highest offset ratio, and regression slope, that passes."""
    r_squared: Share = Rules.r_squared
    """Lowest R-squared that passes."""
    window: Annotated[int, within(12, 120)] = Rules.window
    """Months up to each quarter's end that its regression uses."""
    negligible: Annotated[float, within(0, 0.01)] = Rules.negligible
    """Share of the opening benefit base; a period with both changes below it is not tested."""
    cash_flows: StrictBool = Rules.cash_flows
    """Whether fees received and benefits paid are inside the hedged item, beside the change in value."""

    @property
    def rules(self) -> Rules:
        return Rules(**dict(self))
