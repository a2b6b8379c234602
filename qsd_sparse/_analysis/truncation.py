"""Whether the fixed bounds of a chain matter."""

import numpy as np

from .._base import ModelError, evaluate_scalar, warn
from .._base.types import IntArray
from .._chain import Chain, JumpModel, chain_of
from .._chain.lattice import from_jumps
from .._processes import require_chain
from .._processes.unbounded import change_between
from .._solve import reading_of, solve


def check_truncation(chain: Chain, *, rtol: float = 1e-10) -> float:
    """How much the QSD changes when the bounds that block a jump move out by their own width.

    Returns the larger of the relative change in the decay rate and the 1-norm of that in the law,
    with a warning if it exceeds `rtol`. The chain must come from `Chain.from_jumps` or `models`.
    """
    recipe = require_chain(chain, "check_truncation").recipe
    if recipe is None:
        raise ModelError("check_truncation needs the jumps, so a chain from Chain.from_jumps.")
    model, start = recipe
    low, high = _wider_bounds(model, chain.states)
    if (low == model.low).all() and (high == model.high).all():
        return 0.0
    wider = chain_of(from_jumps(model.within(low, high, cut_off=False), start))
    change = change_between(*(reading_of(solve(c)) for c in (chain, wider)))
    if change > rtol:
        warn(
            f"The truncation matters: moving it out changes the answer by {change:.1e}. Widen "
            "bounds=, or use Unbounded."
        )
    return change


def _wider_bounds(model: JumpModel, states: IntArray) -> tuple[IntArray, IntArray]:
    """Each bound that blocks a jump, moved out by the width of its axis."""
    low, high, width = model.low.copy(), model.high.copy(), model.high - model.low
    for jump in model.jumps:
        targets = states + jump.step
        outside = (targets < model.low) | (targets > model.high)
        # A count that stops at zero is not truncated there.
        outside &= (jump.step > 0) | (model.low != 0)
        for axis in np.flatnonzero(outside.any(axis=0)):
            blocked = states[outside[:, axis]]
            if (evaluate_scalar(jump.rate, blocked, jump.name, on_error=np.nan) > 0).any():
                if jump.step[axis] > 0:
                    high[axis] = model.high[axis] + width[axis]
                else:
                    low[axis] = model.low[axis] - width[axis]
    return np.where(model.low > 0, np.maximum(low, 0), low), high
