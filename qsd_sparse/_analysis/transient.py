"""The survival curve, and the law conditioned on survival, at given times."""

import contextlib
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._chain import Chain, require_chain
from .._chain.classes import reachable
from .._chain.start import start_distribution
from .._errors import ModelError, NeverAbsorbedError, collected_warnings, warn
from .._progress import Progress
from .._solve import solve
from .._solvers import auto
from .._types import FloatArray
from .evolution import Stepper, by_krylov, by_squaring, pace_of
from .truncation import Unbounded

_DENSE = 2500
_QUICK = 1e8
_PATIENCE = 2e9  # Stored rates to pass over before taking implicit steps instead.


def survival(chain: Chain | Unbounded, times: ArrayLike, *, start: Any = None) -> FloatArray:
    """The chance of not yet having been absorbed at each time.

    `start` is a state, a distribution or a `Solution`. By default it is uniform, or for an
    `Unbounded` model that model's own start.
    """
    if isinstance(chain, Unbounded):
        origin = chain.start if start is None else start
        return chain.settle(lambda truncated: survival(truncated, times, start=origin))
    require_chain(chain, "survival")
    with np.errstate(under="ignore"):
        return np.minimum(np.exp(_evolve(chain, times, start, keep_laws=False)[0]), 1).reshape(
            np.shape(times)
        )


def conditioned_law(chain: Chain, times: ArrayLike, *, start: Any = None) -> FloatArray:
    """The distribution over live states at each time (rows), given survival until then."""
    require_chain(chain, "conditioned_law")
    logs, laws = _evolve(chain, times, start, keep_laws=True)
    if np.isinf(logs).any():
        warn("Nothing that a float can hold survives to some of the times, so their laws are NaN.")
        laws[np.isinf(logs)] = np.nan
    return laws.reshape(*np.shape(times), len(chain))


def _evolve(
    chain: Chain, times: ArrayLike, start: Any, keep_laws: bool
) -> tuple[FloatArray, FloatArray]:
    moments = np.asarray(times, dtype=np.float64).ravel()
    bad = (
        ~np.isfinite(moments) | (moments < 0) | chain.discrete_time & (moments != np.floor(moments))
    )
    if bad.any():
        kind = "whole numbers of steps" if chain.discrete_time else "finite"
        raise ModelError(f"times must be {kind} and not negative, not {moments[bad][0]}.")
    weights = start_distribution(chain, start)
    kept = np.flatnonzero(reachable(chain._rates, weights > 0))
    part, weights = chain._restrict(kept), weights[kept]
    steps = pace_of(part) * moments.max(initial=0)
    # A multiply-add in BLAS takes about a hundredth of the time of one on a sparse matrix.
    squaring = len(part) ** 3 * (40 + math.log2(1 + min(steps, 1e308))) / 100
    with np.errstate(all="ignore"):
        small = len(part) <= _DENSE
        outcome = None
        if not small or squaring > _QUICK:  # Marching may reach the end, or the QSD, for less.
            with Progress("survival", None) as progress:
                budget = squaring / 3 if small else math.inf
                outcome = _march(part, weights, moments, keep_laws, budget, progress)
        logs, found = outcome or by_squaring(part, weights, moments)
    laws = np.zeros((len(moments), len(chain) * keep_laws))
    if keep_laws:
        laws[:, kept] = found
    return logs, laws


def _march(
    chain: Chain,
    law: FloatArray,
    times: FloatArray,
    keep_laws: bool,
    budget: float,
    progress: Progress,
) -> tuple[FloatArray, FloatArray] | None:
    """Step through the times in order. Once the law is the QSD, the rest is an exponential.

    Gives None after passing over more stored rates than the budget.
    """
    stepper, limit, plan = Stepper(chain), None, None
    far = times.max(initial=0) > 5 * stepper.longest
    if far:
        with collected_warnings() as doubts, contextlib.suppress(NeverAbsorbedError):
            limit = solve(chain, start=law, rtol=1e-11)
        limit = None if limit is None or (doubts and limit.error > 1e-10) else limit
        plan = None if chain.discrete_time else auto.promising_plan(chain)
    work_rate = (chain._rates.nnz + 5000) * stepper.pace
    patience = _PATIENCE / work_rate if budget == math.inf else math.inf
    logs, laws = np.empty(len(times)), np.empty((len(times), len(law) * keep_laws))
    now = log_mass = error = worst = 0.0
    arrived, length = False, patience
    for index in np.argsort(times):
        while now < times[index] and log_mass > -math.inf:
            span = times[index] - now
            if limit is not None and (
                arrived or (arrived := _is_near(law, limit.probabilities, error))
            ):
                log_mass -= math.exp(limit.log_decay_rate + math.log(span))
            elif now * work_rate > budget:
                return None
            else:
                if plan is None or now < patience or span < stepper.longest:
                    span = min(span, stepper.longest)
                    law = stepper.advance(law, span)
                else:
                    span = min(span, length)
                    moved, fault = by_krylov(chain, plan, law, span, progress)
                    if not (fault < 1e-10 * moved.sum()) and span > stepper.longest:
                        length = span / 3
                        continue
                    slowest = math.exp(-limit.decay_rate * span) if limit else 1.0
                    law, length = moved, max(length, 2 * span)
                    # What went astray may decay as slowly as anything does.
                    error = (error * slowest + fault) / law.sum()
                log_mass += np.log(law.sum())
                law, worst = law / (law.sum() or 1), max(worst, error)
            now = times[index] if span == times[index] - now else now + span
            progress.report(f"time {now:.3g}")
        logs[index], laws[index] = log_mass, law[: laws.shape[1]]
    if worst > 1e-8:
        warn(
            f"This chain is large and stiff, and the later times may be off by {worst:.0e} of "
            "themselves."
        )
    return logs, laws


def _is_near(law: FloatArray, limit: FloatArray, error: float) -> bool:
    """Entry by entry, unless implicit steps have already left an error in the 1-norm."""
    if error:
        return bool(np.abs(law - limit).sum() < 1e-10 + error)
    return bool((np.abs(law - limit) <= 1e-10 * limit + 1e-200).all())
