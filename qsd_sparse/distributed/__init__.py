"""Lattice chains spread over MPI ranks and solved by SLEPc. No rank holds all of anything."""

from ._solve import DistributedSolution, solve

__all__ = ["DistributedSolution", "solve"]
