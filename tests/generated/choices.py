"""The features that generated studies are made of. To add one, add an entry to a table.

A study takes one entry from every table, in the order of `TABLES`. An entry is a function that adds its keys
to the `Draft`. It returns False, before changing anything, where it cannot go with what is there already.
"""

import random
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import made_up
import numpy as np
from made_up import OWN_CODE

PATHS = 6
BUDGET = 3
"""Enough for any two `dear` features to meet."""
COARSE = {"moneyness_step": 0.06, "variance_nodes": 6, "rate_nodes": 4}
MAKEHAM = {"model": "makeham", "a": 0.0005, "b": 2e-5, "c": 1.1}
CHARGES = [0.06, 0.04, 0.02]


@dataclass
class Draft:
    """A study in the making."""

    seed: int
    folder: Path
    keys: dict = field(default_factory=dict)
    features: list = field(default_factory=list)
    """The entries that it took, as "table: entry"."""
    rows: list = field(default_factory=list)
    """Of its in-force file."""
    totals: dict = field(default_factory=dict)
    """Of the policies' amounts, added up here."""
    fund_prices: bool = False
    """Whether funds of its book follow their own prices."""
    years: float = 0.0
    """To the last contract date of the shortest policy."""
    budget: int = 0
    """What is left for `dear` features."""
    rng: random.Random = field(default_factory=random.Random)

    def set(self, dotted, value):
        *sections, key = dotted.split(".")
        node = self.keys
        for section in sections:
            node = node.setdefault(section, {})
        node[key] = value

    def get(self, dotted):
        node = self.keys
        for key in dotted.split("."):
            node = (node or {}).get(key)
        return node

    def between(self, low, high):
        return float(f"{self.rng.uniform(low, high):.3g}")

    def one_of(self, *options):
        return self.rng.choice(options)

    def sometimes(self, **keys):
        """Each of these, one time in three."""
        return {key: value for key, value in keys.items() if self.rng.random() < 1 / 3}

    def numpy(self):
        return np.random.default_rng(self.rng.getrandbits(32))

    @property
    def simulated(self):
        return not (self.get("market.history") or self.get("market.scenarios"))

    @property
    def horizon(self):
        return self.get("simulation.horizon")

    @property
    def amount(self):
        return self.totals["benefit_base"]

    def some_time(self):
        """Before the horizon. Half of the time it is a quarter's end, where contract dates tend to fall."""
        quarter = self.rng.randrange(max(round(4 * self.horizon), 1)) / 4
        return self.one_of(quarter, self.between(0, 0.9 * self.horizon))


def nothing(draft):
    pass


def often(weight, entry):
    """The entry, drawn this many times as often as others."""
    entry = partial(entry)
    entry.weight = weight
    return entry


def dear(entry, price=1):
    """An entry that multiplies the work. A study takes such entries as far as its budget goes."""

    def apply(draft):
        if draft.budget < price or entry(draft) is False:
            return False
        draft.budget -= price

    return apply


def setting(dotted, value):
    """An entry that sets one key. `value` may be a function of the draft."""
    return lambda draft: draft.set(dotted, value(draft) if callable(value) else value)


def where(condition, entry):
    return lambda draft: bool(condition(draft)) and entry(draft)


def both(*entries):
    def apply(draft):
        for entry in entries:
            entry(draft)

    return apply


def simulated(entry):
    return where(lambda draft: draft.simulated, entry)


# Markets


def _model(draft):
    variance = {"initial": draft.between(0.025, 0.06), "kappa": draft.between(1, 2.5), "theta": 0.04}
    variance |= {"sigma": draft.between(0.2, 0.4), "rho": draft.between(-0.8, -0.3)}
    rate = {"initial": draft.between(0.015, 0.04), "kappa": 0.3, "theta": 0.035, "sigma": 0.05}
    draft.keys |= {
        "market": {"variance": variance, "rate": rate, **draft.sometimes(spot=2500.0)},
        "simulation": {"paths": PATHS, "seed": draft.seed, "ledger_paths": "all"},
        "valuation": dict(COARSE),
        "hedge": {"rebalances_per_year": 12},
        "strategies": [{"name": "none", "type": "unhedged"}],
    }


def _simulation(draft):
    draft.keys["market"] |= draft.sometimes(equity_premium=0.04)
    draft.set("simulation.steps_per_year", draft.one_of(12, 24, 26))


def _history(mode, *files):
    def apply(draft):
        written = made_up.history(draft.numpy(), draft.folder)
        keys = {"mode": mode, "start": made_up.START, "dividend_yield": 0.015}
        keys |= {name: written[name] for name in ("equity", *files)}
        keys |= {"fund_estimation_years": 1.0} if "funds" in files else {}
        draft.set("simulation.paths", 3)
        draft.set("market.history", keys | ({"block_months": 2} if mode == "bootstrap" else {}))

    return dear(apply, price=2 * ("curve" in files) or int("surface" in files))


def _scenarios(write, with_yields):
    # `optimise` trains on half of them, and needs 200 in each half.
    files = setting("market.scenarios", lambda draft: write(draft.numpy(), draft.folder, 400, with_yields))
    return dear(files, price=2 * with_yields)


SOURCES = {
    "model": often(20, _simulation),
    "single history": often(2, _history("single", "rate")),
    "single history, a fund": often(2, _history("single", "rate", "vix", "funds")),
    "single history, curve and volatilities": _history("single", "curve", "vix", "volatility"),
    "rolling history": often(2, _history("rolling", "rate", "vix")),
    "rolling history, curve and volatilities": _history("rolling", "rate", "curve", "vix", "volatility"),
    "single history, a surface": often(2, _history("single", "rate", "surface")),
    "rolling history, a surface": _history("rolling", "curve", "vix", "surface"),
    "bootstrap": _history("bootstrap", "rate", "vix"),
    "bootstrap, curve and volatilities": _history("bootstrap", "curve", "vix", "volatility"),
    "Academy scenarios": _scenarios(made_up.academy_scenarios, False),
    "Academy scenarios, yields": _scenarios(made_up.academy_scenarios, True),
    "scenario table": _scenarios(made_up.scenario_table, False),
    "scenario table, yields": _scenarios(made_up.scenario_table, True),
}

PROCESSES = {
    "Heston and CIR": often(3, nothing),
    "a certain rate": setting("market.rate.sigma", 0.0),
    "Black-Scholes": simulated(
        both(setting("market.variance.sigma", 0.0), setting("market.rate.sigma", 0.0))
    ),
}

JUMPS = {
    "none": often(4, nothing),
    "priced": setting(
        "market.jumps", lambda d: {"rate": d.between(0.3, 1), "mean": -0.08, "volatility": 0.06}
    ),
}

CURVES = {
    "none": often(4, nothing),
    "zero rates": simulated(
        setting(
            "market.curve", lambda d: {"tenors": [1, 2, 5], "zero_rates": [d.between(0, 0.04), 0.03, 0.034]}
        )
    ),
    "file": simulated(setting("market.curve", lambda draft: made_up.curve_file(draft.folder))),
}

VOLATILITIES = {
    "none": often(4, nothing),
    "quotes": simulated(
        setting("market.volatility", lambda d: {"tenors": [0.5, 2], "vols": [d.between(0.19, 0.26), 0.24]})
    ),
    "at the money": simulated(
        setting(
            "market.volatility",
            lambda d: {"tenors": [0.5, 2], "vols": [d.between(0.18, 0.24), 0.22], "quoting": "at_the_money"},
        )
    ),
    "files": simulated(setting("market.volatility", lambda draft: made_up.volatility_files(draft.folder))),
}


def _moving_curve(draft):
    keys = {"tenors": [1, 10], "speeds": [0.05, 0.8], "volatilities": [0.008, draft.between(0.004, 0.008)]}
    more = draft.sometimes(equity_correlation=draft.between(-0.5, 0.5), term_premium=0.01)
    return keys | {"correlations": [draft.between(0.3, 0.9)], **more}


def _moving_volatilities(draft):
    keys = {"tenors": [0.25], "speeds": [3.0], "volatilities": [draft.between(0.3, 0.7)], "premiums": [0.2]}
    return keys | {"equity_correlations": [-0.7], **draft.sometimes(floor=0.08, long_run=0.25)}


REAL_WORLDS = {
    "none": often(2, nothing),
    "realised variance": simulated(setting("market.real_world.variance.initial", 0.015)),
    "other reversion": simulated(
        setting("market.real_world", {"variance": {"theta": 0.025, "kappa": 3.0}, "rate": {"theta": 0.02}})
    ),
    "other jumps": simulated(
        setting("market.real_world.jumps", {"rate": 1.5, "mean": -0.05, "volatility": 0.04})
    ),
    "the US market": dear(simulated(setting("market.real_world.preset", "us")), price=2),
    "a moving curve": dear(simulated(setting("market.real_world.curve", _moving_curve))),
    "moving volatilities": dear(simulated(setting("market.real_world.volatility", _moving_volatilities))),
}


# Policies


def _common_terms(draft):
    events = draft.one_of(1, 1, 2, 4)
    in_force = draft.one_of(0.0, 1.0, 1.5, 0.75, 2.9)
    base = draft.one_of(100.0, 100.0, 80_000.0)
    return {
        "account": round(base * draft.between(0.7, 1.25), 2),
        "benefit_base": base,
        "term": float(np.ceil(in_force) + draft.one_of(1, 1, 2)),
        "years_in_force": in_force,
        "age": draft.one_of(62.0, 70.0, 78.5),
        "policies": draft.one_of(20.0, 1000.0),
        "events_per_year": events,
        "rider_fee": draft.between(0.005, 0.02),
        **draft.sometimes(account_fee=0.015, rider_fee_on="benefit_base", ratchet=True),
        **draft.one_of({}, {"surrender_charges": CHARGES}),
        **draft.one_of(
            {}, {}, {"rollup": 0.04}, {"rollup": 0.05, "rollup_type": "simple", "rollup_years": 2}
        ),
        **draft.sometimes(fund={"beta": draft.between(0.6, 1.1), "tracking_error": draft.one_of(0.0, 0.05)}),
    }


def _death_benefit(draft, terms):
    return draft.one_of({}, {}, {"death_benefit": True}, {"death_base": 1.1 * terms["benefit_base"]})


def _withdrawals(draft, terms):
    """Large, so that accounts run out within the few years of the term."""
    start = float(np.ceil(terms["years_in_force"]))
    return {"withdrawal_rate": draft.between(0.1, 0.45), **draft.sometimes(deferral=start + 0.5)}


def _elective(draft, terms):
    start = float(np.ceil(terms["years_in_force"]))
    return {
        "withdrawal_rates": [{"age": 60.0, "rate": 0.2}, {"age": 71.0, "rate": 0.3}],
        "starts": [{"deferral": 0.0, "share": 0.5}, {"deferral": start + 0.5, "share": 0.25}],
        "utilisation": 0.8,
        **({"rollup_stops_at_withdrawal": True} if "rollup" in terms else {}),
    }


def _renewal(draft, terms):
    return {"term": terms["term"] + 1, "renewals": [float(np.floor(terms["years_in_force"]) + 1)]}


def _income(draft, terms):
    return {"income_rate": round(0.06 + 0.003 * (terms["age"] - 62), 4)}


def _window(draft, terms):
    rates = [{"moneyness": 0.7, "rate": 0.5}, {"moneyness": 1.1, "rate": 0.05}]
    return {**_income(draft, terms), "term": terms["term"] + 1, "exercise_from": 1.0, "exercise_rates": rates}


RIDERS = {
    "gmab": ("gmab", _death_benefit),
    "gmab, renewing": ("gmab", _death_benefit, _renewal),
    "gmdb": ("gmdb",),
    "gmwb": ("gmwb", _death_benefit, _withdrawals, lambda draft, terms: draft.sometimes(final_balance=0.3)),
    "glwb": ("glwb", _death_benefit, _withdrawals),
    "glwb, mix of starts": ("glwb", _death_benefit, _elective),
    "gmib": ("gmib", _death_benefit, _income),
    "gmib, window": ("gmib", _death_benefit, _window),
    "own": (f"{OWN_CODE}:Accumulation", _death_benefit),
}
"""A `type`, then functions that give further keys."""


def policy(draft, rider):
    kind, *extras = RIDERS[rider]
    terms = {"type": kind, **_common_terms(draft)}
    for extra in extras:
        terms |= extra(draft, terms)
    return terms


def _add_up(draft, contracts):
    def total(amount):
        return sum(terms["policies"] * amount(terms) for terms in contracts)

    def surrender_value(terms):
        charges, year = terms.get("surrender_charges", []), int(terms["years_in_force"])
        return terms["account"] * (1 - (charges[year] if year < len(charges) else 0.0))

    draft.totals = {
        "policies": total(lambda terms: 1),
        "account": total(lambda terms: terms["account"]),
        "benefit_base": total(lambda terms: terms["benefit_base"]),
        "death_base": total(lambda terms: terms.get("death_base", 0.0)),
        "cash_surrender_value": total(surrender_value),
    }
    draft.years = min(terms["term"] - terms["years_in_force"] for terms in contracts)


def _contract(draft, rider):
    draft.set("contract", policy(draft, rider))
    if draft.get("market.history.funds"):
        draft.keys["contract"].pop("fund", None)
    _add_up(draft, [draft.get("contract")])


def book_of(folder, contracts, name="policies.csv"):
    """The `[book]` section and the rows of a file of these contracts."""
    rows = [
        {"policy": f"P{number}", "sex": "FM"[number % 2], **made_up.in_force_row(terms)}
        for number, terms in enumerate(contracts)
    ]
    defaults = {"account_fee": 0, "rider_fee_on": "account", "beta": 1, "tracking_error": 0}
    if any(weights := {key: 0 for row in rows for key in row if key.startswith("mix.")}):
        del defaults["beta"]
    rows = [defaults | weights | row for row in rows]
    riders = sorted({terms["type"] for terms in contracts if ":" in terms["type"]})
    return {"file": made_up.write_table(folder / name, rows)} | ({"riders": riders} if riders else {}), rows


GROUPED = {"max_cohorts": 4, "cohorts": 2, "model_points": 3, "check_policies": 0}


def _own_layout(draft, grouped):
    first = draft.keys.pop("contract")
    if grouped:
        # Rows of one kind, which differ in what grouping averages.
        contracts = []
        for _ in range(24):
            size, later = draft.between(0.5, 2), draft.one_of(0.0, 0.25, 0.5, 0.9)
            terms = first | {key: size * first[key] for key in ("benefit_base", "death_base") if key in first}
            terms |= {"account": round(size * first["account"] * draft.between(0.8, 1.2), 2)}
            terms |= {"years_in_force": first["years_in_force"] + later, "term": first["term"] + 1}
            contracts.append(terms | {"age": first["age"] + draft.one_of(0, 1, 2)})
    else:
        contracts = [first, policy(draft, draft.one_of(*RIDERS))]
    book, draft.rows = book_of(draft.folder, contracts)
    draft.set("book", book | (GROUPED if grouped else {}))
    _add_up(draft, contracts)


def _gan_valdez(draft, grouped):
    def day(months):
        return f"{2014 + (5 + months) // 12}-{(5 + months) % 12 + 1:02}-01"

    del draft.keys["contract"]
    codes = ["DBRP", "DBSU", "MBRU", "WBRP", "WBSU", "ABRP", "IBRU", "DBMB", "DBWB", "DBIB"]
    codes, contracts = draft.rng.sample(codes, 2), []
    for number in range(24 if grouped else 2):
        code, months, base = codes[number % 2], draft.one_of(0, 4, 9, 14), 1000 * draft.between(50, 150)
        funds = [round(base * draft.between(0.3, 0.6), 2) for _ in range(2)]
        term = 12 if "AB" in code and months < 9 else 24
        draft.rows.append({
            "recordID": number + 1, "survivorShip": 10, "gender": "FM"[number % 2], "productType": code,
            "issueDate": day(-months), "matDate": day(term - months), "currentDate": day(0),
            "birthDate": day(-12 * draft.one_of(66, 70)), "baseFee": 0.015, "riderFee": 0.006,
            "rollUpRate": 0.04 * ("RU" in code), "gbAmt": base, "gmwbBalance": 0.9 * base * ("WB" in code),
            "wbWithdrawalRate": 0.3 * ("WB" in code), "FundValue1": funds[0], "FundValue2": funds[1],
            "FundNum1": 1, "FundNum2": 2, "FundFee1": 0.003, "FundFee2": 0.005,
        })  # fmt: skip
        contracts.append({
            "policies": 10, "account": sum(funds), "benefit_base": base, "term": term / 12,
            "years_in_force": months / 12, "surrender_charges": CHARGES,
        })  # fmt: skip
    book = {"file": made_up.write_table(draft.folder / "policies.csv", draft.rows)}
    book |= {"fund_map": made_up.fund_map(draft.folder), "surrender_charges": CHARGES}
    draft.set("book", book | (GROUPED if grouped else {}))
    _add_up(draft, contracts)


def _book(layout, grouped):
    return dear(where(lambda draft: not draft.get("market.history.funds"), partial(layout, grouped=grouped)))


BOOKS = {
    "one contract": often(7, nothing),
    "own layout": _book(_own_layout, False),
    "own layout, grouped": _book(_own_layout, True),
    "Gan and Valdez": _book(_gan_valdez, False),
    "Gan and Valdez, grouped": _book(_gan_valdez, True),
}


def _indices(draft):
    shares = {"beta": draft.between(0.8, 1.3), "tracking_error": 0.1, "correlation": {"bonds": -0.2}}
    bonds = {"duration": draft.one_of(3.0, 14.0), "tracking_error": 0.02, **draft.sometimes(beta=0.1)}
    draft.set("market.indices", {"small": shares, "bonds": bonds})
    if files := draft.get("market.history") or draft.get("market.scenarios"):
        indices = draft.get("market.indices")
        # Scenarios that lack an index draw it. A replay would leave it without any return of its own.
        named = indices if draft.get("market.history") else draft.one_of(indices, {"small": shares})
        files |= made_up.other_indices(draft.numpy(), files, named)


def some_fund(draft):
    mix = {"index": draft.between(0.1, 0.35), "small": 0.2, "bonds": draft.between(0.2, 0.45)}
    return {"mix": mix, **draft.sometimes(tracking_error=0.02)}


def _book_mixes(draft):
    """Two funds: in a map, or as each row's own weights. On history the first has prices."""
    funds, book, history = (
        [some_fund(draft), some_fund(draft)],
        draft.get("book"),
        draft.get("market.history"),
    )
    mapped = history or "fund_map" in book or draft.one_of(True, False)
    for number, row in enumerate(draft.rows if "fund_map" not in book else ()):
        del row["beta"], row["tracking_error"]
        row |= (
            {"fund": 1 + number % 2}
            if mapped
            else made_up.fund_cells({"tracking_error": 0, **funds[number % 2]})
        )
    made_up.write_table(book["file"], draft.rows)
    if not mapped:
        return
    draft.fund_prices = bool(history)
    if history:
        # experience.fund, which stills the draws for some checks, is refused beside prices.
        funds[1].pop("tracking_error", None)
    book |= made_up.fund_map_of(draft.folder, funds, draft.fund_prices, numbered=draft.one_of(True, False))


INDICES = {
    "one": often(2, nothing),
    "a contract's mix": where(
        lambda draft: draft.get("contract"), both(_indices, setting("contract.fund", some_fund))
    ),
    "a book's mixes": often(2, where(lambda draft: draft.get("book"), both(_indices, _book_mixes))),
}


def _table(draft):
    return {"model": "table", "file": made_up.life_table(draft.folder), **draft.sometimes(multiplier=1.2)}


def _improving(draft):
    scale = {"file": made_up.improvement_scale(draft.folder), "base_year": 2012, "valuation_year": 2024.5}
    return _table(draft) | {"improvement": scale}


def _lives_do_not_matter(draft):
    terms = draft.get("contract") or {"type": ""}
    return terms["type"] in ("gmab", "gmwb") and not {"death_base", "death_benefit"} & set(terms)


MORTALITIES = {
    "none": where(_lives_do_not_matter, nothing),
    "makeham": setting("mortality", MAKEHAM),
    "table": setting("mortality", _table),
    "table, improving": setting("mortality", _improving),
    "by sex": where(
        lambda draft: draft.get("book"),
        setting("mortality", lambda draft: {"model": "by_sex", "male": _table(draft), "female": MAKEHAM}),
    ),
}


def _horizon(longest):
    def years(draft):
        # History has a date for every day, which makes each year dear.
        return min(longest / (4 if draft.get("market.history") else 1), draft.years)

    return setting("simulation.horizon", years)


HORIZONS = {"short": _horizon(2 / 3), "middling": _horizon(1.0), "long": _horizon(4 / 3)}


# Lapses


def _lapse(model, **keys):
    def apply(draft):
        lapse = {"model": model, "base": draft.one_of(0.06, [0.03, 0.05, 0.09]), **keys}
        lapse |= draft.one_of({}, {}, {"level": 1.3}, {"last_date_rate": 0.05})
        if model != "static":
            lapse |= draft.one_of({}, {}, {"rationality": 0.6}, {"in_the_money_rate": 0.02})
        if draft.get("contract.surrender_charges"):
            lapse |= draft.sometimes(shock_lapse=0.25)
        if model == "vm21" and (not draft.simulated or draft.get("market.curve.file")):
            lapse["ten_year_yield"] = 0.03
        draft.set("lapse", lapse)

    return apply


def _by_moneyness(draft):
    levels = [
        {"moneyness": 0.8, "factor": 0.0, "bonus": 0.02},
        {"moneyness": 1.0, "factor": 1.0, "bonus": 0.0},
    ]
    draft.keys["contract"] |= {"surrender_charges": CHARGES, "surrender_by_moneyness": levels}
    del draft.totals["cash_surrender_value"]


LOGISTIC = {"floor": 0.01, "cap": 0.2, "slope": 5.0}
LAPSES = {
    "none": nothing,
    "static": _lapse("static"),
    "logistic": _lapse("logistic", **LOGISTIC),
    "logistic in rates and variance": _lapse(
        "logistic", **LOGISTIC, rate_slope=20.0, rate_pivot=0.03, variance_slope=-3.0, variance_pivot=0.04
    ),
    "logistic in charges by moneyness": where(
        lambda draft: draft.get("contract"),
        both(_by_moneyness, _lapse("logistic", **LOGISTIC, charge_slope=-15.0)),
    ),
    "aaa": _lapse("aaa", u=1.5, d=1.0),
    "table": _lapse("table", bands=[0.9, 1.1], later=[0.02, 0.06, 0.12]),
    "vm21": _lapse("vm21", mortality=MAKEHAM),
    "option_value": _lapse("option_value", low=0.02, high=0.12),
    "optimal": _lapse("optimal"),
    "custom": _lapse("custom", function=f"{OWN_CODE}:lapse_rate"),
}


def _lapses(entry):
    return where(lambda draft: draft.get("lapse"), entry)


def _unlock(lapse):
    return dear(_lapses(setting("unlocks", lambda draft: [{"at": draft.some_time(), "lapse": lapse}])))


UNLOCKS = {
    "none": often(4, nothing),
    "of the level": _unlock({"level": 0.5}),
    "to another model": _unlock({"model": "aaa"}),
}

EXPERIENCES = {
    "as assumed": often(4, nothing),
    "other lapses": _lapses(setting("experience.lapse", {"level": 0.6})),
    "another lapse model": _lapses(
        setting("experience.lapse", {"model": "logistic", **LOGISTIC, "slope": 9.0})
    ),
    "lapse change": _lapses(
        setting("experience.lapse_change", lambda d: {"factor": 2.0, "at": d.some_time()})
    ),
    "lapse noise": _lapses(setting("experience.shock", {"volatility": 0.4, "half_life": 1.0})),
    "mass lapse": setting("experience.mass_lapse", lambda draft: {"share": 0.3, "at": draft.some_time()}),
    "random mass lapses": setting("experience.mass_lapse", {"share": 0.1, "rate": 2.0}),
    "sampling": where(lambda draft: not draft.get("book.cohorts"), setting("experience.sampling", True)),
    "more deaths": where(
        lambda draft: draft.get("mortality"), setting("experience.mortality_multiplier", 1.5)
    ),
    "another fund": where(
        lambda draft: not (draft.get("market.history.funds") or draft.fund_prices),
        setting("experience.fund", lambda draft: draft.one_of({"beta": 0.9}, {"tracking_error": 0.04})),
    ),
}


def _shock(**moves):
    def apply(draft):
        # Now and then on the next anniversary, where most contract events fall.
        anniversary = 1 - (draft.get("contract.years_in_force") or 0.0) % 1
        at = draft.one_of(draft.some_time(), anniversary if anniversary <= draft.horizon else 0.0)
        draft.set("market.shocks", [{"at": at, **moves}])

    return dear(simulated(apply), price=int("curve" in moves or "volatility" in moves))


MOVES = {
    "crash": {"equity": -0.25},
    "variance": {"variance": 0.02},
    "short rate": {"rate": 0.005},
    "curve": {"curve": {"tenors": [1, 10], "changes": [-0.005, -0.015]}},
    "volatilities": {"volatility": {"tenors": [0.5, 3], "changes": [0.02, 0.04]}},
}
SHOCKS = {"none": often(5, nothing)} | {name: _shock(**move) for name, move in MOVES.items()}


# Hedges


def _strategy(kind, **params):
    def apply(draft):
        entry = {"name": "hedge", "type": kind} | ({"params": params} if params else {})
        draft.keys["strategies"].append(entry)

    return apply


def _in_hedge(**keys):
    """Keys of the entry that `STRATEGIES` added. Each may be a function of the draft."""
    return lambda draft: draft.keys["strategies"][1].update(
        {key: value(draft) if callable(value) else value for key, value in keys.items()}
    )


STRATEGIES = {
    "delta": both(_strategy("delta"), setting("hedge.costs.index", 0.001)),
    "delta by futures, correlated": _strategy("delta", equity="future", correlation=1.0),
    "delta_rho": both(_strategy("delta_rho"), setting("hedge.bond", {"tenor": 5.0, "rolls_per_year": 2})),
    "augmented": both(_strategy("augmented"), setting("hedge.costs", {"put": 0.01, "bond": 0.0005})),
    "gimmel_neutral": _strategy("gimmel_neutral"),
    "gimmel_neutral by puts": _strategy("gimmel_neutral", second="second_put"),
    "minimum_variance": both(_strategy("minimum_variance"), setting("hedge.costs.variance_swap", 0.01)),
    "flexible": both(
        _strategy("flexible", instruments=["index"]),
        _in_hedge(corrections={"index": {"delta": 0.9, "pnl*time": 0.1}}),
    ),
    "own": _strategy(f"{OWN_CODE}:HalfVega"),
}


def _match(risk, **instruments):
    """Adds instruments to the study, and has a `match` strategy hedge this risk with them."""

    def apply(draft):
        strategies = draft.keys["strategies"]
        if strategies[-1]["type"] != "match":
            strategies.append({"name": "programme", "type": "match", "params": {}})
        strategies[-1]["params"][risk] = list(instruments)
        for name, terms in instruments.items():
            margin = {} if terms["type"] == "bond" else {"margin": 0.05}
            draft.set(f"instruments.{name}", terms | draft.sometimes(cost=0.0005, **margin))

    return apply


LADDER = {"hold": "expiry", "purchases_per_year": 6}
DELTA_INSTRUMENTS = {
    "future": _match("delta", equity={"type": "future"}),
    "total_return_swap": _match("delta", equity={"type": "total_return_swap"}),
    "own": _match("delta", equity={"type": f"{OWN_CODE}:Forward"}),
    "one on each index": often(
        3,
        where(
            lambda draft: draft.get("market.indices"),
            _match(
                "delta",
                equity={"type": "future"},
                on_small={"type": "total_return_swap", "underlying": "small"},
                on_bonds={"type": "future", "underlying": "bonds"},
            ),
        ),
    ),
}

RATE_INSTRUMENTS = {
    "none": nothing,
    "bond": _match("rho", rates={"type": "bond", "tenor": 4.0}),
    "swap": _match("rho", rates={"type": "swap", "tenor": 5.0, "coupons_per_year": 4}),
    "kept swaps": _match("rho", rates={"type": "swap", "tenor": 3.0, "coupons_per_year": 2, **LADDER}),
    "bond_future": _match("rho", rates={"type": "bond_future", "bond_tenor": 5.0}),
    "swaps at key rates": dear(
        both(
            setting("hedge.key_rates", [2, 5]),
            _match("key_rates", short={"type": "swap", "tenor": 2.0}, long={"type": "swap", "tenor": 5.0}),
        )
    ),
}


def _vix_moves(draft):
    return draft.get("market.variance.sigma")


OPTIONS = {
    "none": often(2, nothing),
    "put": _match("vega", option={"type": "put", "moneyness": 0.95, "restrike_below": 0.5}),
    "call": _match("gamma", option={"type": "call", "tenor": 0.75}),
    "ladder of puts": _match("vega", option={"type": "put", "tenor": 0.5, "moneyness": 0.9, **LADDER}),
    "variance_swap": _match("vega", option={"type": "variance_swap", "tenor": 0.5}),
    "vix_future": where(_vix_moves, _match("vega", option={"type": "vix_future"})),
    "vix_option": where(_vix_moves, _match("vega", option={"type": "vix_option", "tenor": 0.5})),
    "put on parallel vega": _match("parallel_vega", option={"type": "put", "tenor": 2.0}),
    "vega by maturity": both(
        setting("hedge.vega_tenors", [0.5, 3]),
        _match(
            "vega_by_maturity",
            near={"type": "variance_swap", "tenor": 0.5},
            far={"type": "put", "tenor": 3.0},
        ),
    ),
    "puts in vega buckets": where(
        lambda draft: draft.get("market.volatility"),
        _match("vega_buckets", near={"type": "put", "tenor": 0.5}, far={"type": "put", "tenor": 2.0}),
    ),
}


def _rule(**keys):
    """Keys for both strategies that trade. Each may be a function of the draft."""

    def apply(draft):
        for entry in draft.keys["strategies"][1:]:
            entry |= {key: value(draft) if callable(value) else value for key, value in keys.items()}

    return apply


def _limit(**shares):
    """As shares of the bases, and small enough to be passed on many dates."""
    return _rule(limits=lambda draft: {risk: share * draft.amount for risk, share in shares.items()})


TRADING = {
    "at once": nothing,
    "band": _rule(band=0.2),
    "speed": _rule(speed=0.4),
    "band and speed": _rule(band=0.1, speed=0.6),
    "lag": _rule(lag=1),
    "quarterly": _rule(rebalances_per_year=4),
    "hedge ratio": _rule(hedge_ratio=lambda draft: draft.one_of(0.7, 1.2)),
}

LIMITS = {
    "none": often(2, nothing),
    "delta": _limit(delta=0.01),
    "dv01": _limit(dv01=2e-6),
    "vega": _limit(vega=5e-5),
    "parallel vega": _limit(parallel_vega=1e-4),
    "all three": _limit(delta=0.02, dv01=4e-6, vega=1e-4),
}

GREEKS = {
    "booked": often(4, nothing),
    "static": _lapses(_in_hedge(greeks="static")),
    "no lapses": _lapses(_in_hedge(greeks="no_lapse")),
    "black_scholes": dear(_in_hedge(model="black_scholes", volatility=0.22)),
    "another model": dear(_in_hedge(model={"variance": {"sigma": 0.15}})),
}

CAPS = {"default": nothing, "tight": setting("hedge.option_limit", lambda draft: draft.between(0.05, 0.5))}
FUNDING = {"free": often(2, nothing), "spread": setting("hedge.funding_spread", 0.02)}


# What is reported


def _statutory(**keys):
    return setting("statutory", {"paths": 1, "inner_paths": 100, **keys})


REPORTS = {
    "usual": often(4, nothing),
    "other tests": setting("effectiveness", {"test": "cumulative", "risk": "delta", "low": 0.7}),
    "statutory": _statutory(),
    "statutory, all risks": _statutory(hedged_risk="all", error_factor=0.3, amortisation="pooled"),
}


def _gaap(draft):
    """A contract that is issued today has its fee solved."""
    terms = [draft.get("contract")] if draft.get("contract") else draft.rows
    in_force = any(each.get("years_in_force", True) for each in terms)
    keys = {"own_credit": draft.between(0, 0.04), **draft.sometimes(own_credit_at_issue=0.01)}
    draft.set("gaap", keys | ({"attributed_fee": draft.between(0.5, 1.1)} if in_force else {}))


ACCOUNTS = {
    "economic": often(5, nothing),
    "gaap": dear(_gaap),
    "gaap, hedged": dear(both(_gaap, _rule(liability="gaap"))),
    "gaap, spreads by date": where(
        lambda draft: draft.get("market.history.mode") in ("single", "rolling"),
        dear(both(_gaap, setting("gaap.own_credit", lambda d: made_up.credit_spreads(d.numpy(), d.folder)))),
    ),
}

TABLES = {
    "source": SOURCES,
    "processes": PROCESSES,
    "jumps": JUMPS,
    "curve": CURVES,
    "volatility": VOLATILITIES,
    "real world": REAL_WORLDS,
    "rider": {name: dear(partial(_contract, rider=name), price=int("mix" in name)) for name in RIDERS},
    "book": BOOKS,
    "indices": INDICES,
    "mortality": MORTALITIES,
    "horizon": HORIZONS,
    "lapse": LAPSES,
    "unlock": UNLOCKS,
    "experience": EXPERIENCES,
    "shock": SHOCKS,
    "strategy": STRATEGIES,
    "delta instrument": DELTA_INSTRUMENTS,
    "rate instrument": RATE_INSTRUMENTS,
    "option": OPTIONS,
    "trading": TRADING,
    "limit": LIMITS,
    "greeks": GREEKS,
    "option limit": CAPS,
    "funding": FUNDING,
    "report": REPORTS,
    "accounts": ACCOUNTS,
}


def in_turn(seed, title, table):
    """The table's names, from this seed's. Within a few seeds each has come first as often as its weight."""
    names = [name for name, entry in table.items() for _ in range(getattr(entry, "weight", 1))]
    block, place = divmod(seed, len(names))
    order = random.Random(f"{title} {block}").sample(names, len(names))
    return list(dict.fromkeys(order[place:] + order[:place]))


def generate(seed, folder, budget=BUDGET):
    """The study of this seed, with its files in the folder."""
    draft = Draft(seed, Path(folder), budget=budget, rng=random.Random(seed))
    _model(draft)
    for title, table in TABLES.items():
        # A table has its own random numbers, so a new entry in one leaves the others' draws alone.
        draft.rng = random.Random(f"{seed} {title}")
        name = next(name for name in in_turn(seed, title, table) if table[name](draft) is not False)
        draft.features.append(f"{title}: {name}")
    return draft
