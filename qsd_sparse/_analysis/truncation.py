"""Chains without bounds, and whether a bound matters.

Little mass at the edge proves nothing: a walk cut off at 500 holds 1e-76 there, and its decay rate
is still wrong in the fourth digit. The only test is to move the edge and solve again.
"""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .. import _checks
from .._chain import Chain, require_chain
from .._chain.jumps import UNBOUNDED, JumpModel, rows
from .._chain.lattice import from_jumps
from .._errors import ModelError, NeverAbsorbedError, TooLargeError, collected_warnings, warn
from .._functions import evaluate_scalar
from .._solution import Solution
from .._solve import solve
from .._types import IntArray

_MOST_STATES = 2_000_000
_MOST_IF_SLOW = 100_000  # Slow settling comes with crowded eigenvalues, which are costly to solve.


class Unbounded:
    """A lattice chain with open ends, which is cut off further and further out as needed.

    The arguments are those of `Chain.from_jumps`. An end of `bounds` may be None, and by default
    every coordinate runs from 0 upwards. `solve` and `survival` take this in place of a chain.
    """

    def __init__(
        self,
        jumps: Iterable[tuple[Any, Any]],
        bounds: Any = None,
        *,
        start: Any,
        inside: Callable[..., Any] | None = None,
        absorbing: Any = None,
    ) -> None:
        bounds = [(0, None)] * np.size(start) if bounds is None else bounds
        self._model = JumpModel(jumps, bounds, inside, absorbing)
        self.start, self._point = start, self._model.live_point(start)

    def truncate(self, reach: int) -> Chain:
        """The chain with each open end so far from the start."""
        model, reach = self._model, _checks.count("reach", reach)
        low = np.where(model.low == -UNBOUNDED, self._point - reach, model.low)
        high = np.where(model.high == UNBOUNDED, self._point + reach, model.high)
        return Chain._of(from_jumps(model.within(low, high), self.start))

    def settle(
        self,
        quantity: Callable[[Chain], Any],
        *,
        rtol: float = 1e-10,
        max_states: int = _MOST_STATES,
    ) -> Any:
        """A number or array computed from ever larger truncations, once it stops changing."""
        return self._grow(quantity, _relative_change, rtol, max_states)[0]

    def _solve(self, solver: Callable[[Chain], Solution], rtol: float, max_states: int) -> Solution:
        solution, error = self._grow(solver, _solution_change, rtol, max_states)
        error += solution.error
        return solution._in_the_limit(solution.log_decay_rate, error, solution._seconds)

    def _grow(
        self,
        compute: Callable[[Chain], Any],
        change: Callable[[Any, Any], float],
        rtol: float,
        most: int,
    ) -> tuple[Any, float]:
        reach, size = 8 + int(np.abs(self._point).max()) // 8, 0
        changes, error = [math.inf] * 3, math.inf
        found, complaints = None, list[str]()
        while True:
            try:
                chain = self.truncate(reach)
                with collected_warnings() as complaints:
                    earlier, found = found, compute(chain)
            except NeverAbsorbedError:  # The way out may lie further off.
                if reach > 2**16 or len(chain) == size or len(chain) > most // 8:
                    raise
                size, reach = len(chain), 2 * reach
                continue
            except TooLargeError:
                if found is None:
                    raise
                break
            growth, size = len(chain) / (size or len(chain)), len(chain)
            changes.append(math.inf if earlier is None else change(earlier, found))
            if max(changes[-2:]) <= rtol:
                error = max(changes[-2:])
                break
            error, doublings = _outlook(changes, rtol)
            needed = size * growth**doublings if doublings else 0
            if size * max(growth, 2) > most or needed > min(most, _MOST_IF_SLOW):
                break
            reach *= 2
        for message in complaints:
            warn(message)
        if not error <= rtol:
            warn(
                f"The answer has not settled as the truncation grows: on {size:,} states it may be "
                f"off by {error:.1e}, not rtol={rtol:g}. The process may have no QSD, or one that "
                "is approached slowly. Ask for a larger rtol, or raise max_states=."
            )
        elif (far := self._outward_drift(reach)) is not None:
            warn(
                f"The process drifts outwards again at {far:,}, beyond the last truncation, so it "
                "may have a second well or no QSD. Start nearer there."
            )
        return found, error

    def _outward_drift(self, reach: int) -> int | None:
        """In one dimension, a far state at which the mean step leads further out."""
        model = self._model
        if model.dimensions > 1:
            return None
        offsets = (reach * 2 ** (np.arange(1, 120) / 4)).astype(np.int64)
        points = self._point + np.concatenate([offsets, -offsets])[:, None]
        points = rows(points, model.live(points))
        drift = sum(
            j.step[0] * evaluate_scalar(j.rate, points, j.name, on_error=np.nan)
            for j in model.jumps
        )
        outward = np.flatnonzero(drift * (points - self._point)[:, 0] > 0)
        return int(points[outward[0], 0]) if len(outward) else None


def check_truncation(chain: Chain, *, rtol: float = 1e-10) -> float:
    """How much the QSD changes when the bounds that block a jump move out by their own width.

    Returns the larger of the relative change in the decay rate and the 1-norm of that in the law,
    with a warning if it exceeds `rtol`. The chain must come from `Chain.from_jumps` or `models`.
    """
    require_chain(chain, "check_truncation")
    if chain._recipe is None:
        raise ModelError("check_truncation needs the jumps, so a chain from Chain.from_jumps.")
    model, start = chain._recipe
    low, high = _wider_bounds(model, chain.states)
    if (low == model.low).all() and (high == model.high).all():
        return 0.0
    wider = copy.copy(model)
    wider.low, wider.high, wider._whole = low, high, wider
    change = _solution_change(solve(chain), solve(Chain._of(from_jumps(wider, start))))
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


def _outlook(changes: list[float], rtol: float) -> tuple[float, float]:
    """The error left, and the doublings still needed if the changes shrink steadily (else 0)."""
    oldest, older, latest = changes[-3:]
    shrink = older / latest if latest else math.inf
    error = 2 * latest / min(shrink - 1, 1) if 1 < shrink < math.inf else math.inf
    steady = latest < 1e-3 and 1.5 < shrink < 20 and abs(oldest / older / shrink - 1) < 0.2
    return error, math.log(latest / rtol) / math.log(shrink) if steady else 0


def _relative_change(old: Any, new: Any) -> float:
    old, new = np.asarray(old, dtype=np.float64), np.asarray(new, dtype=np.float64)
    with np.errstate(all="ignore"):
        return float(np.where(old == new, 0, np.abs(old / new - 1)).max(initial=0))


def _solution_change(old: Solution, new: Solution) -> float:
    places = new._states.find_sorted(old.states)  # type: ignore[attr-defined]
    difference = new.probabilities.copy()
    difference[places] -= old.probabilities
    apart = min(abs(new.log_decay_rate - old.log_decay_rate), 700)
    return max(math.expm1(apart), float(np.abs(difference).sum()))
