import networkx as nx
import numpy as np
import pytest
from oracles import close
from scipy import sparse

import qsd_sparse as qsd
from qsd_sparse import models
from qsd_sparse._chain import core_of
from qsd_sparse._solvers.multilevel import strips
from qsd_sparse._solvers.multilevel.level import Level, palette_of


def banded(size, offsets, decades=1):
    rng = np.random.default_rng(size)
    bands = [10 ** rng.uniform(-decades, decades, size - abs(k)) for k in offsets]
    return qsd.Chain(sparse.diags_array(bands, offsets=offsets), rng.random(size))


def sweeper_for(chain, threads, monkeypatch):
    core = core_of(chain)
    edges = -(-len(chain) // 8) * np.arange(threads + 1) // threads * 8
    monkeypatch.setattr(strips, "_SMALLEST", 0)
    monkeypatch.setattr(
        strips,
        "split",
        lambda n, _: [(n * k // threads, n * (k + 1) // threads) for k in range(threads)],
    )
    return strips.StripSweeper.of(Level.of(core, palette_of(core))), edges


def slow_sweep(chain, x, decay, backward, edges):
    """State by state. Within a block of eight, only the state just before counts as updated."""
    rates, old, x = chain.rates.toarray(), x, x.copy()
    states = np.arange(len(x))
    thread, totals = np.searchsorted(edges, states, side="right"), rates.sum(axis=1) + chain.exits
    for j in states[::-1] if backward else states:
        fresh = (thread == thread[j]) & ((states // 8 != j // 8) | (abs(states - j) == 1))
        moved = min(decay, 0.9 * totals[j])
        inflow = np.where(fresh, x, old) @ rates[:, j] + old[j] * (decay - moved)
        x[j] = inflow / (totals[j] - moved)
    return x


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(
    "chain",
    [
        banded(1203, [-700, -41, -8, -3, -1, 1, 9, 40, 513]),
        banded(400, [-17, -1, 1, 17], decades=10),
        models.sirs(50, 2),
        banded(1501, [-30, -1, 1, 30], decades=0),
    ],
)
def test_a_sweep_matches_its_slow_twin(chain, threads, monkeypatch):
    sweeper, edges = sweeper_for(chain, threads, monkeypatch)
    sweeper.x[:] = expected = np.random.default_rng(0).random(len(chain))
    slowest = -chain.generator().diagonal().max()
    for decay, backward in [(0.0, False), (0.3 * slowest, True), (slowest, False)]:
        sweeper.sweep(decay, backward)
        expected = slow_sweep(chain, expected, decay, backward, edges)
        close(sweeper.x, expected, 1e-12)


@pytest.mark.parametrize(
    "chain",
    [
        qsd.Chain.from_graph(nx.random_regular_graph(4, 500, seed=0), absorbing=[0]),
        banded(500, [-2, -1, 1, 2]),
        banded(500, [-20, -1, 1, 20], decades=40),
    ],
    ids=["irregular", "short jumps", "rates far apart"],
)
def test_unsuitable_chains_are_left_to_the_plain_sweep(chain, monkeypatch):
    assert sweeper_for(chain, 1, monkeypatch)[0] is None
