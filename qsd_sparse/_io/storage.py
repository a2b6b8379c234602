"""Chains and solutions as .npz archives of plain arrays and one JSON record. See docs/files.md."""

import json
import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._base import ModelError, replacing
from .._base.types import Array
from .._chain import Cells, Chain, Exits, Grid, Labels, Lattice, Parts, States, chain_of, core_of
from .._chain.parts import check_rates
from .._machine import require
from .._machine.vectors import is_wide
from .._results import Findings, Solution, findings_of
from .._solve import Completion, Job

MARKER, VERSION = "qsd_sparse", 1
_SCALARS = ("method", "decay_rate", "log_decay_rate", "bounds", "error", "seconds")
_CONTAINERS = {"tuple": tuple, "frozenset": frozenset}


def save(item: Chain | Solution, path: str | os.PathLike[str]) -> None:
    """Store a chain, or a solution with its chain, for `load`. The write is atomic."""
    if not isinstance(item, Chain | Solution):
        raise TypeError(f"save takes a Chain or a Solution, not {type(item).__name__}; see export.")
    chain = core_of(item if isinstance(item, Chain) else item.chain)
    rates, exits, states = chain.rates, chain.ways_out, chain.states
    record: dict[str, Any] = {
        "version": VERSION,
        "discrete_time": chain.discrete_time,
        "exit_names": _encode(exits.names),
        "states": type(states).__name__.lower(),
    }
    arrays: dict[str, Any] = {"rates": rates.data, "indices": rates.indices, "indptr": rates.indptr}
    arrays |= {
        "exit_sources": exits.sources,
        "exit_targets": exits.targets,
        "exit_rates": exits.rates,
    }
    if isinstance(states, Grid):
        arrays |= {
            f"cells_{field.name}": getattr(states.cells, field.name) for field in fields(Cells)
        }
    elif states.array.dtype == object:
        record["labels"] = _encode(tuple(states.array))
    else:
        arrays["states"] = states.array
    arrays["state_numbers"] = getattr(states, "numbers", None)
    if isinstance(item, Solution):
        findings = findings_of(item)
        record["solution"] = {name: getattr(findings, name) for name in _SCALARS}
        arrays |= {"probabilities": item.probabilities, "history": item.history}
        arrays["wide"] = findings.vector if is_wide(findings.vector) else None
        if isinstance(findings.complete, Completion):
            record["unfinished_logs"], arrays["start"] = (
                findings.complete.job,
                findings.complete.start,
            )
    arrays[MARKER] = np.frombuffer(json.dumps(record).encode(), dtype=np.uint8)
    with replacing(path) as file:
        np.savez(file, **{name: array for name, array in arrays.items() if array is not None})


def load(path: str | os.PathLike[str]) -> Any:
    """The chain or solution that `save` stored."""
    with archive(Path(path)) as arrays:
        if MARKER not in arrays:
            raise ModelError(f"{path} was not written by save; read takes scipy's .npz files.")
        record = json.loads(arrays[MARKER].tobytes())
        if record["version"] > VERSION:
            raise ModelError(
                f"{path} has format version {record['version']}; upgrade qsd_sparse to open it."
            )
        chain = _chain(record, arrays)
        if "solution" not in record:
            return chain
        vector, complete = arrays.get("wide", arrays["probabilities"]), None
        if vector.shape != (len(chain),):
            raise ValueError("its probabilities do not match its states")
        if "unfinished_logs" in record:
            complete = Completion(
                core_of(chain), Job(*record["unfinished_logs"]), arrays.get("start")
            )
        scalars = {name: record["solution"][name] for name in _SCALARS}
        scalars["bounds"] = tuple(scalars["bounds"])
        return Solution(
            chain, Findings(vector=vector, history=arrays["history"], complete=complete, **scalars)
        )


@contextmanager
def archive(path: Path) -> Iterator[dict[str, Array]]:
    """The arrays of an .npz file. Any sign of damage while they are in use is a `ModelError`."""
    path.open("rb").close()  # A file that is missing or forbidden is not a damaged one.
    try:
        with zipfile.ZipFile(path) as file:
            require(
                3 * sum(entry.file_size for entry in file.infolist()), f"Unpacking {path.name}", ""
            )
            arrays = {}
            for entry in file.infolist():
                with file.open(entry) as stream:
                    version = np.lib.format.read_magic(stream)
                    reader = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")
                    shape, _, dtype = reader(stream)
                    if math.prod(shape) * dtype.itemsize > entry.file_size:
                        raise ValueError(f"{entry.filename} claims the shape {shape}")
                    stream.seek(0)
                    arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(
                        stream, allow_pickle=False
                    )
        yield arrays
    except ModelError:
        raise
    except Exception as error:  # Each decompressor and header has errors of its own.
        raise ModelError(
            f"{path.name} is damaged, or is not a saved matrix or chain: {error!r}"
        ) from None


def _chain(record: dict[str, Any], arrays: dict[str, Array]) -> Chain:
    size = len(arrays["indptr"]) - 1
    states: States
    if record["states"] == "grid":
        states = Grid(Cells(*(arrays.get(f"cells_{field.name}") for field in fields(Cells))))  # type: ignore[arg-type]
    elif record["states"] == "lattice":
        states = Lattice(arrays["states"])
    else:
        states = Labels.of(
            _decode(record["labels"]) if "labels" in record else arrays["states"], size
        )
        states.numbers = arrays.get("state_numbers")
    rates = sparse.csr_array((arrays["rates"], arrays["indices"], arrays["indptr"]), (size, size))
    rates.check_format(full_check=True)
    exits = Exits(
        _decode(record["exit_names"]), *(arrays[f"exit_{part}"] for part in Exits._fields[1:])
    )
    shape = size, len(exits.names) or 1
    sparse.coo_array((exits.rates, (exits.sources, exits.targets)), shape)  # Checks the indices.
    if (
        len(states) != size
        or not rates.has_canonical_format
        or rates.diagonal().any()
        or rates.dtype != np.float64
    ):
        raise ValueError("its rates and states do not make a chain")
    for values in (rates.data, exits.rates):
        check_rates(values, lambda k: "the file holds the rate {rate}")
    return chain_of(Parts(rates, exits, states, bool(record["discrete_time"])))


def _encode(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or type(label) in (bool, int, float, str):
        return label
    for name, container in _CONTAINERS.items():
        if isinstance(label, container):
            return {name: [_encode(part) for part in label]}
    raise ModelError(
        f"the label {label!r} cannot be saved without pickle. Use numbers, strings, and tuples or "
        "frozensets of them."
    )


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    [(name, parts)] = value.items()
    return _CONTAINERS[name](map(_decode, parts))
