"""Random numbers by counter: a draw is a pure function of seed, source of risk, path and step.

So no result depends on how paths are split among workers, and nothing added to a study moves a draw
that was already there. The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).
"""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from market_data.base.arrays import Floats, Ints
from market_data.base.compiled import inlined, kernel


class Risk(IntEnum):
    """The independent sources of risk. Their numbers are part of every seeded result."""

    MARKET = 0
    FUND = 1
    LAPSE_SHOCK = 2
    SAMPLING = 3
    JUMP = 4
    CURVE = 5
    VOLATILITY = 6
    INDEX = 7


def uniforms(seed: int, risk: Risk, paths: Ints, step: int, part: int = 0) -> Floats:
    """Four independent uniforms strictly inside (0, 1) for each path: shape (4, paths)."""
    out = np.empty((4, len(paths)))
    _philox(seed & 0xFFFFFFFF, seed >> 32, paths, step, part, int(risk), out[0], out[1], out[2], out[3])
    return out


def normals(uniform: Floats) -> Floats:
    """Standard normal quantiles of a contiguous array, by Acklam's fit (relative error 1.2e-9)."""
    out = np.empty_like(uniform)
    _normal_quantiles(uniform.reshape(-1), out.reshape(-1))
    return out


def binomials(uniform: Floats, trials: Floats, chance: Floats) -> Floats:
    """Binomial quantiles, so that a higher chance never gives fewer on the same draw."""
    flat = [np.array(array, order="C").ravel() for array in np.broadcast_arrays(uniform, trials, chance)]
    out = np.empty(trials.shape)
    _binomial_quantiles(flat[0], normals(flat[0]), flat[1], flat[2], out.reshape(-1))
    return out


def poissons(uniform: Floats, mean: float) -> Floats:
    """Poisson quantiles, drawn as binomials with very many trials."""
    return binomials(uniform, np.full(len(uniform), 2.0**30), np.asarray(mean / 2.0**30))


@inlined
def _low(word: Any) -> Any:
    return np.uint64(word) & np.uint64(0xFFFFFFFF)


@kernel
def _philox(
    key0: int,
    key1: int,
    paths: Ints,
    step: int,
    part: int,
    risk: int,
    a: Floats,
    b: Floats,
    c: Floats,
    d: Floats,
) -> None:
    half = np.uint64(32)
    for i in range(len(paths)):
        x0, x1, x2, x3 = _low(paths[i]), _low(step), _low(part), _low(risk)
        for turn in range(10):
            first, second = np.uint64(0xD2511F53) * x0, np.uint64(0xCD9E8D57) * x2
            x0, x2 = (
                (second >> half) ^ x1 ^ _low(key0 + turn * 0x9E3779B9),
                (first >> half) ^ x3 ^ _low(key1 + turn * 0xBB67AE85),
            )
            x1, x3 = _low(second), _low(first)
        a[i] = (x0 + 0.5) * 2.0**-32
        b[i] = (x1 + 0.5) * 2.0**-32
        c[i] = (x2 + 0.5) * 2.0**-32
        d[i] = (x3 + 0.5) * 2.0**-32


@kernel
def _normal_quantiles(uniform: Floats, out: Floats) -> None:
    # Free of branches, so that it vectorises: the centre is done for all, then the 5% in the tails are
    # listed and redone.
    for i in range(len(out)):
        q = uniform[i] - 0.5
        s = q * q
        top = (-39.69683028665376 * s + 220.9460984245205) * s - 275.9285104469687
        top = ((top * s + 138.3577518672690) * s - 30.66479806614716) * s + 2.506628277459239
        bottom = (-54.47609879822406 * s + 161.5858368580409) * s - 155.6989798598866
        bottom = ((bottom * s + 66.80131188771972) * s - 13.28068155288572) * s + 1.0
        out[i] = q * top / bottom
    tails, count = np.empty(len(out) + 1, np.uint32), np.uint64(0)
    for i in range(len(out)):
        tails[count] = i
        count += np.uint64(abs(uniform[i] - 0.5) > 0.47575)
    logs = np.empty(count)
    for k in range(len(logs)):
        logs[k] = math.log(0.5 - abs(uniform[tails[k]] - 0.5))
    for k in range(len(logs)):
        s = math.sqrt(-2 * logs[k])
        top = (-7.784894002430293e-03 * s - 0.3223964580411365) * s - 2.400758277161838
        top = ((top * s - 2.549732539343734) * s + 4.374664141464968) * s + 2.938163982698783
        bottom = (7.784695709041462e-03 * s + 0.3224671290700398) * s + 2.445134137142996
        bottom = (bottom * s + 3.754408661907416) * s + 1.0
        logs[k] = top / bottom
    for k in range(len(logs)):
        out[tails[k]] = math.copysign(logs[k], uniform[tails[k]] - 0.5)


@kernel
def _binomial_quantiles(uniform: Floats, normal: Floats, trials: Floats, chance: Floats, out: Floats) -> None:
    for i in range(len(out)):
        n, p = trials[i], chance[i]
        mean, spread = n * p, math.sqrt(n * p * (1 - p))
        if spread == 0:
            out[i] = mean
        elif spread > 30:
            # With a skewness term the normal quantile is here far closer than one life.
            z = normal[i]
            out[i] = np.floor(mean + spread * z + (1 - 2 * p) * (z * z - 1) / 6 + 0.5)
        else:
            k = max(0.0, np.floor(mean - 7 * spread - 7))
            ways = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
            mass = math.exp(ways + k * math.log(p) + (n - k) * math.log1p(-p))
            total, last = mass, min(n, np.floor(mean + 7 * spread + 14))
            while total < uniform[i] and k < last:
                mass *= (n - k) / (k + 1) * p / (1 - p)
                total += mass
                k += 1
            out[i] = k
