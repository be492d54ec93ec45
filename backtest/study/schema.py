"""A study: everything that decides a result."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from backtest.liability.contracts import check_rising
from backtest.liability.experience import Experience, TrueFund, Unlock
from backtest.liability.lapse import NO_LAPSE, VM21, AnyLapse, Lapse
from backtest.liability.mortality import AnyMortality, BySex
from backtest.study.book import Book
from backtest.study.contract import StudyContract
from backtest.study.effectiveness import Effectiveness
from backtest.study.gaap import Gaap
from backtest.study.hedge import Frequency, Hedge, StrategyEntry
from backtest.study.instruments import Instruments
from backtest.study.market import Market, fill_model
from backtest.study.overrides import switch_kind
from backtest.study.report import Report
from backtest.study.statutory import Statutory
from backtest.study.stress import Stress
from market_data.base.settings import Settings, at_most, positive, within
from market_data.instruments.terms import LinearTerms, Terms
from market_data.pricing.grid.resolution import Resolution

MAX_PATHS = 10_000_000
MAX_STRATEGIES = 200

RecordedPaths = Annotated[int, within(0, MAX_PATHS)] | Literal["all"] | None


class Simulation(Settings):
    """How many paths, how far, and what is kept of them."""

    paths: Annotated[int, within(1, MAX_PATHS)] = 10_000
    """Paths to run; history and scenario files may hold fewer."""
    horizon: Annotated[float, positive(100)] | None = None
    """Years to run; by default to the end of the contract, or of the history."""
    seed: Annotated[int, within(0, 2**63 - 1)] = 1
    """Decides every random number."""
    steps_per_year: Frequency | None = None
    """Fixes the simulated market dates; by default they follow `[hedge]`, and are at least monthly."""
    monthly_paths: RecordedPaths = None
    """Paths with monthly results, or "all"; by default as many as fit the size budget."""
    ledger_paths: RecordedPaths = None
    """Paths with a full ledger, or "all"; by default a few dozen."""


class Study(Settings):
    """A study file, checked and with its defaults filled in. Make one with `load_study`."""

    market: Market
    """The market model and the source of paths."""
    contract: StudyContract | None = None
    """The guarantee, whose `type` may also be your "file.py:Class"; a study has this or a book."""
    book: Book | None = None
    """An in-force file of policies."""
    mortality: AnyMortality | None = None
    """Left out, nobody dies."""
    lapse: AnyLapse = NO_LAPSE
    """The booked lapse assumption; left out, nobody lapses."""
    unlocks: tuple[Unlock, ...] = ()
    """New lapse assumptions that are booked during a run."""
    experience: Experience = Experience()
    """What really happens, where it differs from the assumption."""
    hedge: Hedge = Hedge()
    """The standard instruments, the calendar and costs."""
    instruments: Instruments = Field(default_factory=dict)
    """Further instruments by name. A `type` may also be your "file.py:Class", with its `params`."""
    strategies: Annotated[tuple[StrategyEntry, ...], at_most(MAX_STRATEGIES)] = ()
    """The strategies to compare."""
    simulation: Simulation = Simulation()
    """Paths, horizon and seed."""
    valuation: Resolution = Resolution()
    """The size of the valuation grid."""
    stress: Stress | None = None
    """What `gimmel stress` sweeps; left out, the standard set."""
    effectiveness: Effectiveness = Effectiveness()
    """When a hedge counts as effective."""
    report: Report = Report()
    """The currency, and the levels of VaR and CTE."""
    statutory: Statutory | None = None
    """The statutory view of a run."""
    gaap: Gaap | None = None
    """The guarantee as a market risk benefit, and a run's GAAP earnings."""

    _origin: tuple[dict[str, Any], Path] | None = PrivateAttr(None)
    _unstressed: "Study | None" = PrivateAttr(None)

    @property
    def unstressed(self) -> "Study":
        """Itself, unless it is a stress. A book's model points are matched on its lapses and market."""
        return self._unstressed or self

    def as_stress_of(self, study: "Study") -> Self:
        stress = self.model_copy()
        stress._unstressed = study.unstressed
        return stress

    @property
    def origin(self) -> tuple[dict[str, Any], Path]:
        """The keys as they were given, and their folder. Overrides start here, so that inheritance holds."""
        return self._origin or (self.model_dump(exclude_unset=True), Path())

    @property
    def all_instruments(self) -> dict[str, Terms]:
        """Those of `[instruments]`, with the six of `[hedge]` as defaults. Nothing else reads those six."""
        return self.hedge.instruments | self.instruments

    def key_of(self, instrument: str) -> str:
        """Where the study gives an instrument's terms, for messages."""
        return f"{'instruments' if instrument in self.instruments else 'hedge'}.{instrument}"

    @property
    def lapses(self) -> list[Lapse]:
        """Every lapse model that is booked or followed."""
        true = [self.experience.lapse] if self.experience.lapse else []
        return [self.lapse, *(unlock.lapse for unlock in self.unlocks), *true]

    @field_validator("lapse", "unlocks", "experience")
    @classmethod
    def _fill_ten_year_yield(cls, given: Any, info: ValidationInfo) -> Any:
        return _with_ten_year_yield(given, info.data["market"]) if "market" in info.data else given

    @model_validator(mode="before")
    @classmethod
    def _inherit(cls, keys: Any) -> Any:
        """Sections that say only what differs are completed from the ones they differ from."""
        if not isinstance(keys, dict):
            return keys
        keys = dict(keys)
        booked, experience, market = keys.get("lapse"), keys.get("experience"), keys.get("market")
        if isinstance(booked, dict) and "model" not in booked:
            keys["lapse"] = booked = {"model": "static", **booked}
        if experience is not None:
            keys["experience"] = _with_lapse_from(booked, experience)
        if isinstance(keys.get("unlocks"), list | tuple):
            keys["unlocks"] = [_with_lapse_from(booked, unlock) for unlock in keys["unlocks"]]
        if isinstance(market, dict) and isinstance(keys.get("strategies"), list | tuple):
            keys["strategies"] = [
                {**entry, "model": fill_model(entry["model"], market)}
                if isinstance(entry, dict) and isinstance(entry.get("model"), dict)
                else entry
                for entry in keys["strategies"]
            ]
        return keys

    @model_validator(mode="after")
    def _check_gaap(self) -> Self:
        history = self.market.history
        if self.gaap and self.gaap.from_file and (history is None or history.mode == "bootstrap"):
            raise ValueError(
                "gaap.own_credit is a file of spreads by date, and these paths have no dates. Give a number, "
                "or replay market.history"
            )
        for entry in () if self.gaap else self.strategies:
            if entry.liability == "gaap":
                raise ValueError(f'strategy "{entry.name}" hedges the GAAP liability. Add a [gaap] section')
        return self

    @model_validator(mode="after")
    def _check(self) -> Self:
        contract = self.contract
        if (contract is None) == (self.book is None):
            raise ValueError("a study needs a [contract] or a [book]. Give exactly one of them")
        for name, uses in Counter(entry.name for entry in self.strategies).items():
            if uses > 1:
                raise ValueError(f'strategies: the name "{name}" is used {uses} times. Rename all but one')
        check_rising("unlocks", "at", [unlock.at for unlock in self.unlocks])
        for name, terms in self.instruments.items():
            if isinstance(terms, LinearTerms):
                self.market.other_indices.check_known(f"instruments.{name}.underlying", terms.underlying)
        if self.market.history and self.market.history.funds:
            if contract is None:
                raise ValueError(
                    "market.history.funds is one contract's fund. Remove it, or give a [contract]"
                )
            if self.experience.fund != TrueFund():
                raise ValueError(
                    "market.history.funds says how the fund really moves. Remove experience.fund"
                )
        if contract is None:
            return self
        for name in contract.fund.weights:
            self.market.other_indices.check_known("contract.fund.mix", name)
        if self.mortality is None and (contract.needs_mortality or contract.death_benefit):
            raise ValueError("contract: this guarantee depends on deaths. Add a [mortality] section")
        if isinstance(self.mortality, BySex):
            raise ValueError('mortality.model = "by_sex" is for a book. Give the one life\'s own table')
        if self.mortality is not None and contract.age is None:
            raise ValueError("contract.age is missing. [mortality] needs the age at issue")
        if self.lapse.shock_lapse is not None and not contract.charge_years:
            raise ValueError(
                "lapse.shock_lapse applies when surrender charges end, and there are none. "
                "Add contract.surrender_charges, or remove it"
            )
        return self


def _with_lapse_from(booked: Any, section: Any) -> Any:
    given = section.get("lapse") if isinstance(section, dict) else None
    if not isinstance(given, dict):
        return section
    booked = booked if isinstance(booked, dict) else {"model": "static"}
    return {
        **section,
        "lapse": {**switch_kind(booked, "model", given.get("model", booked["model"])), **given},
    }


def _with_ten_year_yield(given: Any, market: Market) -> Any:
    if isinstance(given, tuple):
        return tuple(_with_ten_year_yield(unlock, market) for unlock in given)
    if isinstance(given, VM21) and given.ten_year_yield is None:
        return given.model_copy(update={"ten_year_yield": market.ten_year_yield()})
    if isinstance(getattr(given, "lapse", None), VM21):
        return given.model_copy(update={"lapse": _with_ten_year_yield(given.lapse, market)})
    return given
