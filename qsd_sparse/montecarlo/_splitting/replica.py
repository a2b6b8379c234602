"""One weighted ensemble: move, take out what was absorbed, and resample."""

import math
import threading
from dataclasses import dataclass

import numpy as np

from ..._base import ModelError
from ..._base.types import FloatArray, IntArray
from .mover import Mover, Swarm
from .resampling import MASS, Allotment, Walkers, resample, sort_living

_FEWEST_IN_GROUP, _MOST_IN_GROUP, _FEWEST_IN_BULK = 12, 32, 32
_GROUPS_PER_WALKER = 9  # Noise compounds from group to group, so a deep tail needs larger ones.
_MOST_LOST, _LONGEST_MOVE = 0.1, 256  # The share of the mass, and a walker's steps, in one move.
_OBSERVED = 3  # Moves from one look at the law to the next.


@dataclass
class Block:
    """A stretch of one replica's run."""

    lost: FloatArray  # By exit, in units of `MASS`, as minus the logarithm of survival.
    time: float = 0.0
    absorptions: int = 0


class Replica:
    """The time of a move adapts to how fast the walkers change places."""

    def __init__(self, mover: Mover, rng: np.random.Generator) -> None:
        self._mover, self.steps, self.moves, self._walker_time = mover, 0, 0, 0.0
        stream = rng.integers(2**64, size=16, dtype=np.uint64)
        self.swarm = Swarm(rng, stream, mover.starts(_FEWEST_IN_BULK, rng))
        self._walkers = Walkers(
            np.full(_FEWEST_IN_BULK, MASS / _FEWEST_IN_BULK), np.full(_FEWEST_IN_BULK, np.inf)
        )
        self._span, self._flux, self._unobserved = 1e-9, 0.0, 0.0
        self._allotment = Allotment(0, _FEWEST_IN_BULK, math.inf)
        self.blocks: list[Block] = []

    def plan(self, splits: bool, steps: float) -> None:
        """Set the numbers of walkers, given about how many steps all replicas will take.

        A population of n is biased by about 1 / n where absorption is common, which the square root
        of the number of absorptions keeps below the noise.
        """
        recent = self.blocks[len(self.blocks) // 2 :]
        time = sum(block.time for block in recent)
        rate = sum(block.lost.sum() for block in recent) / MASS / time if time else 0.0
        per_step = rate * self._walker_time / max(self.steps, 1)
        bulk = max(_FEWEST_IN_BULK, int(math.sqrt(per_step * steps)))
        groups = (len(self.swarm.points) - self._allotment.bulk) / max(self._allotment.group, 1)
        group = int(np.clip(groups / _GROUPS_PER_WALKER, _FEWEST_IN_GROUP, _MOST_IN_GROUP))
        self._allotment = Allotment(group * splits, bulk, 0.0 if splits else math.inf)

    def run(self, steps: float, until: float, stop: threading.Event) -> None:
        """One block: until so many steps in all or that time, and then to the end of a period."""
        self.blocks.append(block := Block(np.zeros(len(self._mover.exit_names))))
        while (
            self.swarm.phase or (self.steps < steps and self.swarm.clock < until)
        ) and not stop.is_set():
            self._advance(block)

    def _advance(self, block: Block) -> None:
        mover, swarm, size = self._mover, self.swarm, len(self.swarm.points)
        span = math.ceil(self._span / mover.tick) * mover.tick if mover.tick else self._span
        span = min(span, mover.period - swarm.phase)
        before = swarm.points.copy() if mover.period < math.inf else None  # A pulse may kill all.
        ends, order = np.empty((2, size), dtype=np.int64)
        levels, lost = np.empty(size), np.zeros(len(block.lost))
        steps = mover.move(swarm, span, ends, levels)
        self.steps += max(steps, 1)
        living, mass = sort_living(ends, levels, self._walkers.weights, order, lost)
        if not living:
            if before is None or span <= mover.tick:
                raise ModelError(
                    f"all {size} walkers were absorbed in one step; simulate a shorter one."
                )
            swarm.points, self._span = before, span / 4
            return
        share = (gone := lost.sum()) / MASS
        block.lost += lost * (-math.log(mass / MASS) / share if share > 1e-6 else 1)
        block.time, block.absorptions = block.time + span, block.absorptions + size - living
        swarm.clock, self._walker_time = swarm.clock + span, self._walker_time + size * span
        swarm.phase = (swarm.phase + span) * (span < mover.period - swarm.phase < math.inf)
        self._flux += (gone - self._flux) / 50
        travel = self._resample(order[:living], levels, mass)
        if span >= self._span:
            excess = max(travel / mover.travel, share / _MOST_LOST, steps / size / _LONGEST_MOVE)
            self._span *= 2 if excess < 0.05 else excess**-0.1
        self.moves, self._unobserved = self.moves + 1, self._unobserved + span
        if self.moves % _OBSERVED == 0 if mover.period == math.inf else not swarm.phase:
            mover.observe(swarm, self._walkers.weights / MASS * self._unobserved)
            self._unobserved = 0.0

    def _resample(self, order: IntArray, levels: FloatArray, mass: float) -> float:
        # Walkers far lighter than what a move absorbs would add nothing.
        allotment = self._allotment._replace(floor=self._allotment.floor + self._flux / 10)
        room, count = len(order) + allotment.bulk + 256, -1
        while count < 0:
            room *= 2
            parents, new = np.empty(room, dtype=np.int64), Walkers(np.empty(room), np.empty(room))
            count, travel = resample(
                order, levels, self._walkers, mass, allotment, self.swarm.stream, parents, new
            )
        self.swarm.points = self.swarm.points.take(parents[:count], axis=0)
        self._walkers = Walkers(new.weights[:count], new.depths[:count])
        return travel * (allotment.group > 0)
