import pytest
from oracles import close

import qsd_sparse as qsd
from qsd_sparse import AccuracyWarning, models


def test_unbounded_birth_and_death():
    model = qsd.Unbounded([(1, lambda n: 0.1 * n), (-1, lambda n: 0.11 * n)], start=10)
    close(1 - qsd.survival(model, 50), 0.2694226329, 2e-10)
    close(qsd.solve(model).decay_rate, 0.01, 1e-10)


def test_unbounded_walk_settles_slowly_and_says_so():
    model = qsd.Unbounded([(1, 0.5), (-1, 1)], start=1, absorbing=[0])
    with pytest.warns(AccuracyWarning, match="not settled"):
        solution = qsd.solve(model)
    close(solution.decay_rate, qsd.exact.random_walk(0.5).decay_rate, solution.error)


def test_growth_without_a_qsd_warns():
    with pytest.warns(AccuracyWarning, match="no QSD"):
        qsd.solve(
            qsd.Unbounded([(1, lambda n: 2 * n), (-1, lambda n: n)], start=1), max_states=10**4
        )


def test_fixed_truncation():
    assert qsd.check_truncation(models.branching(0.5, 200)) < 1e-10
    assert qsd.check_truncation(models.sirs(20, 2)) == 0
    with pytest.warns(AccuracyWarning, match="truncation matters"):
        qsd.check_truncation(models.random_walk(0.5, 500))
