import networkx as nx
import pytest
from oracles import close

import qsd_sparse as qsd
from qsd_sparse import Chain, ModelError


@pytest.mark.parametrize(
    ("kind", "rates"),
    [
        (nx.DiGraph, [[0, 3], [0, 0]]),
        (nx.Graph, [[0, 3], [3, 0]]),
        (nx.MultiDiGraph, [[0, 5], [0, 0]]),
        (nx.MultiGraph, [[0, 5], [5, 0]]),
    ],
)
def test_every_graph_class(kind, rates):
    graph = kind()
    graph.add_weighted_edges_from(
        [("a", "b", 2), ("a", "b", 3), ("a", "a", 9), ("b", "z", 1)], "rate"
    )
    chain = Chain.from_graph(graph, absorbing=["z"])
    assert (chain.rates.toarray().tolist(), chain.exits.tolist()) == (rates, [0, 1])


def test_tuple_nodes_have_marginals():
    solution = qsd.solve(Chain.from_graph(nx.grid_2d_graph(3, 3), absorbing=(1, 1)))
    close(solution.marginal(0)[1], solution.marginal(1)[1], 1e-10)
    close(solution.expect(lambda x, y: x + y), 2, 1e-10)


def test_round_trip_through_networkx():
    chain = qsd.models.voter(8, 1.3)
    again = Chain.from_graph(chain.to_networkx())
    assert (again.rates != chain.rates).nnz == 0
    assert qsd.solve(again).exit_probabilities == qsd.solve(chain).exit_probabilities


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([(0, 1, {"weight": 2})], "no attribute 'rate'"),
        ([(0, 1, {"rate": 2}), (1, 2, {})], r"edge \(1, 2\)"),
        ([(0, 1, {"rate": 2}), (0, 1, {"rate": -1})], "rate -1.0"),
        ([(0, 1, {"rate": "2"})], "not a number"),
    ],
)
def test_bad_edges_are_named(edges, message):
    with pytest.raises(ModelError, match=message):
        Chain.from_graph(nx.MultiDiGraph(edges))


@pytest.mark.parametrize("absorbing", [None, [""], lambda word: not word, {"gone": [""]}])
def test_function_of_hashable_states(absorbing):
    def moves(word):
        return [(word + "x", 2 * len(word) * (6 - len(word)) / 6), (word[1:], len(word))]

    solution = qsd.solve(Chain.from_function(moves, start="x", absorbing=absorbing))
    expected = qsd.solve(qsd.models.sis(6, 2))
    close(solution.prob("xxx"), expected.prob(3), 1e-10)
    close(solution.expect(len), expected.expect(lambda n: n), 1e-10)


@pytest.mark.parametrize(
    ("moves", "message"),
    [
        (lambda n: [(0, -1)], "from state 1 to state 0 has rate -1"),
        (lambda n: [0], "pairs"),
        (lambda n: [([0], 1)], "hashable"),
    ],
)
def test_bad_moves_are_named(moves, message):
    with pytest.raises(ModelError, match=message):
        Chain.from_function(moves, start=1, absorbing=[0])
