"""The hot loop: a claim's value and Greeks on every path, from a tensor spline.

Four neighbouring coefficients are handled as one vector register. Numba does not do that by itself,
hence the two intrinsics.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from market_data.base.arrays import Floats, Ints, Mask
from market_data.base.compiled import inlined, kernel
from market_data.pricing.grid.splines import Spline

Four = tuple[float, float, float, float]
Slices = tuple[Ints, Floats]
"""As `slice_weights` gives them, for each point and path."""
_FOUR = types.UniTuple(types.float64, 4)
_REGISTER = ir.VectorType(ir.DoubleType(), 4)
_LANES = [ir.Constant(ir.IntType(32), lane) for lane in range(4)]


def _pack(builder: Any, numbers: Any) -> Any:
    register = ir.Constant(_REGISTER, None)
    for lane, number in zip(_LANES, numbers, strict=True):
        register = builder.insert_element(register, number, lane)
    return register


def _unpack(builder: Any, register: Any) -> Any:
    return cgutils.pack_array(builder, [builder.extract_element(register, lane) for lane in _LANES])


@intrinsic
def _load(typing: Any, array: Any, start: Any) -> Any:
    """array[start : start + 4] of a flat contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), _REGISTER.as_pointer())
        return _unpack(builder, builder.load(address, align=8))

    return _FOUR(array, types.int64), emit


@intrinsic
def _mix(typing: Any, weights: Any, rows: Any) -> Any:
    """The sum of weights[k] x rows[k] over four rows of four."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = None
        for weight, row in zip(*(cgutils.unpack_tuple(builder, arg) for arg in args), strict=True):
            vector = _pack(builder, cgutils.unpack_tuple(builder, row))
            term = builder.fmul(_pack(builder, [weight] * 4), vector, flags=["contract"])
            total = term if total is None else builder.fadd(total, term, flags=["contract"])
        return _unpack(builder, total)

    return _FOUR(_FOUR, types.UniTuple(_FOUR, 4)), emit


load: Any = _load
mix: Any = _mix


@inlined
def _block(array: Floats, start: int, stride: int) -> tuple[Four, Four, Four, Four]:
    return (
        load(array, start),
        load(array, start + stride),
        load(array, start + 2 * stride),
        load(array, start + 3 * stride),
    )


@inlined
def _across(
    array: Floats, start: int, stride: int, size: int, weights: Four
) -> tuple[Four, Four, Four, Four]:
    """`_block`, interpolated between four slices of this size."""
    return (
        mix(weights, _block(array, start, size)),
        mix(weights, _block(array, start + stride, size)),
        mix(weights, _block(array, start + 2 * stride, size)),
        mix(weights, _block(array, start + 3 * stride, size)),
    )


@inlined
def _dot(a: Four, b: Four) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@kernel
def _locate(spline: Spline, levels: Floats) -> tuple[Ints, Floats]:
    """Each level's cell, and the nearest level that is on the grid."""
    knots, last = spline.knots, np.uint64(len(spline.knots) - 2)
    low, high, one = knots[0], knots[-1], np.uint64(1)
    cells, inside = np.empty(len(levels), np.int64), np.empty(len(levels))
    for i in range(len(levels)):
        inside[i] = min(levels[i] if levels[i] > low else low, high)
        cells[i] = np.int32(math.sqrt(inside[i]) * spline.buckets_per_root)
    for i in range(len(levels)):
        cell = np.uint64(spline.first_guess[np.uint64(cells[i])])
        while inside[i] > knots[cell + one] and cell < last:
            cell += one
        cells[i] = cell
    return cells, inside


@inlined
def _basis(spline: Spline, cell: int, inside: float, level: float) -> tuple[Four, Four, Four]:
    """The values, slopes and curvatures of the cell's splines. Off the grid they go on as straight lines."""
    t, past = inside - spline.knots[np.uint64(cell)], level - inside
    bend = 2.0 if past == 0 else 0.0
    cubics = _block(spline.pieces, 16 * cell, 4)
    value = mix((1.0, t + past, t * (t + 2 * past), t * t * (t + 3 * past)), cubics)
    return value, mix((0.0, 1.0, 2 * t, 3 * t * t), cubics), mix((0.0, 0.0, bend, 3 * bend * t), cubics)


@kernel
def look_up(
    frames: NDArray[np.floating], first_frame: int, weights: Floats, in_moneyness: Spline,
    in_variance: Spline, in_rate: Spline, account: Floats, base: Floats, variance: Floats, rate: Floats,
    slices: Slices | None, out: Floats,
) -> int:  # fmt: skip
    """Fills `out` (points, 10 or 5, paths) in the order of `Exposure`, the account in the index's place.

    The surface is the sum of `weights` times the frames from `first_frame` on. Each frame is flat
    (moneyness, variance, rate), and its first row is the empty account. Returns the look-ups off the grid.
    """
    line = len(in_rate.knots) + 2
    plane = line * (len(in_variance.knots) + 2)
    rows = len(in_moneyness.knots) + 3
    surface = np.empty(frames.shape[1])
    blended = np.zeros(len(surface) // plane, np.bool_)
    columns, v_inside = _locate(in_variance, variance)
    depths, r_inside = _locate(in_rate, rate)
    moneyness, off_grid = np.empty(len(rate)), 0
    for point in range(len(account)):
        for i in range(len(rate)):
            moneyness[i] = account[point, i] / base[point, i]
        cells, m_inside = _locate(in_moneyness, moneyness)
        _blend(frames, first_frame, weights, cells, rows, plane, blended, surface)
        for i in range(len(rate)):
            m, size, row = moneyness[i], base[point, i], cells[i] + 1
            m0, m1, m2 = _basis(in_moneyness, cells[i], m_inside[i], m)
            if m == 0:
                row, m0, m1 = 0, (1.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0)
            v0, v1, v2 = _basis(in_variance, columns[i], v_inside[i], variance[i])
            r0, r1, r2 = _basis(in_rate, depths[i], r_inside[i], rate[i])
            off_grid += (0 != m != m_inside[i]) | (variance[i] != v_inside[i]) | (rate[i] != r_inside[i])

            corner = row * plane + columns[i] * line + depths[i]
            if slices is None:
                a, b = _block(surface, corner, plane), _block(surface, corner + line, plane)
                c, d = _block(surface, corner + 2 * line, plane), _block(surface, corner + 3 * line, plane)
            else:
                w, whole = slices[1], rows * plane
                near, corner = (
                    (w[0, point, i], w[1, point, i], w[2, point, i], w[3, point, i]),
                    corner + slices[0][point, i] * whole,
                )
                a = _across(surface, corner, plane, whole, near)
                b = _across(surface, corner + line, plane, whole, near)
                c = _across(surface, corner + 2 * line, plane, whole, near)
                d = _across(surface, corner + 3 * line, plane, whole, near)
            level = (mix(m0, a), mix(m0, b), mix(m0, c), mix(m0, d))
            slope = (mix(m1, a), mix(m1, b), mix(m1, c), mix(m1, d))
            curve = (mix(m2, a), mix(m2, b), mix(m2, c), mix(m2, d))
            f, f_m, f_v = mix(v0, level), mix(v0, slope), mix(v1, level)

            out[point, 0, i] = size * _dot(f, r0)
            out[point, 1, i] = _dot(f_m, r0)
            out[point, 2, i] = size * _dot(f_v, r0)
            out[point, 3, i] = size * _dot(f, r1)
            out[point, 4, i] = _dot(mix(v0, curve), r0) / size
            if out.shape[1] == 5:
                continue
            out[point, 5, i] = _dot(mix(v1, slope), r0)
            out[point, 6, i] = size * _dot(mix(v2, level), r0)
            out[point, 7, i] = size * _dot(f, r2)
            out[point, 8, i] = _dot(f_m, r1)
            out[point, 9, i] = size * _dot(f_v, r1)
    return off_grid


@kernel
def _blend(
    frames: NDArray[np.floating],
    first_frame: int,
    weights: Floats,
    cells: Ints,
    rows: int,
    plane: int,
    done: Mask,
    surface: Floats,
) -> None:
    """Interpolates in time only the rows that these cells, and an empty account, read."""
    needed = np.zeros(rows + 4, np.bool_)
    for cell in cells:
        needed[np.uint64(cell + 4)] = True
    needed[3] = needed[4]
    for row in range(len(done)):
        node = row % rows
        if not done[row] and (needed[node] or needed[node + 1] or needed[node + 2] or needed[node + 3]):
            done[row] = True
            target = surface[row * plane : (row + 1) * plane]
            for j in range(plane):
                target[j] = 0.0
            for k in range(len(weights)):
                source, weight = frames[first_frame + k, row * plane : (row + 1) * plane], weights[k]
                for j in range(plane):
                    target[j] += weight * source[j]


@kernel
def look_up_sums(
    frames: NDArray[np.float32], per_column: int, first_frame: int, weights: Floats, in_moneyness: Spline,
    in_variance: Spline, in_rate: Spline, account: Floats, base: Floats, variance: Floats, rate: Floats,
    slices: Slices | None, loads: Floats, out: Floats,
) -> None:  # fmt: skip
    """Fills `out` (sums, points, rows, paths) with sums of several surfaces, `per_column` frames each.

    `loads` has shape (sums, surfaces, paths).
    """
    one: Any = np.empty(out.shape[1:])
    out[:] = 0.0
    for column in range(loads.shape[1]):
        if not loads[:, column].any():
            continue
        at = column * per_column + first_frame
        look_up(
            frames,
            at,
            weights,
            in_moneyness,
            in_variance,
            in_rate,
            account,
            base,
            variance,
            rate,
            slices,
            one,
        )
        for total in range(len(out)):
            load = loads[total, column]
            for point in range(out.shape[1]):
                for row in range(out.shape[2]):
                    target, source = out[total, point, row], one[point, row]
                    for i in range(len(rate)):
                        target[i] += load[i] * source[i]


@kernel
def product(matrix: Floats, columns: Floats) -> Floats:
    """`matrix @ columns`, summed in an order that does not depend on the number of columns."""
    out = np.zeros((len(matrix), columns.shape[1]))
    for row in range(len(matrix)):
        for inner in range(len(columns)):
            for i in range(columns.shape[1]):
                out[row, i] += matrix[row, inner] * columns[inner, i]
    return out
