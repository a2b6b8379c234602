"""Running kernels on all cores while the calling thread stays free to take Ctrl-C."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

Value = TypeVar("Value")


def cores() -> int:
    """The number of threads to use, which NUMBA_NUM_THREADS can lower."""
    return int(numba.config.NUMBA_NUM_THREADS)


def split(size: int, work: int) -> list[tuple[int, int]]:
    """Equal stretches of a range, one for each thread that so many operations repay."""
    count = min(cores(), 1 + work // 400_000)
    return [(size * k // count, size * (k + 1) // count) for k in range(count)]


def in_parallel(tasks: Sequence[Callable[[], Value]]) -> list[Value]:
    """Run short tasks side by side, the first of them on this thread."""
    if len(tasks) == 1:
        return [tasks[0]()]
    others = [_pool(os.getpid()).submit(task) for task in tasks[1:]]
    try:
        first = tasks[0]()
    finally:
        wait(others)
    return [first, *(future.result() for future in others)]


def supervised(
    tasks: Sequence[Callable[[], Value]], tick: Callable[[], None], cancel: Callable[[], None]
) -> list[Value]:
    """Run long tasks side by side, with `tick` now and then, and `cancel` if interrupted."""
    with ThreadPoolExecutor(len(tasks)) as pool:
        try:
            futures = [pool.submit(task) for task in tasks]
            while wait(futures, timeout=0.2).not_done:
                tick()
        except BaseException:
            cancel()
            raise
    return [future.result() for future in futures]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(cores(), thread_name_prefix="qsd_sparse")


class _SerialBlas:
    """Holds BLAS to one thread while ours are at work, and restores it after the last of them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._controller = self._controller or ThreadpoolController()
            if self._users == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()


serial_blas = _SerialBlas()
