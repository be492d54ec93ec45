"""The choice between this machine's threads, its processes and a cluster."""

from contextlib import closing
from numbers import Integral
from typing import Any

from backtest.runner.workers import Processes, Threads, Workers
from backtest.study.schema import Study
from market_data.base.errors import InputError
from market_data.base.extras import missing_package
from market_data.base.threads import cores

MAX_WORKERS = 1024


def open_workers(
    workers: int | None = None, scheduler: Any = None, study: Study | None = None
) -> closing[Workers]:
    """By default one per core; or the Dask cluster of `scheduler`, an address or a Client."""
    workers = check_count("workers", workers, MAX_WORKERS)
    if scheduler is None:
        apart = study and not _solves_on_the_way(study)
        return closing((Processes if apart else Threads)(workers or cores()))
    try:
        from backtest.runner.cluster import Cluster  # Dask is optional
    except ImportError as error:
        raise missing_package("dask[distributed]", "A scheduler") from error
    return closing(Cluster(scheduler, workers))


def _solves_on_the_way(study: Study) -> bool:
    """Exposures to term structures are solved when they are first read. Each copy would solve its own."""
    market = study.market
    return any((study.hedge.key_rates, market.curve, market.volatility, market.history, market.scenarios))


def check_count(name: str, count: object, most: int) -> int | None:
    """The count as Python's own number."""
    if count is None:
        return None
    if not (isinstance(count, Integral) and 1 <= int(count) <= most):
        raise InputError(f"{name} is {count!r}. Give a whole number from 1 to {most:,}, or leave it out.")
    return int(count)
