"""The front door to the solvers: checks the request, and keeps the promise about accuracy."""

import inspect
import time
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _checks
from ._chain import Chain, require_chain
from ._chain.classes import is_irreducible, require_exit
from ._chain.start import start_distribution
from ._diffusion.diffusion import SCHEMES, Diffusion
from ._errors import ConvergenceError, TooLargeError, check_choice, unknown, warn
from ._petsc import modules
from ._progress import Progress
from ._refine import MOST_CELLS, Refinement
from ._solution import Solution
from ._solvers import AUDITED, CERTIFIED, METHODS, reducible
from ._solvers.audit import audit
from ._solvers.result import Request, Result, rounding
from ._types import Array, FloatArray, IntArray
from ._wide import is_wide

if TYPE_CHECKING:
    from ._analysis import Unbounded


def solve(
    chain: "Chain | Diffusion | Unbounded",
    method: str = "auto",
    *,
    rtol: float | None = None,
    start: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Solution:
    """Find the quasi-stationary distribution and its decay rate.

    The result meets `rtol`, or an `AccuracyWarning` says that it may not, or an error is raised.

    Parameters
    ----------
    chain : Chain, Diffusion or Unbounded
        A diffusion is solved on ever finer grids, and an unbounded chain on ever larger parts.
    method : {"auto", "direct", "multilevel", "fixed_point", "arpack", "dense", "slepc"}
    rtol : float
        The relative tolerance: on the decay rate and on each probability for the first three,
        and on the decay rate and the 1-norm of the distribution for the others. The default is
        1e-10. For a diffusion it is 1e-6, on the decay rate alone, and includes the grid's error.
    start : state, array of weights, mapping of states to weights, or "uniform", optional
        Where the process starts, which matters only if the chain is reducible. It is also the
        first guess of "fixed_point" and "multilevel", and may be an earlier `Solution`.
    progress : bool, optional
        Whether to show a status line; by default, on a terminal once a solve takes long.
    **options
        For "fixed_point", `relaxation` (0.1) and `max_iterations`. For "arpack", `mode`
        ("shift-invert" or "plain") and `max_iterations`. For a diffusion, also `scheme` and
        `max_cells`; for an unbounded chain, `max_states`.

    Raises
    ------
    ModelError
        If the process can reach states from which it is never absorbed.
    ConvergenceError
        If the method gives up. Its ``solution`` holds the last iterate.
    """
    if isinstance(chain, Diffusion):
        return _solve_diffusion(
            chain, method, 1e-6 if rtol is None else rtol, start, progress, **options
        )
    rtol = 1e-10 if rtol is None else rtol
    if hasattr(chain, "truncate"):  # An Unbounded model, which lies downstream of this module.
        unbounded: Any = chain
        most = _checks.count("max_states", options.pop("max_states", 2_000_000))
        origin = unbounded.start if start is None else start
        solver = partial(
            solve, method=method, rtol=rtol / 4, start=origin, progress=progress, **options
        )
        return unbounded._solve(solver, rtol, most)
    check_request(method, rtol, options)
    require_chain(chain, "solve")
    assert isinstance(chain, Chain)
    require_exit(chain)
    weights = None if start is None else start_distribution(chain, start)
    began, failure, complete = time.perf_counter(), "", None
    with Progress(method, progress) as status, np.errstate(all="ignore"):
        request = Request(float(rtol), status, guess=weights)
        if method in AUDITED:
            result, failure = _audited(chain, method, weights, request, options)
        else:
            result, support = _certified(chain, method, weights, request, options)
            if not is_wide(result.vector) and not result.vector[support].all():
                complete = partial(wide_vector, chain, method, weights, rtol, options)
    solution = Solution(chain, result, time.perf_counter() - began, complete)
    if failure:
        raise ConvergenceError(f"{method} did not converge. {failure}", solution)
    _warn_if_short(chain, result, rtol)
    return solution


def _solve_diffusion(
    diffusion: Diffusion,
    method: str,
    rtol: float,
    start: Any,
    progress: bool | None,
    scheme: str = "fitted",
    max_cells: int = MOST_CELLS,
    **options: Any,
) -> Solution:
    check_request(method, rtol, options)
    check_choice("scheme", scheme, SCHEMES)
    on_grid = min(max(rtol / 1000, 1e-13), 1e-8)
    solver = partial(solve, method=method, rtol=on_grid, start=start, progress=False, **options)
    with Progress(method, progress) as status:
        return Refinement(diffusion, solver, scheme, _checks.count("max_cells", max_cells)).run(
            rtol, status
        )


def check_request(method: str, rtol: float, options: dict[str, Any]) -> None:
    """Raise for an unknown method or option, or a tolerance that makes no sense."""
    check_choice("method", method, METHODS)
    if _checks.positive("rtol", rtol) >= 1:
        raise ValueError(f"rtol must be below 1, not {rtol!r}.")
    for name in options:
        if name not in options_of(method):
            known = ["rtol", "start", "progress", *options_of(method)]
            raise TypeError(f"method {method!r} got an {unknown('option', name, known)}")


@cache
def options_of(method: str) -> tuple[str, ...]:
    """The names of a method's own options."""
    parameters = inspect.signature(METHODS[method]).parameters.values()
    return tuple(p.name for p in parameters if p.kind is p.KEYWORD_ONLY)


def _certified(
    chain: Chain, method: str, start: FloatArray | None, request: Request, options: dict[str, Any]
) -> tuple[Result, IntArray | slice]:
    """The limit from the start, and the states that it lives on."""
    solver = partial(CERTIFIED[method], **options)
    if is_irreducible(chain):
        return solver(chain, request), slice(None)
    return reducible.limit(chain, start, solver, request)


def _audited(
    chain: Chain, method: str, start: FloatArray | None, request: Request, options: dict[str, Any]
) -> tuple[Result, str]:
    if method == "slepc":
        modules()  # If it is missing, say so before the audit's work is done.
    reference: Result | None = None
    support: IntArray | slice = slice(None)
    try:
        exacting = replace(request, rtol=request.rtol / 20)
        reference, support = _certified(chain, "auto", start, exacting, {})
    except TooLargeError:
        pass
    part = chain if isinstance(support, slice) else chain._restrict(support)
    guess = np.ones(len(part)) if start is None or not start[support].any() else start[support]
    attempt = AUDITED[method](part, request, guess / guess.sum(), **options)
    return audit(method, attempt, chain, support, reference), attempt.failure


def wide_vector(
    chain: Chain, method: str, start: FloatArray | None, rtol: float, options: dict[str, Any]
) -> Array:
    """The distribution in wide numbers, for the logarithms of its far tails."""
    start = np.ones(len(chain)) if start is None else start  # Any warning about it has been given.
    with Progress("log_probabilities", None) as status, np.errstate(all="ignore"):
        result, _ = _certified(chain, method, start, Request(rtol, status, wide=True), options)
    _warn_if_short(chain, result, rtol)
    return result.vector


def _warn_if_short(chain: Chain, result: Result, rtol: float) -> None:
    if not result.error <= rtol:
        at_floor = result.error < 100 * rounding(len(chain)) or not result.trouble
        advice = "Rounding allows no better; ask for a larger rtol." if at_floor else result.trouble
        warn(
            f"{result.method} reached a relative error of {result.error:.1e}, "
            f"not rtol={rtol:g}. {advice}"
        )
