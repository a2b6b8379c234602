"""Monte Carlo with resetting: a check on the solvers, and a way on where they cannot go."""

from ._contact import ContactEstimate, contact_process
from ._estimate import Estimate
from ._lattice import LatticeEstimate, lattice
from ._simulate import simulate

__all__ = [
    "ContactEstimate",
    "Estimate",
    "LatticeEstimate",
    "contact_process",
    "lattice",
    "simulate",
]
