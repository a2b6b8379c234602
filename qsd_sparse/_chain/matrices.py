"""Reading a matrix as a chain: its kind, its orientation, and what its row sums mean.

The off-diagonal entries are the data. The diagonal serves only to find rows that leak, and a
row leaks only if its shortfall is larger than rounding explains.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base import ModelError, check_choice, warn
from .._base.types import Absorbing, Array, BoolArray, FloatArray, Matrix
from .parts import Parts, absorb, off_diagonal, rows_of, square_matrix
from .states import Labels

KINDS = ("generator", "rates", "transition")
_EPS = float(np.finfo(np.float64).eps)


class _Balance(NamedTuple):
    """How the rows of a matrix compare with the sum that they should have."""

    shortfall: FloatArray
    noise: FloatArray  # What floating point alone can explain.
    leaking: BoolArray
    rounded: BoolArray  # Off, but by no more than entries with few digits explain.
    excess: BoolArray


def from_matrix(
    matrix: Matrix, absorbing: Absorbing, kind: str | None, by: str | None, states: Any
) -> Parts:
    """See `Chain.from_matrix`."""
    if kind is not None:
        check_choice("kind", kind, KINDS)
    if by is not None:
        check_choice("orientation by=", by, ("row", "column"))
    if hasattr(matrix, "columns") and hasattr(matrix, "index"):
        matrix, found = _from_frame(matrix)
        states = found if states is None else states
    eps = float(np.finfo(np.float32).eps) if getattr(matrix, "dtype", None) == "float32" else _EPS
    entries = square_matrix(matrix, "the matrix")
    labels = states if isinstance(states, Labels) else Labels.of(states, entries.shape[0])
    if by == "column":
        entries = entries.T.tocsr()
    diagonal = entries.diagonal()
    _check_diagonal(diagonal, kind, labels)
    rates = off_diagonal(entries, labels)
    named = absorbing is not None
    kind = kind or _guess_kind(rates, diagonal, named, by is None, eps)
    if kind == "rates":
        return absorb(rates, labels, absorbing)

    total = float(kind == "transition")
    balance = _balance(rates, diagonal, total, named, eps)
    if by is None:
        flipped = rates.T.tocsr()
        columns = _balance(flipped, diagonal, total, named, eps)
        if _columns_fit_better(balance, columns, symmetric=(rates != flipped).nnz == 0):
            rates, balance, by = flipped, columns, "column"
    _report(balance, total, labels, by or "row")
    leaks = np.where(balance.leaking, balance.shortfall, 0.0)
    return absorb(rates, labels, absorbing, leaks, discrete_time=kind == "transition")


def _from_frame(frame: Any) -> tuple[Array, list[Any]]:
    rows, columns = list(frame.index), list(frame.columns)
    if not set(rows) & set(columns):
        # A CSV file's header stays text where its first column does not.
        columns = [{str(row): row for row in rows}.get(str(name), name) for name in columns]
    if not set(rows) & set(columns):  # One axis may have only pandas' default numbers.
        if rows == list(range(len(rows))) and len(rows) <= len(columns):
            rows = columns[: len(rows)]
        elif columns == list(range(len(rows))):
            columns = rows
    return aligned(frame.to_numpy(), rows, columns)


def aligned(values: Array, rows: list[Any], columns: list[Any]) -> tuple[Array, list[Any]]:
    """A labelled table as a square matrix, in the order of its longer axis."""
    states, others = (columns, rows) if len(columns) >= len(rows) else (rows, columns)
    Labels.of(others, len(others))  # Refuses a repeated label.
    Labels.of(states, len(states))
    places = {state: place for place, state in enumerate(states)}
    for label in others:
        if label not in places:
            raise ModelError(
                f"the label {label!r} is on one axis only; the other has {states[:8]}."
            )
    matrix = np.zeros((len(states),) * 2, dtype=values.dtype)
    matrix[np.ix_([places[row] for row in rows], [places[column] for column in columns])] = values
    return matrix, states


def _check_diagonal(diagonal: FloatArray, kind: str | None, labels: Labels) -> None:
    bad = ~np.isfinite(diagonal)
    rule = "Entries must be finite."
    if not bad.any() and kind == "transition":
        bad, rule = diagonal < -4 * _EPS, "Transition probabilities must not be negative."
    if not bad.any() and kind == "rates":
        bad, rule = diagonal < 0, "A matrix with a negative diagonal is of kind='generator'."
    if bad.any():
        index = int(np.argmax(bad))
        raise ModelError(
            f"the diagonal entry of state {labels.text(index)} is {diagonal[index]}. {rule}"
        )


def _guess_kind(
    rates: sparse.csr_array, diagonal: FloatArray, named: bool, may_flip: bool, eps: float
) -> str:
    if diagonal.any():
        return "generator" if -diagonal.min() > diagonal.max() else "transition"
    # With no diagonal the entries are rates, unless they make more sense as probabilities.
    absorbs = named or bool((np.diff(rates.indptr) == 0).any())
    for matrix in (rates, rates.T.tocsr()) if may_flip else (rates,):
        balance = _balance(matrix, diagonal, 1.0, named, eps)
        if balance.excess.any():
            continue
        if not absorbs or not (balance.leaking.any() or (np.diff(matrix.indptr) == 0).any()):
            return "transition"
        if matrix is rates and balance.leaking.any() and balance.leaking.mean() < 0.5:
            warn(
                "The matrix has no diagonal and most of its rows sum to 1, so it could hold rates "
                "or transition probabilities. It was read as rates; set kind= to settle this."
            )
    return "rates"


def _balance(
    rates: sparse.csr_array, diagonal: FloatArray, total: float, named: bool, eps: float
) -> _Balance:
    terms = np.diff(rates.indptr)
    with np.errstate(over="ignore"):
        outflow = rates @ np.ones(len(diagonal))
    empty = (terms == 0) & (diagonal == 0)  # An absorbing state whose row was left blank.
    shortfall = np.where(empty, 0.0, (total - diagonal) - outflow)
    noise = eps * (terms + 2) * (outflow + np.abs(diagonal))
    off = np.abs(shortfall) > noise
    rounded = np.zeros_like(off)
    # Where a leak is the only way out and no row is over, a shortfall must be what was meant.
    absorbs = named or ((terms == 0) & ~off).any()
    if off.any() and (absorbs or (shortfall < -noise).any()):
        rounded = off & (np.abs(shortfall) <= _decimal_slack(rates, diagonal) + noise)
    off &= ~rounded
    return _Balance(shortfall, noise, off & (shortfall > 0), rounded, off & (shortfall < 0))


def _decimal_slack(rates: sparse.csr_array, diagonal: FloatArray) -> FloatArray:
    """For each row, the most that printing the entries with few digits can have cost."""
    values = np.abs(np.concatenate([rates.data, diagonal]))
    rows = np.concatenate([rows_of(rates), np.arange(len(diagonal))])[values > 1e-290]
    values = values[values > 1e-290]
    leading = 10.0 ** np.floor(np.log10(values))
    slack = np.zeros(len(values))
    # Fixed decimals, then significant digits. With one decimal or two digits they look exact.
    for unit, fewest in ((np.ones(len(values)), 2), (leading, 2)):
        for digits in range(14):
            if all(_whole(values[:n] / unit[:n] * 10.0**digits) for n in (100, len(values))):
                if digits >= fewest:
                    slack = np.maximum(slack, 0.5 * unit * 10.0**-digits)
                break
    with np.errstate(over="ignore"):
        if (values.astype(np.float32) == values).all():
            slack = np.maximum(slack, values * 2.0**-22)
    return np.bincount(rows, slack, len(diagonal)).astype(np.float64)


def _whole(values: FloatArray) -> bool:
    return bool((np.abs(values - np.rint(values)) <= 4 * _EPS * values).all())


def _columns_fit_better(rows: _Balance, columns: _Balance, symmetric: bool) -> bool:
    if symmetric:
        return False
    if rows.excess.any() or columns.excess.any():
        return bool(columns.excess.sum() < rows.excess.sum())
    row_faults, column_faults = (int((b.leaking | b.rounded).sum()) for b in (rows, columns))
    if column_faults == 0 < row_faults:
        return True
    if column_faults <= row_faults:
        warn(
            "The matrix fits with either its rows or its columns as the sources, and the two "
            "readings differ. Rows were taken; set by='row' or by='column' to settle this."
        )
    return False


def _report(balance: _Balance, total: float, labels: Labels, line: str) -> None:
    def worst(among: BoolArray) -> str:
        index = int(np.argmax(np.abs(balance.shortfall) * among))
        found = total - balance.shortfall[index]
        return f"the {line} of state {labels.text(index)} sums to {found:.15g}"

    if balance.excess.any():
        name = "transition matrix" if total else "generator"
        raise ModelError(
            f"{worst(balance.excess)}, but in a {name} no {line} sums to more than {total:g}. "
            "Check by= and kind=; with kind='rates' only the off-diagonal entries are read."
        )
    if balance.rounded.any():
        warn(
            f"The matrix looks rounded: {worst(balance.rounded)}, not {total:g}. Its off-diagonal "
            "entries were taken as they are, and no such shortfall as an exit. If one is meant, "
            "give it an absorbing state of its own."
        )
    vague = balance.leaking & (balance.shortfall < 1e7 * balance.noise)
    if vague.any():
        index = int(np.argmax(vague))
        warn(
            f"State {labels.text(index)} leaks {balance.shortfall[index]:.3g}, which as the "
            f"shortfall of its {line} is known only to within {balance.noise[index]:.1g}. Give "
            "small exits explicitly: as an absorbing state, or with Chain(rates, exits)."
        )
