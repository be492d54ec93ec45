import os
import time

import pytest

from results.report.drawing import drawn

PARENT = os.getpid()


@pytest.mark.parametrize("in_a_copy", [lambda: None, lambda: 1 / 0, lambda: time.sleep(600)])
def test_every_drawing_comes_back_in_order_though_a_copy_fails_or_hangs(in_a_copy):
    def drawing(number):
        if os.getpid() != PARENT:
            in_a_copy()
        return str(number) * 50_000

    numbers = range(11)
    assert drawn([lambda n=n: drawing(n) for n in numbers]) == [str(n) * 50_000 for n in numbers]
