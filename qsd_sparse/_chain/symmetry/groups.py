"""Groups that act on the points of a lattice.

Twins are axes that can be swapped freely, and their permutations need no list: sorting their values
picks one. What remains of the group is listed.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from scipy.special import comb

from ..._base import ModelError, evaluate, point_text
from ..._base.types import Array, Function, IntArray
from ..._machine import kernel
from ..naming import Naming, permutation

Symmetry: TypeAlias = Iterable[Sequence[int | str] | Mapping[str, str] | Function] | Function | None
Move: TypeAlias = Callable[[IntArray], IntArray]
Element = TypeVar("Element")

_MOST_LISTED, _MOST_MAPS = 50_000, 1000


def closure(
    first: Element,
    onward: Callable[[Element], Iterable[Element]],
    key: Callable[[Element], Hashable],
    most: float,
) -> list[Element] | None:
    """All that some moves lead to; None if there is more than `most` of it."""
    found, seen = [first], {key(first)}
    for element in found:
        for other in onward(element):
            if (name := key(other)) not in seen:
                seen.add(name)
                found.append(other)
        if len(found) > most:
            return None
    return found


class Group(ABC):
    """Each orbit is known by its least point."""

    order: int
    generators: list[Move]

    @abstractmethod
    def least(self, points: IntArray) -> IntArray:
        """The point that stands for each point's orbit."""

    @abstractmethod
    def sizes(self, points: IntArray) -> Array:
        """Of the orbits of such points."""

    @abstractmethod
    def elements(self) -> Iterator[Move]:
        """Every one of them."""

    def samples(self, count: int) -> Iterator[Move]:
        """The generators, and then some elements at random."""
        yield from self.generators
        for word in np.random.default_rng(0).integers(len(self.generators), size=(count, 25)):
            yield partial(_through, [self.generators[k] for k in word])


class Permutations(Group):
    """Permutations of the axes. `ranking` is the order in which axes count towards the least."""

    def __init__(self, twins: IntArray, listed: IntArray, ranking: IntArray) -> None:
        """Twins share a number. Each row of `listed` keeps the order within every set of them."""
        self.twins, self.listed, self.ranking = twins, listed, ranking
        sets = (np.flatnonzero(twins == number) for number in np.unique(twins))
        self.sets: list[IntArray] = [axes for axes in sets if len(axes) > 1]
        self.order = len(listed) * math.prod(math.factorial(len(axes)) for axes in self.sets)
        self.moves: list[IntArray] = list(listed[1:] if len(listed) > 1 else listed)
        for axes in self.sets:
            for turned in (np.roll(axes, 1), np.concatenate([axes[1::-1], axes[2:]])):
                self.moves.append(np.arange(len(twins)))
                self.moves[-1][axes] = turned

    @classmethod
    def generated(cls, moves: list[IntArray]) -> Self:
        """The group of all their products."""
        same: IntArray = np.arange(len(moves[0]))
        twins: IntArray = same.copy()
        swaps = [tuple(moved) for move in moves if len(moved := np.flatnonzero(move != same)) == 2]
        for a, b in swaps:  # The list grows: any element carries twins to twins.
            if twins[a] != twins[b]:
                twins[twins == twins[b]] = twins[a]
                swaps += [(move[a], move[b]) for move in moves]
        by_set = np.argsort(twins, kind="stable")

        def in_order(move: IntArray) -> IntArray:
            tidy = move.copy()
            tidy[by_set] = move[np.lexsort((move, twins))]
            return tidy

        listed = closure(
            same, lambda p: (in_order(p[m]) for m in moves), np.ndarray.tobytes, _MOST_LISTED
        )
        if listed is None:
            raise ModelError(
                f"this symmetry has more than {_MOST_LISTED:,} elements beside the free swaps of "
                "axes. List a swap of two axes if there is one, or give fewer permutations."
            )
        return cls(twins, np.array(listed), same)

    @property
    def generators(self) -> list[Move]:  # type: ignore[override]
        return [partial(_permuted, move) for move in self.moves[-16:]]

    def least(self, points: IntArray) -> IntArray:
        points = np.array(points, order="C")
        for axes in self.sets:
            points[:, axes] = np.sort(points[:, axes], axis=1)
        moved = np.flatnonzero(best := self._search(points)[0])
        points[moved] = np.take_along_axis(points[moved], self.listed[best[moved]], axis=1)
        return points

    def sizes(self, points: IntArray) -> Array:
        sizes = len(self.listed) / self._search(points)[1]
        for axes in self.sets:  # The ways to arrange their values.
            values, left = points[:, axes], np.full(len(points), len(axes))
            for value in np.unique(values):
                count = (values == value).sum(axis=1)
                sizes, left = sizes * np.rint(comb(left, count)), left - count
        return sizes.astype(np.int64) if sizes.max() < 2**53 else sizes

    def elements(self) -> Iterator[Move]:
        turnings = itertools.product(*(itertools.permutations(axes) for axes in self.sets))
        for turns, listed in ((turns, row) for turns in turnings for row in self.listed):
            move = listed.copy()
            for axes, turn in zip(self.sets, turns, strict=True):
                move[axes] = listed[list(turn)]
            yield partial(_permuted, move)

    def samples(self, count: int) -> Iterator[Move]:
        yield from self.generators
        rng = np.random.default_rng(0)
        for move in rng.choice(self.listed, count):
            for axes in self.sets:
                move[axes] = rng.permutation(move[axes])
            yield partial(_permuted, move)

    def images(self, axes: tuple[int, ...], most: float) -> list[tuple[int, ...]] | None:
        """All that the group makes of a tuple of axes, unless there are too many."""
        moves = [move.tolist() for move in self.moves]
        return closure(axes, lambda t: (tuple(m[a] for a in t) for m in moves), lambda t: t, most)

    def _search(self, points: IntArray) -> tuple[IntArray, IntArray]:
        best, ties = np.empty((2, len(points)), dtype=np.int32)
        _least(points, np.ascontiguousarray(self.listed[:, self.ranking]), best, ties)
        return best, ties


class Maps(Group):
    """Any functions of the coordinates. Elements are told apart by what they do to some points."""

    def __init__(self, generators: list[Move], points: IntArray) -> None:
        self.generators, nothing = generators, list[Move]()
        words = closure(
            (nothing, points),
            lambda pair: (([*pair[0], move], move(pair[1])) for move in generators),
            lambda pair: pair[1].tobytes(),
            _MOST_MAPS,
        )
        if words is None:
            raise ModelError(
                f"the maps of this symmetry make more than {_MOST_MAPS} different "
                "ones. Check them, "
                "or write them as permutations of the axes."
            )
        self._words, self.order = [word for word, _ in words], len(words)

    def least(self, points: IntArray) -> IntArray:
        least, everyone = points.copy(), np.arange(len(points))
        for move in self.elements():
            gaps = (image := move(points)) - least
            lower = gaps[everyone, np.argmax(gaps != 0, axis=1)] < 0
            least[lower] = image[lower]
        return least

    def sizes(self, points: IntArray) -> Array:
        return self.order // sum((move(points) == points).all(axis=1) for move in self.elements())  # type: ignore[return-value]

    def elements(self) -> Iterator[Move]:
        return (partial(_through, word) for word in self._words)


def group_of(symmetry: Symmetry, naming: Naming, points: IntArray) -> Group:
    """A user's symmetry, given some points that it acts on."""
    axes = points.shape[1]
    entries: list[Any] = (
        [symmetry] if callable(symmetry) or isinstance(symmetry, Mapping) else list(symmetry or ())
    )
    if all(isinstance(entry, Integral | str) for entry in entries):
        entries = [entries]
    moves = [entry if callable(entry) else permutation(entry, naming, axes) for entry in entries]
    if not any(map(callable, moves)):
        return Permutations.generated(moves)
    return Maps(
        [
            partial(_mapped, naming.function(m)) if callable(m) else partial(_permuted, m)
            for m in moves
        ],
        points,
    )


def _permuted(move: IntArray, points: IntArray) -> IntArray:
    return np.take(points, move, axis=1)


def _through(moves: list[Move], points: IntArray) -> IntArray:
    for move in moves:
        points = move(points)
    return points


def _mapped(function: Function, points: IntArray) -> IntArray:
    if not len(points):
        return points
    images = evaluate(function, points, "symmetry").reshape(len(points), -1)
    if images.shape != points.shape or not (whole := (images == np.rint(images)).all(axis=1)).all():
        bad = 0 if images.shape != points.shape else np.argmin(whole)
        raise ModelError(
            f"symmetry maps state {point_text(points[bad])} to {point_text(images[bad])}, which is "
            "not a point of the lattice."
        )
    return images.astype(np.int64)


@kernel
def _least(points: IntArray, moves: IntArray, best: IntArray, ties: IntArray) -> None:
    """For each point, the first move that makes it least, and how many do."""
    for row in range(len(points)):
        point, leader, count = points[row], 0, 1
        for number in range(1, len(moves)):
            gap = 0
            for axis in range(len(point)):
                gap = point[moves[number, axis]] - point[moves[leader, axis]]
                if gap:
                    break
            leader, count = (number, 1) if gap < 0 else (leader, count + (gap == 0))
        best[row], ties[row] = leader, count
