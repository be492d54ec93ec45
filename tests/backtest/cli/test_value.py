import json
import subprocess
import sys

import pytest
from pytest import approx

from backtest.cli import main
from backtest.study.bundled import bundled_study

STUDY = [
    str(bundled_study("two-year")),
    "--set",
    "valuation={moneyness_step=0.02, variance_nodes=8, rate_nodes=6}",
]


@pytest.fixture
def gimmel(capsys):
    def call(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(["value", *STUDY, *map(str, arguments)])
        return ended.value.code, *capsys.readouterr()

    return call


def test_json_has_the_fixed_interface_and_loads_nothing_slow():
    script = (
        "import atexit, sys; from backtest.cli import main; "
        "slow = {'pandas', 'polars', 'matplotlib', 'numba', 'scipy.stats', 'scipy.optimize'}; "
        "atexit.register(lambda: print(*slow & set(sys.modules), end='', file=sys.stderr)); main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "value", *STUDY, "--json"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    printed = json.loads(done.stdout)
    for basis in ("no_lapse", "static", "dynamic"):
        assert all(
            isinstance(printed[basis][name], float) for name in ("value", "delta", "gamma", "vega", "rho")
        )
    assert printed["gimmel"] == approx(printed["dynamic"]["gamma"] - printed["static"]["gamma"])
    assert "chain_rule" not in printed


def test_json_carries_the_state_and_the_extras(gimmel):
    state = {"time": 0.5, "index": 110, "variance": 0.04, "rate": 0.05}
    flags = [text for name, level in state.items() for text in (f"--{name}", level)]
    status, out, _ = gimmel(*flags, "--chain-rule", "--paths", 500, "--fair-fee", "--json")
    printed = json.loads(out)
    assert status == 0
    assert {name: printed[name] for name in state} == state
    assert set(printed["chain_rule"]["greeks"]["vega"]["direct"]) == {"value", "error"}
    assert printed["chain_rule"]["dates"][0]["time"] == 1
    assert 0 < printed["fair_fee"]["static"] < 0.1


def test_tables_and_a_page_that_is_not_overwritten_unasked(gimmel, tmp_path):
    page = tmp_path / "value.html"
    status, out, _ = gimmel("--out", page, "--all-greeks", "--chain-rule", "--paths", 500)
    assert status == 0
    for text in ("$4.95", "Ultima, in volatility", "Lapse-induced", "Hedge ratios"):
        assert text in out
        assert text in page.read_text("utf-8")
    assert page.read_text("utf-8").count("<img") == 3
    status, _, error = gimmel("--out", page)
    assert status == 2
    assert "--overwrite" in error


def test_the_higher_greeks_wait_to_be_asked_for(gimmel):
    _, out, _ = gimmel()
    rows = [line.split("  ")[0] for line in out.splitlines()]
    assert rows[rows.index("Value") :][:5] == ["Value", "Dollar delta", "DV01", "Parallel vega", "Gimmel"]
    assert "Ultima" not in out and "Hedge ratios" not in out


@pytest.mark.parametrize(
    ("arguments", "message"), [(("--out", "folder"), "End its name in .html"), (("--rate", 3), "0.03 for 3%")]
)
def test_bad_input_exits_with_2(gimmel, arguments, message):
    status, out, error = gimmel(*arguments)
    assert (status, out) == (2, "")
    assert message in error


def test_cautions_go_to_standard_error(gimmel):
    _, out, error = gimmel("--set", "market.variance.sigma=0.01", "--json")
    assert "Warning: Measured on puts whose prices are known" in error
    assert json.loads(out)["warnings"]
