"""At its critical rate, the contact process on a ring of L sites lives for a time of order L**z.

The exact lifetimes of small rings give local slopes, which are extrapolated in 1 / L. The published
exponent of directed percolation is z = 1.5807.
"""

import networkx as nx
import numpy as np

import qsd_sparse as qsd

CRITICAL_RATE = 1.648924

sizes = np.arange(8, 18)
lifetimes = [
    qsd.solve(qsd.models.contact_process(nx.cycle_graph(L), CRITICAL_RATE)).mean_time for L in sizes
]
slopes = np.diff(np.log(lifetimes)) / np.diff(np.log(sizes))
for L, lifetime, slope in zip(sizes[1:], lifetimes[1:], slopes, strict=True):
    print(f"L = {L:2}: lifetime {lifetime:8.4f}, local slope {slope:.4f}")
midpoints = np.sqrt(sizes[1:] * sizes[:-1])
print(f"z = {np.polyfit(1 / midpoints, slopes, 2)[-1]:.3f}")
