"""Declared hedge programmes, and the rules by which they trade."""

import numpy as np
import pytest
from pytest import approx

from backtest.engine.plan import prepare
from backtest.engine.simulation import Recording, simulate
from market_data import InputError
from strategies import Strategy
from strategies.built_in import Match

SWAPS = {f"swap{years}": {"type": "swap", "tenor": years} for years in (2, 5)}
LADDER = {"type": "put", "moneyness": 0.9, "hold": "expiry", "purchases_per_year": 4}


@pytest.fixture
def study(small_study):
    def make(*strategies, **keys):
        entries = [{"name": str(n), "type": "match"} | own for n, own in enumerate(strategies)]
        usual = {"instruments": SWAPS | {"ladder": LADDER}, "hedge__key_rates": [2, 5], "contract__term": 5}
        return small_study(strategies=entries, **usual | {"simulation__horizon": 1.5} | keys)

    return make


def test_the_declared_ratios_are_met_on_every_date(study, simulated):
    class Watched(Match):
        def target(self, view):
            holdings = super().target(view)

            def held(greek):
                own = (units * getattr(view.instruments[name], greek) for name, units in holdings.items())
                return sum(own, getattr(view.kept, greek))

            assert held("delta") == approx(view.liability.delta)
            assert held("key_rate_rho") == approx(0.8 * view.liability.key_rate_rho, rel=1e-3, abs=0.01)
            if "ladder" in view.on_offer:
                topped_up = np.maximum(0.5 * view.liability.vega, view.kept.vega)
                assert held("vega") == approx(topped_up)
            return holdings

    params = {
        "delta": "future",
        "key_rates": list(SWAPS),
        "vega": "ladder",
        "vega_ratio": 0.5,
        "rho_ratio": 0.8,
    }
    ledger = simulated(study({"type": Watched, "params": params}, simulation__paths=20), ledger=20)["0"]
    assert sorted(set(ledger["time"][ledger["ladder_traded"] != 0])) == approx(np.arange(6) / 4)


def test_it_can_be_the_full_hedge_and_the_corrected_delta_does_better(study, simulated):
    plain = {"delta": "index", "rho": "bond"}
    entries = [{"params": plain | {"vega": "put"}}, {"type": "augmented"}]
    entries += [{"params": plain}, {"params": plain | {"correlation": 1}}]
    found = simulated(study(*entries, hedge__key_rates=None, simulation__paths=1000))
    assert found["0"]["vega"] == approx(found["1"]["vega"], abs=1e-9)
    assert found["3"]["pnl"].std() < 0.85 * found["2"]["pnl"].std()


def test_a_hedge_ratio_is_not_applied_twice_to_kept_lots(study, simulated):
    params = {"delta": "index", "vega": "ladder"}
    found = simulated(
        study(
            {"params": params, "hedge_ratio": 0.5},
            {"params": params | {"delta_ratio": 0.5, "vega_ratio": 0.5}},
        )
    )
    assert found["0"]["pnl"] == approx(found["1"]["pnl"])


def test_a_limit_trades_only_when_it_is_passed(study, simulated):
    entry = {"params": {"delta": "index"}, "rebalances_per_year": 1, "limits": {"delta": 4.0}}
    own = {
        key: column[:, 1:52]
        for key, column in simulated(study(entry, simulation__paths=30), ledger=30)["0"].items()
    }
    before = (own["liability_delta"] - own["index_held"] + own["index_traded"]) * own["index"]
    assert ((own["index_traded"] != 0) == (np.abs(before) > 4)).all()
    assert 0.02 < (own["index_traded"] != 0).mean() < 0.5


def test_a_slow_trade_goes_part_of_the_way(study, simulated):
    own = simulated(study({"type": "delta", "speed": 0.25}, simulation__paths=3), ledger=3)["0"]
    assert own["index_traded"][:, 1:-1] == approx(
        0.25 * (own["liability_delta"][:, 1:-1] - own["index_held"][:, :-2])
    )


def test_a_strategy_sees_its_pnl_moneyness_and_policies(study, simulated):
    seen = []

    class Watching(Strategy):
        def target(self, view):
            seen.append((view.pnl, view.moneyness, view.in_force))
            return {"index": -0.3}

    own = simulated(study({"type": Watching}, simulation__paths=3), ledger=3)["0"]
    expected = [
        own["pnl"].cumsum(axis=1) * own["money"],
        own["account"] / own["benefit_base"],
        own["in_force"],
    ]
    assert np.array(seen).transpose(1, 2, 0) == approx(np.array(expected)[..., :-1])


@pytest.mark.parametrize(
    ("entry", "keys", "message"),
    [
        ({"params": {"delta": "futures"}}, {}, 'no instrument of the study. Did you mean "future"'),
        ({"params": {"key_rates": list(SWAPS)}}, {"hedge__key_rates": [1, 2, 5]}, "span 2 of the 3 tenors"),
        ({"params": {"key_rates": list(SWAPS)}}, {"hedge__key_rates": [10, 20]}, "span 1 of the 2 tenors"),
        ({"params": {"key_rates": list(SWAPS)}}, {"hedge__key_rates": None}, "Give hedge.key_rates"),
        ({"params": {"vega": "swap2"}}, {}, "no exposure to vega"),
        ({"params": {"delta": "put", "vega": "put"}}, {}, "each instrument for one risk"),
        ({"type": "delta", "params": {"equity": "bond"}}, {}, '"bond" has no exposure to delta'),
    ],
)
def test_a_programme_that_cannot_work_is_refused(study, simulated, entry, keys, message):
    with pytest.raises(InputError, match=message):
        simulated(study(entry, simulation__horizon=0.1, **keys))


def test_lots_do_not_depend_on_the_chunk(study):
    plan = prepare([study({"params": {"delta": "future", "key_rates": list(SWAPS), "vega": "ladder"}})])
    whole, part = (
        simulate(plan, paths, Recording())[0].totals for paths in (np.arange(37), np.arange(30, 33))
    )
    for name in ("pnl", "peak_cash_need", "unexplained"):
        assert (whole[name][30:33] == part[name]).all()


@pytest.mark.parametrize("kind", ["delta", "delta_rho"])
def test_the_corrected_delta_of_the_plain_hedges(study, simulated, kind):
    entry = {"type": kind, "params": {"correlation": 1}}
    own = simulated(study(entry, simulation__paths=3, simulation__horizon=0.2), ledger=3)["0"]
    expected = own["liability_delta"] - 0.7 * 0.4 * own["liability_vega"] / own["index"]
    assert own["index_held"][:, :-1] == approx(expected[:, :-1])


def test_a_built_in_strategy_tops_up_a_ladder_as_match_does(study, simulated):
    both = study(
        {"type": "augmented"}, {"params": {"delta": "index", "vega": "put"}}, instruments={"put": LADDER}
    )
    full, match = simulated(both, ledger=5).values()
    assert full["put_held"].max() > 0.1
    for column in ("put_held", "index_held"):
        assert full[column] == pytest.approx(match[column])
