import functools
import math

import numpy as np
import pytest
from scipy import special, stats

import qsd_sparse as qsd
from qsd_sparse import Box, Diffusion, Mask, ModelError, Region, exact, models
from qsd_sparse.montecarlo._compiling.functions import Compiled
from qsd_sparse.montecarlo._engine.random import normal_pair


def within(estimate, rate, bias):
    """Four standard errors, and the stated relative bias of the time step."""
    assert abs(estimate.decay_rate - rate) < 4 * estimate.decay_rate_se + bias * rate
    assert estimate.error < 0.03


def test_normal_numbers():
    pairs = np.array([normal_pair(12345, k) for k in range(200_000)])
    assert stats.kstest(pairs.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(np.square(pairs).sum(axis=1), "chi2", (2,)).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "dt"),
    [
        (models.drifted_brownian(2, 0.4, 1), 1e-3),
        (models.ornstein_uhlenbeck(3.5, 0.3, 3), 5e-4),
        (models.feller(5, 0.3, 2), 2e-4),
        (models.voter_diffusion(100, 1), 1e-2),
        (models.annulus(0.5, 0.3, 1.2), 5e-4),
    ],
    ids=["drifted", "ornstein_uhlenbeck", "feller", "voter", "annulus"],
)
def test_papers_continuous_processes(model, dt):
    step = (model.domain.bounds[0][1] - model.domain.bounds[0][0]) / (
        500 if model.domain.dimensions == 1 else 60
    )
    estimate = qsd.simulate(model, steps=10**8, dt=dt, step=step, rng=0)
    within(estimate, qsd.solve(model, rtol=1e-4).decay_rate, bias=0.005)
    on_grid = qsd.solve(model.discretize(step=step))
    assert np.abs(estimate.marginal()[1] - on_grid.marginal()[1]).sum() < 0.03


def test_coarse_bins_do_not_bias_the_resets():
    within(
        qsd.simulate(models.feller(5, 0.3, 2), steps=10**8, dt=2e-4, step=0.2, rng=0), 5, bias=0.005
    )


@pytest.mark.slow
def test_bridge_removes_most_of_the_bias():
    model, rate = models.drifted_brownian(2, 0.4, 1), exact.drifted_brownian(2, 0.4, 1).decay_rate
    plain, bridged = (
        qsd.simulate(model, steps=6e8, dt=1e-3, rng=0, bridge=b) for b in (False, True)
    )
    assert abs(bridged.decay_rate - rate) < abs(plain.decay_rate - rate) / 5


@pytest.mark.parametrize("method", ["fleming_viot", "survivors"])
def test_many_particles(method):
    estimate = qsd.simulate(models.drifted_brownian(0, 0.4, 1), method, steps=10**8, dt=1e-3, rng=0)
    within(estimate, 0.1 * math.pi**2, bias=0.002)


@pytest.mark.slow
def test_correlated_noise_walls_periodic_sides_and_killing():
    def killing(x, y):
        return 30 * np.sin(np.pi * x) ** 2 * y

    model = Diffusion(
        (1, -0.5), [[1, 0.6], [0.6, 1]], Box([(0, 1)] * 2, ["periodic", "reflecting"]), killing
    )
    within(
        qsd.simulate(model, steps=5e7, dt=2e-4, rng=0),
        qsd.solve(model, rtol=1e-3).decay_rate,
        bias=0.004,
    )


@pytest.mark.slow
def test_mask_with_walls_and_a_door():
    live = np.ones((4, 3), dtype=bool)
    live[1, :2] = False
    door = np.zeros_like(live)
    door[3, 0] = True
    model = Diffusion(0, 1, Mask(live, spacing=0.25, absorbing=door))
    within(
        qsd.simulate(model, steps=1e8, dt=1e-4, rng=0),
        qsd.solve(model, rtol=1e-3).decay_rate,
        bias=0.01,
    )


@pytest.mark.slow
def test_ball_in_three_dimensions():
    model = Diffusion(0, 2, Region([(-1, 1)] * 3, lambda x, y, z: 1 - x * x - y * y - z * z))
    within(qsd.simulate(model, steps=3e7, dt=2e-4, rng=0), math.pi**2, bias=0.005)


STRENGTH = [1.0]


def helper(x):
    return STRENGTH[0] * x


def test_changed_function_is_never_stale():
    model = Diffusion(lambda x: -helper(x), 0.6, Box([(0, 4)], [("absorbing", "reflecting")]))
    for STRENGTH[0] in (1.0, 3.0):
        within(qsd.simulate(model, dt=1e-3, rng=0), STRENGTH[0], bias=0.005)


def scaled(x, factor, power=1):
    return factor * x**power


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1 if x < 1 else math.exp(x),
        lambda x: np.where(x < 1, 1, np.exp(x)),
        functools.partial(scaled, factor=3, power=2),
        np.cos,
    ],
)
def test_plain_functions_compile(function):
    assert Compiled(function, "f", 1).build()((1.5,))[0] == pytest.approx(function(1.5), rel=1e-14)


def test_function_that_cannot_be_compiled_says_why():
    with pytest.raises(ModelError, match=r"drift cannot be compiled.*j0"):
        qsd.simulate(Diffusion(lambda x: special.j0(x), 1, Box([(0, 1)])))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 0}, "start 0 is absorbing"),
        ({"start": 2}, "outside"),
        ({"dt": 0}, "dt must be positive"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ModelError, match=message):
        qsd.simulate(models.drifted_brownian(0, 0.4, 1), **options)
