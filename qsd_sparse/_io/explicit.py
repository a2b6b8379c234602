"""Files that list a matrix's entries: Matrix Market, and PRISM's and Storm's .tra."""

import operator
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._base import ModelError, unknown
from .._base.types import Absorbing, Array
from .._chain import Chain, Labels, chain_of
from .._chain.matrices import from_matrix
from .._machine import require
from .text import Text, parse_number

_TRUTHS = {"true": True, "false": False}
_BANNER = (
    {"%%matrixmarket"},
    {"matrix"},
    {"coordinate", "array"},
    {"real", "double", "integer"},
    {"general", "symmetric"},
)


def read_matrix_market(text: Text) -> sparse.coo_array | Array:
    """A real, general or symmetric matrix in either layout."""
    banner = next(text.lines(None), (1, ""))[1].lower().split()
    if len(banner) != 5 or not all(map(operator.contains, _BANNER, banner)):
        raise ModelError(
            "line 1: expected '%%MatrixMarket matrix', then coordinate or array, real or integer, "
            "and general or symmetric."
        )
    listed, mirrored = banner[2] == "coordinate", banner[4] == "symmetric"
    line, (size, columns, *count) = _header(text, "%", 2 + listed)
    if size != columns:
        raise ModelError(f"line {line}: the matrix is {size} by {columns}, not square.")
    if listed:
        table = text.triples(line, "%", size, base=1)
        text.check_count(len(table), count[0], line)
        sources, targets, values = table["source"] - 1, table["target"] - 1, table["value"]
    else:
        entries = [
            (number, parse_number(word)) for number, word in text.lines("%") if number > line
        ]
        for number, value in entries:
            if value is None:
                raise ModelError(f"line {number}: expected one number.")
        text.check_count(len(entries), size * (size + 1) // 2 if mirrored else size**2, line)
        targets, sources = (
            np.triu_indices(size) if mirrored else np.divmod(np.arange(size**2), size)
        )
        values = np.array([value for _, value in entries])
    matrix = sparse.coo_array((values, (sources, targets)), shape=(size, size))
    return matrix + sparse.tril(matrix, -1).T + sparse.triu(matrix, 1).T if mirrored else matrix


def _header(text: Text, comment: str, length: int) -> tuple[int, list[int]]:
    line, content = next(text.lines(comment), (1, ""))
    words = content.split()
    if (
        len(words) != length
        or not all(word.isdecimal() and len(word) < 40 for word in words)
        or int(words[0]) == 0
    ):
        raise ModelError(
            f"line {line}: expected a header of {length} whole numbers, not {content[:60]!r}."
        )
    require(
        200 * int(words[0]),
        f"line {line}: a model of {int(words[0]):,} states",
        "Is the header right?",
    )
    return line, [int(word) for word in words]


def read_transitions(
    text: Text, absorbing: Absorbing, kind: str | None, encoding: str | None
) -> Chain:
    """A .tra file, with the .sta and .lab files beside it if there are any."""
    line, first = next(text.lines(), (1, ""))
    declared = re.search(rb"#\s*Transitions\s*\((\w+)\)", text.data[:2000])
    storm = first.isalpha()
    model = first.upper() if storm else declared[1].decode().upper() if declared else ""
    if model not in ("", "DTMC", "CTMC") or (not storm and len(first.split()) == 3):
        raise ModelError(
            f"line {line}: this is a decision process or the like, not a Markov chain. Only DTMCs "
            "and CTMCs have one QSD; export the model under a fixed strategy."
        )
    size, count = (np.inf, 0) if storm else _header(text, "#", 2)[1]
    table = text.triples(line, "#", size, extra=True)
    if not storm:
        text.check_count(len(table), int(count), line)
    elif not len(table):
        raise ModelError(f"there are no transitions after line {line}.")
    sources, targets, values = table["source"], table["target"], table["value"]
    if storm:
        size = int(max(sources.max(), targets.max())) + 1
        if size > 10**6 + 2 * len(table):
            where = text.line_of(int(np.maximum(sources, targets).argmax()), line, "#")
            raise ModelError(
                f"line {where} names state {size - 1:,}, in a file of {len(table):,} transitions."
            )
    size = int(size)
    if not (valid := np.isfinite(values) & (values >= 0)).all():
        raise ModelError(
            f"line {text.line_of(int(valid.argmin()), line, '#')}: the value must be finite and "
            "not negative."
        )
    sums = np.bincount(sources, values, size)
    uneven = (np.abs(sums - 1) > 1e-4 * np.bincount(sources, minlength=size)) & (sums > 0)
    kind = kind or ("rates" if model == "CTMC" or (not model and uneven.any()) else "transition")
    if kind == "transition" and uneven.any():
        state = int(uneven.argmax())
        where = text.line_of(int(np.flatnonzero(sources == state)[-1]), line, "#")
        raise ModelError(
            f"line {where}: the probabilities from state {state} sum to {sums[state]:.6g}, not 1. "
            "Is the file cut short?"
        )

    values_of = _beside(text.path, ".sta", encoding, _read_states, size)
    states = Labels.of(values_of, size)
    states.numbers = np.arange(size) if values_of else None
    groups = _beside(text.path, ".lab", encoding, _read_labels, size) or {}
    matrix = sparse.coo_array((values, (sources, targets)), shape=(size, size))
    parts = from_matrix(matrix, _resolve(absorbing, groups, states), kind, "row", states)
    # An absorbing state that has a label to itself goes by that label.
    own = {
        states.label(m[0]): name
        for name, m in groups.items()
        if len(m) == 1 and name not in ("init", "deadlock")
    }
    names = tuple(own.get(name, name) if absorbing is None else name for name in parts.exits.names)
    return chain_of(parts._replace(exits=parts.exits._replace(names=names)))


def _resolve(absorbing: Absorbing, groups: dict[str, list[int]], states: Labels) -> Any:
    """Turn names from the .lab file into their states."""

    def members(group: Absorbing) -> Any:
        if isinstance(group, str) and group not in groups:
            raise ModelError(unknown("label", group, groups))
        return groups[group] if isinstance(group, str) else group

    if isinstance(absorbing, dict):
        return {name: members(group) for name, group in absorbing.items()}
    listed = [absorbing] if isinstance(absorbing, str) else absorbing
    if isinstance(listed, list | tuple | set) and any(isinstance(item, str) for item in listed):
        return {item: members(item) if isinstance(item, str) else [item] for item in listed}
    return absorbing


def _beside(path: Path, suffix: str, encoding: str | None, reader: Any, size: int) -> Any:
    other = path.with_suffix(suffix)
    try:
        return reader(Text(other, encoding), size) if other.is_file() else None
    except ModelError as error:
        raise ModelError(f"its companion {other.name}: {error}") from None


def _read_states(text: Text, size: int) -> list[tuple[Any, ...]]:
    lines, states = text.lines(), list[tuple[Any, ...]]()
    header = next(lines, (1, ""))[0]
    for number, line in lines:
        match = re.fullmatch(r"(\d+):\((.*)\)", line)
        try:
            if not match or int(match[1]) != len(states):
                raise ValueError
            states.append(
                tuple(_TRUTHS[w] if w in _TRUTHS else int(w) for w in match[2].split(","))
            )
        except ValueError:
            raise ModelError(
                f"line {number}: expected '{len(states)}:(values)', not {line[:60]!r}."
            ) from None
    text.check_count(len(states), size, header)
    return states


def _read_labels(text: Text, size: int) -> dict[str, list[int]]:
    names: dict[str, str] = {}
    groups: dict[str, list[int]] = {}
    declaring = False
    for number, line in text.lines(None):
        words = line.replace(":", " ").split()
        if line.startswith("#"):
            declaring = line.upper().startswith("#DECLARATION")
        elif declaring or "=" in line:
            pairs = [(w, w) for w in words] if declaring else re.findall(r'(\d+)="([^"]*)"', line)
            names.update(pairs)
            groups = {name: [] for name in names.values()}
        elif (
            words
            and words[0].isdecimal()
            and int(words[0]) < size
            and all(w in names for w in words[1:])
        ):
            for word in words[1:]:
                groups[names[word]].append(int(words[0]))
        else:
            raise ModelError(
                f"line {number}: expected a state and declared labels, not {line[:60]!r}."
            )
    return groups
