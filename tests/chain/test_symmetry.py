import networkx as nx
import numpy as np
import pytest
from oracles import close

import qsd_sparse as qsd
from qsd_sparse import Chain, ModelError, models


def patches(count, size, ring=False, **options):
    def mates(n, k):
        return n[k - 1] + n[(k + 1) % count] if ring else sum(n) - n[k]

    jumps = []
    for k, unit in enumerate(np.eye(count, dtype=int)):
        jumps.append((unit, lambda *n, k=k: (2 * n[k] + 0.3 * mates(n, k)) * (1 - n[k] / size)))
        jumps.append((-unit, lambda *n, k=k: n[k]))
    return Chain.from_jumps(jumps, [(0, size)] * count, **options)


def assert_same_law(lumped, whole):
    ours, theirs = qsd.solve(lumped), qsd.solve(whole)
    assert (len(lumped) < len(whole), lumped.multiplicities.sum()) == (True, len(whole))
    close(ours.decay_rate, theirs.decay_rate, 1e-9)
    some = whole.states[:: len(whole) // 20 + 1]
    close([ours.prob(s) for s in some], [theirs.prob(s) for s in some], 1e-9)
    for axis in (0, -1, (0, -1)):
        close(ours.marginal(axis)[1], theirs.marginal(axis)[1], 1e-9)
    close(
        ours.expect(lambda *n: n[0] ** 2 * n[-1]), theirs.expect(lambda *n: n[0] ** 2 * n[-1]), 1e-9
    )
    for start in (tuple(some[-1]), "uniform"):
        close(qsd.mean_times(lumped, start=start), qsd.mean_times(whole, start=start), 1e-9)


@pytest.mark.parametrize(
    "graph",
    [
        nx.cycle_graph(12),
        nx.star_graph(8),
        nx.grid_2d_graph(3, 4, periodic=True),
        nx.complete_bipartite_graph(3, 3),
        nx.barbell_graph(3, 1),
        nx.cycle_graph(6, nx.DiGraph),
        nx.MultiGraph([(0, 1), (0, 1), (1, 2), (2, 3), (2, 3), (3, 0)]),
        nx.Graph([(0, 1), (0, 2), (1, 3), (2, 4), (1, 5), (2, 6)]),
    ],
)
def test_a_graph_finds_its_own(graph):
    assert_same_law(
        models.contact_process(graph, 0.9, symmetry=True), models.contact_process(graph, 0.9)
    )


def test_twins_of_any_number():
    star = qsd.solve(models.contact_process(nx.star_graph(1000), 0.1, symmetry=True))
    close(star.decay_rate, 1.16799351009e-3, 1e-10)
    close(
        star.marginal(0)[1][1] + 1000 * star.marginal(7)[1][1],
        star.expect(lambda *n: sum(n)),
        1e-12,
    )
    with pytest.raises(ModelError, match="too many"):
        star.expect(lambda *n: n[1] * n[2])


@pytest.mark.parametrize(
    ("ring", "symmetry"),
    [
        (False, [(1, 0, 2, 3, 4), (1, 2, 3, 4, 0)]),
        (False, [(0, 3, 2, 1, 4), (1, 0, 2, 4, 3)]),
        (True, [(1, 2, 3, 4, 0), (4, 3, 2, 1, 0)]),
        (True, [lambda *n: n[::-1], (1, 2, 3, 4, 0)]),
    ],
)
def test_patches(ring, symmetry):
    assert_same_law(patches(5, 3, ring, symmetry=symmetry), patches(5, 3, ring))


def test_a_mirror_settles_tied_wells():
    jumps = [
        (s, lambda n, s=s: np.exp(-3 * s * (x := (n + s / 2 - 40) / 25) * (x * x - 1)))
        for s in (1, -1)
    ]
    lumped = Chain.from_jumps(jumps, [(0, 80)], absorbing=[0, 80], symmetry=[lambda n: 80 - n])
    solution = qsd.solve(lumped)
    close(solution.expect(lambda n: n), 40, 1e-12)
    half = Chain.from_jumps(
        [*jumps, (-1, lambda n: (n == 40) * jumps[0][1](40))], [(0, 40)], absorbing=[0]
    )
    close(solution.decay_rate, qsd.solve(half).decay_rate, 1e-9)


def test_reactions():
    def build(**options):
        reactions = [(f"{x} -> 2 {x}", 0.4) for x in "AB"] + [
            ("A <-> B", (1, 1)),
            ("A -> 0", 1),
            ("B -> 0", 1),
        ]
        return qsd.Reactions(reactions, start={"A": 2, "B": 0}, **options)

    lumped = qsd.solve(build(symmetry=[{"A": "B", "B": "A"}]))
    close([lumped.decay_rate, lumped.expect("A")], [0.6, 1 / 0.6 / 2], 1e-9)
    assert lumped.chain.multiplicities.max() == 2


def test_a_symmetry_that_does_not_hold_shows_where():
    with pytest.raises(ModelError, match=r"fails at state \(.*has rate"):
        patches(4, 3, ring=True, symmetry=[(1, 0, 2, 3)])
    ends = {"lost": [0], "fixed": [9]}
    with pytest.raises(ModelError, match="fails at state .* not the same exit"):
        Chain.from_jumps([(1, 1), (-1, 1)], [(0, 9)], absorbing=ends, symmetry=lambda n: 9 - n)
    with pytest.raises(ModelError, match="no permutation"):
        patches(3, 2, symmetry=[(0, 0, 1)])


def test_what_cannot_keep_its_meaning_is_refused():
    chain = patches(3, 3, symmetry=[(1, 2, 0)])
    for question in (
        lambda: qsd.decay_rates(chain),
        lambda: qsd.mean_times(chain, reward=lambda a, b, c: a),
        lambda: chain.to_array(chain.exits),
        lambda: qsd.solve(chain, start=qsd.solve(patches(3, 3))),
    ):
        with pytest.raises(ModelError):
            question()


def test_a_lumped_solution_is_stored_with_its_symmetry(tmp_path):
    solution = qsd.solve(models.contact_process(nx.barbell_graph(3, 1), 1, symmetry=True))
    qsd.save(solution, tmp_path / "law.npz")
    state = (1, 0, 0, 1, 0, 1, 1)
    assert qsd.load(tmp_path / "law.npz").prob(state) == solution.prob(state)
