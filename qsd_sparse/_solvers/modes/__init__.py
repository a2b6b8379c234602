"""The eigenvalues of least real part, for an irreducible chain."""

from .search import DIGITS, Modes, lowest, search
