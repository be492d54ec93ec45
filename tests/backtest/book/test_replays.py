"""Books on real indices and on real funds' prices."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from backtest.inputs.book.loading import grouped
from backtest.runner.running import run
from backtest.study.loading import load_study
from market_data.base.errors import InputError

COARSE = {"moneyness_step": 0.15, "variance_nodes": 5, "rate_nodes": 4}


def test_the_block_in_2022_is_the_sum_of_its_rows_on_any_seed(shared, simulated):
    keys = {"valuation": COARSE, "market.history.end": "2022-01-04", "hedge.key_rates": None}
    # A whole curve has many more surfaces to solve, so the bill yield stands in for it.
    keys |= {"market.history.curve": None, "market.history.rate": shared("data/DGS3MO.csv")}
    hedge = {"delta": ["futures", "small_futures", "foreign_futures"]}
    keys["strategies"] = [{"name": "three", "type": "match", "params": hedge}]
    block = load_study(shared("studies/block_2022.toml"), keys)
    whole = simulated(block)["three"]
    again = simulated(load_study(block, {"simulation.seed": 7}))["three"]
    assert all(np.array_equal(whole[line], again[line]) for line in whole)

    fund = {"mix": {"index": 0.38, "small": 0.1, "foreign": 0.12, "bonds": 0.4}}
    parts = []
    for row in pl.read_csv(block.book.file).drop("policy", "product").to_dicts():
        lives = block.origin[0]["mortality"][{"F": "female", "M": "male"}[row.pop("sex")]]
        row |= {"ratchet": True, "rollup_stops_at_withdrawal": True, "fund": fund}
        row["surrender_charges"] = block.book.surrender_charges
        parts.append(simulated(load_study(block, {"book": None, "contract": row, "mortality": lives})))
    # Costs do not add up, as a book nets its policies' trades.
    for line in ("liability_pnl", "hedge_pnl", "delta_bonds", "rho"):
        assert abs(whole[line]) > 1
        assert whole[line] == approx(sum(part["three"][line] for part in parts), rel=1e-9)
    assert whole["fund_basis"] == approx(0, abs=1e-3)


POLICY = {"type": "gmab", "account": 100.0, "benefit_base": 110.0, "term": 2}
FUNDS = """fund,index,bonds,small,tracking_error,file
Small,0.3,0,0.7,0.02,{data}/NAESX.csv
Tracker,0,0,1,0,{data}/IWM_adj.csv
Mapped,0.6,0.4,0,0,
Unmapped,,,,,{data}/VFINX.csv
"""


@pytest.fixture(scope="module")
def data(shared, tmp_path_factory):
    """The real files from 2019 to April 2020, which are quick to read."""
    folder = tmp_path_factory.mktemp("data")
    for name in ("SP500TR", "DGS3MO", "IWM_adj", "VBMFX", "NAESX", "VFINX"):
        header, *rows = shared(f"data/{name}.csv").read_text().splitlines()
        kept = [row for row in rows if "2019-01" < row < "2020-05"]
        (folder / f"{name}.csv").write_text("\n".join([header, *kept]))
    return folder


@pytest.fixture
def replay(book_study, data, tmp_path):
    """March 2020, with a policy in each of these funds."""

    def make(held, funds=FUNDS, overrides=None, **keys):
        file = tmp_path / f"funds{len(list(tmp_path.iterdir()))}.csv"
        file.write_text(funds.format(data=data))
        history = {
            "equity": data / "SP500TR.csv",
            "dividend_yield": 0,
            "rate": data / "DGS3MO.csv",
            "indices": {"small": data / "IWM_adj.csv", "bonds": data / "VBMFX.csv"},
            "fund_estimation_years": 1.0,
            "start": "2020-02-28",
            "end": "2020-03-31",
        }
        changes = {
            "market.indices": {"small": {"beta": 1.15, "tracking_error": 0.1}, "bonds": {"duration": 6.0}},
            "market.history": history,
            "mortality": None,
            "lapse": {"base": 0.05},
            "simulation": {"horizon": 0.5},
            "valuation": {"moneyness_step": 0.05, "variance_nodes": 6, "rate_nodes": 4},
            "strategies": [{"name": "none", "type": "unhedged"}],
        }
        rows = pl.DataFrame([POLICY | {"fund": fund} for fund in held])
        return book_study(rows, changes | (overrides or {}), fund_map=file, **keys)

    return make


def closes(file, column):
    prices = pl.read_csv(file, null_values="null")
    return prices.filter(pl.col("Date").is_between(pl.lit("2020-02-28"), pl.lit("2020-03-31")))[
        column
    ].to_numpy()


def test_an_account_follows_its_funds_prices_and_fund_basis_is_what_happened(replay, simulated, data):
    ledger = simulated(replay(["Small"]), ledger=1)["none"]
    prices = closes(data / "NAESX.csv", "Adj Close")
    assert ledger["account"][0] == approx(100 * prices / prices[0])

    # The same policy on the fund's mix has the same booking, so the two differ by the fund's own returns.
    mapped = simulated(replay(["Small"], FUNDS.replace("{data}/NAESX.csv", "")), ledger=1)["none"]
    gap = ledger["pnl"].sum() - mapped["pnl"].sum()
    assert abs(gap) > 0.5
    assert ledger["fund_basis"].sum() - mapped["fund_basis"].sum() == approx(gap, rel=0.1)


def test_a_fund_whose_prices_are_its_index_has_no_fund_basis(replay, simulated):
    totals = simulated(replay(["Tracker", "Mapped"]))["none"]
    assert totals["fund_basis"] == approx(0, abs=1e-9)
    assert abs(totals["delta_small"]) > 0.5


def test_a_book_on_real_funds_is_the_sum_of_its_policies_also_when_grouped(replay, simulated):
    held = ["Small", "Mapped", "Small"]
    whole = simulated(replay(held))["none"]
    small, mapped = (simulated(replay([fund]))["none"] for fund in held[:2])
    for line in ("pnl", "fund_basis"):
        assert whole[line] == approx(2 * small[line] + mapped[line])
    study = replay(held, max_cohorts=1, check_policies=0)
    assert not grouped(study).exact
    assert simulated(study)["none"]["fund_basis"] == approx(whole["fund_basis"], rel=0.1)


def test_a_grouped_cohort_of_funds_that_are_their_mixes_has_no_fund_basis(replay, simulated):
    study = replay(
        ["Tracker", "Mapped"], overrides={"market.history": None, "simulation.paths": 8}, max_cohorts=1
    )
    assert grouped(study).cohorts[0].fund.weights == approx({"index": 0.3, "small": 0.5, "bonds": 0.2})
    assert any("price files are not used" in note for note in grouped(study).notes)
    totals = simulated(study)["none"]
    assert not totals["fund_basis"].any()
    assert totals["index_basis"].std() > 0.1


def test_a_bootstrap_draws_only_the_errors_of_funds_without_prices(replay):
    funds = FUNDS.replace("Mapped,0.6,0.4,0,0,", "Mapped,0.6,0.4,0,0.06,")
    (cohort,) = grouped(replay(["Small", "Mapped"], funds, max_cohorts=1)).cohorts
    drawn = [cohort.fund.tracking_error * draw.beside_prices for draw in cohort.draws]
    assert np.linalg.norm(drawn) == approx(0.06 / 2)


def test_a_fund_without_weights_is_estimated_before_the_start(replay):
    book = grouped(replay(["Unmapped"]))
    assert book.cohorts[0].fund.weights["index"] > 0.98
    assert any("2020-02-28" in note and '"Unmapped"' in note for note in book.notes)
    assert not book.warnings
    assert "fund_estimation_years has no effect" in grouped(replay(["Small"])).warnings[0]
    with pytest.raises(InputError, match=r"Set market\.history\.start"):
        grouped(replay(["Unmapped"], overrides={"market.history.start": None}))


@pytest.mark.parametrize(("last", "warned"), [("2020-02-28", False), ("2020-03-02", True)])
def test_weights_from_later_data_raise_a_warning(replay, last, warned):
    funds = f"fund,index,r_squared,estimated_to\nA,1,0.9,{last}\nB,1,0.9,2024-01-02"
    assert any("later data" in warning for warning in grouped(replay(["A"], funds)).warnings) == warned


def test_prices_leave_no_room_for_another_true_fund(replay):
    with pytest.raises(InputError, match=r"Remove experience\.fund"):
        grouped(replay(["Small"], overrides={"experience.fund.beta": 0.9}))


def test_a_price_file_counts_in_the_provenance_and_is_read_again(replay, data, tmp_path):
    own, prices = tmp_path / "own.csv", pl.read_csv(data / "VFINX.csv").select("Date", "Adj Close")
    prices.write_csv(own)
    study = replay(["A"], "fund,index,file\nA,1,own.csv")
    first = run(study, tmp_path / "first", report=False)
    prices.with_columns(pl.col("Adj Close").sqrt()).write_csv(own)
    second = run(study, tmp_path / "second", report=False)
    assert first.manifest["inputs"][str(own.resolve())] != second.manifest["inputs"][str(own.resolve())]
    assert second.paths()["fund_basis"][0] > first.paths()["fund_basis"][0] + 1
