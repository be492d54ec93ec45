import json
import re
import tomllib

import pytest

from backtest.api.value import value
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study

SMALL = {
    "contract.term": 3,
    "simulation.paths": 200,
    "valuation": {"moneyness_step": 0.02, "variance_nodes": 12},
}


def pasted(folder, section):
    """The bundled study with the written section in place of its own, as a user would paste it."""
    study = re.sub(rf"(?ms)^\[{section}\].*?(?=^\[)", "", bundled_study("gmab").read_text())
    (folder / "study.toml").write_text(study + (folder / "fit.toml").read_text())
    return load_study(folder / "study.toml", SMALL)


def test_1990_to_2020_gives_a_market_that_values_and_runs(calibrate, shared, tmp_path, simulated):
    files = {
        "equity": "yahoo_GSPC_1927_2020",
        "vix": "VIX_History",
        "rate": "DGS3MO",
        "curve": "yield-curve-rates-1990-2024",
    }
    options = [f"--{key}={shared(f'data/{name}.csv')}" for key, name in files.items()]
    assert calibrate("history", *options, "--out", "fit.toml")[0] == 0
    study = pasted(tmp_path, "market")
    pricing, world = study.market.variance, study.market.real_world.variance
    assert 0.17**2 < world.theta < 0.19**2 < pricing.theta < 0.22**2
    assert 0.3 < pricing.sigma < 0.7
    assert pricing.rho < -0.5
    assert value(study).to_dict()["gimmel"] > 0
    runs = simulated(study)
    assert runs["full"]["pnl"].std() < 0.2 * runs["unhedged"]["pnl"].std()


def test_the_lapse_section_is_ready_to_use(calibrate, experience, tmp_path):
    experience(quarters=20).write_csv("lapses.csv")
    status, printed, _ = calibrate("lapse", "lapses.csv", "--out", "fit.toml", "--json")
    estimates, study = json.loads(printed)["estimates"], pasted(tmp_path, "lapse")
    assert status == 0
    assert study.lapse.slope == pytest.approx(estimates["lapse.slope"]["value"], rel=1e-4)
    assert study.experience.shock.volatility == estimates["experience.shock.volatility"]["value"]
    assert f"# +/- {estimates['lapse.slope']['error']:.2g}" in (tmp_path / "fit.toml").read_text()
    assert (tmp_path / "fit.html").read_text("utf-8").count("<img") == 2


@pytest.mark.parametrize("existing", ["fit.toml", "fit.html"])
def test_nothing_is_overwritten_unasked(calibrate, tmp_path, existing):
    (tmp_path / existing).write_text("mine")
    status, _, message = calibrate("curve", "curve.csv", "--out", "fit.toml")
    assert (status, "--overwrite" in message) == (2, True)
    assert [file.read_text() for file in tmp_path.glob("fit.*")] == ["mine"]


def test_a_section_is_replaced_when_asked(calibrate, tmp_path):
    (tmp_path / "fit.toml").write_text("mine")
    assert calibrate("curve", "curve.csv", "--out", "fit.toml", "--overwrite", "--hold", "sigma=0.07")[0] == 0
    assert tomllib.loads((tmp_path / "fit.toml").read_text())["market"]["rate"]["sigma"] == 0.07


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("history", "--equity is missing"),
        ("history --equity curve.csv", "--rate is missing"),
        ("history --dataset arch --dividend-yield 2", "--dividend-yield = 2.0 must be at most"),
        ("history --dataset arch --start 1980-01-01", "after --start, 1980-01-01"),
        ("history --dataset arch --vix none.csv", "There is no file none.csv"),
        ("options curve.csv --rate 3", "If you mean 3%, write 0.03"),
        ("options none.csv", "There is no file none.csv"),
        ("curve curve.csv --hold kappa", "NAME=NUMBER"),
        ("curve curve.csv --out fit.csv", "End it in .toml"),
    ],
)
def test_bad_input_ends_with_one_message(calibrate, arguments, message):
    status, printed, error = calibrate(*arguments.split())
    assert (status, printed) == (2, "")
    assert message in error
