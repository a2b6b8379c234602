"""The multilevel method: positive sweeps with coarse corrections, in memory like the nonzeros."""

from .eigenvector import solve
from .linear import RTOL, Iterative
