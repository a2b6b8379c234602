"""The eigenvalues after the first, class by class.

Shifting and inverting finds the eigenvalues nearest to a point, which need not have the least real
parts: a mode may swing fast and die slowly. But one that decays at J + w swings no faster than
sqrt(2 d w), where d is the greatest total rate. So discs along that strip are searched in turn.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base import ConvergenceError, ModelError, checks, collected_warnings, warn
from .._base.types import Array, FloatArray, IntArray
from .._chain import Core, chain_of, classes_of, core_of
from .._machine import blas_threads
from .._processes import AnyModel, listed
from .._solve import solve
from .._solvers import auto
from .._solvers.general import balanced_matrix, factorises_well
from .._solvers.passes import decay_bounds

_DENSE = 1200
_DIGITS = 1e-6  # To which two computations with different rounding must agree.
_MOST_DISCS = 60
_ROUGH = 0.02  # The tolerance that is enough to show that a disc is empty.


def decay_rates(chain: AnyModel, k: int = 3) -> Array:
    """The slowest rates at which the law changes: the lowest eigenvalues of minus the generator.

    The first is J. The QSD is reached well before extinction if the real part of the second is
    much larger. Those after the first are computed twice, with different rounding, and a warning
    is given if they do not agree to six digits.

    Parameters
    ----------
    chain : finite model
    k : int

    Returns
    -------
    ndarray
        k complex numbers, in the order of their real parts.

    Raises
    ------
    ConvergenceError
        If ARPACK gives up.

    Examples
    --------
    >>> qsd.decay_rates(qsd.models.branching(R=0.5, N=200)).real.round(6)
    array([0.5, 1. , 1.5])
    """
    chain = listed(chain, None, "decay_rates")[0]
    core = core_of(chain)
    k = min(checks.count("k", k), len(core))
    if k > 1 and core.states.multiplicities.max() > 1:
        raise ModelError(
            "a lumped chain lacks the modes that break its symmetry; build it without."
        )
    with collected_warnings():  # Those are about the distribution.
        decay = solve(chain, start="uniform").decay_rate
    with np.errstate(all="ignore"), blas_threads(1):
        found = _by_class(core, k) if k > 1 else _Found(np.zeros(1, complex), np.zeros(1), math.inf)
    if not (worst := found.errors.max()) <= _DIGITS:
        warn(
            f"The eigenvalues after the first are lost in rounding, by as much as {worst:.0e} of "
            "themselves."
        )
    elif found.searched < math.inf:
        warn(
            f"A slower mode that oscillates faster than {found.searched:.3g} radians per unit of "
            "time could not be ruled out. The modes given are the slowest of the others."
        )
    found.values[0] = decay
    return found.values


class _Found(NamedTuple):
    values: Array
    errors: FloatArray  # Relative.
    searched: float  # The frequency up to which none was missed.


def _lowest(values: Array, k: int) -> IntArray:
    """Of a conjugate pair, the one above the axis comes first."""
    return np.lexsort((-values.imag, values.real))[:k]


def _by_class(chain: Core, k: int) -> _Found:
    """A single state's eigenvalue is its total rate, and a class has none below its decay rate."""
    classes = classes_of(chain)
    if classes is None:
        return _of_class(chain, k)
    lows, single = decay_bounds(classes)[0], classes.sizes == 1
    values = np.sort(lows[single])[:k].astype(np.complex128)
    found, larger = _Found(values, np.zeros(len(values)), math.inf), np.flatnonzero(~single)
    for number in larger[np.argsort(lows[larger])].tolist():
        if len(found.values) == k and lows[number] >= found.values[-1].real * (1 - _DIGITS / 100):
            break
        own = _of_class(classes.chain(number), k)
        values, errors = (np.concatenate(pair) for pair in zip(found[:2], own[:2], strict=True))
        kept = _lowest(values, k)
        found = _Found(values[kept], errors[kept], min(found.searched, own.searched))
    return found


def _of_class(chain: Core, k: int) -> _Found:
    with collected_warnings():
        decay = solve(chain_of(chain.parts)).decay_rate
    matrix, _ = balanced_matrix(chain)
    shaken = matrix.copy()
    shaken.data *= 1 + 2e-15 * np.random.default_rng(0).standard_normal(shaken.nnz)
    searched = math.inf
    try:
        if len(chain) <= _DENSE or k > len(chain) // 4:
            values, again = (np.linalg.eigvals(a.toarray()) + 0j for a in (matrix, shaken))
        elif auto.promising_plan(chain) is None and not factorises_well(chain):
            options = {"k": k + 1, "which": "SR", "ncv": max(40, 3 * k), "tol": 1e-11}
            values, again = (_arpack(a, **options) for a in (matrix, shaken))
        else:
            values, shifts, searched = _along_the_strip(matrix, k, decay)
            again = np.concatenate([_with_conjugates(_nearest(shaken, s, k)) for s in shifts])
    except sparse.linalg.ArpackError as error:
        raise ConvergenceError(f"ARPACK found no eigenvalues: {error}") from None
    values, floor = values[_lowest(values, k)], 1e-16 * matrix.diagonal().max()
    errors = (np.abs(values[:, None] - again).min(axis=1) + floor) / np.abs(values)
    missed = abs(values[0] - decay) > _DIGITS * decay + 1e4 * floor
    values[0], errors[0] = decay, 0
    return _Found(values, errors + (math.inf if missed else 0), searched)


def _along_the_strip(
    matrix: sparse.csr_array, k: int, decay: float
) -> tuple[Array, list[complex], float]:
    """The eigenvalues found, the shifts that found the lowest k, and the frequency searched to."""
    fastest, skew = matrix.diagonal().max(), abs(matrix - matrix.T).sum(axis=1).max() / 2
    origin = decay - min(1e-7 * matrix.diagonal().mean(), max(decay, 1e-14 * fastest))
    values, owners = np.empty(0, complex), np.empty(0, complex)
    centre = covered = 0.0
    for _ in range(_MOST_DISCS):
        shift = origin + 1j * centre if centre else origin
        width = values[_lowest(values, k)[-1]].real - origin if centre else math.inf
        radius = abs(_nearest(matrix, shift, None)[0] - shift) / 2 if centre else 0.0
        if radius < width:  # Not plainly empty.
            near = _nearest(matrix, shift, k)
            radius, near = np.abs(near - shift).max(), _with_conjugates(near)
            new = near[
                np.abs(near[:, None] - values).min(axis=1, initial=np.inf) > _DIGITS * abs(near)
            ]
            values, owners = np.append(values, new), np.append(owners, np.full(len(new), shift))
            width = values[_lowest(values, k)[-1]].real - origin
        half = math.sqrt(max(radius**2 - width**2, 0))
        covered = max(covered, centre + half) if centre - half <= covered else covered
        complete = covered >= min(skew, math.sqrt(2 * fastest * width)) or skew < _DIGITS * width
        if complete or centre == covered + half:
            break
        centre = covered + 0.9 * half
    shifts = [s if s.imag else s.real for s in set(owners[_lowest(values, k)].tolist())]
    return values, shifts, math.inf if complete else covered


def _nearest(matrix: sparse.csr_array, shift: complex, k: int | None) -> Array:
    """Some more than k eigenvalues near a shift; or, with no k, the nearest roughly."""
    shifted = sparse.csc_array(matrix - shift * sparse.eye_array(matrix.shape[0]))
    options = {"SymmetricMode": True, "DiagPivotThresh": 0.01}
    factor = sparse.linalg.splu(shifted, permc_spec="MMD_AT_PLUS_A", options=options)
    inverse = sparse.linalg.LinearOperator(shifted.shape, factor.solve, dtype=shifted.dtype)
    if k is None:
        return shift + 1 / _arpack(inverse, k=1, ncv=20, tol=_ROUGH)
    return shift + 1 / _arpack(inverse, k=3 * k + 12, tol=1e-12)


def _with_conjugates(values: Array) -> Array:
    """The real ones, and those above the axis with their exact mirror images."""
    real = np.abs(values.imag) <= _DIGITS / 100 * np.abs(values)
    above = values[~real & (values.imag > 0)]
    return np.concatenate([values[real].real, above, above.conj()])


def _arpack(
    operator: "sparse.csr_array | sparse.linalg.LinearOperator", **options: object
) -> Array:
    start = 1 + np.random.default_rng(0).random(operator.shape[0])
    return sparse.linalg.eigs(
        operator, v0=start.astype(operator.dtype), return_eigenvectors=False, **options
    )
