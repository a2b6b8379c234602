import math

import pytest
from oracles import close

import qsd_sparse as qsd
from qsd_sparse import Box, Diffusion, ModelError


@pytest.mark.parametrize(
    ("drift", "noise", "box", "rate"),
    [
        (lambda x: 0.3 - x, lambda x: x, Box([(0, 40)], [("absorbing", "reflecting")]), 0.4),
        (lambda x: 0.49 - x, lambda x: x, Box([(0, math.inf)]), 0.02),
        (lambda x: 0.2 * (1 - x), lambda x: x * (1 - x), Box([(0, 1)]), 0.8),
        (
            lambda x: -0.2 * x,
            lambda x: x * (1 - x),
            Box([(0, 1)], [("absorbing", "reflecting")]),
            0.2,
        ),
        (lambda x: -x, 1e-8, Box([(0, None)]), 1),
        (lambda x: 7 - x, 1e8, Box([(None, 7)]), 1),
    ],
)
def test_closed_forms(drift, noise, box, rate):
    solution = qsd.solve(Diffusion(drift, noise, box), rtol=1e-8)
    close(solution.decay_rate, rate, solution.error)
    assert len(solution.chain) < 100_000


def test_a_graded_solution_keeps_its_density(tmp_path):
    solution = qsd.solve(Diffusion(lambda x: 0.3 - x, lambda x: x, Box([(0, None)])))
    qsd.save(solution, tmp_path / "law.npz")
    loaded = qsd.load(tmp_path / "law.npz")
    [[x]] = loaded.states[[cell := loaded.chain.index(1.0)]]
    close(loaded.density[cell], 2 * math.exp(-2 * x), 1e-4)
    close(loaded.plot().lines[0].get_ydata()[cell], loaded.density[cell], 1e-14)


def test_infinite_sides_in_two_dimensions():
    model = Diffusion(lambda x, y: (-x, 5 - y), 1, Box([(0, None), (None, None)]))
    solution = qsd.solve(model, rtol=1e-2)
    close([solution.decay_rate, solution.expect("y")], [1, 5], 1e-2)


@pytest.mark.parametrize(("drift", "low", "killing"), [(0, 0, None), (1, 0, None), (0, None, 1)])
def test_no_qsd_is_reported(drift, low, killing):
    with pytest.raises(ModelError, match="no QSD"):
        qsd.solve(Diffusion(drift, 1, Box([(low, None)]), killing))
