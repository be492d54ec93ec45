"""The market paths that a study asks for."""

from backtest.study.schema import Study
from market_data.world.paths import PathSource


def path_source(study: Study, horizon: float) -> PathSource:
    """Observed paths may end before `horizon`; their facts say when."""
    market, seed = study.market, study.simulation.seed
    # Polars and Numba are slow to import, and `gimmel value` often needs neither.
    if market.history:
        from market_data.world.history.sources import history_source

        return history_source(market.history, market.pricing, market.spot, horizon, seed)
    if market.scenarios:
        from market_data.world.scenarios.sources import scenario_source

        return scenario_source(market.scenarios, market.pricing, market.spot, horizon)
    from market_data.world.simulation import SimulatedPaths

    model = market.real_world or market.pricing
    return SimulatedPaths(model, market.spot, market.equity_premium, seed, market.shocks)
