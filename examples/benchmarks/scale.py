"""Large chains: `auto` against plain ARPACK and the paper's iteration, then the largest sizes.

With --ranks, instead the peak memory of the distributed solver; run that under mpirun.
"""

import sys
import time

import networkx as nx
import numpy as np
import rivals
from measure import in_fresh_process, peak_gigabytes, print_header, print_row, print_setting, timed

import qsd_sparse as qsd


def build(name, size):
    if name == "ring":
        return qsd.models.contact_process(nx.cycle_graph(size), 1.648924)
    return qsd.models.seirs(size, 2)


def run(name, size, method):
    qsd.solve(build(name, {"ring": 14, "seirs": 60}[name]))  # Compiles or loads the kernels.
    began = time.perf_counter()
    chain = build(name, size)
    building = time.perf_counter() - began
    if method == "eigs":
        rate, seconds = timed(rivals.plain(chain))
        return len(chain), building, seconds, peak_gigabytes(), rate
    solution, seconds = timed(lambda: qsd.solve(chain, method=method), budget=20)
    return len(chain), building, seconds, peak_gigabytes(), solution.decay_rate


def on_ranks():
    """Ten sites that hold up to three each, and feed their neighbours: 1,048,575 states."""
    jumps = []
    for site, unit in enumerate(np.eye(10, dtype=int)):
        jumps.append((unit, lambda *n, k=site: 0.5 * (n[k - 1] + n[(k + 1) % 10])))
        jumps.append((-unit, lambda *n, k=site: n[k] ** 2))
    solution, seconds = timed(lambda: qsd.distributed.solve(jumps, [(0, 3)] * 10), most=1)
    rows = len(solution.local_states)
    print(
        f"{rows:,} rows: J = {solution.decay_rate:.9e}, {seconds:.0f} s, {peak_gigabytes():.2f} GB"
    )


if __name__ == "__main__" and "--ranks" in sys.argv:
    on_ranks()
elif __name__ == "__main__":
    print_setting()
    print_header("model", "method", "states", "build s", "solve s", "peak GB", "decay rate")
    cases = [
        (*model, method)
        for model in (("seirs", 150), ("ring", 20))
        for method in ("auto", "eigs", "fixed_point")
    ]
    for name, size, method in [*cases, ("seirs", 400, "auto"), ("ring", 24, "auto")]:
        states, building, seconds, memory, rate = in_fresh_process(run, name, size, method)
        print_row(
            f"{name} {size}",
            method,
            f"{states:,}",
            f"{building:.1f}",
            f"{seconds:.1f}",
            f"{memory:.1f}",
            f"{rate:.9e}",
        )
