"""From delimited text to rows of cells: the delimiter, the decimal mark, titles and blank lines."""

import csv
import io
import re
from collections import Counter
from typing import Any, NamedTuple

from .._base import ModelError
from .text import Text, parse_number, tidy


class Row(NamedTuple):
    """The cells of one line."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        """The cells that are not blank."""
        return [cell for cell in self.cells if cell]


class Table(NamedTuple):
    """A matrix with its labels, and what the file says of how to read it."""

    matrix: Any
    states: Any
    kind: str | None = None
    by: str | None = None


def find_delimiter(text: Text) -> str:
    """The delimiter that splits the most lines, with the comma last since it may be a decimal."""
    sample = text.data[:200_000].decode(errors="ignore")
    if declared := re.match(r'"?sep=(.)', sample):
        return declared[1]
    lines = [
        re.sub(r'"[^"]*"', "", line)
        for line in sample.splitlines()[:200]
        if line.strip() and line[0] != "#"
    ]
    shares = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    enough = max(max(shares.values()) * 0.7, len(lines) * 0.3, 0.5)
    return next((mark for mark, share in shares.items() if share >= enough), " ")


def read_rows(text: Text, delimiter: str, limit: int | None = None) -> list[Row]:
    """The rows that have something in them, without any title above the table."""
    stream = io.TextIOWrapper(io.BytesIO(text.data), encoding="utf-8", newline="")
    lines = (line.strip() for line in stream) if delimiter == " " else stream
    reader, rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), []
    try:
        for cells in reader:
            row = Row(reader.line_num, [tidy(cell) for cell in cells])
            if row.filled and not row.cells[0].startswith(("# ", "sep=")):
                rows.append(row)
            if len(rows) == limit:
                break
    except csv.Error as error:
        raise ModelError(f"line {reader.line_num}: {error}.") from None
    if not rows:
        raise ModelError("the file has no table in it.")
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    while len(rows) > 1 and _is_title(rows[0], rows[1], usual):
        del rows[0]
    return rows


def _is_title(row: Row, following: Row, usual: int) -> bool:
    wordy = not is_number(row.filled[0])
    if len(row.filled) == 1:
        return wordy and (usual > 2 or bool(row.cells[0]))
    return wordy and len(row.filled) < usual - 1 and not all(map(is_number, following.filled[1:]))


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return parse_number(cell) is not None or parse_number(cell, ",") is not None


def find_decimal(rows: list[Row]) -> str:
    """The decimal mark of the cells that hold values."""
    commas = [
        (row.line, cell) for row in rows for cell in row.cells if "," in cell and is_number(cell)
    ]
    if not commas:
        return "."
    if all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) for _, cell in commas):
        raise ModelError(
            f"line {commas[0][0]}: {commas[0][1]!r} could have a decimal comma or a thousands "
            "separator. Set decimal=',', or remove the separators."
        )
    return ","


def value_of(row: Row, column: int, decimal: str) -> float:
    """The number in a cell. A blank or a dash is zero."""
    cell = row.cells[column]
    value = 0.0 if cell in ("", "-", "\u2013", "\u2014") else parse_number(cell, decimal)
    if value is None or value - value != 0:
        raise ModelError(
            f"line {row.line}, column {column + 1}: {cell[:40]!r} is not a finite number with "
            f"the decimal mark {decimal!r}."
        )
    return value
