import itertools
import math

import numpy as np
import pytest
from oracles import close

import qsd_sparse as qsd
from qsd_sparse import Chain, ModelError


def at_zero(n):
    return n == 0


def same(a, b):
    assert (a.states == b.states).all()
    close(a.rates.toarray(), b.rates.toarray(), 1e-15)
    close(a.exits, b.exits, 1e-15)


def test_matches_a_loop_over_the_states():
    jumps = [
        ((1, 0), lambda m, n: m + 2 * n),
        ((-2, 1), 0.5),
        ((0, -1), lambda m, n: n * n),
        ((1, 0), 1),
    ]
    chain = Chain.from_jumps(
        jumps, [(0, 5), (0, 4)], inside=lambda m, n: m + n <= 7, absorbing=lambda m, n: n == 0
    )
    allowed = [s for s in itertools.product(range(6), range(5)) if sum(s) <= 7]
    live = [s for s in allowed if s[1]]
    rates, exits = np.zeros((len(live), len(live))), np.zeros(len(live))
    for (i, state), (step, rate) in itertools.product(enumerate(live), jumps):
        target = tuple(np.add(state, step))
        value = rate(*state) if callable(rate) else rate
        if target in live:
            rates[i, live.index(target)] += value
        elif target in allowed:
            exits[i] += value
    assert chain.states.tolist() == [list(state) for state in live]
    assert (chain.rates.toarray() == rates).all()
    assert (chain.exits == exits).all()
    assert chain.rates.has_canonical_format
    assert chain.index((2, 3)) == live.index((2, 3))


def in_place(n):
    n += 1
    return n


@pytest.mark.parametrize(
    ("scalar", "vectorised"),
    [
        (lambda n: math.exp(-n), lambda n: np.exp(-n)),
        (lambda n: 2 if n < 4 else 3, lambda n: np.where(n < 4, 2, 3)),
        (lambda n: math.comb(n, 2), lambda n: n * (n - 1) / 2),
        (lambda n: list(range(10))[n], lambda n: n),
        (lambda n: np.max([n, 9 - n]), lambda n: np.maximum(n, 9 - n)),
        (in_place, lambda n: n + 1),
        (lambda n: n**30, lambda n: n**30.0),
    ],
)
def test_rates_written_for_scalars(scalar, vectorised):
    same(
        *(
            Chain.from_jumps([(1, f), (-1, 1)], [(0, 9)], absorbing=at_zero)
            for f in (scalar, vectorised)
        )
    )


def test_rate_of_a_jump_that_cannot_happen_is_not_read():
    chain = Chain.from_jumps([(1, lambda n: 1 / (5 - n)), (-1, 1)], (0, 5), absorbing=0)
    assert chain.rates[3, 4] == 1


def test_absorbing_states_default_to_those_with_no_way_out():
    chain = Chain.from_jumps([(1, lambda n: n * (4 - n)), (-1, lambda n: n * (4 - n))], [(0, 4)])
    assert chain.exits.tolist() == [3, 0, 3]


def test_start_explores_a_thin_set_in_a_vast_box():
    jumps = [
        ((-1, 1, 0), lambda a, b, c: a * (b == 0)),
        ((0, -1, 1), lambda a, b, c: b),
        ((1, 0, -1), lambda a, b, c: c * (1 - b)),  # Negative only where the chain never goes.
    ]
    chain = Chain.from_jumps(
        jumps, [(0, 10**12)] * 3, absorbing=lambda a, b, c: c == 3000, start=(3000, 0, 0)
    )
    assert len(chain) == 6000
    assert (chain.states.sum(axis=1) == 3000).all()


def test_start_gives_the_same_chain_where_all_is_reachable():
    arguments = [((1, 0), 1), ((-1, 1), 2), ((0, -1), lambda m, n: n)], [(0, 150), (0, 20)]
    whole = Chain.from_jumps(*arguments, absorbing=lambda m, n: n == 0)
    found = Chain.from_jumps(*arguments, absorbing=lambda m, n: n == 0, start=(3, 3))
    assert (whole.states == found.states).all()
    assert (whole.rates != found.rates).nnz == 0


def test_start_with_an_open_end():
    jumps = [(2, lambda n: 20_000 - n), (-2, 1)]
    assert len(Chain.from_jumps(jumps, [(0, None)], absorbing=at_zero, start=2)) == 10_000


def test_start_that_is_nearly_whole_is_rounded_not_truncated():
    chain = Chain.from_jumps([(-1, 2)], [(0, 9)], absorbing=at_zero, start=0.3 / 0.1)
    assert chain.states.ravel().tolist() == [1, 2, 3]
    assert chain.index(0.3 / 0.1) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"jumps": [(1, lambda n: 3 - n)]}, r"jump \+1 has rate -1.0 at state 4"),
        ({"jumps": [(1, lambda n: 3 - n), (2, 1)], "start": 1}, r"rate -1.0 at state 4"),
        ({"jumps": [(-1, lambda n: 1 / (n - 2) ** 2)]}, "rate inf at state 2"),
        ({"jumps": [(1, float("nan"))]}, "rate nan at state 1"),
        ({"jumps": [(1, lambda n: math.sqrt(2 - n))]}, "failed at 3: ValueError"),
        ({"jumps": [(1, lambda m, n: 1)]}, "TypeError"),
        ({"jumps": [(1, lambda n: None)]}, "None"),
        ({"jumps": [(1, "fast")]}, "'fast'"),
        ({"jumps": [((1, 0), 1)]}, r"step \(1, 0\)"),
        ({"jumps": [(0.5, 1)]}, "step 0.5"),
        ({"jumps": []}, "empty"),
        ({"bounds": [(5, 0)]}, "axis 0"),
        ({"bounds": [(0, 2.5)]}, "2.5"),
        ({"bounds": [(0, None)]}, "open end"),
        ({"absorbing": lambda n: n}, "true or false"),
        ({"absorbing": lambda n: n >= 0}, "no state is live"),
        ({"absorbing": [12]}, "12 lies outside"),
        ({"absorbing": {"a": at_zero, "b": [0]}}, "both exits 'a' and 'b'"),
        ({"start": 0}, "absorbing"),
        ({"start": 2.5}, "2.5"),
        ({"start": 10}, "outside"),
    ],
)
def test_bad_models_are_named(changes, message):
    with pytest.raises(ModelError, match=message):
        Chain.from_jumps(
            **{"jumps": [(-1, 1)], "bounds": [(0, 9)], "absorbing": at_zero, **changes}
        )


@pytest.mark.parametrize(
    "build",
    [
        lambda: qsd.models.sis(10**13, 2),
        lambda: qsd.models.seirs(10**7, 2),
        lambda: Chain.from_jumps(
            [((1, 0), 1), ((0, 1), 1), ((-1, -1), 1)],
            [(0, None)] * 2,
            absorbing=lambda m, n: m == 0,
            start=(1, 1),
        ),
    ],
)
def test_too_many_states_are_refused(build):
    with pytest.raises(MemoryError, match="GB of memory"):
        build()
