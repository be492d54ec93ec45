import threading
from concurrent.futures import CancelledError

import pytest

from backtest.runner.scheduling import open_workers


def test_a_stream_takes_on_work_only_as_results_are_taken():
    handed_out = []

    def items():
        for item in range(50):
            handed_out.append(item)
            yield item

    def task(shared, item, progress):
        progress(item)
        return shared + item

    found, reported = [], []
    with open_workers(3) as workers:
        for result in workers.stream(task, 100, items(), reported.append):
            assert len(handed_out) - len(found) <= 6
            found.append(result)
    assert sorted(found) == list(range(100, 150))
    assert sorted(reported) == list(range(50))


def test_one_failure_stops_the_tasks_still_running():
    running, stopped = threading.Event(), threading.Event()

    def task(shared, item, progress):
        if item == "fails":
            running.wait(30)
            raise ValueError(item)
        running.set()
        with pytest.raises(CancelledError):
            for _ in range(3000):
                progress(1)
                stopped.wait(0.01)
        stopped.set()

    with pytest.raises(ValueError, match="fails"), open_workers(2) as workers:
        list(workers.stream(task, None, ["endless", "fails"]))
    assert stopped.is_set()
