"""A key that is accepted changes something, or gets a warning that it does not."""

import pytest
from checking import check_quickly


@pytest.mark.parametrize("first", [300, 301, 302])
def test_a_key_changes_something_or_is_warned_of(tmp_path, first):
    check_quickly(["every_key_changes_something"], tmp_path, first)
