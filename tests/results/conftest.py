import datetime
import json

import numpy as np
import polars as pl
import pytest

import results
from results.storage import store
from results.storage.columns import FLOWS, LINES, MARKET_FACTORS, TOTALS
from results.summary.run import summarise

MONTHS = 24
LEFT_OPEN = {"none": 1.0, "half": 0.5, "most": 0.02}


def _months(paths, seed, left_open, noise):
    """Monthly columns, each (paths, 1 + months), of a hedge that leaves a share of each market line open."""
    generator = np.random.default_rng(seed)
    draws = generator.standard_normal((paths, 7, MONTHS + 1)).transpose(1, 0, 2)
    draws[:, :, 0] = 0
    squares = (draws[0] ** 2 - 1) * (draws[0] != 0)
    sizes = {"delta": 2 * draws[0], "vega": 0.6 * draws[1], "rho": 0.3 * draws[2], "gamma": -0.1 * squares}
    flows = dict.fromkeys(FLOWS, 0 * squares)
    for factor in MARKET_FACTORS:
        move = sizes.get(factor, 0.05 * draws[3])
        flows |= {factor: left_open * move, f"hedge_from_{factor}": (left_open - 1) * move}
        flows |= {
            name: move for name in (f"liability_from_{factor}", f"static_from_{factor}") if name in FLOWS
        }
    flows |= {"cross_vanna": 0.75 * flows["cross"], "cross_other": 0.25 * flows["cross"]}
    flows |= {"gimmel": -0.04 * noise * squares, "gimmel_gross": -0.04 * noise * draws[0] ** 2}
    flows |= {"lapse_shock": 0.03 * noise * draws[4], "lapse_sampling": 0.01 * noise * draws[5]}
    flows |= {
        "costs": -0.01 * noise * (1 - left_open) * abs(draws[0]),
        "unexplained": 0.01 * noise * draws[6],
    }
    flows["pnl"] = sum(flows[line] for line in LINES)
    flows["hedge_pnl"] = sum(flows[f"hedge_from_{factor}"] for factor in MARKET_FACTORS)
    flows["liability_pnl"] = flows["pnl"] - flows["hedge_pnl"] - flows["costs"]
    month = np.arange(MONTHS + 1) + 0 * squares.astype(int)
    index, alive = 100 * np.exp(0.05 * draws[0].cumsum(1)), 0.995**month
    state = {
        "path": np.arange(paths)[:, None] + 0 * month,
        "month": month,
        "time": month / 12,
        "index": index,
    }
    state |= {
        "variance": 0.04 * np.exp(0.2 * draws[1]),
        "rate": 0.03 + 0.001 * draws[2],
        "money": 1.002**month,
    }
    state |= {
        "in_force": alive,
        "account": index * alive,
        "benefit_base": 100 * alive,
        "lapses": 0.005 * alive,
    }
    return {
        **state,
        "liability": 2 - flows["liability_pnl"].cumsum(1),
        "index_held": (left_open - 1) * 30 / index,
        **flows,
    }


def _manifest(paths, seed, strategies, kind, worst, files):
    greeks = {"value": 2.0, "delta": -0.25, "gamma": 0.005, "vega": 15.0, "rho": -80.0}
    entries = [
        {"name": name, "type": "delta", "hedge_ratio": 1 - share} for name, share in strategies.items()
    ]
    return {
        "format_version": store.FORMAT_VERSION,
        "status": "complete",
        "created": "2030-01-01T00:00:00+00:00",
        "study": {
            "contract": {"type": "gmab", "term": 2, "years_in_force": 0},
            "strategies": entries,
            "simulation": {"paths": paths, "seed": seed},
        },
        "seed": seed,
        "versions": {"gimmel": "0"},
        "inputs": {},
        "strategies": list(strategies),
        "paths": paths,
        "steps": MONTHS,
        "horizon": MONTHS / 12,
        "source": {"kind": kind, "notes": ["Every price is made up."]},
        "warnings": [],
        "opening": {"account": 100.0, "benefit_base": 100.0, "cash_surrender_value": 100.0, "policies": 1}
        | {"static": greeks | {"gamma": 0.002}, "dynamic": greeks, "gimmel": 0.003},
        "diagnostics": {},
        "worst_paths": worst,
        "files": files,
    }


@pytest.fixture(scope="session")
def made_up_run(tmp_path_factory):
    """Makes a stored run of made-up figures. `strategies` gives the share of market risk that each leaves."""

    def make(paths=400, strategies=LEFT_OPEN, *, seed=1, kind="simulated", noise=1.0, tables=None, **facts):
        columns = {name: _months(paths, seed, share, noise) for name, share in strategies.items()}
        monthly = pl.concat(
            pl.DataFrame({key: values.ravel() for key, values in arrays.items()}).with_columns(
                strategy=pl.lit(name)
            )
            for name, arrays in columns.items()
        )
        if kind in ("history", "rolling"):
            start = pl.lit(datetime.date(2008, 1, 1))
            monthly = monthly.with_columns(
                date=start.dt.offset_by(pl.format("{}mo", pl.col("month") + pl.col("path")))
            )
        totals = monthly.group_by("strategy", "path", maintain_order=True).agg(
            pl.col(*TOTALS, "hedge_from_vega").sum()
        )
        worst = {name: int(arrays["pnl"].sum(1).argmin()) for name, arrays in columns.items()}
        moneyness, time = (axis.ravel() for axis in np.meshgrid(np.linspace(0.5, 2, 9), np.linspace(0, 2, 5)))
        frames = {
            "paths": totals.with_columns(
                peak_cash_need=0.0,
                unlock_at_horizon=0.0,
                greatest_deficiency=-pl.col("pnl"),
                greatest_deficiency_unhedged=-pl.col("liability_pnl"),
            ),
            "monthly": monthly.filter(pl.col("path") < 100),
            "ledger": monthly.filter(pl.col("path").is_in(list(worst.values()))).rename({"month": "step"}),
            "gimmel_map": pl.DataFrame(
                {"time": time, "moneyness": moneyness, "gimmel": (1.5 - moneyness) / 200}
            ),
        } | (tables or {})
        folder = tmp_path_factory.mktemp("run")
        for name, frame in frames.items():
            frame.write_parquet(folder / f"{name}.parquet")
        files = {file.name: store.fingerprint(file) for file in folder.iterdir()}
        (folder / store.MANIFEST).write_text(
            json.dumps(_manifest(paths, seed, strategies, kind, worst, files) | facts)
        )
        run = results.load(folder)
        run.write(store.SUMMARY, store.to_json(summarise(run)))
        return run

    return make
