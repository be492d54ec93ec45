"""A block's market risk benefit on one chunk: its locked fee, its roll-forward and the earnings."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from backtest.base.workers import in_parallel
from backtest.engine.accounts import over_points
from backtest.engine.attribution import MarketMove, market_lines
from backtest.engine.benefit import BenefitSurfaces, BenefitTerms
from backtest.engine.block import Block
from backtest.engine.events import ContractEvent
from backtest.engine.plan import Case
from backtest.engine.recorder import Columns
from backtest.engine.surfaces import WITHIN_A_STEP, Surfaces
from backtest.valuation.claim import Part
from backtest.valuation.gaap import PARTS, fees_at_issue
from backtest.valuation.greeks import series_at
from market_data.base.arrays import Floats, Ints
from market_data.pricing.exposure import GAMMA, NamedRows
from market_data.pricing.market import MarketState
from market_data.pricing.pricer import Pricer
from results.storage.columns import GAAP, ROLL_FORWARD

_OF_MARKET = {
    "interest_rates": ("rho", "cross_rate_convexity"),
    "equity_volatility": ("vega", "cross_other"),
    "equity_markets": ("delta", "gamma", "cross_equity_rate", "cross_vanna", "index_basis", "jump"),
}
"""In the order of revaluation, the roll-forward's lines, each with the attribution's that belong to it."""
_OF_POLICIES = {
    "actual_behaviour": ("lapse_assumption", "lapse_shock", "lapse_sampling", "mortality"),
    "expected_behaviour": ("lapse_unlock",),
    "other_assumptions": (),
}
_MIDPOINT = ((0.5, 1.0),)
_BEFORE_A_DATE = tuple((root**2, root / 2) for root in (0.75 - 48**-0.5, 0.75 + 48**-0.5))
"""Where time decay is measured, as the share of the step that is left, and with what weight.

Towards a contract date gamma grows as one over the root of the time left, so that is Gauss's rule in the
root. It leaves out the share `WITHIN_A_STEP`, in which a kink can be sharper than the grid.
"""


class Benefit:
    """Make it on the opening date, when it locks each new contract's attributed fee."""

    def __init__(self, terms: BenefitTerms, block: Block, paths: Ints) -> None:
        self.terms, self._block, self._paths = terms, block, paths
        self.at_issue = terms.on(terms.at_issue, paths)
        self._for_net_income: dict[BenefitSurfaces, Surfaces] = {}
        self.solved = fees_at_issue(terms.fees, self.part)
        self.multiples = [
            fee.given[:, None] + fee.new[:, None] * solved
            for fee, solved in zip(terms.fees, self.solved, strict=True)
        ]

    def for_net_income(self, surfaces: BenefitSurfaces) -> Surfaces:
        """At the own credit of issue."""
        if surfaces not in self._for_net_income:
            self._for_net_income[surfaces] = surfaces.weighted(
                self.terms.weights(self.at_issue), self.multiples
            )
        return self._for_net_income[surfaces]

    def part(self, part: Part, cohort: int, spreads: Floats | None = None) -> Floats:
        """A cohort's today, by model point and path; by default at the own credit of issue."""
        block, weights = self._block, self.terms.weights(self.at_issue if spreads is None else spreads)
        parts, market = booked(block.case).parts, block.accounts.market
        values = (
            weights[level] * block.accounts.value(parts[part, level], cohort, market) for level in weights
        )
        return np.asarray(block.in_force[cohort] * sum(values))

    def credit_effects(self, spreads: Floats) -> dict[tuple[Part, int], Floats]:
        """What these spreads, in place of those of issue, add to each part of each cohort."""
        tasks = (
            [] if np.array_equal(spreads, self.at_issue) else list(product(PARTS, self._block.accounts.live))
        )
        if self.terms.afresh:
            return dict(zip(tasks, in_parallel(partial(self._afresh, spreads), tasks), strict=True))
        return {task: self.part(*task, spreads) - self.part(*task) for task in tasks}

    def _afresh(self, spreads: Floats, task: tuple[Part, int]) -> Floats:
        (part, cohort), accounts, at_issue = task, self._block.accounts, float(self.at_issue[0])
        surface, state = accounts.state(
            booked(self._block.case).parts[part, at_issue], cohort, accounts.market
        )
        grid, amounts = replace(surface.grid, fit=state.fitted.on(0)), accounts.amounts[cohort]
        moneyness, ratio = amounts.moneyness[:, 0], amounts.state_ratio[:, 0]
        point = (moneyness, state.variance + 0 * moneyness, state.rate + 0 * moneyness)
        today, on_issue = (
            series_at(grid, replace(surface.claim, spread=spread), [state.time])[state.time].derivative(
                *point, (0, 0, 0), ratio
            )
            for spread in (float(spreads[0]), at_issue)
        )
        return self._block.in_force[cohort] * amounts.benefit_base * (today - on_issue)[:, None]

    def total(self, parts: Mapping[tuple[Part, int], Floats], new_only: bool = False) -> Floats:
        """Benefits less attributed fees: of all policies, or of those that are issued on the opening date."""
        total = np.zeros(len(self.at_issue))
        for (part, cohort), values in parts.items():
            multiple = (self.solved if new_only else self.multiples)[cohort] if part == "fees" else 1.0
            total += over_points(
                multiple * values * (self.terms.fees[cohort].new[:, None] if new_only else 1.0)
            )
        return total


def booked(case: Case) -> BenefitSurfaces:
    assert case.benefit is not None
    return case.benefit


def expected(pricer: Pricer, before: MarketState, time: float) -> MarketState:
    """The market at a later time without a surprise: the indices have earned what follows from the curve."""
    model, years = pricer.model, time - before.time
    later = replace(
        before,
        time=time,
        variance=model.variance.expected(before.variance, years),
        rate=model.rate.expected(before.rate, years),
        jump=None,
    )
    return _earning_cash(pricer, before, later, before.money / pricer.discount(before, time)[0])


def _earning_cash(pricer: Pricer, before: MarketState, later: MarketState, money: Floats) -> MarketState:
    later = replace(later, money=money, index=before.index * money / before.money)
    return pricer.indices.moved(pricer.fitted, before, later)


class RollForward:
    """Books the block's policies a second time, as the benefit at the own credit of issue.

    The market's surprises are revalued in full, and the Greeks say what the mere passage of time does. The
    balances are valued on their own dates, so `unexplained` measures what those two miss.
    """

    def __init__(self, benefit: Benefit, block: Block, paths: Ints, kept: Ints) -> None:
        self._benefit, self._block, self._paths, self._kept = benefit, block, paths, kept
        self._booking = block.book_on(lambda case: benefit.for_net_income(booked(case)))
        parts = {task: benefit.part(*task) for task in product(PARTS, block.accounts.live)}
        self._credit = benefit.credit_effects(self._spreads(0))
        """Of the latest quarter's end."""
        self._issued = [benefit.total(each, new_only=True)[kept] for each in (parts, self._credit)]
        fees = {task: values for task, values in parts.items() if task[0] == "fees"}
        whole = sum(map(over_points, fees.values()), np.zeros(len(paths)))
        self._attributed_fee = np.divide(benefit.total(fees), whole, out=0 * whole, where=whole < 0)[kept]
        self._effects = NamedRows.zeros(("own_credit_interest", *_OF_MARKET), len(paths))
        """With a rise positive. As the block's totals, they are discounted."""
        self._cash, self._discounted_cash = np.zeros((2, 3, len(paths)))
        self._raw: defaultdict[str, list[np.ndarray]] = defaultdict(list)

    def before_move(self, after: MarketState, due: Sequence[ContractEvent]) -> None:
        """Takes the benefit to the expected market, and from there moves rates and then volatility."""
        block, surfaces, effects = self._block, self._booking.surfaces, self._effects
        before, pricer = block.accounts.market, surfaces.pricer
        calm, years = expected(pricer, before, after.time), after.time - before.time
        for left, weight in _BEFORE_A_DATE if due else _MIDPOINT:
            effects.rows += self._decay(after.time - left * years, after.time, weight * years)[0].rows
        on_rates = _earning_cash(
            pricer, before, replace(calm, rate=after.rate).on_curve(after.terms.curve), after.money
        )
        stages = calm, on_rates, replace(on_rates, variance=after.variance, terms=after.terms)
        values = [block.value_in(surfaces, market, due) / market.money for market in stages]
        if due:
            last = WITHIN_A_STEP * years
            decay, value = self._decay(after.time - last, after.time, last)
            # So close to a kink, what the Greeks miss is gamma's.
            decay["equity_markets"] += values[0] - value - sum(decay.rows)
            effects.rows += decay.rows
        effects["interest_rates"] += values[1] - values[0]
        effects["equity_volatility"] += values[2] - values[1]
        effects["equity_markets"] -= values[2]

    def _decay(self, time: float, end: float, years: float) -> tuple[NamedRows, Floats]:
        """The effects of so many years without a surprise, at their pace at `time`; and the value then."""
        block, surfaces, pricer = self._block, self._booking.surfaces, self._booking.surfaces.pricer
        market, size = expected(pricer, block.accounts.market, time), len(self._paths)
        exposure, in_account = block.greeks_in(surfaces, market)
        calm = MarketMove.of(pricer, market, expected(pricer, market, end))
        rows, effects = (NamedRows.zeros(each.names, size) for each in (block.booked_lines, self._effects))
        calm.attribute(rows, exposure, np.full(size, years / calm.years))
        if calm.jump:
            rows["jump"] = years / calm.years * calm.jump.gain(partial(block.value_in, surfaces), exposure)
        if market.terms.curve.observed:
            # Its Greeks in the rate are then of a parallel shift, and the value decays by its convexity in r.
            rows["cross_rate_convexity"] = -self._convexity(market, years, exposure.value)
        for number, greeks in in_account.items():
            variance = block.accounts.cohorts[number].fund.volatility ** 2 * years
            rows["gamma"] -= greeks[GAMMA] * variance / 2 / market.money
        lines, value = market_lines(rows, pricer.indices), exposure.value / market.money
        for line, names in _OF_MARKET.items():
            effects[line] = sum(lines[name] for name in names)
        effects["own_credit_interest"] = self._benefit.at_issue * years * value
        return effects, value

    def _convexity(self, market: MarketState, years: float, value: Floats) -> Floats:
        """What the moves of r over so many years are expected to add to the value, discounted."""
        surfaces, before = self._booking.surfaces, self._block.accounts.market
        move = np.minimum(surfaces.pricer.model.rate.sigma * np.sqrt(market.rate * years), market.rate)
        moved = (replace(market, rate=market.rate + sign * move) for sign in (-1, 1))
        low, high = (
            self._block.value_in(surfaces, _earning_cash(surfaces.pricer, before, each, each.money))
            for each in moved
        )
        return ((low + high) / 2 - value) / market.money

    def after_move(self, due: Sequence[ContractEvent]) -> None:
        """The indices and the funds move last."""
        market = self._block.accounts.market
        self._effects["equity_markets"] += (
            self._block.value_in(self._booking.surfaces, market, due) / market.money
        )

    def record(self, step: int, hedges: Callable[[], Floats]) -> None:
        """Call it on every date. `hedges` gives each strategy's discounted result to date, after costs."""
        block, booking, market = self._block, self._booking, self._block.accounts.market
        discounted = np.stack([block.totals["income"], booking.totals["income"], booking.totals["benefits"]])
        self._cash += (discounted - self._discounted_cash) * market.money
        self._discounted_cash = discounted
        if step not in self._benefit.terms.by_quarter:
            return
        spreads, nothing = self._spreads(step), np.zeros(len(self._paths))
        self._credit = self._benefit.credit_effects(spreads) if step else self._credit
        arrays: Columns = dict(zip(self._effects.names, self._effects.rows, strict=True))
        arrays |= {
            line: -sum((booking.totals[n] for n in names), nothing) for line, names in _OF_POLICIES.items()
        }
        arrays |= {
            "time": market.time + nothing,
            "money": market.money,
            "own_credit_spread": spreads,
            "at_issue": block.exposure(booking.surfaces).value,
            "credit": self._benefit.total(self._credit),
            "economic_liability": block.exposure(block.case.booked).value,
            "cash": self._cash,
            "discounted_cash": discounted,
            "hedges": hedges() * (step > 0),
            "net_amount_at_risk": block.total(self._at_risk()),
            "average_age": self._average_age(),
        }
        if market.date is not None:
            arrays["date"] = market.date
        for name, array in arrays.items():
            self._raw[name].append(array[..., self._kept])

    def table(self) -> Columns:
        """The columns of `GAAP`, in rows by strategy, path and quarter. Quarter 0 holds the issue."""
        raw = {name: np.moveaxis(np.array(arrays), 0, -1) for name, arrays in self._raw.items()}
        money, balance, credit, economic = (
            raw[name] for name in ("money", "at_issue", "credit", "economic_liability")
        )

        def in_quarter(discounted: Floats) -> Floats:
            return np.asarray(np.diff(discounted, prepend=0.0) * money)

        def before(level: Floats, issued: Floats | float = 0.0) -> Floats:
            return np.column_stack([level[:, 0] - issued, level[:, :-1]])

        first = np.arange(money.shape[1]) == 0
        cash = np.diff(raw["cash"], prepend=0.0)
        income, attributed, paid = cash
        on_income, on_attributed, on_paid = in_quarter(raw["discounted_cash"]) - cash
        growth, opening = money / before(money) - 1, before(balance, self._issued[0])
        columns = raw | {line: in_quarter(raw[line]) for line in _OF_MARKET | _OF_POLICIES}
        columns |= {
            "opening": opening + before(credit, self._issued[1]),
            "issuances": self._issued[0][:, None] * first,
            "interest": opening * growth + on_attributed - on_paid + in_quarter(raw["own_credit_interest"]),
            "attributed_fees": attributed,
            "benefits_paid": -paid,
            "own_credit": credit - before(credit, self._issued[1]),
            "closing": balance + credit,
            "accumulated_oci": -credit,
            "attributed_fee": self._attributed_fee[:, None],
            "cash_flow": income - paid,
            "other_income": income - attributed,
            "investment_income": opening * growth + on_income - on_paid,
            "hedge_result": in_quarter(raw["hedges"]),
        }
        explained = sum(columns[line] for line in ROLL_FORWARD if line != "unexplained")
        columns["unexplained"] = columns["closing"] - columns["opening"] - explained
        earned = columns["cash_flow"] + on_income - on_paid + columns["hedge_result"]
        columns |= {
            "net_income": earned + opening * (1 + growth) - balance,
            "other_comprehensive_income": -columns["own_credit"],
            "economic_result": earned + before(economic) * (1 + growth) - economic,
        }
        shape: tuple[int, int, int] = columns["hedge_result"].shape
        columns["strategy"], _, columns["quarter"] = np.indices(shape, np.int32, sparse=True)
        columns["path"] = self._paths[self._kept, None]
        table = {name: np.broadcast_to(columns[name], shape).flatten() for name in GAAP if name in columns}
        # Adding zero turns -0.0, which prints badly, into 0.0.
        return {name: column + 0.0 if column.dtype.kind == "f" else column for name, column in table.items()}

    def _spreads(self, step: int) -> Floats:
        terms = self._benefit.terms
        return terms.on(terms.by_quarter[step], self._paths)

    def _at_risk(self) -> list[Floats]:
        """Per policy, the guaranteed amount above the account; with a death base, the larger of the two."""
        accounts, found = self._block.accounts, []
        for cohort, amounts in zip(accounts.cohorts, accounts.amounts, strict=True):
            death_base = cohort.contract.named(amounts).get("death_base", 0.0)
            found.append(np.maximum(np.maximum(amounts.benefit_base, death_base) - amounts.account, 0.0))
        return found

    def _average_age(self) -> Floats:
        """Attained, and weighted by the benefit base; NaN without ages, or with nobody in force."""
        accounts, total = self._block.accounts, self._block.total
        contracts = [cohort.contract for cohort in accounts.cohorts]
        ages = [(np.nan if each.age is None else each.age) + each.years_in_force for each in contracts]
        bases, aged = (
            total(accounts.base),
            total([age * base for age, base in zip(ages, accounts.base, strict=True)]),
        )
        return accounts.market.time + aged / np.where(bases > 0, bases, np.nan)
