"""Measuring the error of a method that cannot vouch for itself."""

import math

import numpy as np

from .._chain import Chain
from .._types import IntArray
from .._wide import narrowed, ratio, sort_key
from .result import ROUNDOFF, Attempt, Result


def audit(
    method: str, attempt: Attempt, chain: Chain, support: IntArray | slice, reference: Result | None
) -> Result:
    """The attempt on the states in `support`, with its error in J and in the 1-norm of q."""
    vector, decay = np.zeros(len(chain)), attempt.decay_rate
    vector[support] = attempt.vector
    if reference is None:
        high = chain._total_rates()[support].min().item() * (1 + 64 * ROUNDOFF)
        trouble = "The chain is too large for a subtraction-free solver to check this answer."
        return Result(method, vector, decay, 0.0, high, math.inf, attempt.history, trouble)

    law_error = float(np.abs(vector - narrowed(reference.vector)).sum())
    rate_error = abs(ratio(decay, reference.decay_rate) - 1) if decay >= 0 else math.inf
    error = max(rate_error, law_error if law_error >= 0 else math.inf) + reference.error
    trouble = reference.trouble or (
        f"Its decay rate is off by {rate_error:.1e} and its probabilities by {law_error:.1e} in "
        f"the 1-norm, measured against method={reference.method!r}. Use that method."
    )
    own = [decay] if 0 <= decay < math.inf else []
    low = min([reference.bounds[0], *own], key=sort_key)
    high = max([reference.bounds[1], *own], key=sort_key)
    return Result(method, vector, decay, low, high, error, attempt.history, trouble)
