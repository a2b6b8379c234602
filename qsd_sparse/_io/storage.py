"""Chains and solutions as .npz archives of plain arrays and one JSON record. See docs/files.md."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._atomic import replacing
from .._chain import Chain
from .._chain.grid import Cells, Grid
from .._chain.parts import Exits, Parts, check_rates
from .._chain.states import Labels, Lattice, States
from .._errors import ModelError
from .._memory import require
from .._solution import Solution
from .._solve import wide_vector
from .._solvers.result import Result
from .._types import Array

MARKER, VERSION = "qsd_sparse", 1
_SCALARS = ("method", "decay_rate", "log_decay_rate", "bounds", "error", "_seconds")
_CONTAINERS = {"tuple": tuple, "frozenset": frozenset}


def save(item: Chain | Solution, path: str | os.PathLike[str]) -> None:
    """Store a chain, or a solution with its chain, for `load`. The write is atomic."""
    if not isinstance(item, Chain | Solution):
        raise TypeError(f"save takes a Chain or a Solution, not {type(item).__name__}; see export.")
    chain = item if isinstance(item, Chain) else item.chain
    rates, exits, states = chain._rates, chain._ways_out, chain._states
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
        record["solution"] = {name.strip("_"): getattr(item, name) for name in _SCALARS}
        arrays |= {"probabilities": item.probabilities, "history": item.history}
        arrays["wide"] = item._vector if np.iscomplexobj(item._vector) else None
        if isinstance(item._complete, partial):
            _, method, arrays["start"], rtol, options = item._complete.args
            record["unfinished_logs"] = [method, rtol, options]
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
        probabilities, complete = arrays["probabilities"], None
        if probabilities.shape != (len(chain),):
            raise ValueError("its probabilities do not match its states")
        if "unfinished_logs" in record:
            method, rtol, options = record["unfinished_logs"]
            complete = partial(wide_vector, chain, method, arrays.get("start"), rtol, options)
        solution = Solution(
            chain, Result("", probabilities, 1.0, 1.0, 1.0, 0, arrays["history"]), 0, complete
        )
        for name in _SCALARS:
            value = record["solution"][name.strip("_")]
            setattr(solution, name, tuple(value) if isinstance(value, list) else value)
        solution._vector = arrays.get("wide", probabilities)
        return solution


@contextmanager
def archive(path: Path) -> Iterator[dict[str, Array]]:
    """The arrays of an .npz file. Any sign of damage while they are in use is a `ModelError`."""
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
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, ValueError, TypeError) as error:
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
    return Chain._of(Parts(rates, exits, states, bool(record["discrete_time"])))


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
