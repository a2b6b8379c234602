"""The front door to the readers."""

import os
import re
from pathlib import Path
from typing import Any

from scipy import sparse

from .._base import ModelError, check_choice, unknown
from .._base.types import Absorbing
from .._chain import Chain
from .._machine import require
from .explicit import read_matrix_market, read_transitions
from .storage import MARKER, archive, load
from .tables import read_table
from .text import Text, state_names

_TABLE = ("by", "encoding", "layout", "delimiter", "decimal", "header")
_OPTIONS = {  # Those that each type of file takes, beside `absorbing` and `kind`.
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), _TABLE),
    ".mtx": ("by", "encoding"),
    ".npz": ("by",),
    ".graphml": ("weight",),
    ".tra": ("encoding",),
}


def read(
    path: str | os.PathLike[str],
    absorbing: Absorbing = None,
    kind: str | None = None,
    by: str | None = None,
    *,
    encoding: str | None = None,
    layout: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    weight: str | None = None,
) -> Chain:
    """Read a chain from a file, by its suffix. Nothing in the file is ever executed.

    Parameters
    ----------
    path : .csv, .tsv, .txt, .mtx, .npz, .graphml or .tra
    absorbing, kind, by
        As for `Chain.from_matrix`. For a .tra file, `absorbing` may name labels of its .lab file.
    encoding : str, optional
        By default, what the file marks; else UTF-8; else Windows-1252, with a warning.
    layout : {"matrix", "edges"}, optional
    delimiter, decimal : str, optional
    header : bool, optional
        For tables. Each is found from the file, and an error asks for it where that is ambiguous.
    weight : str, optional
        For GraphML, the edge attribute with the rate; by default "rate", or the only one.
    """
    file = Path(path)
    suffix = file.suffix.lower()
    given = dict(zip(_TABLE, (by, encoding, layout, delimiter, decimal, header), strict=True))
    try:
        _check_options(suffix, {**given, "weight": weight})
        if suffix == ".npz":
            return _npz(file, absorbing, kind, by)
        if suffix == ".graphml":
            return _graphml(file, absorbing, kind, weight)
        text = Text(file, encoding)
        if suffix == ".tra":
            return read_transitions(text, absorbing, kind, encoding)
        if suffix == ".mtx":
            return Chain.from_matrix(read_matrix_market(text), absorbing, kind, by)
        table = read_table(text, absorbing is not None, layout, delimiter, decimal, header)
        return Chain.from_matrix(
            table.matrix, absorbing, kind or table.kind, by or table.by, table.states
        )
    except ModelError as error:
        raise type(error)(f"{file.name}: {error}") from None


def _check_options(suffix: str, given: dict[str, Any]) -> None:
    if suffix not in _OPTIONS:
        raise ModelError(unknown("file type", suffix, _OPTIONS))
    for name, value in given.items():
        # In every type of file, rows are the sources unless it is told otherwise.
        if value is not None and name not in _OPTIONS[suffix] and (name, value) != ("by", "row"):
            raise ModelError(f"{name}={value!r} does not apply to a {suffix} file; leave it out.")


def _npz(file: Path, absorbing: Absorbing, kind: str | None, by: str | None) -> Chain:
    with archive(file) as arrays:
        if MARKER not in arrays:
            require(
                200 * int(max(arrays["shape"])), f"A matrix of shape {arrays['shape'].tolist()}", ""
            )
            matrix = sparse.load_npz(file)
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)
            return Chain.from_matrix(matrix, absorbing, kind, by)
    if absorbing is not None or kind or by:
        raise ModelError("a saved chain has its exits already; drop absorbing=, kind= and by=.")
    stored = load(file)
    return stored if isinstance(stored, Chain) else stored.chain


def _graphml(file: Path, absorbing: Absorbing, kind: str | None, weight: str | None) -> Chain:
    import networkx

    require(40 * file.stat().st_size, "Reading this file", "Use a list of jumps in CSV.")
    data = file.read_bytes()
    if re.search(rb"<!ENTITY", data.replace(b"\0", b"")):
        raise ModelError("it declares XML entities, which GraphML has no use for.")
    try:
        graph = networkx.parse_graphml(data.lstrip())
    except (SyntaxError, ValueError, LookupError, networkx.NetworkXError) as error:
        raise ModelError(f"not valid GraphML: {error}") from None
    graph = networkx.relabel_nodes(graph, dict(zip(graph, state_names(list(graph)), strict=True)))
    for *_, attributes in graph.edges(data=True):
        attributes.update({**graph.graph.get("edge_default", {}), **attributes})
        attributes.pop("id", None)
    keys = {key for *_, attributes in graph.edges(data=True) for key in attributes}
    weight = weight or (next(iter(keys)) if len(keys) == 1 else "rate")
    if absorbing is None:
        absorbing = [
            node for node, marked in graph.nodes(data="absorbing") if marked is True
        ] or None
    if kind is not None:
        check_choice("kind", kind, ("rates", "transition"))
        graph.graph["discrete_time"] = kind == "transition"
    return Chain.from_graph(graph, absorbing, weight)
