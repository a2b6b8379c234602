"""The survival curve, and the law conditioned on survival, at given times."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .._base import ModelError, Progress, warn
from .._base.types import FloatArray, Start
from .._chain import Chain, Core, reachable, start_distribution
from .._machine import blas_threads
from .._processes import Unbounded, require_chain
from .evolution import by_squaring, pace_of
from .marching import by_marching

_DENSE = 2500  # States whose matrix may be squared.
_QUICK = 1e8  # Work so small that no other way is worth trying.


def survival(chain: Chain | Unbounded, times: ArrayLike, *, start: Start = None) -> FloatArray:
    """The chance of not yet having been absorbed at each time.

    `start` is a state, a distribution or a `Solution`. By default it is uniform, or for an
    `Unbounded` model that model's own start.
    """
    if isinstance(chain, Unbounded):
        origin = chain.start if start is None else start
        return chain.settle(lambda truncated: survival(truncated, times, start=origin))
    logs, _ = _evolve(require_chain(chain, "survival"), times, start, keep_laws=False)
    with np.errstate(under="ignore"):
        return np.minimum(np.exp(logs), 1).reshape(np.shape(times))


def conditioned_law(chain: Chain, times: ArrayLike, *, start: Start = None) -> FloatArray:
    """The distribution over live states at each time (rows), given survival until then."""
    logs, laws = _evolve(require_chain(chain, "conditioned_law"), times, start, keep_laws=True)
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
