"""Recognising code for one point that would run on arrays, and mean something else there.

``np.all([m == 3, n == 4])`` gives one answer for all points together. It may be wrong at only one
of them, which no sample would find, so the function's code is searched for such calls.
"""

import contextlib
import dis
from functools import lru_cache, partial
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np

_NAMES = {
    *("all", "any", "allclose", "array_equal", "count_nonzero"),
    *("max", "min", "amax", "amin", "argmax", "argmin", "nanmax", "nanmin", "ptp"),
    *("sum", "nansum", "prod", "mean", "average", "median", "std", "var", "norm"),
}
_FUNCTIONS = frozenset(id(getattr(np, name, np.linalg.norm)) for name in _NAMES)


class _Mentions(NamedTuple):
    names: frozenset[str]  # Global ones.
    reduction: bool  # As an attribute, which leaves out Python's own harmless sum.
    axis: bool


def may_reduce(function: Any, seen: set[int] | None = None) -> bool:
    """Whether a function, or one that it calls, uses a numpy reduction and names no axis."""
    seen = set() if seen is None else seen
    while isinstance(function, partial):
        function = function.func
    function = getattr(function, "__func__", function)
    if not isinstance(function, FunctionType):
        function = vars(type(function)).get("__call__")
    if not isinstance(function, FunctionType) or id(function) in seen or is_library(function):
        return False
    seen.add(id(function))
    mentions, scope = _mentions(function.__code__), function.__globals__
    used = [scope[name] for name in mentions.names if name in scope]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # Its variable has no value yet.
            used.append(cell.cell_contents)
    if not mentions.axis and any(
        id(value) in _FUNCTIONS or (mentions.reduction and (value is np or value is np.linalg))
        for value in used
    ):
        return True
    return any(may_reduce(value, seen) for value in used if callable(value))


def is_library(function: FunctionType) -> bool:
    """Whether a function is not the user's own."""
    return (function.__module__ or "").partition(".")[0] in ("numpy", "scipy", "numba")


@lru_cache(maxsize=256)
def _mentions(code: CodeType) -> _Mentions:
    steps = list(dis.get_instructions(code))
    names = frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL")
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    inner = [_mentions(part) for part in code.co_consts if isinstance(part, CodeType)]
    return _Mentions(
        names.union(*(part.names for part in inner)),
        bool(attributes & _NAMES) or any(part.reduction for part in inner),
        any(isinstance(part, tuple) and "axis" in part for part in code.co_consts)
        or any(part.axis for part in inner),
    )
