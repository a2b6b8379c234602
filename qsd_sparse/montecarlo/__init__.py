"""Monte Carlo with resetting: a check on the solvers, and a way on where they cannot go."""

from ._estimates.estimate import Estimate
from ._graphs.process import ContactEstimate, contact_process
from ._lattices.estimate import LatticeEstimate
from ._lattices.process import lattice
from ._simulate import simulate

__all__ = [
    "ContactEstimate",
    "Estimate",
    "LatticeEstimate",
    "contact_process",
    "lattice",
    "simulate",
]
