"""Kernels that solve with a multifrontal factor; `fronts` explains G, V and X.

    x A = b:   up the tree  b2 += b1 V,     then down  x1 = b1 G + X x2.
    A y = b:   up the tree  b2 += b1 X,     then down  y1 = G b1 + V y2.

Both work on four rows at a time, because most rows are too short for a loop of their own to pay.
"""

from .._jit import inline, kernel
from .._types import Array, IntArray
from .._wide import add, like, mul
from .fronts import PANEL, Layout, counts_of, panel_start


@inline
def _block(factor: Array, start: int, width: int, rest: int, onward: bool) -> tuple[Array, int]:
    """A panel's V or X, and the length of its rows."""
    if onward:
        return factor[start + width * width :], rest + 1
    return factor[start + width * (width + rest + 1) :], rest


@kernel
def sweep_up(
    fronts: IntArray,
    layout: Layout,
    targets: IntArray,
    factor: Array,
    left: bool,
    vector: Array,
    local: Array,
) -> None:
    """Pass the right-hand side towards the root. A front adds its share at `targets`."""
    for front in fronts:
        pivots, size = counts_of(layout, front)
        own, others = vector[layout.pivot_starts[front] :], targets[layout.rest_starts[front] :]
        for k in range(pivots):
            local[k] = own[k]
        beyond = local[pivots:]
        for k in range(size - pivots):
            beyond[k] = vector[others[k]]
        for first in range(0, pivots, PANEL):
            width = min(PANEL, pivots - first)
            rest = size - first - width
            rows, stride = _block(factor, panel_start(layout, front, size, first), width, rest, left)
            _add_rows(local[first + width :], rest, local[first:], width, rows, stride)
        for k in range(pivots):
            own[k] = local[k]
        for k in range(size - pivots):
            vector[others[k]] = beyond[k]


@kernel
def sweep_down(
    fronts: IntArray, layout: Layout, factor: Array, left: bool, vector: Array, local: Array
) -> None:
    """Find the solution, from the root towards the leaves."""
    result = local[len(local) - PANEL :]
    for position in range(len(fronts) - 1, -1, -1):
        front = fronts[position]
        pivots, size = counts_of(layout, front)
        own = vector[layout.pivot_starts[front] :]
        others, beyond = layout.rests[layout.rest_starts[front] :], local[pivots:]
        for k in range(size - pivots):
            beyond[k] = vector[others[k]]
        for first in range((pivots - 1) // PANEL * PANEL, -1, -PANEL):
            width = min(PANEL, pivots - first)
            rest, start = size - first - width, panel_start(layout, front, size, first)
            for k in range(width):
                result[k] = 0
            if left:
                _add_rows(result, width, own[first:], width, factor[start:], width)
            else:
                _add_dots(result, width, own[first:], width, factor[start:], width)
            rows, stride = _block(factor, start, width, rest, not left)
            _add_dots(result, width, local[first + width :], rest, rows, stride)
            for k in range(width):
                own[first + k] = local[first + k] = result[k]


@kernel
def _add_rows(out: Array, length: int, weights: Array, count: int, rows: Array, stride: int) -> None:
    """out += weights @ rows"""
    for k in range(0, count - 3, 4):
        w0, w1, w2, w3 = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        r0, r1 = rows[k * stride :], rows[(k + 1) * stride :]
        r2, r3 = rows[(k + 2) * stride :], rows[(k + 3) * stride :]
        for j in range(length):
            pairs = add(mul(w0, r0[j]), mul(w1, r1[j])), add(mul(w2, r2[j]), mul(w3, r3[j]))
            out[j] = add(out[j], add(pairs[0], pairs[1]))
    for k in range(count - count % 4, count):
        w0, r0 = weights[k], rows[k * stride :]
        for j in range(length):
            out[j] = add(out[j], mul(w0, r0[j]))


@kernel
def _add_dots(out: Array, count: int, vector: Array, length: int, rows: Array, stride: int) -> None:
    """out += rows @ vector"""
    zero = like(0.0, out[0])
    for k in range(0, count - 3, 4):
        s0 = s1 = s2 = s3 = zero
        r0, r1 = rows[k * stride :], rows[(k + 1) * stride :]
        r2, r3 = rows[(k + 2) * stride :], rows[(k + 3) * stride :]
        for j in range(length):
            s0, s1 = add(s0, mul(r0[j], vector[j])), add(s1, mul(r1[j], vector[j]))
            s2, s3 = add(s2, mul(r2[j], vector[j])), add(s3, mul(r3[j], vector[j]))
        out[k], out[k + 1] = add(out[k], s0), add(out[k + 1], s1)
        out[k + 2], out[k + 3] = add(out[k + 2], s2), add(out[k + 3], s3)
    for k in range(count - count % 4, count):
        s0, r0 = out[k], rows[k * stride :]
        for j in range(length):
            s0 = add(s0, mul(r0[j], vector[j]))
        out[k] = s0
