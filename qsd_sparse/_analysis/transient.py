"""The survival curve, and the law conditioned on survival, at given times."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .._base import ModelError, Progress, warn
from .._base.types import FloatArray, Start
from .._chain import Chain, Core, core_of, reachable, start_distribution
from .._machine import blas_threads
from .._processes import AnyModel, listed
from .asking import Asker
from .evolution import by_squaring, pace_of
from .marching import by_marching

_DENSE = 2500  # States whose matrix may be squared.
_QUICK = 1e8  # Work so small that no other way is worth trying.


def survival(
    chain: AnyModel, times: ArrayLike, *, start: Start = None, rtol: float | None = None
) -> FloatArray:
    """The chance of not yet having been absorbed."""

    def quantity(part: Chain, weights: FloatArray) -> FloatArray:
        logs, _ = _evolve(core_of(part), times, weights, keep_laws=False)
        with np.errstate(under="ignore"):
            return np.minimum(np.exp(logs), 1).reshape(np.shape(times))

    return Asker(chain, start, rtol, "survival")(quantity, lenient=False)


def conditioned_law(chain: AnyModel, times: ArrayLike, *, start: Start = None) -> FloatArray:
    """The distribution at given times, among the runs that have not yet been absorbed.

    Parameters
    ----------
    chain : finite model
        It need not have any exit.
    times : number or array
    start : state, distribution or `Solution`, optional
        By default the model's own, or else uniform.

    Returns
    -------
    ndarray
        A row over the live states for each time.

    Raises
    ------
    ModelError
        For a negative time, or in discrete time one that is not whole.

    Examples
    --------
    >>> qsd.conditioned_law(qsd.models.sis(N=2, R=2), [0, 50], start=1).round(3)
    array([[1.   , 0.   ],
           [0.586, 0.414]])
    """
    chain, start = listed(chain, start, "conditioned_law")
    logs, laws = _evolve(core_of(chain), times, start, keep_laws=True)
    if np.isinf(logs).any():
        warn("Nothing that a float can hold survives to some of the times, so their laws are NaN.")
        laws[np.isinf(logs)] = np.nan
    return laws.reshape(*np.shape(times), len(chain))


def _evolve(
    chain: Core, times: ArrayLike, start: Start, keep_laws: bool
) -> tuple[FloatArray, FloatArray]:
    moments = np.asarray(times, dtype=np.float64).ravel()
    bad = ~np.isfinite(moments) | (moments < 0)
    bad |= chain.discrete_time & (moments != np.floor(moments))
    if bad.any():
        kind = "whole numbers of steps" if chain.discrete_time else "finite"
        raise ModelError(f"times must be {kind} and not negative, not {moments[bad][0]}.")
    weights = start_distribution(chain, start)
    kept = np.flatnonzero(reachable(chain.rates, weights > 0))
    part, weights = chain.restrict(kept), weights[kept]
    steps = pace_of(part) * moments.max(initial=0)
    # A multiply-add in BLAS takes about a hundredth of the time of one on a sparse matrix.
    squaring = len(part) ** 3 * (40 + math.log2(1 + min(steps, 1e308))) / 100
    with np.errstate(all="ignore"), blas_threads(1):
        small = len(part) <= _DENSE
        outcome = None
        if not small or squaring > _QUICK:  # Marching may reach the end, or the QSD, for less.
            with Progress("survival", None) as progress:
                budget = squaring / 3 if small else math.inf
                outcome = by_marching(part, weights, moments, keep_laws, budget, progress)
        logs, found = outcome or by_squaring(part, weights, moments)
    laws = np.zeros((len(moments), len(chain) * keep_laws))
    if keep_laws:
        laws[:, kept] = found
    return logs, laws
