"""The right eigenvector, the process conditioned never to die, and the next eigenvalues."""

import math

import numpy as np
from scipy import sparse

from .._base import ConvergenceError, ModelError, checks, collected_warnings, warn
from .._base.types import Array, FloatArray
from .._chain import Chain, Core, chain_of, csr, is_irreducible, kept_with, rows_of
from .._machine import blas_threads
from .._machine.vectors import narrowed, product, quotient, total, widened
from .._processes import require_chain
from .._results import Solution, findings_of
from .._solve import solve
from .._solvers import direct
from .._solvers.general import balanced_matrix, factorises_well
from .._solvers.result import Request
from .green import Green

_DENSE = 1200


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
    with np.errstate(all="ignore"):
        if green.plan is not None and is_irreducible(core):
            found = direct.eigenvector(core, green.plan, Request(1e-10), left=False)
            if not found.vector.all():
                found = direct.eigenvector(core, green.plan, Request(1e-10, wide=True), left=False)
            u = widened(found.vector)
        else:
            backwards, z = green.reversal
            reversed_law = findings_of(solve(chain_of(backwards.parts), start="uniform"))
            u = quotient(widened(reversed_law.full_vector()), z)
        overlap = total(product(u, findings_of(solution).full_vector()))
    if overlap == 0:
        raise ModelError(
            "classes of states that decay at the same rate follow one another here, so survival "
            "is not a pure exponential and the right eigenvector has no scale."
        )
    return quotient(u, overlap), solution


def decay_rates(chain: Chain, k: int = 3) -> Array:
    """The k eigenvalues of minus the generator with the least real parts, as complex numbers.

    The first is J. The QSD is reached well before extinction if the real part of the second is
    much larger. Only J is free of subtraction; the others are computed twice, with different
    rounding, and a warning is given if they do not agree to six digits.
    """
    core = require_chain(chain, "decay_rates")
    k = min(checks.count("k", k), len(chain))
    with collected_warnings():  # Those are about the distribution.
        decay = solve(chain, start="uniform").decay_rate
    matrix, _ = balanced_matrix(core)
    shaken = matrix.copy()
    shaken.data *= 1 + 2e-15 * np.random.default_rng(0).standard_normal(shaken.nnz)
    with blas_threads(1):
        values, again = (_lowest(core, a, k) for a in (matrix, shaken))
    floor = 1e-16 * matrix.diagonal().max()
    with np.errstate(all="ignore"):
        errors = (np.abs(values[:, None] - again).min(axis=1) + floor)[1:] / np.abs(values[1:])
    missed = abs(values[0] - decay) > 1e-6 * decay + 1e4 * floor
    if missed or not errors.max(initial=0) <= 1e-6:
        worst = math.inf if missed else errors.max()
        warn(
            f"The eigenvalues after the first are lost in rounding, by as much as {worst:.0e} of "
            "themselves."
        )
    values[0] = decay
    return values


def _lowest(chain: Core, matrix: sparse.csr_array, k: int) -> Array:
    from scipy.sparse import linalg

    size = len(chain)
    if size <= _DENSE or k > size // 4:
        values = np.linalg.eigvals(matrix.toarray()).astype(np.complex128)
    else:
        try:
            options = {"k": k + 1, "which": "SR", "ncv": max(40, 3 * k), "tol": 1e-11}
            if factorises_well(chain):  # Some spares: nearest to zero is not least in real part.
                options = {"k": 3 * k + 12, "sigma": -1e-7 * matrix.diagonal().mean()}
            start = 1 + np.random.default_rng(0).random(size)
            values = linalg.eigs(
                sparse.csc_array(matrix), v0=start, return_eigenvectors=False, **options
            )
        except linalg.ArpackError as error:
            raise ConvergenceError(f"ARPACK found no eigenvalues: {error}") from None
    return values[np.lexsort((-values.imag, values.real))][:k]
