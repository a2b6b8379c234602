"""Small dense chains: the inverse, and its dominant eigenvector."""

from .._base.types import Array, FloatArray
from .._machine import kernel
from .._machine.wide import add, div, mul

_MOST_SQUARINGS, _ALIKE, _LEAST = 40, 1e-8, 1e-250


@kernel
def invert(block: Array, leaving: Array) -> None:
    """Turn rates within a block, given the rates of leaving it, into mean times (Gauss-Jordan)."""
    width = len(leaving)
    for k in range(width):
        # Summed afresh: updating a stored diagonal would cancel when exits are rare.
        row, pivot = block[k], leaving[k]
        for j in range(k + 1, width):
            pivot = add(pivot, row[j])
        stay = div(1.0, pivot)
        for j in range(width):
            row[j] = mul(row[j], stay)
        row[k], leaving[k] = stay, mul(leaving[k], stay)
        for i in range(width):
            other, rate = block[i], block[i, k]
            if i != k and rate != 0:
                for j in range(width):
                    other[j] = add(other[j], mul(rate, row[j]))
                other[k] = mul(rate, stay)
                leaving[i] = add(leaving[i], mul(rate, leaving[k]))


@kernel
def dominant_row(matrix: FloatArray, spare: FloatArray, vector: FloatArray) -> bool:
    """The left Perron vector of a positive matrix, which is squared until its rows are alike.

    False if floats cannot hold the powers, or they do not settle.
    """
    size = len(vector)
    for _ in range(_MOST_SQUARINGS):
        total = 0.0
        for j in range(size):
            vector[j] = 0
        for i in range(size):
            for j in range(size):
                vector[j] += matrix[i, j]
                total += matrix[i, j]
        within, unlike = True, 0
        for i in range(size):
            row, share = matrix[i], 0.0
            for j in range(size):
                row[j] *= 1 / total
                share += row[j]
            for j in range(size):
                within &= row[j] > _LEAST
                unlike += abs(row[j] * total - share * vector[j]) > _ALIKE * share * vector[j]
        if not within:
            return False
        for i in range(size):
            out = spare[i]
            for j in range(size):
                out[j] = 0
            for k in range(size):
                weight, row = matrix[i, k], matrix[k]
                for j in range(size):
                    out[j] += weight * row[j]
        matrix, spare = spare, matrix
        if unlike == 0:  # The last squaring has squared what difference there was.
            for j in range(size):
                vector[j] = matrix[0, j]
            return True
    return False
