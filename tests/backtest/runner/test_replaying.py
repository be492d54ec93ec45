import shutil

import pytest

from backtest.runner.replaying import replay
from backtest.runner.running import run
from market_data.base.errors import InputError
from strategies import Strategy


class Scaled(Strategy):
    instruments = ("index",)

    def __init__(self, scale):
        self.scale = scale

    def target(self, view):
        return {"index": self.scale * view.liability.delta}


def test_a_replay_is_the_ledger_that_recording_everything_gives(unbroken, study, out):
    everything = run(study({"simulation.ledger_paths": "all"}), out, report=False).ledger()
    for path in (0, 123, 239):
        assert replay(unbroken.location, path).equals(everything.filter(path=path))


@pytest.mark.parametrize("path", [-1, 240, 1.5])
def test_a_path_outside_the_run_is_refused(unbroken, path):
    with pytest.raises(InputError, match="from 0 to 239"):
        replay(unbroken, path)


def test_a_strategy_from_python_must_be_given_again_unchanged(study, out):
    stored = run(study(), out, strategies={"own": Scaled(0.5)}, report=False)
    assert replay(stored, 2, strategies={"own": Scaled(0.5)}).equals(stored.ledger().filter(path=2))
    with pytest.raises(InputError, match="came from Python"):
        replay(stored, 2)
    with pytest.raises(InputError, match="no longer gives the totals"):
        replay(stored, 2, strategies={"own": Scaled(0.5001)})


def test_moved_inputs_are_found_through_the_study(study_file, out, tmp_path):
    stored = run(study_file, out, report=False)
    shutil.move(study_file.parent, tmp_path / "moved")
    with pytest.raises(InputError, match=r"hedge\.py has moved or changed"):
        replay(stored, 2)
    assert replay(stored, 2, study=tmp_path / "moved/study.toml").equals(stored.ledger().filter(path=2))
