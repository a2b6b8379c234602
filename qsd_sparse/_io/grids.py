"""A table that is a matrix, with labels on either axis, both or neither."""

import numpy as np

from .._base import ModelError, warn
from .._chain.matrices import aligned
from .cells import Row, Table, is_number, value_of
from .text import folded, parse_number, state_names


def read_grid(rows: list[Row], decimal: str, header: bool | None, named_exits: bool) -> Table:
    """The matrix in these rows. `named_exits` says that the caller listed the absorbing states."""
    while len(rows) > 2 and _is_note(rows[-1], rows[0]):
        del rows[-1]
    rows = _labels_first(rows)
    header = _has_header(rows, decimal) if header is None else header
    top, body = rows[0], rows[header:]
    if not body:
        raise ModelError(f"there is nothing below the header on line {top.line}.")
    width = max(max(k + 1 for k, cell in enumerate(row.cells) if cell) for row in rows)
    labelled = _has_row_labels(top if header else None, body, width)
    if not header:  # A last column of blanks is still a column.
        width = max(width, min(len(body) + labelled, len(top.cells)))
    values = np.array([_values(row, labelled, width, decimal) for row in body])
    size = width - labelled
    names = top.cells[:width][-size:] if header else []
    if header and (len(names) < size or not all(names)):
        raise ModelError(f"line {top.line}: the header does not name each of the {size} columns.")
    _check_rows(body, size, header and labelled, named_exits)

    row_names = [row.cells[0] for row in body] if labelled else names[: len(body)]
    if _counts_up(names):
        names = [str(round(float(name))) for name in names]
        row_names = row_names if labelled else names[: len(body)]
    spellings = {folded(name): name for name in row_names}
    if len(spellings) == len(row_names):
        names = [name if name in row_names else spellings.get(folded(name), name) for name in names]
    if not header:
        row_names = row_names or [str(k) for k in range(len(body))]
        numbered = _counts_up(row_names)
        unnamed = range(len(body), size)
        names = row_names + [
            str(round(float(row_names[0])) + k) if numbered else f"state {k}" for k in unnamed
        ]
    for name in (*names, *row_names):
        if name.lower() in ("total", "totals", "sum"):
            raise ModelError(
                f"{name!r} looks like a sum and not a state; remove that row or column."
            )
    both = state_names(row_names + names)
    matrix, states = aligned(values, both[: len(row_names)], both[len(row_names) :])
    for sums in (matrix.sum(axis=1), matrix.sum(axis=0)):
        if matrix.diagonal().max() > 0 and (np.abs(sums[sums != 0] - 100) < 1).all():
            return Table(matrix / 100, states)  # Percentages without their signs.
    return Table(matrix, states)


def _labels_first(rows: list[Row]) -> list[Row]:
    """Move the column of labels to the front, if it is elsewhere."""
    width, body = len(rows[0].cells), rows[1:]
    if len(body) > 1 and all(len(row.cells) == width for row in body):
        wordy = [k for k in range(width) if all(_is_word(row.cells[k]) for row in body)]
        if len(wordy) == 1:
            order = sorted(range(width), key=lambda k: k != wordy[0])
            return [Row(row.line, [row.cells[k] for k in order]) for row in rows]
    return rows


def _is_note(row: Row, top: Row) -> bool:
    """Whether a last row is a sentence below the table."""
    first = row.filled[0]
    return len(row.filled) == 1 and " " in first and not is_number(first) and first not in top.cells


def _is_word(cell: str) -> bool:
    return cell not in ("", "-") and not is_number(cell)


def _has_row_labels(header: Row | None, body: list[Row], width: int) -> bool:
    firsts = [row.cells[0] for row in body]
    if _is_word(firsts[0]):
        return True
    if header is None:
        return width > len(body) > 2 and _counts_up(firsts)
    repeats_header = len(set(firsts)) == len(firsts) and set(firsts) <= set(header.cells)
    has_corner = len(header.cells) < width or not is_number(header.cells[0])
    return not header.cells[0] or (repeats_header and has_corner)


def _values(row: Row, labelled: bool, width: int, decimal: str) -> list[float]:
    if labelled and len(row.cells) == 1:
        return [0.0] * (width - 1)
    if len(row.cells) < width:
        raise ModelError(
            f"line {row.line} has {len(row.cells)} cells where {width} are expected. Is the file "
            "cut short?"
        )
    return [value_of(row, column, decimal) for column in range(labelled, width)]


def _check_rows(body: list[Row], size: int, fully_labelled: bool, named_exits: bool) -> None:
    """One missing row is an absorbing state. More may be a file that was cut short."""
    if len(body) > size and not fully_labelled:
        raise ModelError(
            f"line {body[size].line}: there are more rows than the {size} columns. Check header= "
            "and layout=."
        )
    if size - len(body) > 1 and not named_exits:
        message = (
            f"Up to line {body[-1].line} there are {len(body)} rows for {size} columns. If the "
            "file is not cut short and the others absorb, list them in absorbing=."
        )
        if not fully_labelled:
            raise ModelError(message)
        warn(message)


def _counts_up(cells: list[str]) -> bool:
    numbers = [
        parse_number(cell) if cell[-1:].isdigit() and "/" not in cell else None for cell in cells
    ]
    return any(numbers == list(range(first, first + len(cells))) for first in (0, 1))


def _has_header(rows: list[Row], decimal: str) -> bool:
    top, firsts = rows[0].cells, [row.cells[0] for row in rows[1:]]
    if any(map(_is_word, top[1:])) or not rows[1:]:
        return len(rows) > 1 or not is_number(top[-1])
    distinct = len(set(rows[0].filled)) == len(rows[0].filled) and len(set(firsts)) == len(firsts)
    if not is_number(top[0]) and distinct and all(firsts) and set(firsts) <= set(top[1:]):
        return True
    if len(rows) > len(top) and distinct:
        return True
    if not _counts_up(rows[0].filled) or len(rows[0].filled) < 3:
        return False
    sums = [sum(parse_number(cell, decimal) or 0 for cell in row.cells) for row in rows[1:]]
    if any(
        all(abs(value - total) < 0.02 * max(total, 1) for value in sums) for total in (0, 1, 100)
    ):
        return True
    raise ModelError(
        f"line {rows[0].line} could be a header or a row of rates; set header=True or header=False."
    )
