"""The peers' side of `speed.py`. It runs in their own environment, as pfhedge needs an older NumPy.

`peers.py PEER PATHS REPEATS` prints the seconds that each repeat took, as JSON.
"""

import json
import sys
import time
from collections.abc import Callable

STEPS, YEARS = 520, 10.0
KAPPA, THETA, SIGMA, RHO = 1.5, 0.04, 0.4, -0.7


def pfhedge(paths: int) -> Callable[[], None]:
    """Heston paths and one Black-Scholes delta hedge of a put."""
    import torch
    from pfhedge.instruments import EuropeanOption, HestonStock
    from pfhedge.nn import BlackScholes, Hedger

    torch.set_default_dtype(torch.float64)
    stock = HestonStock(kappa=KAPPA, theta=THETA, sigma=SIGMA, rho=RHO, dt=YEARS / STEPS, dtype=torch.float64)
    put = EuropeanOption(stock, call=False, maturity=YEARS)
    model = BlackScholes(put)
    hedger = Hedger(model, model.inputs())

    def work() -> None:
        with torch.no_grad():
            put.simulate(n_paths=paths)
            hedger.compute_pl(put)

    return work


def quantlib(paths: int) -> Callable[[], None]:
    """Heston paths alone."""
    import QuantLib as ql

    rate, dividends = (
        ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), level, ql.Actual365Fixed()))
        for level in (0.03, 0.0)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    process = ql.HestonProcess(rate, dividends, spot, THETA, KAPPA, THETA, SIGMA, RHO)
    uniforms = ql.UniformRandomSequenceGenerator(2 * STEPS, ql.UniformRandomGenerator(1))
    normals = ql.GaussianRandomSequenceGenerator(uniforms)
    generator = ql.GaussianMultiPathGenerator(process, list(ql.TimeGrid(YEARS, STEPS)), normals, False)

    def work() -> None:
        for _ in range(paths):
            generator.next()

    return work


if __name__ == "__main__":
    name, paths, repeats = sys.argv[1], *map(int, sys.argv[2:])
    work = {"pfhedge": pfhedge, "quantlib": quantlib}[name](paths)
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    print(json.dumps(seconds))
