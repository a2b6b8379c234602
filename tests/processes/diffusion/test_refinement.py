import math

import mpmath
import numpy as np
import pytest
from oracles import close, solve_or_complain
from scipy import integrate, optimize, special

import qsd_sparse as qsd
from qsd_sparse import AccuracyWarning, Box, Diffusion, ModelError, Region, exact, models

TRIANGLE = Region([(0, 1)] * 2, lambda x, y: x * y * (1 - x - y))
CASES = {
    "drifted": (
        models.drifted_brownian(2, 0.4, 1),
        exact.drifted_brownian(2, 0.4, 1).decay_rate,
        1e-8,
    ),
    "ornstein_uhlenbeck": (models.ornstein_uhlenbeck(3.5, 0.3, 3), 3.5, 1e-8),
    "feller": (models.feller(5, 0.3, 2), 5, 1e-8),
    "annulus": (models.annulus(0.5, 0.3, 1.2), exact.annulus(0.5, 0.3, 1.2).decay_rate, 5e-5),
    "disk": (
        Diffusion(0, 2, Region([(-1, 1)] * 2, lambda x, y: 1 - x * x - y * y)),
        5.783185962947,
        1e-6,
    ),
    "ball": (
        Diffusion(0, 2, Region([(-1, 1)] * 3, lambda x, y, z: 1 - x * x - y * y - z * z)),
        math.pi**2,
        1e-3,
    ),
    "wright_fisher": (
        Diffusion(0, lambda x, y: ((x * (1 - x), -x * y), (-x * y, y * (1 - y))), TRIANGLE),
        3,
        1e-4,
    ),
    "one noisy coordinate": (
        Diffusion(lambda x, y: (0, x - y), (1, 0), Box([(-1, 1), (-2, 2)])),
        math.pi**2 / 8,
        1e-6,
    ),
    "strong drift": (Diffusion(50, 1, Box([(-1, 1)])), 1250 + math.pi**2 / 8, 1e-6),
    "only killing": (Diffusion(1, 1, Box([(0, 1)], "reflecting"), killing=0.3), 0.3, 1e-10),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_true_error_is_within_the_reported_one(name):
    model, decay_rate, rtol = CASES[name]
    solution = qsd.solve(model, rtol=rtol)
    assert abs(solution.decay_rate / decay_rate - 1) <= solution.error <= rtol
    assert solution.bounds[0] <= decay_rate <= solution.bounds[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("centre", "hole", "swirl", "rtol"),
    [((-0.00740, 0.03491), 0.10356, 0.092, 1e-4), ((0.12974, -0.19836), 0.13092, 0.571, 7e-5)],
)
def test_ragged_convergence_round_a_small_hole_is_not_taken_for_an_order(centre, hole, swirl, rtol):
    def radius(x, y):
        return np.hypot(x - centre[0], y - centre[1])

    def mismatch(k):
        return special.j0(k * hole) * special.y1(k) - special.y0(k * hole) * special.j1(k)

    ring = Region([(-1.4, 1.35)] * 2, lambda *x: radius(*x) - hole, lambda *x: 1 - radius(*x))
    model = Diffusion(lambda x, y: (swirl * (centre[1] - y), swirl * (x - centre[0])), 1, ring)
    solution = qsd.solve(model, rtol=rtol)
    close(solution.decay_rate, optimize.brentq(mismatch, 0.5, 2) ** 2 / 2, solution.error)


@pytest.mark.parametrize("barrier", [100, 1000])
def test_escape_over_a_high_barrier(barrier):
    # Escape is so rare that the mean first-passage time is a product of two integrals.
    def potential(x):
        return barrier * (x * x - 1) ** 2

    well = integrate.quad(
        lambda x: math.exp(-potential(x)), -2, 0, points=[-1], epsabs=0, epsrel=1e-12
    )
    top = integrate.quad(
        lambda x: math.exp(potential(x) - barrier), -1, 1, points=[0], epsabs=0, epsrel=1e-12
    )
    box = Box([(-2, 1)], [("reflecting", "absorbing")])
    solution = qsd.solve(Diffusion(lambda x: -4 * barrier * x * (x * x - 1), 2, box))
    assert (
        abs(solution.log_decay_rate + barrier + math.log(well[0] * top[0]))
        <= solution.error
        <= 1e-6
    )


@pytest.mark.parametrize("edge", [0.3, 0.5, 0.25001, 0.7071])
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_jump_in_the_killing_rate_is_not_misplaced_silently(edge, rtol):
    def mismatch(rate):
        k, m = math.sqrt(rate), math.sqrt(50 - rate)
        return k * math.tan(k * edge) - m * math.tanh(m * (1 - edge))

    rate = optimize.brentq(mismatch, 0, min((math.pi / 2 / edge) ** 2, 50) - 1e-9, xtol=1e-14)
    model = Diffusion(0, 2, Box([(0, 1)], "reflecting"), lambda x: 50.0 * (x > edge))
    solution = solve_or_complain(model, rtol=rtol, max_cells=10**5)
    assert solution is not None or rtol < 1e-3
    if solution is not None:
        close(solution.decay_rate, rate, solution.error)


def test_small_island_that_coarse_grids_miss():
    def cross(k):
        return special.j0(0.004 * k) * special.y0(k) - special.y0(0.004 * k) * special.j0(k)

    shore = {"rim": lambda x, y: 1 - np.hypot(x, y), "island": lambda x, y: np.hypot(x, y) - 0.004}
    solution = solve_or_complain(
        Diffusion(0, 2, Region([(-1, 1)] * 2, shore)), rtol=1e-2, max_cells=3 * 10**5
    )
    if solution is not None:
        close(solution.decay_rate, optimize.brentq(cross, 2.4, 3.2) ** 2, solution.error)


def test_natural_boundary_with_a_fractional_order():
    # A squared Bessel process of dimension 1/2, killed at 0 and 1.
    solution = qsd.solve(Diffusion(0.5, lambda x: 4 * x, Box([(0, 1)])), rtol=1e-4)
    close(solution.decay_rate, float(mpmath.besseljzero(0.75, 1)) ** 2 / 2, solution.error)


def test_limit_on_the_grid_warns_with_what_was_reached():
    model, decay_rate, _ = CASES["disk"]
    with pytest.warns(AccuracyWarning, match="128 x 128 cells, not rtol=1e-09"):
        solution = qsd.solve(model, rtol=1e-9, max_cells=20_000)
    assert abs(solution.decay_rate / decay_rate - 1) <= solution.error < 1e-3


@pytest.mark.parametrize(
    ("drift", "noise"),
    [
        (lambda x: -x, lambda x: x * x),
        (lambda x: x, lambda x: x * x),
        (0.5, lambda x: x),
        (lambda x: 1 / x, 1),
    ],
    ids=["geometric, falling", "geometric, rising", "critical immigration", "Bessel"],
)
def test_boundary_that_cannot_be_reached(drift, noise):
    with pytest.raises(ModelError, match="cannot reach the absorbing boundary 'x_low'"):
        qsd.solve(Diffusion(drift, noise, Box([(0, 1)], [("absorbing", "reflecting")])), rtol=0.1)
    with pytest.warns(AccuracyWarning, match="cannot reach"):
        assert qsd.solve(Diffusion(drift, noise, Box([(0, 1)])), rtol=0.1).error == math.inf


def test_separate_rooms_still_warn_about_the_start():
    rooms = Region([(0, 3)], lambda x: np.abs(x - 1.2) - 0.1)
    with pytest.warns(AccuracyWarning, match="start="):
        close(qsd.solve(Diffusion(0, 2, rooms)).decay_rate, (math.pi / 3.4) ** 2, 1e-6)
