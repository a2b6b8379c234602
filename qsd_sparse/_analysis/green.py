"""Solving with A for non-negative right-hand sides, with every entry accurate relative to itself.

Where elimination is too costly, `multilevel` does it. The solution of x A = b is the stationary
law of the chain that restarts from b whenever it is absorbed, and A y = b is such a problem for the
chain run backwards.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._base import ConvergenceError, Progress, warn
from .._base.types import Array, BoolArray, FloatArray
from .._chain import Classes, Core, csr, is_irreducible, reachable, rows_of
from .._elimination import Factor
from .._machine.vectors import is_wide, narrowed, product, quotient, total, widened
from .._machine.wide import div
from .._solvers import auto, direct
from .._solvers.result import Request

_RTOL = 1e-11


class Green:
    """The inverse of A on the transient states: all but those in classes that are never left."""

    def __init__(self, chain: Core) -> None:
        self.trapped: BoolArray = np.full(len(chain), not chain.exits.any())
        if not is_irreducible(chain):
            classes = Classes(chain)
            self.trapped = classes.closed[classes.of_state]
        self.transient = np.flatnonzero(~self.trapped)
        self._factors: dict[bool, Factor] = {}
        if len(self.transient):
            self.chain = chain.restrict(self.transient)
            self.plan = auto.promising_plan(self.chain)

    @cached_property
    def incoming(self) -> sparse.csr_array:
        """The transposed rates."""
        return self.chain.rates.T.tocsr()

    def solve(self, b: Array, left: bool) -> Array:
        """x A = b or A y = b on the transient states. The result is wide if floats will not do."""
        with np.errstate(all="ignore"):
            if not b.any():
                return b.copy()
            if self.plan is None:
                return _by_restarting(self.chain, b) if left else self._backwards(b)
            if not is_wide(b):
                solution = self._eliminate(b.copy(), left)
                noise = direct.underflow_bound(self.chain, self.plan) * (1 + solution.max())
                unsure = ~(solution > 1e14 * noise * self._eliminate(np.ones(len(b)), left))
                if np.isfinite(solution).all() and not (
                    unsure.any() and (unsure & self._support(b, left)).any()
                ):
                    return solution
            return self._eliminate(widened(b).copy(), left)

    @cached_property
    def reversal(self) -> tuple[Core, Array]:
        """The chain whose matrix is Z^-1 A' Z, and z, the solution of z A = 1."""
        z, incoming = self.solve(np.ones(len(self.chain)), left=True), self.incoming
        rates = incoming.data * narrowed(quotient(z[incoming.indices], z[rows_of(incoming)]))
        exits = narrowed(quotient(np.ones(len(z)), z))
        if not (exits.min() > 1e-300 and rates.min(initial=1) > 1e-300):
            raise ConvergenceError(
                "this chain's times are beyond a float, and it is too large or too divided to "
                "eliminate."
            )
        return Core.of(csr(rates, incoming.indices, incoming.indptr), exits, self.chain.states), z

    def _support(self, b: Array, left: bool) -> BoolArray:
        return reachable(self.chain.rates if left else self.incoming, b != 0)

    def _eliminate(self, b: Array, left: bool) -> Array:
        assert self.plan is not None
        wide = is_wide(b)
        if wide not in self._factors:
            exits = widened(self.chain.exits) if wide else self.chain.exits.copy()
            with Progress("analysis", None) as progress:
                self._factors[wide] = self.plan.factor(self.chain.rates.data, exits, progress)
        return self._factors[wide].left(b) if left else self._factors[wide].right(b)

    def _backwards(self, b: Array) -> Array:
        backwards, z = self.reversal
        return quotient(_by_restarting(backwards, product(b, z)), z)


def _by_restarting(chain: Core, b: Array) -> Array:
    kept = np.flatnonzero(reachable(chain.rates, b != 0))
    part, mass = chain.restrict(kept), total(b)
    pace = part.total_rates().min()
    restart: FloatArray = narrowed(quotient(b[kept], mass)) * pace
    restart[(restart == 0) & (b[kept] != 0)] = 1e-300
    blocks = [
        [part.rates, sparse.csr_array(part.exits[:, None])],
        [sparse.csr_array(restart[None]), None],
    ]
    rates = sparse.csr_array(sparse.bmat(blocks, format="csr"))
    exits = np.zeros(len(kept) + 1)
    exits[-1] = 1e-60 * pace  # So rare that the QSD is the stationary law.
    restarting = Core.of(csr(rates.data, rates.indices, rates.indptr), exits)
    with Progress("analysis", None) as progress:
        request = Request(_RTOL, progress)
        result = auto.solve(restarting, request)
        if not result.vector.all():
            result = auto.solve(restarting, replace(request, wide=True))
    if not result.error <= 10 * _RTOL:
        warn(
            f"A linear solve reached a relative error of only {result.error:.1e}. {result.trouble}"
        )
    solution = np.zeros(len(b), dtype=np.complex128)
    solution[kept] = product(
        quotient(widened(result.vector[:-1]), result.vector[-1].item()), div(mass, float(pace))
    )
    return solution
