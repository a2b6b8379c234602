"""The cycle through the hierarchy: sweep, correct from a coarser chain, and sweep again."""

import numpy as np
from scipy import sparse

from ..._base.types import Array
from ..._chain import Core, csr
from ..._elimination import Plan
from ..._machine import kernel
from ..._machine.vectors import is_wide, narrowed, product, total, widened
from ..._machine.wide import Number, div, narrow
from .. import direct
from ..result import Request
from .aggregation import aggregate
from .level import FLOOR, Level, Sweeper
from .strips import StripSweeper
from .transfer import Transfer

MASS = 1e150  # Of an iterate, so that floats hold probabilities far below the smallest reported.
RESOLVED = 1e-200  # An entry below this is too near the floor to count.
_COARSEST = 200
_GROUP = 6


class Cycle:
    """A level with its iterate, and all the levels below it."""

    def __init__(
        self, level: Level, dtype: np.dtype, depth: int = 0, try_strips: bool = False
    ) -> None:
        self.level, self._depth = level, depth
        strips = StripSweeper.of(level) if try_strips else None
        self._sweeper = strips or Sweeper(level, dtype)
        self.sweeps_may_suffice = strips is not None and len(level.rates) > 8 * len(level.totals)
        # Before a correction and after it: the cheaper they are beside it, the more of them.
        self._sweeps = 1 if depth else 7 if strips else 3
        self.x = self._sweeper.x
        self.error = 0.0  # Of the last solve on the coarsest level.
        self.clipped = False  # Whether a coarse rate was out of range in the last cycle.
        self._below: tuple[Transfer, Cycle] | None = None
        self._exact = _Coarsest(level) if len(self.x) <= _COARSEST else None

    def regroup(self) -> None:
        """Choose the groups anew in the next cycle."""
        self._below = None

    def smooth(
        self, decay: Number, sweeps: int, backward: bool = True, alternate: bool = True
    ) -> None:
        """Sweep several times, beginning in the given direction."""
        for k in range(sweeps):
            self._sweeper.sweep(narrow(decay), backward != (alternate and k % 2 == 1))

    def run(self, decay: Number, boost: float, moves: list[float] | None = None) -> Number:
        """Improve the iterate, given an estimate of the decay rate, and return a better one.

        Piecewise constant corrections fall short, so they are enlarged by `boost`. If `moves` is
        given, it gets how far the first stage on each level moved its iterate.
        """
        before = None if moves is None else self.x.copy()
        if self._exact is None:
            self.smooth(decay, self._sweeps)
            self._coarsen()
        if self._exact is not None:
            decay, self.error = self._exact.solve(self.x)
        if moves is not None and before is not None:
            moves.append(distance(before, self.x))
        if self._below is None:
            return decay
        del before

        transfer, coarser = self._below
        self.clipped = transfer.restrict(self.x, coarser.x)
        mass = total(coarser.x)
        cheap = 3.5 * len(coarser.level.rates) < len(self.level.rates)
        twice = cheap and len(coarser.x) > 5 * _COARSEST and moves is None
        for _ in range(1 + twice):
            decay = coarser.run(decay, boost, moves)
        product(coarser.x, div(mass, total(coarser.x)), out=coarser.x)
        transfer.correct(self.x, coarser.x, boost)
        self.error, self.clipped = coarser.error, self.clipped or coarser.clipped
        self.smooth(decay, self._sweeps, backward=False)
        return decay

    def _coarsen(self) -> None:
        if self._below is None:
            # With many jumps a state, small groups would leave the coarse chain most of them.
            dense = self._depth == 0 and len(self.level.rates) > 12 * len(self.x)
            groups = aggregate(self.level, self.x, _GROUP * (4 if dense else 1))
            if groups.size > 0.8 * len(self.x):  # No link is strong enough to merge over.
                self._exact = _Coarsest(self.level)
            else:
                transfer = Transfer(self.level, groups, self.x.dtype)
                self._below = transfer, Cycle(transfer.coarse, self.x.dtype, self._depth + 1)


class _Coarsest:
    """A level that `direct` solves, with one plan for all of its changing rates."""

    def __init__(self, level: Level) -> None:
        self._level, size = level, len(level.totals)
        targets = np.repeat(np.arange(size), np.diff(level.starts).astype(np.int64))
        links = np.flatnonzero(level.sources != targets)
        self._links = sparse.csr_array(
            (links, (level.sources[links], targets[links])), (size, size)
        )
        self._plan: Plan | None = None

    def solve(self, x: Array) -> tuple[Number, float]:
        """Overwrite x with the QSD, keeping its mass; return the decay rate and the error."""
        level, links = self._level, self._links
        rates = level.rates[links.data]
        rates = level.palette[rates] if len(level.palette) else rates
        chain = Core.of(csr(rates, links.indices, links.indptr), level.exits)
        self._plan = self._plan or direct.plan_for(chain)
        result = direct.eigenvector(chain, self._plan, Request(1e-13, wide=is_wide(x)), left=True)
        if not is_wide(result.vector) and not result.vector.all():
            result = direct.eigenvector(chain, self._plan, Request(1e-13, wide=True), left=True)
        scaled = product(result.vector, total(x))
        x[:] = widened(scaled) if is_wide(x) else np.maximum(narrowed(scaled), FLOOR)
        return result.decay_rate, result.error


def distance(x: Array, y: Array) -> float:
    """The logarithm of the greatest y / x over the least: zero if they are proportional."""
    least, most = _extremes(x, y, 0.0 if is_wide(x) else RESOLVED)
    return float(np.log(most / least)) if 0 < least <= most else np.inf


@kernel
def _extremes(x: Array, y: Array, resolved: float) -> tuple[float, float]:
    least, most = np.inf, 0.0
    for j in range(len(x)):
        if not narrow(y[j]) < resolved:
            growth = narrow(div(y[j], x[j]))
            least, most = min(least, growth if growth == growth else 0.0), max(most, growth)
    return least, most
