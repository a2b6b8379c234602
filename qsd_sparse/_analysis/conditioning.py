"""The right eigenvector, and the process conditioned never to die."""

import numpy as np
from scipy import sparse

from .._base import ModelError, warn
from .._base.types import Array, FloatArray
from .._chain import Chain, chain_of, csr, kept_with, rows_of
from .._machine.vectors import narrowed, product, quotient, total, widened
from .._processes import require_chain
from .._results import Solution, findings_of
from .._solve import solve
from .._solvers import auto, direct
from .._solvers.result import Request
from .._solvers.tilt import reversal
from .green import Green


def right_eigenvector(chain: Chain) -> FloatArray:
    """u, scaled so that its mean under the QSD is 1: survival from i tends to u[i] exp(-J t)."""
    u = narrowed(_right(chain, "right_eigenvector")[0])
    if np.isinf(u).any():
        warn("Some entries of the right eigenvector are beyond a float, and are given as inf.")
    return u


def conditioned_generator(chain: Chain) -> sparse.csr_array:
    """The generator of the process conditioned never to be absorbed. Its rows sum to zero.

    In discrete time, add the identity to get its transition matrix. A state from which survival
    is asymptotically negligible has an empty row.
    """
    u, solution = _right(chain, "conditioned_generator")
    rates, rows = chain.rates, rows_of(chain.rates)
    if chain.discrete_time and solution.decay_rate > 1 - 1e-12:
        raise ModelError("this chain cannot survive for ever, so it cannot be conditioned to.")
    with np.errstate(all="ignore"):
        data = np.where(u[rows] != 0, rates.data * narrowed(quotient(u[rates.indices], u[rows])), 0)
    tilted = csr(
        data / (1 - solution.decay_rate * chain.discrete_time), rates.indices, rates.indptr
    )
    return sparse.csr_array(tilted - sparse.diags_array(tilted @ np.ones(len(chain))))


def _right(chain: Chain, caller: str) -> tuple[Array, Solution]:
    core = require_chain(chain, caller)
    solution, green = solve(chain), kept_with(chain, Green)
    plan = None if green.classes else auto.promising_plan(core)
    with np.errstate(all="ignore"):
        if plan is not None:
            found = direct.eigenvector(core, plan, Request(1e-10), left=False)
            if not found.vector.all():
                found = direct.eigenvector(core, plan, Request(1e-10, wide=True), left=False)
            u = widened(found.vector)
        else:
            z = green.solve(np.ones(len(core)), left=True, tails=True)
            backwards, _ = reversal(core, z, narrowed(quotient(np.ones(len(z)), z)))
            reversed_law = findings_of(solve(chain_of(backwards.parts), start="uniform"))
            u = quotient(widened(reversed_law.full_vector()), z)
        overlap = total(product(u, findings_of(solution).full_vector()))
    if overlap == 0:
        raise ModelError(
            "classes of states that decay at the same rate follow one another here, so survival "
            "is not a pure exponential and the right eigenvector has no scale."
        )
    return quotient(u, overlap), solution
