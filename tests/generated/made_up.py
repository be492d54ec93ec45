"""Made-up input files for generated studies. Each function writes into a folder, and gives its study keys."""

import csv
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

TENORS = {"3 Mo": 0.25, "1 Yr": 1, "2 Yr": 2, "5 Yr": 5, "10 Yr": 10, "30 Yr": 30}
FIRST_DAY, START, LAST_DAY = date(2010, 1, 4), date(2011, 1, 31), date(2012, 6, 30)
"""A year comes before the start, to estimate a fund's beta on."""
OWN_CODE = Path(__file__).with_name("own_code.py")


def write_table(file, rows):
    """Rows are dictionaries, which may leave columns out."""
    with open(file, "w", newline="") as out:
        writer = csv.DictWriter(out, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)
    return str(file)


def _write_columns(file, **columns):
    rows = zip(*columns.values(), strict=True)
    return write_table(file, [dict(zip(columns, row, strict=True)) for row in rows])


def _reverting(rng, shape, level, deviation, step):
    """Along the first axis, a positive level whose logarithm reverts with a half-life of eight months."""
    log = np.zeros(shape)
    for row in range(1, len(log)):
        log[row] = (1 - step) * log[row - 1] + deviation * np.sqrt(step) * rng.standard_normal(log[0].shape)
    return level * np.exp(log)


def _market(rng, shape, step):
    """Index, volatility, short rate and the yields at `TENORS`, with dates along the first axis."""
    volatility, rate = _reverting(rng, shape, 0.19, 0.35, step), _reverting(rng, shape, 0.025, 0.2, step)
    returns = 0.04 * step + volatility * np.sqrt(step) * rng.standard_normal(shape)
    index, long = np.exp(np.cumsum(returns, axis=0) - returns[0]), _reverting(rng, shape, 0.038, 0.15, step)
    yields = {name: long + (rate - long) * np.exp(-(tenor - 0.25) / 4) for name, tenor in TENORS.items()}
    return index, volatility, rate, yields


def history(rng, folder):
    """Every file that `[market.history]` takes."""
    days = np.arange(FIRST_DAY, LAST_DAY, dtype="datetime64[D]")
    days = days[np.is_busday(days)]
    index, volatility, rate, yields = _market(rng, len(days), 1 / 261)
    fund = 20 * index**0.8 * np.exp(np.cumsum(0.002 * rng.standard_normal(len(days))))

    def file(name, **columns):
        return _write_columns(folder / f"{name}.csv", Date=days, **columns)

    return {
        "equity": file("index", Close=1000 * index),
        "vix": file("vix", Close=100 * volatility),
        "rate": file("bills", DGS3MO=100 * rate),
        "curve": file("yields", **{name: 100 * column for name, column in yields.items()}),
        "volatility": [{"file": file("vix6m", Close=70 * volatility + 6.5), "tenor": 0.5}],
        "surface": _surface(folder, days[days >= START], volatility[days >= START]),
        "funds": [{"file": file("fund", **{"Adj Close": fund})}],
    }


def _surface(folder, days, volatility):
    """Its skew flattens with maturity, and steepens as volatility rises."""
    day, term, strike = np.meshgrid(np.arange(len(days)), [30, 182, 730], [0.8, 1.0, 1.1], indexing="ij")
    level = 0.2 + (volatility[day] - 0.21) * np.exp(-term / 400)
    quotes = level * (1 + (1 - strike) * (term / 365) ** -0.3)
    columns = {"date": days[day], "days": term, "moneyness": strike, "iv": quotes.round(5)}
    pl.DataFrame({name: column.ravel() for name, column in columns.items()}).write_csv(folder / "surface.csv")
    return str(folder / "surface.csv")


def credit_spreads(rng, folder):
    days = np.arange(FIRST_DAY, LAST_DAY, dtype="datetime64[D]")[::7]
    return _write_columns(folder / "baa.csv", DATE=days, BAA10Y=_reverting(rng, len(days), 2.5, 0.5, 1 / 52))


def curve_file(folder):
    rows = [{"tenor": tenor, "yield": 2 + 1.5 * (1 - np.exp(-tenor / 4))} for tenor in (1, 2, 5, 10)]
    return {"file": write_table(folder / "curve.csv", rows), "rate_unit": "percent"}


def volatility_files(folder):
    files = {
        tenor: _write_columns(folder / f"index{tenor}.csv", Date=[START], Close=[points])
        for tenor, points in ((0.5, 21.0), (2.0, 23.0))
    }
    return {"indices": [{"file": file, "tenor": tenor} for tenor, file in files.items()]}


def academy_scenarios(rng, folder, paths, with_yields):
    """Two years of months, with a row per scenario."""
    index, _, rate, yields = _market(rng, (25, paths), 1 / 12)

    def file(name, columns):
        np.savetxt(folder / f"{name}.csv", columns.T, delimiter=",")
        return str(folder / f"{name}.csv")

    if with_yields:
        files = {"UST_3m": "3 Mo", "UST_2y": "2 Yr", "UST_10y": "10 Yr"}
        return {
            "equity": file("US", index),
            "yields": [{"file": file(n, yields[t])} for n, t in files.items()],
        }
    money = np.exp((np.cumsum(rate, axis=0) - rate) / 12)
    return {"equity": file("US", index), "money": file("MONEY", money)}


def scenario_table(rng, folder, paths, with_yields):
    index, volatility, rate, yields = _market(rng, (25, paths), 1 / 12)
    month, scenario = np.indices(index.shape)
    columns = {"scenario": scenario + 1, "time": month / 12, "index": 100 * index, "variance": volatility**2}
    columns |= (
        {f"{TENORS[name]:g}y": column for name, column in yields.items()} if with_yields else {"rate": rate}
    )
    flat = {name: column.T.ravel() for name, column in columns.items()}
    return {"table": _write_columns(folder / "scenarios.csv", **flat)}


def other_indices(rng, source, indices):
    """The prices of these `[market.indices]`, beside the main index of a history or of scenarios."""

    def following(main, per_year):
        """`main` has dates along its last axis."""
        steps = rng.standard_normal((len(indices), *main.shape)) / np.sqrt(per_year)
        return {
            name: (main / main[..., :1]) ** keys.get("beta", 0)
            * np.exp(keys["tracking_error"] * (noise.cumsum(axis=-1) - noise[..., :1]))
            for (name, keys), noise in zip(indices.items(), steps, strict=True)
        }

    main = Path(source.get("table") or source["equity"])
    if "table" in source:
        table = pl.read_csv(main)
        found = following(table["index"].to_numpy().reshape(table["scenario"].n_unique(), -1), 12)
        table.with_columns(**{name: levels.ravel() for name, levels in found.items()}).write_csv(main)
        return {}
    files = {name: str(main.with_name(f"{name}.csv")) for name in indices}
    if "mode" not in source:
        for name, levels in following(np.loadtxt(main, delimiter=","), 12).items():
            np.savetxt(files[name], levels, delimiter=",")
        return {"indices": files}
    table = pl.read_csv(main)
    for name, levels in following(table["Close"].to_numpy(), 261).items():
        table.with_columns(Close=levels).write_csv(files[name])
    return {"indices": {name: {"file": file, "dividend_yield": 0.02} for name, file in files.items()}}


def life_table(folder):
    ages = np.arange(40, 111)
    rates = np.minimum(0.0012 * 1.1 ** (ages - 40.0), 0.6)
    return _write_columns(folder / "deaths.csv", age=ages, qx=np.append(rates[:-1], 1.0))


def improvement_scale(folder):
    ages = np.arange(40, 111)
    return _write_columns(folder / "scale.csv", age=ages, improvement=0.015 * (110 - ages) / 70)


def fund_map(folder):
    funds = [
        {"fund": 1, "beta": 1.0, "tracking_error": 0.0},
        {"fund": 2, "beta": 0.5, "tracking_error": 0.06},
    ]
    return write_table(folder / "funds.csv", funds)


def fund_map_of(folder, funds, with_prices, numbered):
    """Funds 1 and 2 on named indices. The first may follow the prices that `history` wrote."""
    names, rows = ["bonds", "index", "small", "cash"], []
    for number, fund in enumerate(funds, 1):
        mix = fund["mix"] | {"cash": round(1 - sum(fund["mix"].values()), 6)}
        weights = {place if numbered else name: mix[name] for place, name in enumerate(names, 1)}
        rows.append({"fund": number, **weights, "tracking_error": fund.get("tracking_error", 0)})
    rows[0] |= {"file": "fund.csv"} if with_prices else {}
    return {"fund_map": write_table(folder / "funds.csv", rows)} | ({"indices": names} if numbered else {})


def fund_cells(fund):
    """The keys of a `contract.fund` as cells of an in-force file."""
    weights = {f"mix.{name}": weight for name, weight in fund.get("mix", {}).items()}
    return {key: entry for key, entry in fund.items() if key != "mix"} | weights


def in_force_row(contract):
    """The keys of a `[contract]` as a row of an in-force file."""

    def cell(entry):
        if isinstance(entry, dict):
            return ":".join(map(str, entry.values()))
        return " ".join(map(cell, entry)) if isinstance(entry, list) else str(entry)

    keys = {key: entry for key, entry in contract.items() if key != "fund"} | fund_cells(
        contract.get("fund", {})
    )
    return {key: cell(entry) for key, entry in keys.items()} | {"type": contract["type"].rpartition(":")[2]}
