"""Long steps in time for a large stiff chain, by shift-and-invert Arnoldi.

With B = (1 + t A / s)^-1, the step exp(-t A) is exp(s (1 - 1/B)). Arnoldi's method projects B on a
small matrix H, whose eigenvalues are near 0 for the fast modes and near 1 for the slow ones.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from ..._base import Progress
from ..._base.types import FloatArray
from ..._chain import Core
from ..._elimination import Factor, Plan

_SHIFT = 10
_LARGEST_BASIS = 48
_DEGREE = 6
SPAN = 16  # The ratio of the last time that one projection serves to the first.
_FINEST = 2**11  # Steps up to the first time.
_STENCIL = np.arange(-4, 6)


class _Arnoldi:
    """An orthonormal basis of what B makes of a law, and B in that basis."""

    def __init__(self, factor: Factor, shift: float, law: FloatArray, most: int) -> None:
        self._factor, self._shift, self.norm = factor, shift, float(np.linalg.norm(law))
        self.basis, self._projected = np.empty((most + 1, len(law))), np.zeros((most + 1, most))
        self.basis[0], self.size, self.exhausted = law / self.norm, 0, False

    @property
    def is_full(self) -> bool:
        """Whether it can grow no further."""
        return self.exhausted or self.size == self._projected.shape[1]

    def matrix(self, size: int) -> FloatArray:
        """H for the first so many vectors."""
        return self._projected[:size, :size]

    def grow(self, count: int) -> None:
        """Add some vectors."""
        for size in range(self.size + 1, self.size + count + 1):
            vector, known = self._factor.left(self.basis[size - 1] * self._shift), self.basis[:size]
            lost_in_rounding, length = 1e-15 * np.abs(vector), np.inf
            for _ in range(3):
                vector -= (overlaps := known @ vector) @ known
                self._projected[:size, size - 1] += overlaps
                if np.linalg.norm(overlaps) < (length := float(np.linalg.norm(vector))):
                    break
            self.size, self.remainder, self._projected[size, size - 1] = size, vector, length
            # Entry by entry, since a remainder too small to see now may be all that survives.
            self.exhausted = bool(length < 1e-28 or (np.abs(vector) <= lost_in_rounding).all())
            if self.exhausted:
                return
            self.basis[size] = vector / length


class ImplicitStep:
    """exp(-t A) for one time t, with the factorisation that it takes."""

    def __init__(self, chain: Core, plan: Plan, time: float, progress: Progress) -> None:
        self._shift = _SHIFT / time
        self._factor = plan.factor(chain.rates.data, chain.exits + self._shift, progress)

    def advance(self, law: FloatArray, tolerance: float) -> tuple[FloatArray, FloatArray]:
        """What is left of a law of mass 1, and the estimated error of each entry."""
        space = _Arnoldi(self._factor, self._shift, law, _LARGEST_BASIS)
        result = np.full(len(law), np.inf)
        while True:
            space.grow(4)
            step, count = _short_step(space.matrix(space.size), _SHIFT)
            weights, basis = np.linalg.matrix_power(step, count)[:, 0], space.basis[: space.size]
            previous, result = result, space.norm * weights @ basis
            change = np.abs(
                _SHIFT * space.norm * space.remainder if space.exhausted else result - previous
            )
            if space.is_full or change.sum() < tolerance:
                noise = count * 2e-15 * law + 1e-15 * space.norm * np.abs(basis).max(axis=0)
                return np.maximum(result, 0), change + noise


class Projection:
    """Survival, the absorbed mass and its flux, from the time `first` to `SPAN` times that."""

    def __init__(
        self, chain: Core, plan: Plan, law: FloatArray, first: float, progress: Progress
    ) -> None:
        self._first, self._shift, self._exits = (
            first,
            _SHIFT / (math.sqrt(SPAN) * first),
            chain.exits,
        )
        factor = plan.factor(chain.rates.data, chain.exits + self._shift, progress)
        self._space = _Arnoldi(factor, self._shift, law, 2 * _LARGEST_BASIS)
        self._seen = np.empty((0, 2))  # The mass and the flux of each vector of the basis.
        self._tables: list[tuple[int, FloatArray, FloatArray]] = []

    def at(self, times: FloatArray, which: int, rtol: float) -> FloatArray:
        """One of the three at these times; NaN where it could not be had to the tolerance."""
        while True:
            if len(self._tables) == 3 or self._space.exhausted:  # Two can agree by chance.
                *older, (values, noise) = (self._read(t, times, which) for t in self._tables)
                changes = [np.abs(values - earlier) for earlier, _ in older]
                change = 0 if self._space.exhausted else np.max(changes, axis=0)
                good = change + noise <= rtol * values
                if self._space.is_full or (good | (change < noise)).all():
                    return np.where(good, values, np.nan)
            self._space.grow(4)
            self._tables = [*self._tables[-2:], self._tabulate()]

    def _tabulate(self) -> tuple[int, FloatArray, FloatArray]:
        """The three at even steps, and their rounding. The absorbed mass is a coordinate too."""
        space, size = self._space, self._space.size
        new = space.basis[len(self._seen) : size]
        self._seen = np.vstack([self._seen, np.column_stack([new.sum(axis=1), new @ self._exits])])
        scale = float(np.abs(self._seen[:, 1]).max()) or 1.0
        projected = np.eye(size + 1)
        projected[:size, :size] = space.matrix(size)
        projected[size, :size] = self._seen[:, 1] / scale @ space.matrix(size)
        step, count = _short_step(projected, self._shift * self._first)
        if count > _FINEST:  # It swings too fast to follow.
            return 1, np.full((3, 2 * SPAN), np.nan), np.zeros((3, 2 * SPAN))
        states = space.norm * np.eye(size + 1, 1)
        while states.shape[1] <= SPAN * count:
            states, step = np.hstack([states, step @ states]), step @ step
        readers = np.zeros((3, size + 1))
        readers[::2, :size], readers[1, size] = self._seen.T, scale / self._shift
        drift = 2e-15 * np.arange(states.shape[1]) * (np.abs(readers) @ np.abs(states))
        return (
            count,
            readers @ states,
            drift + 2e-16 * space.norm * np.abs(readers).sum(axis=1)[:, None],
        )

    def _read(
        self, table: tuple[int, FloatArray, FloatArray], times: FloatArray, which: int
    ) -> tuple[FloatArray, FloatArray]:
        count, values, noise = table
        places = times / self._first * count
        nodes = places.astype(np.int64)[:, None] + _STENCIL
        gaps, others = places[:, None] - nodes, ~np.eye(len(_STENCIL), dtype=bool)
        apart = np.where(others, _STENCIL[:, None] - _STENCIL, 1)
        weights = (np.where(others, gaps[:, None, :], 1) / apart).prod(axis=2)
        return (weights * values[which][nodes]).sum(axis=1), noise[which][nodes].max(axis=1)


def _short_step(projected: FloatArray, time: float) -> tuple[FloatArray, int]:
    """A matrix, and the power of it that is exp(time (1 - 1/H)).

    A general matrix exponential would halve the time until the fastest mode is resolved, and each
    squaring back doubles the error of the slow ones. A Pade approximant that vanishes at infinity
    damps the fast modes unresolved. Its factors are formed from H, since 1/H is ill-conditioned.
    """
    exponents = time * (1 - 1 / np.linalg.eigvals(projected))
    # Only a mode that swings without dying needs more halvings. The largest are rounding's own.
    alive = np.abs(exponents[(exponents.real > -40) & (np.abs(exponents) < 1e6)])
    count = 2 ** math.ceil(math.log2(2 * alive.max(initial=32)))
    identity = np.eye(len(projected))
    scaled = (projected - identity) * (time / count)
    zeros, poles = _pade_roots()
    step = identity
    for zero, pole in zip(zeros, poles, strict=True):
        step = np.linalg.solve(projected - scaled / pole, (projected - scaled / zero) @ step)
    return step.real, count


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
