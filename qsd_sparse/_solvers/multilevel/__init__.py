"""The multilevel method: positive sweeps with coarse corrections, in memory like the nonzeros."""

from .iteration import solve
