"""The study's `[market]` section."""

from typing import Annotated, Any, Self

from pydantic import model_validator

from market_data.base.settings import AS_BY_NAME, ByName, positive, within
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.fitted import FittedModel
from market_data.pricing.indices import Index, IndexName, Indices
from market_data.pricing.models import HestonCIR
from market_data.world.history.settings import History
from market_data.world.real_world import RealWorld, with_preset
from market_data.world.scenarios.settings import Scenarios
from market_data.world.shocks import MarketShock
from market_data.world.today import Curve, Volatility


class Market(HestonCIR):
    """The risk-neutral model that prices everything, and where the paths come from."""

    spot: Annotated[float, positive()] = 100.0
    """The index at time 0."""
    equity_premium: Annotated[float, within(-0.2, 0.3)] = 0.0
    """Expected yearly excess return on simulated paths."""
    curve: Curve | None = None
    """Today's yield curve, which the model's bonds are made to match; left out, the model's own."""
    volatility: Volatility | None = None
    """Today's term structure of volatility, which the model is made to match; left out, its own."""
    indices: Annotated[dict[IndexName, Index], AS_BY_NAME] = ByName()
    """Indices beside the main one, by name. The main one is called "index"."""
    real_world: RealWorld | None = None
    """Parameters of simulated paths where they differ; keys left out are the risk-neutral ones.
    Its `variance.initial` is realised, not implied: the index keeps that share of the implied variance.
    """
    shocks: tuple[MarketShock, ...] = ()
    """Sudden moves added to every simulated path."""
    history: History | None = None
    """Replay history instead of simulating."""
    scenarios: Scenarios | None = None
    """Take the paths from scenario files instead of simulating."""

    @property
    def pricing(self) -> HestonCIR:
        return HestonCIR(variance=self.variance, rate=self.rate, jumps=self.jumps)

    @property
    def other_indices(self) -> Indices:
        return Indices.of(self.indices)

    def ten_year_yield(self) -> float:
        """Today's par yield, with coupons twice a year."""
        fitted, curve = FittedModel(self.pricing), self.curve
        if self.history or self.scenarios or (curve and curve.file):
            raise ValueError(
                "the GAPV is discounted at the ten-year Treasury yield of the valuation date, and this "
                "market comes from files. Give ten_year_yield"
            )
        if curve and curve.tenors and curve.zero_rates:
            fitted = fitted.on_curve(ZeroCurve(curve.tenors, curve.zero_rates), 0.0, self.rate.initial)
        bonds = [float(fitted.discount(0.0, half / 2, self.rate.initial)[0]) for half in range(1, 21)]
        return round(2 * (1 - bonds[-1]) / sum(bonds), 6)

    @model_validator(mode="before")
    @classmethod
    def _fill_real_world(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and type(keys.get("real_world")) is HestonCIR:
            keys = {**keys, "real_world": dict(keys["real_world"])}
        if isinstance(keys, dict) and isinstance(keys.get("real_world"), dict):
            return {**keys, "real_world": fill_model(with_preset(keys["real_world"]), keys)}
        return keys

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        self.other_indices.check()
        if self.history and self.scenarios:
            raise ValueError("history and scenarios are both given. Keep one")
        for key, files in (("history", self.history), ("scenarios", self.scenarios)):
            for name in files.indices if files else ():
                self.other_indices.check_known(f"{key}.indices", name)
        for key in ("real_world", "shocks"):
            if getattr(self, key) and (self.history or self.scenarios):
                raise ValueError(f"{key} applies to simulated paths only. Remove it, or the observed paths")
        history = self.history
        for key, observed in (("curve", ["curve"]), ("volatility", ["vix", "volatility", "surface"])):
            if getattr(self, key) and history and not any(getattr(history, name) for name in observed):
                raise ValueError(
                    f"{key} is today's, and a replay needs each day's. Give history.{observed[0]}, or "
                    "remove it"
                )
        if self.scenarios and self.volatility:
            raise ValueError("volatility applies to simulated paths only. Remove it, or the scenarios")
        world = self.real_world or self
        if world.rate.initial != self.rate.initial:
            raise ValueError("real_world starts from today's rate. Remove its initial key")
        if (
            world.variance.initial != self.variance.initial
            and not world.variance.initial * self.variance.initial
        ):
            raise ValueError(
                "realised and implied variance keep today's ratio. Give both initial keys above 0"
            )
        if max(self.variance.initial, self.variance.theta * self.variance.kappa) == 0:
            raise ValueError("the variance is 0 for ever. Give variance.initial above 0")
        return self


def fill_model(given: dict[str, Any], market: dict[str, Any]) -> dict[str, Any]:
    """A partly given Heston-CIR model, completed from the market's own parameters."""
    filled = dict(given)
    for process in ("variance", "rate", "jumps"):
        written, default = given.get(process, {}), market.get(process)
        if isinstance(written, dict) and isinstance(default, dict):
            filled[process] = {**default, **written}
    return filled
