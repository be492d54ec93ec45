"""The hot loop: a claim's value and Greeks on every path, from a tensor spline.

Neighbouring coefficients, four in double precision or eight in single, are handled as one vector register.
Numba does not do that by itself, hence the intrinsics.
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
LANES = 8
"""The columns that `look_up_sums` reads at once, and so the fewest that it must be given."""


def _lane(number: int) -> Any:
    return ir.Constant(ir.IntType(32), number)


def _pack(builder: Any, numbers: Any) -> Any:
    register = ir.Constant(ir.VectorType(numbers[0].type, len(numbers)), None)
    for lane, number in enumerate(numbers):
        register = builder.insert_element(register, number, _lane(lane))
    return register


def _unpack(builder: Any, register: Any) -> Any:
    numbers = [builder.extract_element(register, _lane(lane)) for lane in range(register.type.count)]
    return cgutils.pack_array(builder, numbers)


def _address(context: Any, builder: Any, array: Any, args: Any) -> Any:
    data = context.make_array(array)(context, builder, args[0]).data
    register = ir.VectorType(context.get_value_type(array.dtype), 256 // array.dtype.bitwidth)
    return builder.bitcast(builder.gep(data, [args[1]]), register.as_pointer())


@intrinsic
def _load(typing: Any, array: Any, start: Any) -> Any:
    """A register's worth of a flat contiguous array, from `start` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _unpack(builder, builder.load(_address(context, builder, array, args), align=4))

    return types.UniTuple(array.dtype, 256 // array.dtype.bitwidth)(array, types.int64), emit


@intrinsic
def _store(typing: Any, array: Any, start: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        register = _pack(builder, cgutils.unpack_tuple(builder, args[2]))
        builder.store(register, _address(context, builder, array, args), align=4)

    return types.void(array, types.int64, row), emit


@intrinsic
def _mix(typing: Any, weights: Any, rows: Any) -> Any:
    """The sum of weights[k] x rows[k] over four rows, in the rows' precision."""
    one = rows.dtype

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = None
        for weight, row in zip(*(cgutils.unpack_tuple(builder, arg) for arg in args), strict=True):
            spread = _pack(builder, [context.cast(builder, weight, types.float64, one.dtype)] * one.count)
            term = builder.fmul(
                spread, _pack(builder, cgutils.unpack_tuple(builder, row)), flags=["contract"]
            )
            total = term if total is None else builder.fadd(total, term, flags=["contract"])
        return _unpack(builder, total)

    return one(types.UniTuple(types.float64, 4), rows), emit


load: Any = _load
store: Any = _store
mix: Any = _mix


@inlined
def _block(array: NDArray[np.floating], start: int, stride: int) -> tuple[Four, Four, Four, Four]:
    return (
        load(array, start),
        load(array, start + stride),
        load(array, start + 2 * stride),
        load(array, start + 3 * stride),
    )


@inlined
def _across(
    array: NDArray[np.floating], start: int, stride: int, size: int, weights: Four
) -> tuple[Four, Four, Four, Four]:
    """`_block`, interpolated between four that lie `size` apart."""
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
    """Fills `out` (points, 10, 5 or 1, paths) in the order of `Exposure`, the account in the index's place.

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
            f = mix(v0, level)
            out[point, 0, i] = size * _dot(f, r0)
            if out.shape[1] == 1:
                continue
            slope = (mix(m1, a), mix(m1, b), mix(m1, c), mix(m1, d))
            curve = (mix(m2, a), mix(m2, b), mix(m2, c), mix(m2, d))
            f_m, f_v = mix(v0, slope), mix(v1, level)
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


_FOUND_AT = (0, 1, 2, 6, 3, 4, 5, 12, 7, 8)
_POWER_OF_BASE = (1, 0, 1, 1, -1, 0, 1, 1, 0, 1)
"""For each row of an `Exposure`: where `_derivatives` puts it, six to an order in the rate, and its scale."""


@kernel
def look_up_sums(
    frames: NDArray[np.float32], first_frame: int, weights: Floats, in_moneyness: Spline, in_variance: Spline,
    in_rate: Spline, account: Floats, base: Floats, variance: Floats, rate: Floats, slices: Slices | None,
    loads: Floats, rate_orders: int, out: Floats,
) -> None:  # fmt: skip
    """Fills `out` (sums, points, rows, paths) with sums of columns, as `look_up` would for each.

    Frames have shape (frames, moneyness x variance, rate, columns), and `loads` (sums, columns, paths). Only
    so many orders of derivative in the rate are worked out, the first being none. Other rows are 0.
    """
    width, across, rows = frames.shape[3], len(in_variance.knots) + 2, len(in_moneyness.knots) + 3
    line, wanted, count = frames.shape[2] * width, out.shape[2], loads.shape[1]
    lines = frames.reshape(len(frames), frames.shape[1], line)
    surface = np.empty(frames.shape[1] * line, np.float32)
    blended, ready = np.zeros(frames.shape[1], np.bool_), np.zeros(frames.shape[1], np.bool_)
    found, load_of = np.zeros(18 * width, np.float32), np.zeros((len(loads), count))
    columns, v_inside = _locate(in_variance, variance)
    depths, r_inside = _locate(in_rate, rate)
    cells, m_inside = _locate(in_moneyness, (account / base).ravel())
    out[:] = 0.0
    for i in range(len(rate)):
        v = _basis(in_variance, columns[i], v_inside[i], variance[i])
        r = _basis(in_rate, depths[i], r_inside[i], rate[i])
        for total in range(len(loads)):
            for column in range(count):
                load_of[total, column] = loads[total, column, i]
        for point in range(len(account)):
            size, at = base[point, i], point * len(rate) + i
            row, m = cells[at] + 1, _basis(in_moneyness, cells[at], m_inside[at], account[point, i] / size)
            if account[point, i] == 0:
                row, m = 0, ((1.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.0))
            for near in range(1 if slices is None else 4):
                corner, share = row * across + columns[i], 1.0
                if slices is not None:
                    corner += (slices[0][point, i] + near) * rows * across
                    share = slices[1][near, point, i]
                if not ready[corner]:
                    ready[corner] = True
                    _blend_lines(lines, first_frame, weights, corner, across, blended, surface)
                start = corner * line + depths[i] * width
                for order in range(rate_orders):
                    for group in range(0, width, LANES):
                        first = min(group, width - LANES)
                        _derivatives(
                            surface, start + first, across * line, line, width, m, v, r[order], wanted > 1,
                            found, 6 * order * width + first,
                        )  # fmt: skip
                for greek in range(wanted):
                    if _FOUND_AT[greek] < 6 * rate_orders:
                        power, place = _POWER_OF_BASE[greek], _FOUND_AT[greek] * width
                        scale = share * (size if power > 0 else 1 / size if power < 0 else 1.0)
                        for total in range(len(loads)):
                            out[total, point, greek, i] += scale * _loaded(load_of, total, found, place)


@inlined
def _derivatives(
    surface: NDArray[np.float32], start: int, plane: int, line: int, width: int, m: tuple[Four, Four, Four],
    v: tuple[Four, Four, Four], r: Four, with_greeks: bool, found: NDArray[np.float32], at: int,
) -> None:  # fmt: skip
    """Stores the columns' value and then their delta, vega, gamma, vanna and vomma, `width` apart."""
    a, b = _across(surface, start, line, width, r), _across(surface, start + plane, line, width, r)
    c = _across(surface, start + 2 * plane, line, width, r)
    d = _across(surface, start + 3 * plane, line, width, r)
    level = (mix(v[0], a), mix(v[0], b), mix(v[0], c), mix(v[0], d))
    store(found, at, mix(m[0], level))
    if with_greeks:
        slope = (mix(v[1], a), mix(v[1], b), mix(v[1], c), mix(v[1], d))
        store(found, at + width, mix(m[1], level))
        store(found, at + 2 * width, mix(m[0], slope))
        store(found, at + 3 * width, mix(m[2], level))
        store(found, at + 4 * width, mix(m[1], slope))
        store(found, at + 5 * width, mix(m[0], (mix(v[2], a), mix(v[2], b), mix(v[2], c), mix(v[2], d))))


@inlined
def _loaded(loads: Floats, total: int, found: NDArray[np.float32], place: int) -> float:
    result, row, first = 0.0, np.uint64(total), np.uint64(place)
    for column in range(loads.shape[1]):
        result += loads[row, np.uint64(column)] * found[first + np.uint64(column)]
    return result


@kernel
def _blend_lines(
    frames: NDArray[np.float32], first_frame: int, weights: Floats, corner: int, across: int, done: Mask,
    surface: NDArray[np.float32],
) -> None:  # fmt: skip
    """Interpolates in time the sixteen lines of coefficients that are read from this corner on."""
    size = frames.shape[2]
    for near in range(16):
        line = corner + near // 4 * across + near % 4
        if not done[line]:
            done[line] = True
            target = surface[line * size : (line + 1) * size]
            for j in range(size):
                target[j] = 0.0
            for k in range(len(weights)):
                source, weight = frames[first_frame + k, line], np.float32(weights[k])
                for j in range(size):
                    target[j] += weight * source[j]


@kernel
def product(matrix: Floats, columns: Floats) -> Floats:
    """`matrix @ columns`, summed in an order that does not depend on the number of columns."""
    out, whole = np.zeros((len(matrix), columns.shape[1])), len(columns) // 4 * 4
    for inner in range(0, whole, 4):
        p, q, r, s = columns[inner], columns[inner + 1], columns[inner + 2], columns[inner + 3]
        for row in range(len(matrix)):
            a, b, c, d = (
                matrix[row, inner],
                matrix[row, inner + 1],
                matrix[row, inner + 2],
                matrix[row, inner + 3],
            )
            if a or b or c or d:
                target = out[row]
                for i in range(len(target)):
                    target[i] = target[i] + a * p[i] + b * q[i] + c * r[i] + d * s[i]
    for row in range(len(matrix)):
        for inner in range(whole, len(columns)):
            for i in range(columns.shape[1]):
                out[row, i] += matrix[row, inner] * columns[inner, i]
    return out
