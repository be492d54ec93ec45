"""Risk-neutral paths must price what is known, and no strategy may gain on them."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from backtest.base.workers import in_parallel
from backtest.engine.plan import prepare
from backtest.engine.simulation import Recording, simulate
from backtest.liability.experience import Experience
from backtest.study.hedge import Hedge, StrategyEntry
from backtest.study.market import Market
from backtest.study.schema import Simulation, Study
from backtest.validation.checks import ERRORS, Check
from backtest.validation.sample_policy import SamplePolicy
from backtest.valuation.resolution import resolution_of
from market_data.base.arrays import Floats, Ints
from market_data.pricing.options import european
from market_data.world.simulation import SimulatedPaths

YEARS = 10.0
METHOD = (
    f"On the pricing model's paths, over at most {YEARS:g} years, discounted payoffs must average to their "
    "prices. The engine's mean P&L, with weekly trades and no costs or lapse surprises, must be zero; under "
    f"the full hedge that tests its values at every date. The tolerance is {ERRORS:g} standard errors, plus "
    "1 bp of the base, the spot or the bond's face."
)


def market_martingales(sample: SamplePolicy, paths: int) -> Iterator[Check]:
    study, opening, years = sample.study, sample.opening, min(sample.timeline.horizon, YEARS)
    fitted, spot = opening.fitted, study.market.spot
    model = (
        fitted.model.starting_at(opening.variance, opening.rate)
        if fitted.curves or fitted.scales
        else fitted.model
    )
    source = SimulatedPaths(model, spot, 0.0, study.simulation.seed, fits=(fitted,))

    def discounted(chunk: Ints) -> Floats:
        (end,) = deque(source.walk(np.linspace(0, years, math.ceil(52 * years) + 1), chunk), maxlen=1)
        return np.stack([end.index, np.ones(len(chunk)), np.maximum(spot - end.index, 0.0)]) / end.money

    prices = {
        "index": (spot, spot),
        "bond": (float(fitted.discount(0.0, years, model.rate.initial)[0]), 1.0),
        "put at the spot": (float(european(model, spot, spot, years, fitted=fitted).value[0]), spot),
    }
    payoffs = np.hstack(in_parallel(discounted, _chunks(paths, 5000)))
    for (name, (price, size)), payoff in zip(prices.items(), payoffs, strict=True):
        yield _mean(f"{years:.3g} years", name, price, payoff, 1e-4 * size)


def engine_martingales(sample: SamplePolicy, paths: int) -> Iterator[Check]:
    study, contract = sample.study, sample.cohort.contract
    horizon = min(sample.timeline.horizon, contract.remaining_term, YEARS)
    neutral = study.model_copy(
        update={
            "market": _risk_neutral(study.market),
            "book": None,
            "contract": contract,
            "mortality": sample.cohort.mortality,
            "experience": Experience(),
            "unlocks": (),
            "instruments": {
                name: terms.model_copy(update={"cost": 0.0}) for name, terms in study.instruments.items()
            },
            "hedge": Hedge(put=study.hedge.put, bond=study.hedge.bond),
            "strategies": tuple(StrategyEntry(name=name, type=name) for name in ("unhedged", "augmented")),
            "simulation": Simulation(paths=paths, horizon=horizon, seed=study.simulation.seed),
            "valuation": resolution_of(study),
            "statutory": None,
            "gaap": None,
        }
    )
    for name, totals in path_totals(neutral).items():
        yield _mean(sample.case(name), "mean P&L", 0.0, totals["pnl"], 1e-4 * contract.benefit_base)


def _risk_neutral(market: Market) -> Market:
    """Simulated paths of the pricing model, on today's term structures."""
    paths = {"equity_premium": 0.0, "real_world": None, "shocks": (), "history": None, "scenarios": None}
    return market.model_copy(update=paths)


def path_totals(study: Study) -> dict[str, dict[str, Floats]]:
    """Runs the engine in memory: for each strategy, P&L and its lines on every path."""
    plan = prepare([study])
    chunks = in_parallel(
        lambda chunk: simulate(plan, chunk, Recording())[0].totals, _chunks(plan.paths, 2000)
    )
    columns = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    return {
        entry.name: {name: column[columns["strategy"] == number] for name, column in columns.items()}
        for number, entry in enumerate(study.strategies)
    }


def _chunks(paths: int, size: int) -> list[Ints]:
    return np.array_split(np.arange(paths), math.ceil(paths / size))


def _mean(case: str, figure: str, expected: float, results: Floats, allowance: float) -> Check:
    error = float(results.std(ddof=1)) / math.sqrt(len(results))
    return Check.sampled(case, figure, expected, float(results.mean()), error, allowance)
