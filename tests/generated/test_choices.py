"""The generator itself."""

from choices import TABLES, generate

import backtest
from backtest.liability.lapse import AnyLapse
from backtest.liability.riders import RIDERS
from market_data.base.settings import kinds
from market_data.instruments.terms import AnyTerms
from strategies.built_in import BUILT_IN


def test_a_seed_gives_one_study(tmp_path):
    first, second, other = (generate(seed, tmp_path).keys for seed in (3, 3, 4))
    assert first == second != other


def test_the_studies_load_and_have_every_entry_and_every_built_in_kind(tmp_path):
    features, riders, lapses, instruments, strategies = set(), set(), set(), set(), set()
    for seed in range(120):
        draft = generate(seed, tmp_path)
        study = backtest.load_study(draft.keys)
        features |= set(draft.features)
        riders.add(draft.get("contract.type"))
        lapses.add(study.lapse.model)
        instruments |= {terms["type"] for terms in draft.keys["instruments"].values()}
        strategies |= {entry["type"] for entry in draft.keys["strategies"]}
    assert features == {f"{title}: {name}" for title, table in TABLES.items() for name in table}
    assert riders >= set(RIDERS)
    assert lapses == set(kinds(AnyLapse, "model"))
    assert instruments >= set(kinds(AnyTerms, "type"))
    assert strategies >= set(BUILT_IN)
