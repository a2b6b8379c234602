import math
import re

import numpy as np
import pytest
from oracles import close

import qsd_sparse as qsd
from qsd_sparse import Box, Diffusion, ModelError, Region, exact, models

SOLVABLE = {
    "drifted": (models.drifted_brownian(2, 0.4, 1), exact.drifted_brownian(2, 0.4, 1)),
    "ornstein_uhlenbeck": (
        models.ornstein_uhlenbeck(3.5, 0.3, 3),
        exact.ornstein_uhlenbeck(3.5, 0.3),
    ),
    "feller": (models.feller(5, 0.3, 2), exact.feller(5, 0.3)),
}


def errors(model, law, step, scheme="fitted", **options):
    solution = qsd.solve(model.discretize(step=step, scheme=scheme), **options)
    misfit = np.abs(solution.density - law.density(solution.states)) @ solution.chain.volumes
    return abs(solution.decay_rate / law.decay_rate - 1), misfit


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


def observed_order(model, cells=(16, 32, 64, 128)):
    rates = [qsd.solve(model.discretize(step=1 / n)).decay_rate for n in cells]
    return order(1 / np.array(cells[1:]), np.diff(rates))


@pytest.mark.parametrize("scheme", ["fitted", "central"])
@pytest.mark.parametrize("name", SOLVABLE)
def test_papers_models_to_second_order(name, scheme):
    steps = [4e-3, 2e-3, 1e-3, 5e-4]
    rate, density = np.transpose([errors(*SOLVABLE[name], step, scheme) for step in steps])
    assert rate[-1] < 2e-5
    assert density[-1] < 2e-4
    assert order(steps, density) > 1.7  # A natural boundary adds a logarithm.
    assert rate.max() < 1e-10 or order(steps, rate) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("name", SOLVABLE)
def test_papers_own_recipe(name):
    rate, density = errors(*SOLVABLE[name], 1e-2, "central", method="fixed_point", start=0.1)
    assert rate < 2e-3
    assert density < 3e-3


@pytest.mark.parametrize("f", [-30, -1, 0, 0.5, 0.8 - 1e-9, 0.8, 0.8 + 1e-9, 2, 30])
def test_every_case_of_the_drifted_walk(f):
    rate, density = errors(
        models.drifted_brownian(f, 0.4, 1), exact.drifted_brownian(f, 0.4, 1), 1e-4
    )
    assert max(rate, density) < 1e-5


def test_drifted_walk_without_a_wall_is_normalised():
    x = np.linspace(0, 60, 60_001)
    close(exact.drifted_brownian(-1, 0.4).density(x).sum() * 1e-3, 1, 1e-6)


def test_voter_diffusion_leaves_by_both_sides():
    solution = qsd.solve(models.voter_diffusion(100, 1).discretize(step=1e-3))
    close(solution.decay_rate, 0.02, 1e-5)
    assert solution.exit_probabilities == pytest.approx({"x_low": 0.5, "x_high": 0.5}, rel=1e-10)


def test_strong_drift_on_twenty_cells():
    model = Diffusion(50, 1, Box([(-1, 1)]))
    with pytest.warns(qsd.AccuracyWarning, match="too coarse"):
        assert qsd.solve(model.discretize(step=0.1)).density.min() > 0
    with pytest.raises(ModelError, match=r"largest step that works is 0\.02;"):
        model.discretize(step=0.1, scheme="central")


def test_step_that_central_suggests_does_work():
    model = models.ornstein_uhlenbeck(3.5, 0.3, 3)
    with pytest.raises(ModelError, match="negative rate") as caught:
        model.discretize(step=0.2, scheme="central")
    step = float(re.search(r"works is ([\d.]+);", str(caught.value))[1])
    assert step > 0.055
    assert model.discretize(step=step, scheme="central").rates.data.min() > 0


@pytest.mark.parametrize("scheme", ["fitted", "central"])
def test_periodic_side_with_drift_and_killing(scheme):
    # A killing rate is chosen so that exp(sin(2 pi x)) is the right eigenfunction, with rate 40.
    def killing(x, y):
        s, c = np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)
        return 40 + 2 * np.pi * c + 2 * np.pi**2 * (c * c - s)

    model = Diffusion((1, 0), (1, 3), Box([(0, 1)] * 2, ["periodic", "absorbing"]), killing)
    solution = qsd.solve(model, scheme=scheme)
    close(solution.decay_rate, 40 + 1.5 * math.pi**2, 1e-6)
    close(solution.exit_probabilities["y_low"], 0.75 * math.pi**2 / solution.decay_rate, 1e-3)


def wright_fisher(alleles):
    def noise(*x):
        return [[a * ((i == j) - b) for j, b in enumerate(x)] for i, a in enumerate(x)]

    simplex = Region([(0, 1)] * (alleles - 1), lambda *x: np.minimum.reduce([*x, 1 - sum(x)]))
    return Diffusion(0, noise, simplex)


@pytest.mark.parametrize("step", [0.02, 1 / 75])
def test_three_alleles_are_uniform(step):
    solution = qsd.solve(wright_fisher(3).discretize(step=step))
    close(solution.decay_rate, 3, 0.002)
    close(solution.density, solution.density.mean(), 0.05)
    assert solution.density.std() < 0.01 * solution.density.mean()


@pytest.mark.parametrize(("alleles", "step", "rtol"), [(4, 1 / 24, 0.02), (5, 1 / 14, 0.06)])
def test_more_alleles(alleles, step, rtol):
    close(
        qsd.solve(wright_fisher(alleles).discretize(step=step)).decay_rate,
        math.comb(alleles, 2),
        rtol,
    )


@pytest.mark.parametrize("shear", [0.4, -1.7, 3.3])
def test_correlated_noise_in_a_sheared_disk(shear):
    model = Diffusion(
        (0.5 + 0.3 * shear, 0.3),
        [[1 + shear**2, shear], [shear, 1]],
        Region([(-4, 4), (-1, 1)], lambda x, y: 1 - (x - shear * y) ** 2 - y * y),
    )
    close(qsd.solve(model.discretize(step=0.02)).decay_rate, (5.783185962947 + 0.34) / 2, 1e-3)


def test_correlated_noise_at_a_wall_keeps_second_order():
    box = Box([(0, 1)] * 2, ["periodic", "reflecting"])
    model = Diffusion(
        (1, -0.5), [[1, 0.6], [0.6, 1]], box, lambda x, y: 30 * np.sin(np.pi * x) ** 2 * y
    )
    assert observed_order(model) == pytest.approx(2, abs=0.15)


def test_singular_matrix_says_what_the_grid_added():
    slope = math.sqrt(2)
    model = Diffusion(0, [[1, slope], [slope, slope**2]], Box([(0, 1)] * 2))
    with pytest.warns(qsd.AccuracyWarning, match="too near singular"):
        model.discretize(step=0.05)


def test_coefficients_written_for_scalars():
    box = Box([(0, 1), (0, 2)])
    scalar = Diffusion(lambda x, y: (math.sin(x), 1 if y > 1 else 0), lambda x, y: math.exp(x), box)
    vectorised = Diffusion(lambda x, y: (np.sin(x), y > 1), lambda x, y: np.exp(x), box)
    close(*(model.discretize(step=0.2).rates.toarray() for model in (scalar, vectorised)), 1e-14)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, [[1, 2], [2, 1]]), r"not positive semi-definite at \(0.125, 0.125\)"),
        ((0, lambda x, y: (1, 0.5 - y)), r"not positive semi-definite at \(0.125, 0.625\)"),
        ((0, [[1, 0.5], [0, 1]]), "not symmetric"),
        ((lambda x, y: (np.sqrt(0.5 - x), 0), 1), r"drift is not finite at \(0.75, 0.125\)"),
        ((0, math.inf), "diffusion is not finite"),
        (((1, 2, 3), 1), r"shape \(3,\)"),
        ((0, 1, -1), "killing is negative"),
    ],
)
def test_bad_coefficients_name_the_place(arguments, message):
    with pytest.raises(ModelError, match=message):
        Diffusion(*arguments[:2], Box([(0, 1)] * 2), *arguments[2:]).discretize(step=0.25)
