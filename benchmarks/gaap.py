"""What the GAAP roll-forward leaves unexplained in each market. Give the folder with the data files."""

import sys
from pathlib import Path

import backtest
from backtest.study.bundled import bundled_study

if __name__ == "__main__":
    data = Path(sys.argv[1]).resolve()
    history = {
        "equity": data / "SP500TR.csv",
        "vix": data / "VIX_History_2026.csv",
        "volatility": [{"file": data / "VIX6M_History.csv", "tenor": 0.5}],
        "curve": data / "yield-curve-rates-1990-2024.csv",
        "start": "2008-03-31",
        "end": "2010-03-31",
    }
    surprises = {
        "unlocks": [{"at": 1.1, "lapse": {"level": 0.7}}],
        "experience": {"shock": {"volatility": 0.3, "half_life": 1.0}, "mortality_multiplier": 1.3},
        "market.shocks": [{"at": 0.6, "equity": -0.3, "rate": -0.01, "variance": 0.05}],
    }
    bonds = {
        "market.indices": {"bonds": {"duration": 6, "tracking_error": 0.02}},
        "contract.fund": {"mix": {"index": 0.6, "bonds": 0.4}, "tracking_error": 0.02},
    }
    replay = {"market.history": history, "gaap.own_credit": data / "BAA10Y.csv", "simulation": {}}
    cases = {
        "`glwb`, weekly": ("glwb", {}),
        "`glwb`, monthly": ("glwb", {"hedge.rebalances_per_year": 12}),
        "`glwb` with a crash, an unlock and experience": ("glwb", surprises),
        "`glwb` with 40% in bonds": ("glwb", bonds),
        "`gmab` to its maturity": ("gmab", {"simulation.horizon": 10}),
        "`book`, monthly": ("book", {"gaap.attributed_fee": 0.9, "book.check_policies": 0}),
        '`glwb` with `preset = "us"`': ("glwb", {"market.real_world.preset": "us", "simulation.horizon": 1}),
        "`glwb` from March 2008, on the Baa spread": ("glwb", replay),
    }
    usual = {"gaap.own_credit": 0.005, "simulation": {"paths": 200, "horizon": 2}}
    usual["strategies"] = [{"name": "none", "type": "unhedged"}]
    print("| Study | Quarters | All together | The worst quarter |\n|---|--:|--:|--:|")
    for name, (study, keys) in cases.items():
        run = backtest.run(bundled_study(study), overrides=usual | keys, report=False)
        found = run.summary["gaap"]
        shares = (f"{found[key]:.2%}" for key in ("unexplained_share", "worst_unexplained_share"))
        print(
            f"| {name} | {run.table('gaap').height - found['paths']:,} | {' | '.join(shares)} |", flush=True
        )
