"""Linear systems by the multilevel method.

The solution of x A = b is the stationary law of the chain that starts again from b whenever it is
absorbed. A y = b is such a problem for the chain run backwards, with any weights z for which z A is
not negative. A reversible chain is its own reversal. Another needs a rough solve for z first.
"""

from functools import cached_property

import numpy as np

from ..._base import Progress
from ..._base.types import Array, FloatArray, IntArray
from ..._chain import Core
from ..._machine import exact_kernel
from ..._machine.vectors import is_wide, narrowed, product, quotient, total, widened
from ..._machine.wide import SMALLEST, div, mul, widen
from ..result import Request
from ..tilt import reversal
from .eigenvector import MOST_STEPS
from .hierarchy import Hierarchy
from .iterates import RESOLVED
from .iteration import Iteration
from .level import Level, rate, rate_bounds

RTOL = 1e-10
_BALANCED = 1e-13  # A flux this near its reverse differs by rounding alone.
_WIDEST = 1e150  # Weights further apart would leave floats no room for the solution.


class Iterative:
    """Solves with an irreducible chain's matrix. `error` is that of the last solve."""

    def __init__(self, chain: Core) -> None:
        self._chain, self._forward, self.error = chain, Hierarchy.of(chain), 0.0

    def solve(self, b: Array, left: bool, tails: bool) -> Array:
        """x A = b or A y = b. Without `tails`, entries below `SMALLEST` may be inexact."""
        hierarchy, weights, error = (self._forward, None, 0.0) if left else self._backward
        supply = widened(b) if weights is None else product(widened(b), weights)
        with Progress("analysis", None) as progress:
            for wide in (False, True):
                found = hierarchy.converge(Request(RTOL, progress, wide), MOST_STEPS, supply)
                x = found.x
                solution = product(x, div(total(supply), mul(widen(found.flux()), total(x))))
                solution = solution if weights is None else quotient(solution, weights)
                unsure = narrowed(solution[x < RESOLVED]) if not is_wide(x) else np.empty(0)
                if not len(unsure) or (not tails and unsure.max() < SMALLEST):
                    break
        self.error = error + found.error
        return solution

    @cached_property
    def _backward(self) -> tuple[Hierarchy, Array, float]:
        """The reversed chain, its weights, and their error."""
        chain, level, size = self._chain, self._forward.level, len(self._chain)
        rates = chain.rates
        weights: Array = np.zeros(size)
        if np.array_equal(level.starts, rates.indptr) and np.array_equal(
            level.sources, rates.indices
        ):
            balanced = _balance(level, rates.data, weights, np.empty(size, np.uint32))
            if balanced and weights.max() < _WIDEST * weights.min():
                return self._forward, weights, 0.0
        with Progress("analysis", None) as progress:
            found = self._forward.converge(
                Request(RTOL / 2, progress), MOST_STEPS, np.ones(size), _Positive()
            )
        weights = found.x.copy()
        if found.error:
            exits = narrowed(product(quotient(found.cycle.supply, weights), found.flux()))
            backwards, _ = reversal(chain, weights, exits)
        else:
            backwards, shift = reversal(chain, weights)
            backwards = Core.of(backwards.rates, backwards.exits + shift)
        return Hierarchy.of(backwards), weights, found.error


class _Positive:
    """Stops the solve for z as soon as z A is positive."""

    def __init__(self) -> None:
        self._fed = False

    def __call__(self, iteration: Iteration, step: float) -> bool:
        x, cycle = iteration.x, iteration.cycle
        if is_wide(x) or step > 1:
            return False
        if not self._fed:  # A supply like the solution leaves the most room for error in z A.
            cycle.feed((cycle.supply + x) / 2)
            self._fed = True
        near = step * cycle.level.totals.max() < 300 * iteration.flux()
        return near and rate_bounds(cycle.level, x)[0] > 0


@exact_kernel
def _balance(level: Level, outgoing: FloatArray, weights: FloatArray, queue: IntArray) -> bool:
    """Whether there are weights at which each flux equals its reverse; if so, they are set."""
    weights[0], queue[0], length = 1.0, 0, 1
    for head in range(len(queue)):
        i = queue[head]
        for entry in range(level.starts[i], level.starts[i + 1]):
            j, weight = level.sources[entry], weights[i] * outgoing[entry] / rate(level, entry)
            if not 1e-290 < weight < 1e290:
                return False
            if weights[j] == 0:
                weights[j], queue[length], length = weight, j, length + 1
            elif abs(weights[j] - weight) > _BALANCED * weight:
                return False
    return True
