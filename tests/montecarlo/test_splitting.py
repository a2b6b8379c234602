import networkx as nx
import numpy as np
import pytest
from oracles import close

import qsd_sparse as qsd
from qsd_sparse import AccuracyWarning, ModelError, models, montecarlo

SIS = [(+1, lambda n: 3 * n * (40 - n) / 40), (-1, lambda n: n)]


def agrees(estimate, rate, allowance=0.0):
    assert estimate.error < 0.2
    assert abs(estimate.log_decay_rate - np.log(rate)) < 4 * estimate.error + allowance


def test_a_chain_and_its_far_tail():
    chain = models.sirs(100, 3)
    estimate, exact = qsd.simulate(chain, "splitting", steps=2 * 10**7, rng=0), qsd.solve(chain)
    agrees(estimate, exact.decay_rate)
    assert (
        np.abs(estimate.marginal("n")[1] - exact.marginal("n")[1]) < 5 * estimate.marginal_se("n")
    )[:40].all()


def test_absorption_that_is_common_and_has_two_exits():
    chain = models.voter(12, 1.2)
    estimate, exact = qsd.simulate(chain, "splitting", steps=4 * 10**6, rng=0), qsd.solve(chain)
    agrees(estimate, exact.decay_rate)
    close(estimate.exit_probabilities["lost"], exact.exit_probabilities["lost"], 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("coordinate", [None, "n ** 2"])
def test_a_lattice_that_is_not_listed(coordinate):
    estimate = montecarlo.lattice(
        SIS,
        [(0, 40)],
        start=20,
        observables={"n": lambda n: n},
        method="splitting",
        coordinate=coordinate,
        rng=0,
    )
    exact = qsd.solve(models.sis(40, 3))
    agrees(estimate, exact.decay_rate)
    close([estimate.observables["n"], estimate.expect("n")], exact.expect("n"), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("coordinate", [None, np.linspace(1, 1.2, 70), np.sum])
def test_a_graph(coordinate):
    estimate = montecarlo.contact_process(
        nx.complete_graph(70), 2 / 70, method="splitting", coordinate=coordinate, rng=0
    )
    agrees(estimate, qsd.solve(models.sis(70, 2)).decay_rate)


@pytest.mark.slow
def test_a_diffusion():
    well = qsd.Diffusion(lambda x: -x, 1, qsd.Box([(-4, 4)]))
    estimate = qsd.simulate(well, "splitting", steps=4 * 10**7, dt=0.004, rng=0)
    agrees(estimate, qsd.solve(well).decay_rate, allowance=0.12)


@pytest.mark.slow
def test_seasons_are_simulated_independently():
    season = qsd.Periodic(lambda t: models.sis(20, 1.5 + np.cos(np.pi * t)), period=2)
    estimate, exact = qsd.simulate(season, steps=4 * 10**6, rng=0), qsd.solve(season)
    agrees(estimate, exact.decay_rate)
    assert abs(estimate.expect("n") - exact.expect("n")) < 4 * estimate.expect_se("n")
    table = qsd.compare(season, ["auto", "splitting"], steps=4 * 10**6, rng=0)
    assert table[1]["standard_errors"] < 4
    steps = qsd.Periodic([[[0.5, 0.4], [0.1, 0.8]], [[0.3, 0.6], [0.5, 0.45]]])
    agrees(qsd.simulate(steps, steps=10**6, rng=0), qsd.solve(steps).decay_rate)


@pytest.mark.slow
def test_a_poor_coordinate_is_not_trusted():
    with pytest.warns(AccuracyWarning, match="give a coordinate="):
        qsd.simulate(models.sirs(200, 3), "splitting", coordinate="m", steps=4 * 10**6, rng=0)
    with pytest.raises(ModelError, match="coordinate= is for"):
        qsd.simulate(models.sis(5, 1), coordinate="n")


@pytest.mark.slow
def test_a_seed_gives_the_same_on_any_number_of_threads(monkeypatch):
    def run():
        return qsd.simulate(models.sis(30, 2), "splitting", steps=2 * 10**6, rng=1).extend(10**6)

    first = run()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    again = run()
    assert (first.decay_rate, first.probabilities.tolist()) == (
        again.decay_rate,
        again.probabilities.tolist(),
    )
