"""Keys that a study gives and that can change nothing, as another key or section is missing.

A rule yields the keys with the reason. A key at its default counts as not given: a manifest lists all.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from backtest.inputs.fund_map import fund_files
from backtest.inputs.gaap import rows_with_a_fee
from backtest.inputs.paths import is_replay, path_source, random_experience, true_fund, without_prices
from backtest.liability.cohort import Cohort
from backtest.liability.lapse import VM21, Banded, Lapse, Logistic, Optimal, OptionValue, Static
from backtest.liability.riders import GMIB
from backtest.study.schema import Study
from market_data.base.arrays import SAME_TIME
from market_data.base.settings import Settings
from market_data.instruments.terms import DerivativeTerms, OptionTerms
from strategies.rules import TradingRules

Idle = Iterator[tuple[str, str]]
"""Each key, and a clause that says why it has no effect."""


def idle_in_valuation(study: Study, cohorts: Sequence[Cohort]) -> Iterator[str]:
    """Warnings of the keys that describe the market, the policies and their lapses."""
    return _worded(
        study, _market(study), _policies(study, cohorts), _lapses(study, cohorts), _gaap(study, cohorts)
    )


def idle_in_run(study: Study, cohorts: Sequence[Cohort], horizon: float) -> Iterator[str]:
    """Warnings of those that only a run reads."""
    rules = (
        _paths(study, cohorts, horizon),
        _experience(study, cohorts, horizon),
        _hedge(study),
        _strategies(study),
    )
    return _worded(study, *rules, _stress(study))


def _worded(study: Study, *rules: Idle) -> Iterator[str]:
    # A stress cell's keys are not the user's, and a stress test names the cells that change nothing.
    if study.unstressed is not study:
        return
    by_reason, seen = defaultdict(list), set()
    for key, reason in (idle for rule in rules for idle in rule):
        if key not in seen:
            by_reason[reason].append(key)
            seen.add(key)
    for reason, (*others, last) in by_reason.items():
        subject = f"{', '.join(others)} and {last} have" if others else f"{last} has"
        yield f"{subject} no effect, as {reason}."


def _given(prefix: str, section: Settings | None, names: Iterable[str], reason: str) -> Idle:
    """Those of these keys that the section has, and not at their defaults."""
    fields = type(section).model_fields if section else {}
    for name in names:
        if name in fields and getattr(section, name) != fields[name].get_default(call_default_factory=True):
            yield f"{prefix}.{name}", reason


def _market(study: Study) -> Idle:
    market, history, scenarios = study.market, study.market.history, study.market.scenarios
    world = market.real_world or market
    for name, factors in (("variance", "volatility"), ("rate", "curve")):
        real, priced = getattr(world, name), getattr(market, name)
        if getattr(market.real_world, factors, None):
            for key in (key for key, value in real if value != getattr(priced, key)):
                yield f"market.real_world.{name}.{key}", f"market.real_world.{factors} takes its place"
        if real.theta != priced.theta and not real.kappa:
            advice = "For a realised volatility unlike the implied one, set its initial" * (
                name == "variance"
            )
            yield f"market.real_world.{name}.theta", f"its kappa is 0. {advice or 'Set that too'}"
    if not world.variance.sigma:
        if world.variance.rho != market.variance.rho:
            yield "market.real_world.variance.rho", "its sigma is 0. Set that too"
        elif not (market.variance.sigma or any(entry.model for entry in study.strategies)):
            yield from _given("market.variance", market.variance, ["rho"], "its sigma is 0. Set that too")
    for name, index in market.indices.items():
        if not any(
            index.tracking_error * market.indices[other].tracking_error for other in index.correlation
        ):
            yield from _given(
                f"market.indices.{name}", index, ["correlation"], "one of each pair has no tracking error"
            )
    if market.curve and not market.curve.file:
        reason = "zero_rates are continuously compounded decimals of today"
        yield from _given("market.curve", market.curve, ["quoting", "date"], reason)
    if history and history.mode != "bootstrap":
        yield from _given("market.history", history, ["block_months"], 'the mode is not "bootstrap"')
    for file, names in (
        ("funds", ["fund_estimation_years"]),
        ("curve", ["curve_tenor", "curve_quoting"]),
        ("vix", ["vix_column"]),
        ("surface", ["surface_time_unit", "surface_moneyness", "surface_dividend_yield"]),
    ):
        if history and not (getattr(history, file) or (file == "funds" and fund_files(study))):
            yield from _given("market.history", history, names, f"market.history.{file} is not given")
    if scenarios and scenarios.table:
        names = ["steps_per_year", "rate_smoothing", "values"]
        yield from _given("market.scenarios", scenarios, names, "the table has its own times and rates")
    elif scenarios and scenarios.yields:
        yield from _given("market.scenarios", scenarios, ["rate_smoothing"], "the yields give the short rate")
    elif scenarios:
        yield from _given("market.scenarios", scenarios, ["curve_quoting"], "the scenarios have no yields")


def _policies(study: Study, cohorts: Sequence[Cohort]) -> Idle:
    contract = study.contract
    if contract is None:
        if not any(isinstance(cohort.contract, GMIB) for cohort in cohorts):
            yield from _given("book", study.book, ["annuity_interest"], "the book has no income benefit")
        return
    prescribed = any(isinstance(lapse, VM21) for lapse in study.lapses)
    built_in = isinstance(getattr(contract, "type", None), str)
    by_age = dict(contract).get("withdrawal_rates")
    if built_in and not (study.mortality or prescribed or by_age):
        yield from _given("contract", contract, ["age"], "nobody dies. Add a [mortality] section")
    if built_in and not contract.rollup:
        names = ["rollup_type", "rollup_years", "rollup_stops_at_withdrawal"]
        yield from _given("contract", contract, names, "contract.rollup is 0")
    if built_in and not contract.rider_fee:
        yield from _given("contract", contract, ["rider_fee_on"], "contract.rider_fee is 0")


def _gaap(study: Study, cohorts: Sequence[Cohort]) -> Idle:
    gaap, rows = study.gaap, rows_with_a_fee(study)
    if gaap is None:
        yield from [('The in-force column "attributed_fee"', "the study has no [gaap] section")] * bool(rows)
        return
    if not gaap.from_file:
        yield from _given("gaap", gaap, ["rate_unit", "day_first"], "gaap.own_credit is a number")
    if not any(cohort.contract.rider_fee for cohort in cohorts):
        yield from _given("gaap", gaap, ["attributed_fee"], "it is a multiple of the rider fee, which is 0")
    if rows == 1:
        yield from _given("gaap", gaap, ["attributed_fee"], "every row of the in-force file gives its own")


def _unread(lapse: Lapse, cohorts: Sequence[Cohort]) -> dict[str, str]:
    """The keys that this model does not read, with the reason."""
    unread: dict[str, str] = {}

    def add(reason: str, *names: str) -> None:
        unread.update(dict.fromkeys(names, reason))

    if isinstance(lapse, Static):
        add("the lapse model is static", "rationality", "steepness")
    if isinstance(lapse, Optimal | OptionValue):
        add(f'the lapse model "{lapse.model}" has no slope in moneyness', "steepness")
    if not any(cohort.contract.charge_years for cohort in cohorts):
        add("there are no surrender charges", "shock_lapse")
        if isinstance(lapse, Banded):
            add("there are no surrender charges", "during_charges", "year_after_charges")
        if not any(cohort.contract.surrender_by_moneyness for cohort in cohorts):
            add("there are no surrender charges", "charge_slope")
    for name in ("rate", "variance") if isinstance(lapse, Logistic) else ():
        if not getattr(lapse, f"{name}_slope"):
            add(f"{name}_slope is 0", f"{name}_pivot")
    if isinstance(lapse, VM21):
        if all(cohort.female is not None for cohort in cohorts):
            add("the in-force file gives each policy's sex", "female_share")
        elif lapse.mortality and lapse.mortality.of(True) == lapse.mortality.of(False):
            add("its mortality is the same for both sexes", "female_share")
    return unread


def _lapses(study: Study, cohorts: Sequence[Cohort]) -> Idle:
    named = {"lapse": study.lapse} | {f"unlocks.{n}.lapse": u.lapse for n, u in enumerate(study.unlocks)}
    named |= {"experience.lapse": true} if (true := study.experience.lapse) else {}
    unread = {prefix: _unread(lapse, cohorts) for prefix, lapse in named.items()}
    for prefix, lapse in named.items():
        for name, reason in unread[prefix].items():
            # The other sections take from [lapse] what they leave out, and one of them may read it.
            value = getattr(lapse, name, None)
            heirs = [other for other in named if getattr(named[other], name, None) == value]
            if prefix == "lapse" and any(name not in unread[heir] for heir in heirs):
                continue
            if prefix == "lapse" or "lapse" not in heirs:
                yield from _given(prefix, lapse, [name], reason)
    if true and true.base != study.lapse.base and not true.reads_base and true.rationality == 1:
        reason = "this model's rate does not depend on it. To scale true lapses, set experience.lapse.level"
        yield "experience.lapse.base", reason


def _paths(study: Study, cohorts: Sequence[Cohort], horizon: float) -> Idle:
    market, simulation = study.market, study.simulation
    one_path = market.history.mode == "single" if market.history else simulation.paths == 1
    if one_path and simulation.ledger_paths == 0:
        yield "simulation.ledger_paths", "the statistics of a single path come from its ledger, which is kept"
    if not (market.history or market.scenarios):
        return
    yield from _given("simulation", simulation, ["steps_per_year"], "the market's files fix the dates")
    if market.history and market.history.mode == "single":
        reason = 'a single replay is one path. Set market.history.mode = "rolling" or "bootstrap" for more'
        yield from _given("simulation", simulation, ["paths"] * (simulation.paths > 1), reason)
    if study.statutory and not study.statutory.reserve_file:
        return
    yield from _given("market", market, ["equity_premium"], "the paths come from files")
    unpriced = without_prices(study, cohorts)
    drawn = random_experience(study) or any(true_fund(study, cohort).tracking_error for cohort in unpriced)
    if market.scenarios and market.indices:
        observed = path_source(study, horizon).facts.indices
        drawn = drawn or any(
            index.tracking_error for name, index in market.indices.items() if name not in observed
        )
    if not drawn and (market.scenarios or is_replay(market)):
        yield from _given("simulation", simulation, ["seed"], "nothing in this run is drawn at random")


def _nobody_lapses(lapse: Lapse) -> bool:
    return isinstance(lapse, Static) and not (any(lapse.base) or lapse.shock_lapse or lapse.last_date_rate)


def _experience(study: Study, cohorts: Sequence[Cohort], horizon: float) -> Idle:
    experience = study.experience
    if study.mortality is None:
        reason = "nobody dies. Add a [mortality] section"
        yield from _given("experience", experience, ["mortality_multiplier"], reason)
    if all(map(_nobody_lapses, study.lapses)):
        reason = "nobody lapses. Add a [lapse] section"
        names = ["lapse_change", "shock", *["sampling"] * (study.mortality is None)]
        yield from _given("experience", experience, names, reason)
        yield from _given("lapse", study.lapse, ["level", "in_the_money_rate"], "lapse.base is 0")
    change, mass = experience.lapse_change, experience.mass_lapse
    times = {f"market.shocks.{number}": shock.at for number, shock in enumerate(study.market.shocks)}
    times |= {"experience.lapse_change": change.at} if change else {}
    mass_key = "experience.mass_lapse" + ".at" * bool(mass and mass.rate)
    times |= {mass_key: mass.at} if mass and mass.at is not None else {}
    for key, time in times.items():
        if time > horizon + SAME_TIME:
            yield key, f"year {time:g} falls after the horizon"
    dates = [
        date for cohort in cohorts for date in cohort.contract.dates() if date.time < horizon + SAME_TIME
    ]
    if not dates:
        reason = "deaths and lapses fall on contract dates, and the run has none. Lengthen simulation.horizon"
        names = ["shock", "mass_lapse", "sampling", "mortality_multiplier"]
        yield from _given("experience", experience, names, reason)
    lapsing = [date.time for date in dates if not date.last]
    reason = "policyholders leave on a contract date before their last, and the run has none in time"
    if not lapsing:
        names = ["mass_lapse", *["shock"] * (not any(lapse.last_date_rate for lapse in study.lapses))]
        yield from _given("experience", experience, names, reason)
    elif mass and mass.at is not None and mass.at > max(lapsing) + SAME_TIME:
        yield mass_key, reason


def _hedge(study: Study) -> Idle:
    hedge, standard = study.hedge, study.hedge.instruments
    held = {name for entry in study.strategies for name in _holds(entry.build().instruments)}
    sets_dates = not (study.market.history or study.market.scenarios or study.simulation.steps_per_year)
    for name in standard:
        if name in study.instruments:
            reason = (
                f'instruments.{name} takes the place of the standard "{name}". Give its terms and cost there'
            )
        elif name not in held:
            reason = f'no strategy of this run holds "{name}"'
        else:
            continue
        if name in type(hedge).model_fields:
            terms, usual = getattr(hedge, name), type(hedge).model_fields[name].default
            # Terms that another instrument replaces mislead even at their defaults, if the user wrote them.
            in_full = hedge.model_fields_set == set(type(hedge).model_fields)
            written = terms.model_fields_set if name in study.instruments and not in_full else ()
            for key, value in terms:
                in_calendar = sets_dates and key == "rolls_per_year" and name in ("put", "bond")
                if (value != getattr(usual, key) or key in written) and not in_calendar:
                    yield f"hedge.{name}.{key}", reason
        if name != "put" or "second_put" not in held - set(study.instruments):
            yield from _given("hedge.costs", hedge.costs, [name], reason)
    for name, terms in study.instruments.items():
        prefix = f"instruments.{name}"
        if name not in held:
            yield prefix, f'no strategy of this run holds "{name}"'
        if not terms.cost:
            yield from _given(prefix, terms, ["cost_on"], f"{prefix}.cost is 0")
        if isinstance(terms, OptionTerms) and terms.hold == "expiry":
            yield from _given(prefix, terms, ["restrike_below"], "lots that are kept are not struck anew")
    in_use = [terms for name, terms in study.all_instruments.items() if name in held]
    if not any(terms.is_option for terms in in_use):
        yield from _given("hedge", hedge, ["option_limit"], "no strategy holds an option")
    if all(terms.paid_by == "purchase" for terms in in_use):
        yield from _given("hedge", hedge, ["funding_spread"], "no strategy pays margin or premiums")
    follow = [
        entry for entry in study.strategies if not entry.rebalances_per_year and entry.build().instruments
    ]
    if not (follow or sets_dates):
        yield from _given("hedge", hedge, ["rebalances_per_year"], "no strategy trades on that calendar")


def _holds(names: object) -> Sequence[str]:
    """A user's class may have anything here, which a run refuses later."""
    return [name for name in names if isinstance(name, str)] if isinstance(names, tuple | list) else ()


def _strategies(study: Study) -> Idle:
    booked = [study.lapse, *(unlock.lapse for unlock in study.unlocks)]
    for entry in study.strategies:
        prefix, instruments = f"strategies.{entry.name}", entry.build().instruments
        if not instruments:
            names = [*TradingRules.model_fields, "greeks", "rebalances_per_year", "model", "volatility"]
            yield from _given(prefix, entry, [*names, "liability"], "the strategy holds nothing")
            continue
        held = [study.all_instruments.get(name) for name in _holds(instruments)]
        with_vega = [
            terms for terms in held if not terms or terms.is_option or isinstance(terms, DerivativeTerms)
        ]
        if all(terms and terms.hold == "expiry" for terms in with_vega):
            reason = (
                "lots that are kept are bought in full, and never traded again"
                if with_vega
                else "the strategy holds nothing with vega"
            )
            yield from _given(f"{prefix}.limits", entry.limits, ["vega", "parallel_vega"], reason)
        if all(lapse.on(entry.greeks) == lapse.on("dynamic") for lapse in booked):
            yield from _given(prefix, entry, ["greeks"], "the booked lapses are on that basis already")


def _stress(study: Study) -> Idle:
    market = ["crash", "dry_up", "in_the_money_rate", "unlock_at", "variance_spike", "rate_shift", "twist"]
    for parts, names in (
        (["lapse", "matrix"], ["level", "steepness"]),
        (["lapse"], ["mass_lapse", "mass_lapse_at", "noise"]),
        (["matrix"], ["matrix"]),
        (["market"], [*market, "long_volatility", "market_at"]),
    ):
        if study.stress and not set(parts) & set(study.stress.parts):
            missing = " or ".join(f'"{part}"' for part in parts)
            yield from _given("stress", study.stress, names, f"stress.standard does not have {missing}")
