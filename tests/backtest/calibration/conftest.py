import numpy as np
import polars as pl
import pytest

from backtest.cli import main


@pytest.fixture
def calibrate(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "curve.csv").write_text("maturity,par yield\n0.25,1.1\n1,1.5\n2,1.9\n5,2.8\n10,3.4\n30,3.9\n")

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(["calibrate", *map(str, arguments)])
        return stopped.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def experience():
    """A quarterly table. `annual(moneyness, rate, variance)` is the true lapse rate."""

    def logistic(moneyness, rate, variance):
        return 0.01 + 0.1 / (1 + moneyness**-6)

    def make(seed=1, volatility=0.2, policies=5000, quarters=60, annual=logistic):
        random, kept = np.random.default_rng(seed), 0.5**0.25
        z = random.normal(size=quarters)
        for quarter in range(1, quarters):
            z[quarter] = kept * z[quarter - 1] + np.sqrt(1 - kept**2) * z[quarter]
        quarter = np.repeat(np.arange(quarters), 7)
        swings = np.exp(random.normal(size=(3, quarters))[:, quarter] * [[0.1], [0.4], [0.5]])
        moneyness, rate, variance = (
            np.tile(np.geomspace(0.6, 1.6, 7), quarters) * swings[0],
            0.03 * swings[1],
            0.04 * swings[2],
        )
        rates = annual(moneyness, rate, variance) * np.exp(volatility * z[quarter] - volatility**2 / 2)
        lapses = random.binomial(policies, 1 - (1 - rates) ** 0.25)
        frame = pl.DataFrame({"quarter": quarter + 1, "lapses": lapses, "moneyness": moneyness})
        market = {} if annual is logistic else {"rate": 100 * rate, "variance": variance}
        return frame.with_columns(policies=policies, true_z=z[quarter], **market)

    return make
