"""CSV and TSV: telling a matrix from a list of jumps, and reading the latter."""

import re

import numpy as np
from scipy import sparse

from .._base import ModelError, check_choice, warn
from .._base.types import Array
from .cells import Row, Table, find_decimal, find_delimiter, is_number, read_rows, value_of
from .grids import read_grid
from .text import Text, folded, state_names

_SOURCE = r"from|source|src|origin|start|i|row"
_TARGET = r"to|target|dst|dest|destination|end|j|col|column"
_VALUE = r"rates?|prob\w*|p|weight|value|intensity|q"


def read_table(
    text: Text,
    named_exits: bool,
    layout: str | None,
    delimiter: str | None,
    decimal: str | None,
    header: bool | None,
) -> Table:
    """Read either layout; see `read` for the options."""
    for name, value, choices in (
        ("layout", layout, ("matrix", "edges")),
        ("decimal", decimal, (".", ",")),
    ):
        if value is not None:
            check_choice(name, value, choices)
    delimiter = delimiter or find_delimiter(text)
    sample = read_rows(text, delimiter, limit=60)
    columns = _named_columns(sample[0])
    if (layout or ("edges" if columns else _guess_layout(sample))) == "matrix":
        rows = read_rows(text, delimiter)
        return read_grid(rows, decimal or find_decimal(rows), header, named_exits)
    titled = bool(columns) or not is_number(sample[0].filled[-1]) if header is None else header
    kind = _kind_named(sample[0], columns) if titled else None
    if columns in (None, (0, 1, 2)) and decimal != "," and len(sample) == 60:
        mark = None if delimiter == " " else delimiter
        triples = text.fast_triples(sample[titled].line - 1, "#", mark)
        if triples is not None and (triples["value"] >= 0).all():
            return _numbered_edges(triples, kind)
    rows = read_rows(text, delimiter)
    return _edges(rows[titled:], columns, len(rows[0].cells), decimal, kind)


def _named_columns(row: Row) -> tuple[int, ...] | None:
    def find(pattern: str) -> list[int]:
        return [
            k
            for k, cell in enumerate(row.cells)
            if re.fullmatch(rf"({pattern})([ _(].*)?", cell, re.I)
        ]

    sources, targets = find(_SOURCE), find(_TARGET)
    rest = [k for k, cell in enumerate(row.cells) if cell and k not in sources + targets]
    values = rest if len(rest) == 1 else find(_VALUE)
    if len(sources) == len(targets) == len(values) == 1:
        return (*sources, *targets, *values)
    return None


def _kind_named(header: Row, columns: tuple[int, ...] | None) -> str | None:
    """The kind of chain that the heading of the values implies."""
    name = header.cells[columns[2] if columns else 2].lower() if len(header.cells) > 2 else ""
    if re.match("rate|intens", name):
        return "rates"
    return "transition" if re.match("p$|prob", name) else None


def _guess_layout(rows: list[Row]) -> str:
    if max(len(row.filled) for row in rows) != 3 or not rows[0].cells[0]:
        return "matrix"
    if any(any(row.cells[3:]) for row in rows) or (
        len(rows) <= len(rows[-1].cells) and len(rows[-1].cells) > 3
    ):
        return "matrix"
    body = [row for row in rows if is_number(row.filled[-1])]
    if len(rows) > 4 or (
        body and all(len(row.filled) == 3 and not is_number(row.cells[1]) for row in body)
    ):
        return "edges"
    if all(cell.isdecimal() for row in body for cell in row.cells[:2]):
        if len(body) > 3:
            return "edges"
        raise ModelError(
            "a table of three columns and so few rows could be a matrix or a list of jumps; set "
            "layout='matrix' or layout='edges'."
        )
    return "matrix"


def _numbered_edges(triples: Array, kind: str | None) -> Table:
    ends = np.concatenate([triples["source"], triples["target"]])
    if 0 <= ends.min() <= ends.max() < 4 * len(ends):  # Linear time, where a sort would not be.
        used = np.bincount(ends) > 0
        states, numbers = np.flatnonzero(used), ends if used.all() else (np.cumsum(used) - 1)[ends]
    else:
        states, numbers = np.unique(ends, return_inverse=True)
    matrix = sparse.coo_array((triples["value"], tuple(numbers.reshape(2, -1))), (len(states),) * 2)
    return Table(matrix, states, kind, "row")


def _edges(
    rows: list[Row],
    columns: tuple[int, ...] | None,
    width: int,
    decimal: str | None,
    kind: str | None,
) -> Table:
    source, target, value = columns or (0, 1, 2)
    if not rows:
        raise ModelError("the file lists no jumps.")
    for row in rows:
        if (
            len(row.cells) <= max(source, target, value)
            or not all(row.cells[k] for k in (source, target, value))
            or any(row.cells[max(width, 3) if columns else 3 :])
        ):
            raise ModelError(
                f"line {row.line}: expected a source, a target and a value, not {row.cells[:6]}."
            )
    decimal = decimal or find_decimal([Row(row.line, [row.cells[value]]) for row in rows])
    values = [value_of(row, value, decimal) for row in rows]
    for row, number in zip(rows, values, strict=True):
        if number < 0 and row.cells[source] != row.cells[target]:
            raise ModelError(f"line {row.line}: {row.cells[value]} is negative.")
    labels = list(dict.fromkeys(row.cells[k] for row in rows for k in (source, target)))
    _warn_of_twins(labels, {row.cells[source] for row in rows})
    states = state_names(labels)
    if isinstance(states[0], int):
        labels, states = sorted(labels, key=int), sorted(states)
    numbers = {label: number for number, label in enumerate(labels)}
    places = tuple([numbers[row.cells[k]] for row in rows] for k in (source, target))
    matrix = sparse.coo_array((values, places), (len(labels),) * 2)
    return Table(matrix, states, "generator" if min(values) < 0 else kind, "row")


def _warn_of_twins(labels: list[str], sources: set[str]) -> None:
    """Sources that are one letter in either case, such as genotypes AA and Aa, are meant."""
    spellings = {folded(label): label for label in sources}
    for label in labels:
        twin = spellings.get(folded(label), label)
        letters = label.casefold()
        meant = label in sources and twin.casefold() == letters and len(set(letters)) == 1
        if twin != label and not meant:
            warn(
                f"{label!r} and {twin!r} were read as two states. If they are one, correct the "
                "file."
            )
