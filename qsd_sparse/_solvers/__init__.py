"""The eigen-solvers. Each sees only a chain, and a new one is a module and a line in a table.

Those in `CERTIFIED` take an irreducible chain and know their own error. Those in `AUDITED` cannot:
a residual says nothing of a rare exit or of the weights of two wells. Their answers are their own,
but their errors are measured against a certified one.
"""

from collections.abc import Callable

from . import auto, direct, fixed_point, general, multilevel, slepc
from .result import Attempt, Result

CERTIFIED: dict[str, Callable[..., Result]] = {
    "auto": auto.solve,
    "direct": direct.solve,
    "multilevel": multilevel.solve,
}
AUDITED: dict[str, Callable[..., Attempt]] = {
    "fixed_point": fixed_point.solve,
    "arpack": general.arpack,
    "dense": general.dense,
    "slepc": slepc.solve,
}
METHODS = CERTIFIED | AUDITED
