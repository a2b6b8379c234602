"""Arnoldi's method: an orthonormal basis of what an operator makes of a vector."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._base.types import Array
from .._machine import in_parallel, split

_LATEST = 2  # These vectors hold most of a new one. Taken off first, they save a pass over all.


class Arnoldi:
    """The basis, and the operator's matrix H in it. `apply` may overwrite its argument."""

    def __init__(
        self, apply: Callable[[Array], Array], start: Array, most: int, without: Array | None = None
    ) -> None:
        """The basis is kept orthogonal to the orthonormal rows of `without`."""
        self._apply, self._skipped = apply, 0 if without is None else len(without)
        self._rows = np.empty((self._skipped + most + 1, len(start)), start.dtype)
        self._projected = np.zeros((len(self._rows), most), start.dtype)
        self._rows[: self._skipped], start = 0 if without is None else without, start.copy()
        self.basis, self.size, self.exhausted = self._rows[self._skipped :], 0, False
        self.norm = self._orthogonalise(start, self._skipped, np.zeros(self._skipped, start.dtype))
        self.basis[0] = start / self.norm

    @property
    def is_full(self) -> bool:
        """Whether it can grow no further."""
        return self.exhausted or self.size == self._projected.shape[1]

    @property
    def lengths(self) -> Array:
        """Of each new vector, before it was scaled to 1."""
        return self._projected.diagonal(-1 - self._skipped)[: self.size].real

    def matrix(self) -> Array:
        """H so far."""
        return self._projected[self._skipped :][: self.size, : self.size]

    def combined(self, weights: Array) -> Array:
        """The sum of the basis with these weights, or one for each row of them."""
        basis = self.basis[: self.size]
        if np.iscomplexobj(weights) and not np.iscomplexobj(basis):  # Or numpy would copy it.
            return weights.real @ basis + 1j * (weights.imag @ basis)
        return weights @ basis

    def grow(self, count: int) -> None:
        """Add some vectors, if there is room."""
        for _ in range(count):
            if self.is_full:
                return
            known, column = self._skipped + self.size + 1, self._projected[:, self.size]
            self.remainder = vector = self._apply(self._rows[known - 1].copy())
            lost_in_rounding, before = 1e-15 * np.abs(vector), np.linalg.norm(vector)
            column[known] = length = self._orthogonalise(vector, known, column)
            self.size += 1
            # Entry by entry, since a remainder too small to see now may be all that survives.
            self.exhausted = bool(
                length <= 1e-28 * before
                or (length < 1e-14 * before and (np.abs(vector) <= lost_in_rounding).all())
            )
            if not self.exhausted:
                np.multiply(vector, 1 / length, out=self._rows[known])

    def _orthogonalise(self, vector: Array, known: int, overlaps: Array) -> float:
        latest = slice(max(known - _LATEST, 0), known)
        overlaps[latest] += _take_off(self._rows[latest], vector)
        for _ in range(3):
            overlaps[:known] += (more := _take_off(self._rows[:known], vector))
            if np.linalg.norm(more) < (length := float(np.linalg.norm(vector))):
                break
        return length


def _take_off(rows: Array, vector: Array) -> Array:
    """Subtract from a vector its overlaps with some rows, and return them."""

    def subtract(part: slice) -> None:
        vector[part] -= overlaps @ rows[:, part]

    parts = [slice(*part) for part in split(len(vector), rows.size // 2)]
    tasks = [partial(np.matmul, rows[:, part], vector[part].conj()) for part in parts]
    overlaps = np.sum(in_parallel(tasks), axis=0).conj()
    in_parallel([partial(subtract, part) for part in parts])
    return overlaps
