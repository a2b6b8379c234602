"""Several methods on one model, side by side."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, overload

import numpy as np

from ._chain import Chain, require_chain
from ._errors import ConvergenceError, TooLargeError, collected_warnings
from ._law import duration, scientific
from ._solution import Solution
from ._solve import check_request, options_of, solve
from ._solvers import CERTIFIED

Row = dict[str, Any]

_DENSE_LIMIT = 2000  # LAPACK needs minutes beyond this, so it must be asked for by name.


class Comparison(Sequence[Row]):
    """One row for each method. It prints as a table.

    Attributes
    ----------
    rows : list of dict
        Plain data, with the keys "method", "decay_rate", "log_decay_rate", "rate_distance"
        (relative, from the best answer), "distance" (in the 1-norm), "residual", "iterations",
        "seconds", "status" ("ok", "warning" or "failed") and "message". A number that a failed
        method did not reach is None.
    solutions : dict
        The result of each method that gave one.
    best : str or None
        The method that distances are measured from: a subtraction-free one, if one succeeded.
    """

    def __init__(self, rows: list[Row], solutions: dict[str, Any], best: str | None) -> None:
        self.rows, self.solutions, self.best = rows, solutions, best

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> list[Row]: ...
    def __getitem__(self, index: int | slice) -> Row | list[Row]:
        return self.rows[index]

    def __repr__(self) -> str:
        table = [_HEADINGS, *map(self._cells, self.rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in table]
        notes = [f"{row['method']}: {row['message']}" for row in self.rows if row["message"]]
        return "\n".join(lines + [""] * bool(notes) + notes)

    def _cells(self, row: Row) -> tuple[str, ...]:
        status = "best" if row["method"] == self.best and row["status"] == "ok" else row["status"]
        if row["decay_rate"] is None:
            return row["method"], *"-----", duration(row["seconds"]), status
        return (
            row["method"],
            scientific(row["decay_rate"], row["log_decay_rate"], 11),
            *(f"{row[key]:.1e}" for key in ("rate_distance", "distance", "residual")),
            f"{row['iterations']:,}",
            duration(row["seconds"]),
            status,
        )


_HEADINGS = (
    "method",
    "decay rate",
    "rate off",
    "law off",
    "residual",
    "iterations",
    "time",
    "status",
)


def compare(
    chain: Chain,
    methods: Iterable[str] | None = None,
    *,
    rtol: float = 1e-10,
    start: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Comparison:
    """Run several methods and tabulate how they agree.

    A method's warnings and failures go into its row instead of being raised. A fault in the model
    or the arguments is still an error.

    Parameters
    ----------
    chain : Chain
    methods : list of str, optional
        By default "direct", "fixed_point", "arpack" and, up to 2,000 states, "dense".
    rtol, start, progress
        As for `solve`.
    **options
        Each goes to the methods that take it.
    """
    require_chain(chain, "compare")
    if methods is None:
        methods = ["direct", "fixed_point", "arpack", *["dense"] * (len(chain) <= _DENSE_LIMIT)]
    names = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    if not names:
        raise ValueError("methods is empty; name at least one.")
    for name in names:
        check_request(name, rtol, {})
    taken = {option for name in names for option in options_of(name)}
    check_request(names[0], rtol, {key: options[key] for key in options.keys() - taken})

    rows: list[Row] = []
    solutions: dict[str, Any] = {}
    for name in names:
        own = {key: options[key] for key in options.keys() & options_of(name)}
        began, status = time.perf_counter(), "ok"
        with collected_warnings() as messages:
            try:
                solutions[name] = solve(
                    chain, name, rtol=rtol, start=start, progress=progress, **own
                )
            except (ConvergenceError, TooLargeError, ImportError) as error:
                status = "failed"
                messages.append(str(error))
                if getattr(error, "solution", None) is not None:
                    solutions[name] = getattr(error, "solution", None)
        status = "warning" if messages and status == "ok" else status
        seconds = time.perf_counter() - began
        rows.append({"seconds": seconds, "status": status, "message": " ".join(messages)})
    trusted = [name for name in solutions if name in CERTIFIED and solutions[name].error <= rtol]
    best = min(trusted or solutions, key=lambda name: solutions[name].error, default=None)
    rows = [
        {"method": name, **_measures(solutions.get(name), solutions.get(best or "")), **row}
        for name, row in zip(names, rows, strict=True)
    ]
    return Comparison(rows, solutions, best)


def _measures(solution: Solution | None, best: Solution | None) -> Row:
    keys = "decay_rate", "log_decay_rate", "rate_distance", "distance", "residual", "iterations"
    if solution is None or best is None:
        return dict.fromkeys(keys)
    if best.decay_rate > 1e-300:
        apart = solution.decay_rate / best.decay_rate - 1
    else:
        apart = math.expm1(min(solution.log_decay_rate - best.log_decay_rate, 700))
    values = (
        solution.decay_rate,
        solution.log_decay_rate,
        abs(apart),
        float(np.abs(solution.probabilities - best.probabilities).sum()),
        _residual(solution),
        solution.iterations,
    )
    return dict(zip(keys, values, strict=True))


def _residual(solution: Solution) -> float:
    """The 1-norm of the imbalance q A - J q, over that of the flow out of the states."""
    q, chain = solution.probabilities, solution.chain
    with np.errstate(all="ignore"):
        outflow = q * chain._total_rates()
        return float(
            np.abs(q @ chain._rates + solution.decay_rate * q - outflow).sum() / outflow.sum()
        )
