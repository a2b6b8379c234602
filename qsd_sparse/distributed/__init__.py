"""Chains spread over MPI ranks. No rank holds all of anything but a small coarse chain."""

from ._solution import DistributedSolution
from ._solve import solve

__all__ = ["DistributedSolution", "solve"]
