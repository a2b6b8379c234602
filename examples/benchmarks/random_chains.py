"""`multilevel` against `direct` on seeded hard chains, whose rates span up to 14 decades.

The arguments are the first seed and the number of chains. The tests run the first few dozen.
"""

import sys
import warnings
from collections import Counter

import numpy as np
from scipy import sparse

import qsd_sparse as qsd

DECADES = 14


def lattice(rng, size, axes):
    """For each axis of a box, the pairs of states that are neighbours along it."""
    shape = np.maximum(np.rint(size ** rng.dirichlet(np.full(axes, 6))), 2).astype(int)
    numbers = np.arange(shape.prod()).reshape(shape)
    lines = [np.moveaxis(numbers, axis, 0) for axis in range(axes)]
    return numbers.size, [(line[:-1].ravel(), line[1:].ravel()) for line in lines]


def both_ways(size, i, j, forward, backward):
    ends = np.concatenate([i, j]), np.concatenate([j, i])
    return sparse.csr_array((np.concatenate([forward, backward]), ends), (size, size))


def spread(rng, decades, count):
    return 10 ** rng.uniform(-decades / 2, decades / 2, count)


def network(rng, size):
    """The edges of a lattice, or of a graph with hubs."""
    if rng.random() < 0.5:
        size, pairs = lattice(rng, size, rng.integers(2, 5))
        return size, *map(np.concatenate, zip(*pairs, strict=True))
    size = min(size, 2500)
    later = np.tile(np.arange(1, size), rng.integers(1, 4))
    return size, later, (later * rng.random(len(later)) ** 2).astype(int)


def stiff(rng, size):
    """A drifting walk whose axes each have a time scale of their own."""
    size, pairs = lattice(rng, size, rng.integers(2, 6))
    speeds = 10 ** rng.choice([0, 0, *rng.uniform(0, DECADES, 2)], len(pairs))
    return sum(
        speed
        * both_ways(
            size, i, j, spread(rng, 0.5, len(i)) * spread(rng, 0.6, 1), spread(rng, 0.5, len(i))
        )
        for speed, (i, j) in zip(speeds, pairs, strict=True)
    )


def rough(rng, size):
    """Random conductances with some imbalance, perhaps walked at rate 1, which makes traps."""
    size, i, j = network(rng, size)
    weights = spread(rng, rng.uniform(2, DECADES), len(i))
    rates = both_ways(size, i, j, weights, weights * spread(rng, rng.choice([0, 1, 2]), len(i)))
    return sparse.diags_array(1 / rates.sum(axis=1)) @ rates if rng.random() < 0.5 else rates


def joined(rng, size, both):
    blocks = []
    for share in rng.dirichlet(np.full(rng.integers(2, 9), 2)):
        count, i, j = network(rng, int(share * size) + 8)
        blocks.append(both_ways(count, i, j, *spread(rng, 1, (2, len(i)))))
    ends = np.cumsum([0, *(block.shape[0] for block in blocks)])
    members = [rng.integers(ends[:-1], ends[1:]) for _ in range(2 * rng.integers(1, 4))]
    i = np.concatenate([states[:-1] for states in members[::2]])
    j = np.concatenate([states[1:] for states in members[1::2]])
    weak = np.tile(10 ** rng.uniform(-DECADES, 0, len(blocks) - 1), len(members) // 2)
    bridges = both_ways(ends[-1], i, j, weak, both * weak * spread(rng, 2, len(i)))
    return sparse.block_diag(blocks) + bridges


def weakly_coupled(rng, size):
    return joined(rng, size, both=True)


def reducible(rng, size):
    return joined(rng, size, both=False)


def cyclic(rng, size):
    """A walk that also goes round a ring of phases, one way only and at any speed."""
    phases = rng.integers(3, 60)
    count, i, j = network(rng, size // phases + 4)
    walk = both_ways(count, i, j, *spread(rng, 1, (2, len(i))))
    speeds = 10 ** rng.uniform(-DECADES / 2, DECADES / 2) * spread(rng, 1, phases)
    ring = sparse.csr_array(np.roll(np.diag(speeds), 1, axis=1))
    rates = sparse.csr_array(
        sparse.kronsum(*((walk, ring) if rng.random() < 0.5 else (ring, walk)))
    )
    rates.data *= spread(rng, 0.5, rates.nnz)
    return rates


KINDS = [stiff, rough, weakly_coupled, cyclic, reducible]


def random_chain(seed):
    rng = np.random.default_rng(seed)
    size = int(10 ** rng.uniform(2.7, 4.2))
    rates = sparse.csr_array(KINDS[seed % len(KINDS)](rng, size))
    rates.eliminate_zeros()
    size = rates.shape[0]
    leaving = rng.random(size) < 10 ** rng.uniform(-3.5, -1)
    leaving[-1] = True
    exits = leaving * spread(rng, 2, size) * 10 ** rng.choice([0, rng.uniform(-DECADES, 0)])
    order = rng.permutation(size) if rng.random() < 0.3 else np.arange(size)
    return qsd.Chain(rates[order][:, order], exits[order])


def verdict(seed, rtol=1e-10):
    """ "right", "warned" or "missed", and the true error."""
    chain = random_chain(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = qsd.solve(chain, "multilevel", rtol=rtol, start="uniform")
        warned = bool(caught)
        exact = qsd.solve(chain, "direct", rtol=1e-12, start="uniform")
    held = exact.probabilities > 1e-280
    error = np.abs(found.probabilities[held] / exact.probabilities[held] - 1).max()
    error = max(error, abs(found.log_decay_rate - exact.log_decay_rate))
    return "warned" if warned else "right" if error <= rtol + exact.error else "missed", error


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (0, 2000))
    tally, worst = Counter(), 0.0
    for seed in range(first, first + count):
        outcome, error = verdict(seed)
        tally[outcome] += 1
        if outcome == "right":
            worst = max(worst, error)
        else:
            print(
                f"{seed} ({KINDS[seed % len(KINDS)].__name__}): {outcome}, error {error:.1e}",
                flush=True,
            )
    print(dict(tally), f"largest error without a warning {worst:.1e}")
