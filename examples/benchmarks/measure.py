"""Timing and peak memory for the benchmarks. Each peer runs in a fresh process."""

import multiprocessing
import platform
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numba
import numpy as np
import psutil
import scipy


def timed(function, budget=4.0, most=7):
    """The last result and the median time of as many calls as fit in the budget, at least one."""
    seconds, result = [], None
    while len(seconds) < most and sum(seconds) < budget:
        result = None  # Freed first, so that repeats do not add to the peak memory.
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return result, statistics.median(seconds)


def forgetful(chain):
    """The chain, without the factorisation that it keeps from an earlier question."""
    chain._kept.clear()
    return chain


def peak_gigabytes():
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9


def in_fresh_process(function, *arguments):
    """Call a module-level function where nothing else has used memory or left threads."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def print_setting():
    print(
        f"{platform.machine()}, {psutil.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, "
        f"numpy {np.__version__}, scipy {scipy.__version__}, numba {numba.__version__}\n"
    )


def print_header(*cells):
    print_row(*cells)
    print_row(*["---"] * len(cells))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
