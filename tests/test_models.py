import math

import mpmath
import networkx as nx
import numpy as np
import pytest
from oracles import close

import qsd_sparse as qsd
from qsd_sparse import exact, models


@pytest.mark.parametrize(
    ("name", "R"),
    [
        ("branching", 0.6),
        ("immigration_death", 1e-3),
        ("immigration_death", 0.6),
        ("immigration_death", 100),
    ],
)
def test_closed_forms_match_the_truncated_chain(name, R):
    law, solution = getattr(exact, name)(R), qsd.solve(getattr(models, name)(R, 500))
    close(solution.decay_rate, law.decay_rate, 1e-11)
    assert np.abs(solution.log_probabilities - law.log_prob(solution.states))[:300].max() < 1e-10


def test_immigration_death_is_the_papers_kummer_formula():
    with mpmath.workdps(40):
        J = mpmath.findroot(lambda J: mpmath.hyp1f1(1, 1 - J, -3), 0.1)
        q = mpmath.hyp1f1(8, 8 - J, -3) * 3**7 / mpmath.rf(1 - J, 7)
    close(exact.immigration_death(3).decay_rate, float(J), 1e-13)
    close(exact.immigration_death(3).prob(7), float(q), 1e-13)


def test_random_walk_law_balances_and_sums_to_one():
    law = exact.random_walk(0.5)
    q = law.prob(np.arange(400))
    close(q.sum(), 1, 1e-13)
    close(0.5 * q[:-2] + q[2:], (1.5 - law.decay_rate) * q[1:-1], 1e-12)


def test_contact_process_on_a_complete_graph_is_sis():
    lumped = qsd.solve(models.sis(7, 2.1))
    solution = qsd.solve(models.contact_process(nx.complete_graph(7), 0.3))
    close(solution.decay_rate, lumped.decay_rate, 1e-10)
    close(solution.distribution(lambda *x: sum(x))[1], lumped.probabilities, 2e-10)


def test_contact_process_follows_the_direction_of_edges():
    chain = models.contact_process(nx.DiGraph([("a", "b")]), 5)
    assert chain.rates[chain.index((1, 0)), chain.index((1, 1))] == 5
    assert chain.rates[chain.index((0, 1)), chain.index((1, 1))] == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.sis(2.5, 2), "N must be a whole number"),
        (lambda: models.sirs(10, -1), "R must not be negative"),
        (lambda: models.branching(math.nan, 10), "R must be a finite"),
        (lambda: models.contact_process(nx.cycle_graph(60), 1), r"2\*\*60"),
        (lambda: exact.branching(1.2), "below 1"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(qsd.ModelError, match=message):
        build()
