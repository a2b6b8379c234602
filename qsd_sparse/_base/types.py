"""Names for the types that recur in signatures."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
BoolArray: TypeAlias = Any  # Reductions of boolean arrays are typed as scalars or arrays.
FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]


class Distribution(Protocol):
    """An earlier result, which can stand for a start."""

    probabilities: FloatArray

    @property
    def states(self) -> Array: ...


Function: TypeAlias = Callable[..., Any]  # Of the coordinates, as numbers or as arrays.
Rate: TypeAlias = float | Function
PerAxis: TypeAlias = float | Sequence[float] | Array  # One number for every axis, or one for each.
State: TypeAlias = Hashable | Sequence[float] | Array | Mapping[str, float]
Start: TypeAlias = State | Mapping[Any, float] | Distribution
Jumps: TypeAlias = Iterable[tuple[PerAxis, Rate]] | Mapping[Any, Rate]
Bounds: TypeAlias = Sequence[Sequence[float | None]] | Sequence[float | None] | Array
Group: TypeAlias = Function | State | Iterable[State]
Absorbing: TypeAlias = Group | Mapping[Any, Group]
Matrix: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def read_only(array: Array) -> Array:
    """Protect an array that we own from being written."""
    array.flags.writeable = False
    return array
