"""One long step in time for a large stiff chain, by shift-and-invert Arnoldi.

With B = (1 + t A / s)^-1, the step exp(-t A) is exp(s (1 - 1/B)). Arnoldi's method projects B on a
small matrix H, whose eigenvalues are near 0 for the fast modes and near 1 for the slow ones.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from .._base import Progress
from .._base.types import FloatArray
from .._chain import Core
from .._elimination import Plan

_SHIFT = 10
_LARGEST_BASIS = 48
_DEGREE = 6


class ImplicitStep:
    """exp(-t A) for one time t, with the factorisation that it takes."""

    def __init__(self, chain: Core, plan: Plan, time: float, progress: Progress) -> None:
        self._shift = _SHIFT / time
        self._factor = plan.factor(chain.rates.data, chain.exits + self._shift, progress)

    def advance(self, law: FloatArray, tolerance: float) -> tuple[FloatArray, FloatArray]:
        """What is left of a law of mass 1, and the estimated error of each entry."""
        basis = np.empty((_LARGEST_BASIS + 1, len(law)))
        projected = np.zeros((_LARGEST_BASIS + 1, _LARGEST_BASIS))
        norm, result = float(np.linalg.norm(law)), np.full(len(law), np.inf)
        basis[0] = law / norm
        for size in range(1, _LARGEST_BASIS + 1):
            vector = self._factor.left(basis[size - 1] * self._shift)
            lost_in_rounding = 1e-15 * np.abs(vector)
            for _ in range(3):
                overlaps = basis[:size] @ vector
                vector -= overlaps @ basis[:size]
                projected[:size, size - 1] += overlaps
            projected[size, size - 1] = length = np.linalg.norm(vector)
            # Entry by entry, since a remainder too small to see now may be all that survives.
            exhausted = length < 1e-28 or (np.abs(vector) <= lost_in_rounding).all()
            if size % 4 == 0 or exhausted:
                weights, rounding = _first_column_of_step(projected[:size, :size])
                previous, result = result, norm * weights @ basis[:size]
                change = np.abs(_SHIFT * norm * vector if exhausted else result - previous)
                if exhausted or change.sum() < tolerance:
                    break
            basis[size] = vector / length
        noise = rounding * law + 1e-15 * norm * np.abs(basis[:size]).max(axis=0)
        return np.maximum(result, 0), change + noise


def _first_column_of_step(projected: FloatArray) -> tuple[FloatArray, float]:
    """Of exp(s (1 - 1/H)), with an allowance for rounding.

    A general matrix exponential would halve the time until the fastest mode is resolved, and each
    squaring back doubles the error of the slow ones. A Pade approximant that vanishes at infinity
    damps the fast modes unresolved. Its factors are formed from H, since 1/H is ill-conditioned.
    """
    exponents = _SHIFT * (1 - 1 / np.linalg.eigvals(projected))
    # Only a mode that swings without dying needs more halvings. The largest are rounding's own.
    alive = np.abs(exponents[(exponents.real > -40) & (np.abs(exponents) < 1e6)])
    halvings = math.ceil(math.log2(2 * alive.max(initial=32)))
    identity = np.eye(len(projected))
    scaled = (projected - identity) * (_SHIFT / 2**halvings)
    zeros, poles = _pade_roots()
    step = identity
    for zero, pole in zip(zeros, poles, strict=True):
        step = np.linalg.solve(projected - scaled / pole, (projected - scaled / zero) @ step)
    return np.linalg.matrix_power(step.real, 2**halvings)[:, 0], 2**halvings * 2e-15


@cache
def _pade_roots() -> tuple[list[complex], list[complex]]:
    """The zeros and poles of the approximant to exp, one zero being at infinity."""

    def roots(degree: int, sign: int) -> list[complex]:
        terms = [
            sign**k * math.comb(degree, k) / math.perm(2 * _DEGREE - 1, k)
            for k in range(degree + 1)
        ]
        return list(Polynomial(terms).roots())

    return [*roots(_DEGREE - 1, 1), math.inf], roots(_DEGREE, -1)
