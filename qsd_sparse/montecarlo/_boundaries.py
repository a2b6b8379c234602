"""What a simulated diffusion does near its boundaries, compiled around their functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from .._jit import OPTIONS, stack_floats
from .._types import Array, FloatArray
from ._faces import LOST, OPEN, Faces, is_open, travel
from ._random import draw, exponential, uniform

jit = numba.njit(**OPTIONS, fastmath={"contract"})
inline = numba.njit(**OPTIONS, fastmath={"contract"}, forceinline=True)


class Setting(NamedTuple):
    """The numbers that a diffusion's kernel is run with."""

    dt: float
    bridge: bool
    method: int
    faces: Faces
    live: Array  # For each of the faces' cells.
    box: FloatArray  # Rows: low, high, bins per unit length, last bin, and the sides' `ends`.
    near: FloatArray  # For each absorbing function, the level above which no crossing is likely.
    killed: int  # The number of that exit.


def boundary_kernels(
    d: int,
    noise: Callable[..., Any],
    noise_size: int,
    levels: Callable[..., Any],
    curves: int,
    walled: bool,
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The kernels that finish a step near a boundary, and that reset a trajectory.

    `levels` gives so many absorbing functions, and then the reflecting one or a constant.
    """
    full, noise_stride = noise_size > d, int(noise_size > 1)

    @inline
    def slope(
        x: FloatArray, k: int, matrix: FloatArray, box: FloatArray, push: FloatArray
    ) -> float:
        """For the gradient n of function k: sets `push` to B dt n, and returns n . B dt n."""
        gradient = stack_floats(d)
        for axis in range(d):
            middle, h = x[axis], 1e-7 * (box[1, axis] - box[0, axis])
            above, under = min(middle + h, box[1, axis]), max(middle - h, box[0, axis])
            x[axis] = above
            gradient[axis] = levels(to_fixed_tuple(x, d))[k]
            x[axis] = under
            gradient[axis] = (gradient[axis] - levels(to_fixed_tuple(x, d))[k]) / (above - under)
            x[axis] = middle
        total = 0.0
        for i in range(d):
            push[i] = 0
            for j in range(d):
                push[i] += matrix[i, j] * gradient[j]
            total += push[i] * gradient[i]
        return total

    @jit
    def near_boundary(
        setting: Setting, x: FloatArray, ahead: Any, stream: Array
    ) -> tuple[int, Any]:
        """The exit that a step to `ahead` takes, or OPEN and where it ends."""
        y, push, middle = stack_floats(d), stack_floats(d), stack_floats(d)
        matrix, work = stack_floats(d, d), stack_floats(2, d)
        entries = noise(to_fixed_tuple(x, d))
        for i in range(d):
            y[i] = ahead[i]
            if not abs(y[i]) < np.inf:
                return LOST, ahead
            for j in range(d):
                entry = entries[i * d + j] if full else entries[i * noise_stride] * (i == j)
                matrix[i, j] = entry * setting.dt
        for _ in range(4 if walled else 0):  # Mirror in a curved wall.
            depth = levels(to_fixed_tuple(y, d))[curves]
            if not depth < 0:
                break
            for i in range(d):
                middle[i] = min(max(y[i], setting.box[0, i]), setting.box[1, i])
            scale = slope(middle, curves, matrix, setting.box, push)
            for i in range(d):
                y[i] = y[i] - 2 * depth * push[i] / scale if scale > 0 else x[i]
        outcome = travel(setting.faces, x, y, matrix, setting.bridge, stream, work)
        if outcome != OPEN:
            return outcome, ahead
        before, after = levels(to_fixed_tuple(x, d)), levels(to_fixed_tuple(y, d))
        if not after[curves] >= 0:
            return OPEN, to_fixed_tuple(x, d)
        for k in range(curves):
            if not after[k] > 0:
                return (k if after[k] <= 0 else LOST), ahead
            if setting.bridge and after[k] < setting.near[k]:
                variance = slope(x, k, matrix, setting.box, push)
                if 2 * before[k] * after[k] < exponential(stream) * variance:
                    return k, ahead
        return OPEN, to_fixed_tuple(y, d)

    @jit
    def reset(setting: Setting, resets: FloatArray, x: FloatArray, stream: Array) -> None:
        """Move x to a uniform point of a drawn bin, within the domain."""
        y, place, box, chosen = stack_floats(d), stack_floats(d), setting.box, 0
        for attempt in range(10_000):
            chosen = draw(stream, resets) if attempt % 50 == 0 else chosen
            rest = chosen
            for i in range(d - 1, -1, -1):
                rest, index = divmod(rest, int(box[3, i]) + 1)
                y[i] = box[0, i] + (index + uniform(stream)) / box[2, i]
            if min(levels(to_fixed_tuple(y, d))) > 0 and is_open(
                setting.faces, y, setting.live, place
            ):
                for i in range(d):
                    x[i] = y[i]
                return

    return near_boundary, reset
