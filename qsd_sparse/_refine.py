"""Solving a diffusion to a tolerance, on finer and finer grids."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from ._chain import Chain
from ._diffusion import Diffusion, Region
from ._diffusion.attainability import check_exits
from ._diffusion.domain import Unresolved
from ._errors import NeverAbsorbedError, TooLargeError, collected_warnings, warn
from ._extrapolation import Limit, extrapolate
from ._progress import Progress
from ._solution import Solution

# Cells a side by dimension: the first grid, and the least that is trusted to have seen everything.
_SIDES = {1: (64, 4096), 2: (16, 128), 3: (8, 64), 4: (3, 24)}
MOST_CELLS = 4_500_000


class _Level(NamedTuple):
    shape: tuple[int, ...]
    solution: Solution
    complaints: list[str]

    @property
    def noise(self) -> float:
        """The solver's own error in log J."""
        low, high = self.solution.bounds
        width = math.log(high / low) if low > 1e-300 else math.inf
        return min(width, self.solution.error) + 1e-14 * (1 + abs(self.solution.log_decay_rate))


class Refinement:
    """Halves the step until the decay rate has settled, or the grid would be too large."""

    def __init__(
        self,
        diffusion: Diffusion,
        solver: Callable[[Chain], Solution],
        scheme: str,
        most_cells: int,
    ) -> None:
        self._diffusion, self._solver = diffusion, solver
        self._scheme, self._most_cells = scheme, most_cells

    def run(self, rtol: float, progress: Progress) -> Solution:
        """The solution on the last grid, with the decay rate of the limit."""
        began, domain = time.perf_counter(), self._diffusion.domain
        first, trusted = _SIDES.get(domain.dimensions, (2, 8))
        shape = domain._coarsest(first)
        values: list[float] = []
        doubts = check_exits(self._diffusion, shape)
        level, limit = None, Limit(0, math.inf, 0)
        while True:
            progress.report(f"grid of {_text(shape)} cells, error so far {limit.error:.1e}")
            last = math.prod(shape) * 2 ** len(shape) > self._most_cells
            last |= bool(doubts) and max(shape) >= trusted
            try:
                level = self._level(shape)
            except (Unresolved, NeverAbsorbedError):  # A finer grid may find the way out.
                if last or max(shape) >= 4 * trusted:
                    raise
                level, values = None, []
            except TooLargeError:
                if level is None:
                    raise
                last = True
            else:
                values.append(level.solution.log_decay_rate)
            if level is not None:
                limit = extrapolate(values, level.noise)
                if last or (limit.error <= rtol and max(shape) >= trusted):
                    limit = self._cross_checked(level, limit)
                    if last or limit.error <= max(rtol, 10 * level.noise):
                        break
                if limit.error <= 10 * level.noise and max(shape) >= trusted:
                    break
            shape = tuple(2 * n for n in shape)

        error = math.inf if doubts or not limit.error < 700 else math.expm1(limit.error)
        # A grid is solved more tightly than was asked, so missing that tolerance may not matter.
        met = level.solution.error <= rtol
        for message in doubts + [c for c in level.complaints if not (met and "not rtol=" in c)]:
            warn(message)
        if not doubts and not error <= rtol:
            warn(
                f"The decay rate reached a relative error of {error:.1e} on a grid of "
                f"{_text(level.shape)} cells, not rtol={rtol:g}. Ask for a larger rtol, or allow a "
                "finer grid with max_cells=."
            )
        return level.solution._in_the_limit(limit.value, error, time.perf_counter() - began)

    def _level(self, shape: tuple[int, ...]) -> _Level:
        with collected_warnings():  # What the grid does to the model is part of the grid's error.
            chain = self._diffusion._chain(shape, self._scheme)
        with collected_warnings() as complaints:
            return _Level(shape, self._solver(chain), complaints)

    def _cross_checked(self, level: _Level, limit: Limit) -> Limit:
        """Allow for how far a grid out of step with the others is from what they predict.

        Halved grids share their faces. A jump in a coefficient near one of them is misplaced by
        the same amount on all, and they converge neatly to the wrong limit.
        """
        domain = self._diffusion.domain
        if not isinstance(domain, Region) or limit.error == math.inf:
            return limit
        shape = tuple((5 * n // 8) | 1 for n in level.shape)
        try:
            found = self._level(shape).solution.log_decay_rate
        except (Unresolved, NeverAbsorbedError):
            return limit._replace(error=math.inf)
        grid_error = level.solution.log_decay_rate - limit.value
        predicted = limit.value + grid_error * (level.shape[0] / shape[0]) ** limit.order
        # Where a curve cuts each link is as good as random, and that evens out only over many.
        cuts = int((level.solution.chain._ways_out.targets < len(domain._outline.absorbing)).sum())
        scatter = 3 * abs(grid_error) / math.sqrt(cuts) if cuts else 0.0
        return limit._replace(error=max(limit.error, 1.5 * abs(found - predicted), scatter))


def _text(shape: tuple[int, ...]) -> str:
    return " x ".join(f"{n:,}" for n in shape)
