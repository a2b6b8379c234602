"""Compiled kernels on disk, valid for one version of the whole source.

numba's own cache watches only a kernel's file, and so misses a change in a helper that the kernel
inlines. It also names a kernel in an index before writing it, which a full disk or a second
process can leave pointing at other code. Here each kernel has one file that vouches for itself.
"""

import contextlib
import hashlib
import os
import pickle
import shutil
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numba
from numba.core import caching, codegen, compiler, serialize
from numba.core.base import BaseContext
from numba.misc.appdirs import user_cache_dir

from .._base import VERSION, replacing

_PACKAGE = Path(__file__).resolve().parents[1]
_DIGITS = 24


def _digest(*parts: object) -> str:
    data = b"\0".join(part if isinstance(part, bytes) else repr(part).encode() for part in parts)
    return hashlib.sha256(data).hexdigest()[:_DIGITS]


# Taken on import: an upgrade under a running process must not relabel the code that it holds.
_SOURCE = [path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")) if path.is_file()]
_STAMP = _digest(VERSION, *_SOURCE) if _SOURCE else None
del _SOURCE


class KernelCache(caching.NullCache):
    """Stands in for a dispatcher's cache. After any fault the kernel is simply compiled."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, sig: object, context: BaseContext) -> compiler.CompileResult | None:
        context.refresh()
        with contextlib.suppress(Exception):
            data = self._path(sig, context.codegen()).read_bytes()
            if data[:_DIGITS].decode() == _digest(data[_DIGITS:]):
                stored, payload = pickle.loads(data[_DIGITS:])
                if stored == sig:
                    return compiler.CompileResult._rebuild(context, *payload)
        _announce()
        return None

    def save_overload(self, sig: object, result: compiler.CompileResult) -> None:
        if not result.library.has_dynamic_globals:  # Addresses mean nothing to another process.
            with contextlib.suppress(Exception), replacing(self._path(sig, result.codegen)) as file:
                data = serialize.dumps((sig, result._reduce()))
                file.write(_digest(data).encode() + data)

    def _path(self, sig: object, target: codegen.Codegen) -> Path:
        folder = _folder()
        if folder is None:
            raise FileNotFoundError("no folder can hold the cache")
        return folder / f"{self._name}-{_digest(sig, target.magic_tuple())}.kernel"


@cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("qsd_sparse: compiling kernels, which are kept for next time.", file=sys.stderr)


@cache
def _folder() -> Path | None:
    """A writable folder for this source, from beside which those of earlier ones are removed."""
    installation = _digest(str(_PACKAGE), sys.version, numba.__version__)[:12]
    for root in _roots() if _STAMP else ():
        with contextlib.suppress(OSError):
            folder = root / f"qsd_sparse-{installation}" / str(_STAMP)
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            for stale in set(folder.parent.iterdir()) - {folder}:
                shutil.rmtree(stale, ignore_errors=True)
            return folder
    return None


def _roots() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield _PACKAGE / "__pycache__"
    yield Path(user_cache_dir("numba", appauthor=False))
    with contextlib.suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else 0
        private = Path(tempfile.gettempdir(), f"qsd_sparse-cache-{user}")
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        # A cache holds code, so one that others can write must not be loaded.
        if status.st_uid == user and not status.st_mode & 0o077:
            yield private
