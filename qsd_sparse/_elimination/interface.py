"""What the two forms of elimination have in common."""

from abc import ABC, abstractmethod

from .._base import Progress
from .._base.types import Array
from .._machine import inline, require


class Factor(ABC):
    """A factorised matrix A. Its solves overwrite b, whose number type is the factor's."""

    @abstractmethod
    def left(self, b: Array) -> Array:
        """Solve x A = b."""

    @abstractmethod
    def right(self, b: Array) -> Array:
        """Solve A y = b."""


class Plan(ABC):
    """An order of elimination, and what it will cost."""

    size: int
    width: int  # The most states that one elimination couples.
    flops: float
    numbers: int  # Held while factorising.
    solves_per_factor: float  # The time of a factorisation, in solves.

    def factor(self, rates: Array, exits: Array, progress: Progress) -> Factor:
        """Factorise for these stored rates. The factor is wide if the exits are."""
        require(
            (self.numbers + 4 * self.size) * exits.itemsize,
            f"Factorising this chain of {self.size:,} states",
            "Use method='multilevel'.",
        )
        return self._factor(rates, exits, progress)

    @abstractmethod
    def _factor(self, rates: Array, exits: Array, progress: Progress) -> Factor: ...


@inline
def dither(row: int) -> float:
    """An irregular factor between 1 and 2 by which to scale a row.

    A chain with constant rates would otherwise make the same rounding error at each of its n
    states, and these would add up to n errors instead of the square root of n.
    """
    return 1.0 + ((row * 2654435761) & 0xFFFFFFFF) * 2.0**-32
