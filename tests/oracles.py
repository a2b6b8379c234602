"""Slow, independent answers to test against, and the chains that several test files use."""

import decimal
import math
import warnings
from decimal import Decimal

import networkx as nx
import numpy as np

import qsd_sparse as qsd


def close(actual, expected, rtol):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=0)


def log_of(text):
    return float(Decimal(text).ln())


def conditional_limit(rates, exits, start, digits=300):
    """The decay rate and log probabilities after a very long time, by squaring in decimals."""
    graph = nx.from_numpy_array(rates, create_using=nx.DiGraph)
    seeds = np.flatnonzero(start)
    kept = sorted(set(seeds).union(*(nx.descendants(graph, seed) for seed in seeds)))
    exact = np.vectorize(Decimal, otypes=[object])
    with decimal.localcontext(prec=digits, Emin=-(10**9), Emax=10**9):
        step, leaving = exact(rates[np.ix_(kept, kept)]), exact(exits[kept])
        totals = step.sum(axis=1) + leaving
        np.fill_diagonal(step, 2 * totals.max() - totals)
        laws = []
        for _ in range(int(digits * 2.4)):
            step = step @ step
            step /= step.max()
            law = exact(start[kept].astype(float)) @ step
            laws = [*laws[-1:], law / law.sum()]
        logs = np.full(len(exits), -np.inf)
        for state, before, after in zip(kept, *laws, strict=True):
            if after > before * Decimal("0.9"):  # The others are still on their way to zero.
                logs[state] = after.ln(decimal.Context(prec=20))
        return +(laws[1] @ leaving), logs


def random_rates(seed, reducible=False, whole_powers=False):
    """Rates and exits from 1e-12 to 1e12 on up to eight states that can all be absorbed."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 9)
    powers = rng.uniform(-12, 12, (size, size + 1))
    values = 10.0 ** (np.rint(powers / 3) * 3 if whole_powers else powers)
    used = rng.random(values.shape) < 0.3
    if reducible:
        blocks = np.sort(rng.integers(0, size, size))
        used[:, :size] &= blocks[:, None] <= blocks
        used[np.arange(size), np.arange(size) + 1] |= rng.random(size) < 0.7
        used[~np.triu(used, 1).any(axis=1), size] = True
    else:
        used[np.arange(size), np.roll(np.arange(size), -1)] = True
        used[rng.integers(size), size] = True
    values *= used
    np.fill_diagonal(values, 0)
    order = rng.permutation(size)
    return values[np.ix_(order, order)], values[order, size]


def lapack_qsd(chain):
    """The decay rate and QSD of a mild chain."""
    values, vectors = np.linalg.eig(chain.generator().toarray().T)
    best = np.argmax(values.real)
    return -values[best].real, vectors[:, best].real / vectors[:, best].real.sum()


def solve_or_complain(model, **options):
    """The solution, or None if the solver warned or gave up."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", qsd.AccuracyWarning)
        try:
            return qsd.solve(model, **options)
        except (qsd.AccuracyWarning, qsd.ConvergenceError):
            return None


def birth_death(up, down, size):
    """Counts from 1 to `size`, absorbed at 0."""
    return qsd.Chain.from_jumps([(1, up), (-1, down)], [(0, size)], absorbing=lambda n: n == 0)


def product_chain(*chains):
    """Independent copies that all must survive: decay rates add and the laws multiply."""
    jumps = []
    for axis, chain in enumerate(chains):
        rates = chain.rates.toarray()
        up = np.concatenate([[0], rates.diagonal(1), [0]])
        down = np.concatenate([[0], chain.exits[:1], rates.diagonal(-1)])
        for sign, table in ((1, up), (-1, down)):
            step = sign * np.eye(len(chains), dtype=int)[axis]
            jumps.append((step, lambda *x, t=table, a=axis: t[np.asarray(x[a], dtype=int)]))
    return qsd.Chain.from_jumps(
        jumps, [(0, len(chain)) for chain in chains], absorbing=lambda *x: math.prod(x) == 0
    )


def two_wells(size, depth, tilt=0.0):
    """A walk in a double well, absorbed at its lower end."""

    def potential(n):
        x = 3.2 * n / size - 1.6
        return depth * ((x * x - 1) ** 2 + tilt * x)

    return birth_death(
        lambda n: np.exp((potential(n) - potential(n + 1)) / 2),
        lambda n: np.exp((potential(n) - potential(n - 1)) / 2),
        size,
    )


def shuffled(chain, seed=0):
    """The same chain as a bare matrix with its states in a random order, and that order."""
    order = np.random.default_rng(seed).permutation(len(chain))
    return qsd.Chain(chain.rates[order][:, order], chain.exits[order]), order
