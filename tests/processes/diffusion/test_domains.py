import math

import networkx as nx
import numpy as np
import pytest
from oracles import close
from scipy import special

import qsd_sparse as qsd
from qsd_sparse import Box, Diffusion, Mask, ModelError, Region, exact, models


def test_annulus():
    solution = qsd.solve(models.annulus(0.5, 0.3, 1.2).discretize(step=5e-3))
    law = exact.annulus(0.5, 0.3, 1.2)
    close(solution.decay_rate, law.decay_rate, 1e-5)
    assert np.abs(solution.density - law.density(solution.states)) @ solution.chain.volumes < 1e-5
    edges = np.linspace(0.3, 1.2, 31)
    _, radial = solution.distribution(np.hypot, bins=edges)
    assert np.abs(radial + np.diff(np.cos(np.pi * (edges - 0.3) / 1.8))).sum() < 2e-3
    close(radial.sum(), 1, 1e-12)


@pytest.mark.parametrize(("dimensions", "volume"), [(1, 2), (2, math.pi), (3, 4 * math.pi / 3)])
def test_cut_cells_fill_a_ball(dimensions, volume):
    ball = Region([(-1.13, 1.2)] * dimensions, reflecting=lambda *x: 1 - sum(c * c for c in x))
    # The noise has no meaning outside the ball, and must not be asked for there.
    model = Diffusion(0, lambda *x: 1 + np.sqrt(1 - sum(c * c for c in x)), ball, killing=1)
    close(model.discretize(step=0.04).volumes.sum(), volume, 2e-3)


def test_half_disk_with_a_curved_wall_and_an_absorbing_side():
    half = Region(
        [(0, 1), (-1, 1)],
        reflecting=lambda x, y: 1 - np.hypot(x, y),
        boundary=[("absorbing", "reflecting"), "reflecting"],
    )
    close(
        qsd.solve(Diffusion(0, 2, half).discretize(step=0.01)).decay_rate,
        special.jnp_zeros(1, 1)[0] ** 2,
        1e-4,
    )


def test_named_boundaries():
    region = Region([(0, 4)], {"left": lambda x: x - 0.37, "right": lambda x: 3.37 - x})
    chances = qsd.solve(Diffusion(0.5, 1, region).discretize(step=1e-3)).exit_probabilities
    close(chances["right"] / chances["left"], math.exp(1.5), 1e-5)


def l_shape(cells):
    graph = nx.grid_2d_graph(range(-1, 2 * cells + 1), range(-1, 2 * cells + 1))
    for i, j in graph:
        graph.nodes[i, j]["absorbing"] = not (0 <= min(i, j) < cells and max(i, j) < 2 * cells)
    return Diffusion(0, 2, Mask.from_graph(graph, spacing=1 / cells))


def test_l_shape_from_a_graph():
    close(qsd.solve(l_shape(128).discretize()).decay_rate, 9.639723844022, 5e-4)


def test_mask_is_refined_with_a_fractional_order():
    solution = qsd.solve(l_shape(1), rtol=1e-4)
    close(solution.decay_rate, 9.639723844022, solution.error)


@pytest.mark.parametrize("noise", [1, [[1, 0.7], [0.7, 1]], [[5, -1.9], [-1.9, 1]]])
def test_framed_mask_is_a_box(noise):
    frame = ~np.pad(np.ones((36, 36), dtype=bool), 1)
    mask = Mask(~frame, spacing=0.5, absorbing=frame, origin=(-0.5, -0.5))
    masked = Diffusion((0.1, 0), noise, mask).discretize()
    boxed = Diffusion((0.1, 0), noise, Box([(0, 18)] * 2)).discretize(step=0.5)
    close(masked.states, boxed.states, 1e-14)
    close(masked.generator().toarray(), boxed.generator().toarray(), 1e-12)


@pytest.mark.parametrize("step", [None, 0.25])
def test_missing_edge_is_a_wall(step):
    graph = nx.path_graph(41)
    graph.nodes[0]["absorbing"] = graph.nodes[40]["absorbing"] = "ends"
    graph.remove_edge(20, 21)
    solution = qsd.solve(
        Diffusion(0, 2, Mask.from_graph(graph, spacing=1)).discretize(step), start=5.5
    )
    close(solution.decay_rate, (math.pi / 40) ** 2, 1e-3)
    assert (solution.prob(30.0), solution.exit_probabilities) == (0, {"ends": 1})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box([(1, 1)]), "axis 0 runs from 1.0 to 1.0"),
        (lambda: Box([(0, math.inf)]), "needs a box with finite sides"),
        (lambda: Box([(0, 1)], "sticky"), "'sticky'"),
        (lambda: Box([(0, 1)], [("periodic", "absorbing")]), "one side only"),
        (lambda: Box([(0, 1)] * 3, ["absorbing"] * 2), "each of 3 axes"),
        (lambda: Box([(0, 1)], "reflecting"), "no way to be absorbed"),
        (lambda: Region([(0, 1)], lambda x: x - 2), "empty"),
        (lambda: Region([(0, 1)], lambda x: np.sqrt(x - 0.5)), "nan at 0.05"),
        (lambda: Box([(0, 1e5)] * 3), "1,000,000 x 1,000,000 x 1,000,000 cells"),
        (lambda: Mask([False, False]), "empty"),
        (lambda: Mask([1, 2]), "True and False"),
        (lambda: Mask([True, True], absorbing=[True]), r"shape \(1,\)"),
        (lambda: Mask([True, False], spacing=0.25, absorbing=[False, True]), "does not divide"),
        (lambda: Mask.from_graph(nx.cycle_graph(4)), r"edge \(0, 3\)"),
        (lambda: Mask.from_graph(nx.Graph([(0, "a")])), "node 'a'"),
    ],
)
def test_bad_domains_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        Diffusion(0, 1, build()).discretize(step=0.1)


def test_only_grids_have_a_density():
    with pytest.raises(ModelError, match="only a diffusion"):
        _ = qsd.solve(models.sis(5, 2)).density
