import networkx as nx
import numpy as np
import pytest

import qsd_sparse as qsd
from qsd_sparse import ModelError, models, montecarlo


def test_unbounded_lattice_with_a_table_of_rates():
    rates = [0, 0.5]
    jumps = [(1, lambda n: rates[min(n, 1)] * n), (-1, lambda n: n)]
    estimate = montecarlo.lattice(jumps, start=200, observables={"size": lambda n: n}, rng=0)
    assert abs(estimate.decay_rate - 0.5) < 4 * estimate.decay_rate_se < 0.005
    assert abs(estimate.observables["size"] - 2) < 4 * estimate.observables_se["size"] < 0.03


def test_lattice_matches_the_listed_chain():
    N = 20
    model = {
        "jumps": [((-1, 1), lambda m, n: 1.4 * m * n / N), ((0, -1), lambda m, n: n), ((1, 0), 9)],
        "bounds": [(0, N), (0, 6)],
        "inside": lambda m, n: m + n <= N,
        "absorbing": {"extinct": lambda m, n: n == 0, "corner": [(14, 6)]},
    }
    solution = qsd.solve(qsd.Chain.from_jumps(**model))
    estimate = montecarlo.lattice(**model, start=(14, 3), steps=5 * 10**6, rng=0).extend(5 * 10**6)
    assert abs(estimate.decay_rate - solution.decay_rate) < 4 * estimate.decay_rate_se
    assert (
        np.abs(estimate.marginal(1)[1] - solution.marginal(1)[1]) < 5 * estimate.marginal_se(1)
    ).all()
    assert estimate.exit_probabilities == pytest.approx(solution.exit_probabilities, rel=0.02)


def test_bad_rate_met_on_the_way_is_named():
    with pytest.raises(ModelError, match=r"jump \+1 has rate -1.5 at state 7"):
        montecarlo.lattice([(1, lambda n: 3 * (6.5 - n)), (-1, 1)], start=1, absorbing=[0], rng=0)


@pytest.mark.parametrize(
    ("graph", "rate"),
    [
        (nx.cycle_graph(12), 1.648924),
        (nx.star_graph(9), 0.7),
        (nx.MultiDiGraph([(0, 1), (0, 1), (1, 2), (2, 0), (2, 2), (3, 0), (1, 3)]), 2),
    ],
    ids=["ring", "star", "directed"],
)
def test_contact_process_matches_the_exact_chain(graph, rate):
    solution = qsd.solve(models.contact_process(graph, rate))
    estimate = montecarlo.contact_process(graph, rate, steps=3e7, rng=0)
    counts, law = solution.distribution(lambda *x: sum(x))
    mean = counts @ law
    assert abs(estimate.decay_rate - solution.decay_rate) < 4 * estimate.decay_rate_se
    assert (np.abs(estimate.probabilities - law) < 5 * estimate.probabilities_se).all()
    assert abs(estimate.density - mean / len(graph)) < 4 * estimate.density_se
    assert (
        abs(estimate.susceptibility - (counts - mean) ** 2 @ law / mean)
        < 4 * estimate.susceptibility_se
    )


def test_contact_process_on_a_graph_too_large_to_list():
    estimate = montecarlo.contact_process(nx.complete_graph(300), 0.9 / 300, start=[0], rng=0)
    assert (
        abs(estimate.decay_rate - qsd.solve(models.sis(300, 0.9)).decay_rate)
        < 4 * estimate.decay_rate_se
    )
