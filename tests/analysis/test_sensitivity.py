import math

import numpy as np
import pytest
from oracles import close

import qsd_sparse as qsd
from qsd_sparse import AccuracyWarning, Chain, models


def test_derivatives():
    close(qsd.sensitivity(lambda R: models.branching(R, 400), 0.6), -1 / 0.4, 1e-7)
    logs = [qsd.solve(models.sis(1000, R)).log_decay_rate for R in (2 - 1e-5, 2 + 1e-5)]
    close(qsd.sensitivity(lambda R: models.sis(1000, R), 2), np.diff(logs)[0] / 2e-5, 1e-7)
    with pytest.warns(AccuracyWarning, match="smooth"):
        qsd.sensitivity(lambda a: Chain(np.zeros((2, 2)), [1, a]), 1)


def test_a_derivative_passes_on_the_builders_warnings():
    with pytest.warns(AccuracyWarning, match="rows or its columns"):
        qsd.sensitivity(lambda a: Chain.from_matrix([[-3, a], [1, -4]]), 2)


@pytest.mark.parametrize("value", [0, 5.6e-17, 1e-12, 1e-300, -1e-9])
def test_a_value_next_to_nothing(value):
    logs = [qsd.solve(models.sis(100, R)).log_decay_rate for R in (2 - 1e-5, 2 + 1e-5)]
    close(qsd.sensitivity(lambda v: models.sis(100, 2 + v), value), np.diff(logs)[0] / 2e-5, 1e-6)


@pytest.mark.parametrize(
    ("rate", "value", "expected"),
    [(lambda v: v, 1e-12, 1e12), (lambda v: 1e-9 + v, 0, 1e9), (lambda v: 1 + v * v, 0, 0)],
)
def test_the_step_follows_the_scale_of_the_model(rate, value, expected):
    close(qsd.sensitivity(lambda v: Chain([[0]], [rate(v)]), value), expected, 1e-6)


def test_a_tiny_rate_that_cannot_be_negative():
    """J = (3 + v - sqrt((1 - v)**2 + 4)) / 2."""
    found = qsd.sensitivity(lambda v: Chain([[0, 1], [1, 0]], [v, 1]), 1e-12)
    close(found, (1 + 5**-0.5) / (3 - 5**0.5), 1e-6)


def test_a_slope_that_long_steps_would_miss_is_reported():
    with pytest.warns(AccuracyWarning, match="uncertain"):
        qsd.sensitivity(lambda v: Chain([[0]], [1 + 1e-9 * math.tanh(v * 1e12)]), 1e-12)
