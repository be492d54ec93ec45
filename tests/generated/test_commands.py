"""Each command on a generated study."""

import pytest
from checking import check_quickly
from commands import COMMANDS


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_agrees_with_the_run(tmp_path, command):
    check_quickly([f"gimmel_{command}"], tmp_path, 200 + list(COMMANDS).index(command))
