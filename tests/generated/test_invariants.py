"""The quick part of the invariants. `python tests/generated --count N` checks any number of studies."""

import pytest
from checking import check_quickly
from invariants import IN_TURN, ON_EVERY_STUDY


@pytest.mark.parametrize("first", range(0, 40, 10))
def test_what_holds_of_every_study(tmp_path, first):
    check_quickly([check.__name__ for check in ON_EVERY_STUDY], tmp_path, first)


@pytest.mark.parametrize("place", range(len(IN_TURN)), ids=[check.__name__ for check in IN_TURN])
def test_what_holds_between_runs(tmp_path, place):
    check_quickly([IN_TURN[place].__name__], tmp_path, 100 + 10 * place)
