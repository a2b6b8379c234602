"""The names of a chain's live states: labels, or points of a lattice."""

import bisect
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import ModelError, evaluate_scalar, point_text
from .._base.checks import whole
from .._base.types import Array, FloatArray, Function, IntArray, State, read_only
from .._machine import inline, kernel
from .naming import Axis, Naming


class NotAGridError(ModelError, AttributeError):
    """Only the cells of a discretised diffusion have volumes."""

    def __str__(self) -> str:
        return "only a diffusion's grid has volumes and a density; use probabilities."


class States(ABC):
    """An ordered set of states."""

    naming = Naming()

    def __init__(self, array: Array) -> None:
        self.array = read_only(array)

    def __len__(self) -> int:
        return len(self.array)

    @abstractmethod
    def find(self, state: State) -> int | None:
        """The position of a state, or None if it is not one of these."""

    @abstractmethod
    def label(self, index: int) -> Any:
        """The state at a position, as a hashable Python value."""

    @abstractmethod
    def coordinates(self) -> Array:
        """The states as rows of an array."""

    @abstractmethod
    def apply(self, function: Function, name: str) -> FloatArray:
        """The value of a user's function at every state."""

    def index(self, state: State) -> int | None:
        """Like `find`, for a state that may be given by names."""
        return self.find(self.naming.point(state))

    def live_index(self, state: State) -> int:
        """Like `index`, with an error for a state that is not one of these."""
        if (index := self.index(state)) is None:
            raise ModelError(
                f"{state!r} is not a live state: it is absorbing or unknown. The live states run "
                f"from {self.text(0)} to {self.text(-1)}."
            )
        return index

    def values(self, f: Function | str | ArrayLike, name: str) -> FloatArray:
        """One number for each state, from a function, a formula or an array."""
        if callable(f) or isinstance(f, str):
            return self.apply(self.naming.function(f), name)
        values = np.asarray(f, dtype=np.float64)
        if values.shape != (len(self),):
            raise ModelError(
                f"expected a function, or one value for each of the {len(self)} states, "
                f"not shape {values.shape}."
            )
        return values

    def member_values(self, f: Function | str | ArrayLike, name: str) -> Iterator[FloatArray]:
        """Like `values`, for each of the equally likely points that a state stands for."""
        yield self.values(f, name)

    def mean_values(self, f: Function | str | ArrayLike, name: str) -> FloatArray:
        """The mean of `member_values`."""
        total, count = np.zeros(len(self)), 0
        for values in self.member_values(f, name):
            total, count = total + values, count + 1
        return total / count

    def member_columns(self, axes: Sequence[Axis]) -> Iterator[list[Array]]:
        """Likewise, some of the coordinates."""
        points = self.coordinates()
        yield [self.naming.column(points, axis) for axis in axes]

    @property
    def multiplicities(self) -> Array:
        """How many points each state stands for."""
        return np.broadcast_to(np.int64(1), len(self))

    @property
    def lattice(self) -> IntArray | None:
        """Integer points such that jumps tend to be short, if the states have any."""
        return None

    @property
    def volumes(self) -> FloatArray:
        """The volume of each cell of a grid."""
        raise NotAGridError

    def density(self, probabilities: FloatArray) -> FloatArray:
        """Probability per unit volume on a grid."""
        raise NotAGridError

    def samples(self, function: Any, name: str) -> Iterator[FloatArray]:
        """A function's values at points spread evenly within each state, if it has an extent."""
        yield from self.member_values(function, name)

    def layout(self) -> tuple[IntArray, IntArray]:
        """The place of each state in an array, and the shape of that array."""
        if self.lattice is None:
            raise ModelError("these states are labels; only a lattice or a grid fills an array.")
        places = self.lattice - np.minimum(self.lattice.min(axis=0), 0).astype(np.int64)
        return places, places.max(axis=0) + 1

    def take(self, indices: IntArray) -> Self:
        """Some of the states; the indices ascend."""
        part = type(self)(self.array[indices])
        part.naming = self.naming
        return part

    def text(self, index: int) -> str:
        """One state, for a message."""
        return repr(self.label(index))

    def listing(self, indices: IntArray) -> str:
        """A few states, for a message."""
        more = f" and {len(indices) - 6:,} more" if len(indices) > 6 else ""
        return ", ".join(self.text(index) for index in indices[:6]) + more


class Labels(States):
    """States named by any hashable values."""

    numbers: IntArray | None = None  # Those that a file gave the states, by which they go as well.

    @classmethod
    def of(cls, labels: Iterable[Any] | None, size: int) -> Self:
        """Check and copy a user's labels. By default they are 0, 1, 2, ..."""
        if labels is None:
            return cls(np.arange(size))
        if isinstance(labels, np.ndarray) and labels.dtype == np.int64 and labels.shape == (size,):
            numbered = cls(labels.copy())
            if numbered.ascending:
                return numbered
        values = labels.tolist() if isinstance(labels, np.ndarray) else labels
        names = [_plain(value) for value in values]
        if len(names) != size:
            raise ModelError(f"states has {len(names)} labels for {size} states.")
        try:
            distinct = len(set(names))
        except TypeError as error:
            raise ModelError(f"states must be hashable: {error}.") from None
        if distinct < size:
            raise ModelError(f"state {Counter(names).most_common(1)[0][0]!r} is listed twice.")
        if all(type(name) is int and abs(name) < 2**63 for name in names):
            return cls(np.array(names, dtype=np.int64))
        return cls(np.fromiter(names, dtype=object, count=size))

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {label: index for index, label in enumerate(self.array.tolist())}

    @cached_property
    def _by_number(self) -> "Labels":
        return Labels(np.asarray(self.numbers))

    def take(self, indices: IntArray) -> Self:
        part = super().take(indices)
        part.numbers = None if self.numbers is None else self.numbers[indices]
        return part

    @cached_property
    def ascending(self) -> bool:
        """Whether the labels are integers in order."""
        return self.array.dtype != object and bool((self.array[1:] > self.array[:-1]).all())

    def find(self, state: State) -> int | None:
        state = _plain(state)
        if self.numbers is not None and whole(state) is not None:
            return self._by_number.find(state)
        if self.ascending:  # The usual case, which needs no table.
            number = whole(state)
            if number is None or not len(self) or not self.label(0) <= number <= self.label(-1):
                return None
            index = int(np.searchsorted(self.array, number))
            return index if self.array[index] == number else None
        try:
            return self._positions.get(state)
        except TypeError:
            return None

    def label(self, index: int) -> Any:
        return self.array.item(index)

    def coordinates(self) -> Array:
        if self.array.dtype != object:
            return self.array[:, None]
        rows = [label if isinstance(label, tuple) else (label,) for label in self.array]
        if len({len(row) for row in rows}) > 1:
            raise ModelError("the states have no axes: they are not all tuples of one length.")
        flat = [part for row in rows for part in row]
        numeric = all(isinstance(part, Real) for part in flat)
        array = np.array(flat) if numeric else np.fromiter(flat, dtype=object, count=len(flat))
        return array.reshape(len(rows), -1)

    def apply(self, function: Function, name: str) -> FloatArray:
        if self.array.dtype != object:
            return evaluate_scalar(function, self.array[:, None], name)
        try:
            return np.array([function(label) for label in self.array], dtype=np.float64)
        except TypeError:
            if not all(isinstance(label, tuple) for label in self.array):
                raise
            return np.array([function(*label) for label in self.array], dtype=np.float64)


def _plain(label: Any) -> Any:
    """A label without numpy types or lists in it."""
    if isinstance(label, np.generic | np.ndarray):
        label = label.tolist()
    return tuple(map(_plain, label)) if isinstance(label, list) else label


class Points(States):
    """States that are the rows of an array."""

    def label(self, index: int) -> Any:
        point = self.array[index].tolist()
        return point[0] if len(point) == 1 else tuple(point)

    def text(self, index: int) -> str:
        if self.naming.given:
            pairs = zip(self.naming.axes, self.array[index][:, None], strict=True)
            return f"({', '.join(f'{name}={point_text(value)}' for name, value in pairs)})"
        return point_text(self.array[index])

    def coordinates(self) -> Array:
        return self.array


class Lattice(Points):
    """Integer points in C order."""

    box: IntArray | None = None  # The low and the high corner of the bounds that they fill.

    def layout(self) -> tuple[IntArray, IntArray]:
        if self.box is None:
            return super().layout()
        return self.array - self.box[0], self.box[1] - self.box[0] + 1

    @property
    def lattice(self) -> IntArray:
        return self.array

    def find(self, state: State) -> int | None:
        point = lattice_point(state, self.array.shape[1])
        if point is None:
            return None
        index = int(self.find_sorted(point[None])[0])
        return index if index >= 0 else None

    def find_sorted(self, points: IntArray) -> IntArray:
        """Positions of points that are themselves in C order; -1 for those that are absent."""
        positions = np.empty(len(points), dtype=np.int64)
        _merge(self.array, np.ascontiguousarray(points), positions)
        return positions

    def apply(self, function: Function, name: str) -> FloatArray:
        return evaluate_scalar(function, self.array, name)


class PackedLattice(Lattice):
    """The same in two bytes a coordinate, until the user's 64-bit array is asked for."""

    def __init__(self, points: IntArray) -> None:
        self._packed = read_only(points.astype(np.int16, copy=False))

    @cached_property
    def array(self) -> IntArray:  # type: ignore[override]
        return read_only(self._packed.astype(np.int64))

    @property
    def lattice(self) -> IntArray:
        return self._packed

    def __len__(self) -> int:
        return len(self._packed)

    def find(self, state: State) -> int | None:
        point = lattice_point(state, self._packed.shape[1])
        wanted = [] if point is None else point.tolist()
        index = bisect.bisect_left(self._packed, wanted, key=np.ndarray.tolist)
        return index if index < len(self) and self._packed[index].tolist() == wanted else None

    def take(self, indices: IntArray) -> Self:
        part = type(self)(self._packed[indices])
        part.naming = self.naming
        return part


def lattice_point(state: object, dimensions: int) -> IntArray | None:
    """A user's state or step as integers, or None if it is not a point of the lattice."""
    state = _plain(state)
    parts = [whole(part) for part in (state if isinstance(state, tuple) else (state,))]
    if len(parts) != dimensions or any(part is None or abs(part) >= 2**62 for part in parts):
        return None
    return np.array(parts, dtype=np.int64)


@inline
def _compare(states: IntArray, row: int, points: IntArray, query: int) -> int:
    for axis in range(states.shape[1]):
        if states[row, axis] != points[query, axis]:
            return -1 if states[row, axis] < points[query, axis] else 1
    return 0


@kernel
def _merge(states: IntArray, points: IntArray, positions: IntArray) -> None:
    size = len(states)
    low = 0
    for query in range(len(points)):
        # Gallop from the last match, then bisect: the next one is nearly always adjacent.
        high, stride = low, 1
        while high < size and _compare(states, high, points, query) < 0:
            low, high, stride = high + 1, high + stride, 2 * stride
        high = min(high, size)
        while low < high:
            middle = (low + high) // 2
            if _compare(states, middle, points, query) < 0:
                low = middle + 1
            else:
                high = middle
        found = low < size and _compare(states, low, points, query) == 0
        positions[query] = low if found else -1
