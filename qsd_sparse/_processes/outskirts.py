"""What lies far beyond a cut-off, in one dimension."""

import numpy as np

from .._base import evaluate_scalar
from .._base.types import FloatArray, IntArray
from .._chain import JumpModel
from .._chain.jumps import rows

_SCANNED = 2**20  # States beyond the cut-off among which to look for an exit.


def outward_drift(model: JumpModel, start: IntArray, reach: int) -> int | None:
    """A far state at which the mean step leads further out."""
    if model.dimensions > 1:
        return None
    points = start + np.concatenate([_offsets(reach), -_offsets(reach)])[:, None]
    points = rows(points, model.live(points))
    outward = np.flatnonzero(_drift(model, points) * (points - start)[:, 0] > 0)
    return int(points[outward[0], 0]) if len(outward) else None


def escapes(model: JumpModel, start: IntArray, reach: int, sides: list[int]) -> bool:
    """Whether all that passes these sides goes on for ever, with no exit and no drift back."""
    for sign in 2 * np.array(sides) - 1 if model.dimensions == 1 else ():
        offsets = np.append(reach + np.arange(_SCANNED), _offsets(reach))
        points = start + sign * offsets[:, None]
        if not (model.live(points).all() and (sign * _drift(model, points) > 0).all()):
            return False
    return model.dimensions == 1


def _offsets(reach: int) -> IntArray:
    return (reach * 2 ** (np.arange(1, 120) / 4)).astype(np.int64)


def _drift(model: JumpModel, points: IntArray) -> FloatArray:
    rates = [evaluate_scalar(jump.rate, points, jump.name, on_error=np.nan) for jump in model.jumps]
    return np.array([jump.step[0] for jump in model.jumps]) @ np.array(rates)
