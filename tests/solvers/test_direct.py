import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import field
import networkx as nx
import numpy as np
import pytest
import threadpoolctl
from oracles import (
    birth_death,
    close,
    conditional_limit,
    lapack_qsd,
    log_of,
    product_chain,
    random_rates,
    solve_or_complain,
    two_wells,
)
from reference_values import REFERENCE

import qsd_sparse as qsd
from qsd_sparse import models
from qsd_sparse._elimination import Plan


@pytest.mark.parametrize(("model", "parameters", "decay_rate", "states"), REFERENCE)
def test_reference_values(model, parameters, decay_rate, states):
    chain = getattr(models, model)(**parameters)
    solution = qsd.solve(chain)
    assert solution.log_decay_rate == pytest.approx(log_of(decay_rate), abs=1e-10)
    assert Decimal(solution.bounds[0]) <= Decimal(decay_rate) <= Decimal(solution.bounds[1])
    for state, (probability, _) in states.items():
        log = solution.log_probabilities[chain.index(state)]
        assert log == pytest.approx(log_of(probability), abs=1e-10)
        if float(probability) > 1e-290:
            close(solution.prob(state), float(probability), 1e-10)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("reducible", [False, True])
def test_random_chains_with_rates_over_24_decades(seed, reducible):
    rates, exits = random_rates(seed, reducible)
    start = np.ones(len(exits)) if seed % 2 else np.eye(len(exits))[0]
    decay_rate, logs = conditional_limit(rates, exits, start)
    solution = qsd.solve(qsd.Chain(rates, exits), start=start)
    close(solution.decay_rate, float(decay_rate), 1e-10)
    assert Decimal(solution.bounds[0]) <= decay_rate <= Decimal(solution.bounds[1])
    close(solution.probabilities, np.exp(logs), solution.error + 1e-13)


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("reducible", [False, True])
def test_chains_with_near_ties_are_right_or_warn(seed, reducible):
    rates, exits = random_rates(seed, reducible, whole_powers=True)
    solution = solve_or_complain(qsd.Chain(rates, exits), start="uniform")
    if solution is not None:
        decay_rate, logs = conditional_limit(rates, exits, np.ones(len(exits)))
        close(solution.decay_rate, float(decay_rate), 1e-10)
        close(solution.probabilities, np.exp(logs), 1e-10)


def test_biased_walk_in_discrete_time():
    steps = np.diag(np.full(99, 0.9), 1) + np.diag(np.full(99, 0.1), -1)
    solution = qsd.solve(qsd.Chain.from_matrix(steps, by="row"))
    close(solution.decay_rate, 1 - 0.6 * math.cos(math.pi / 101), 1e-12)
    k = np.arange(1, 101)
    law = 3.0**k * np.sin(k * np.pi / 101)
    close(solution.probabilities, law / law.sum(), 1e-10)


@pytest.mark.parametrize("method", ["direct", "fixed_point", "arpack", "dense"])
def test_periodic_walk_is_the_same_on_every_run(method):
    chain = qsd.Chain.from_matrix(np.diag(np.full(6, 0.5), 1) + np.diag(np.full(6, 0.5), -1))
    law = np.sin(np.arange(1, 8) * np.pi / 8)
    first, second = (qsd.solve(chain, method=method).probabilities for _ in range(2))
    close(first, law / law.sum(), 1e-10)
    assert (first == second).all()


def test_exit_far_below_the_rounding_of_the_diagonal():
    close(qsd.solve(birth_death(100, 1, 10)).decay_rate, 9.801e-19, 1e-12)


def test_single_state_that_leaks_rarely():
    close(qsd.solve(qsd.Chain.from_matrix([[1 - 1e-13, 1e-13], [0, 1]])).mean_time, 1e13, 1e-13)


@pytest.mark.parametrize("size", [300, 1990, 4000])
def test_long_walk_whose_eigenvalues_crowd_together(size):
    chain = qsd.Chain.from_jumps([(1, 0.5), (-1, 1)], [(0, size + 1)], absorbing=[0, size + 1])
    solution = qsd.solve(chain)
    k = np.arange(1, size + 1)
    logs = k * math.log(0.5) / 2 + np.log(np.sin(np.minimum(k, k[::-1]) * np.pi / (size + 1)))
    logs -= np.logaddexp.reduce(logs)
    close(solution.decay_rate, 1.5 - math.sqrt(2) * math.cos(math.pi / (size + 1)), 1e-12)
    assert np.abs(solution.log_probabilities - logs).max() < 1e-10
    close(solution.probabilities[logs > -667], np.exp(logs[logs > -667]), 1e-10)


def test_rounding_does_not_pile_up_along_a_million_equal_states():
    size = 10**6
    chain = qsd.Chain.from_jumps([(1, 0.3), (-1, 0.3)], [(0, size + 1)], absorbing=[0, size + 1])
    solution = qsd.solve(chain)
    exact = 1.2 * math.sin(math.pi / (2 * size + 2)) ** 2
    assert solution.bounds[0] <= exact <= solution.bounds[1]
    close(solution.decay_rate, exact, 1e-11)


@pytest.mark.parametrize(
    "factors",
    [
        [("sis", 150, 3), ("sis", 130, 2)],
        [("sis", 120, 0.5), ("sis", 110, 0.8)],
        [("random_walk", 0.3, 70), ("immigration_death", 2, 260)],
        [("sis", 180, 400), ("sis", 170, 500)],
        [("sis", 22, 3), ("sis", 20, 0.7), ("sis", 18, 9)],
    ],
    ids=["rare", "subcritical", "tails out of range", "decay out of range", "three dimensions"],
)
def test_independent_coordinates_multiply(factors):
    chains = [getattr(models, name)(*arguments) for name, *arguments in factors]
    parts = [qsd.solve(chain, rtol=1e-12) for chain in chains]
    solution = qsd.solve(product_chain(*chains), method="direct")
    logs = sum(np.ix_(*(part.log_probabilities for part in parts))).ravel()
    expected = np.logaddexp.reduce([part.log_decay_rate for part in parts])
    assert solution.log_decay_rate == pytest.approx(expected, abs=1e-10)
    close(solution.probabilities[logs > -667], np.exp(logs[logs > -667]), 1e-10)
    assert np.abs(solution.log_probabilities - logs).max() < 1e-10


@pytest.mark.parametrize("tilt", [-0.05, 0.05])
@pytest.mark.parametrize("depth", [5, 40])
def test_two_wells_get_their_weights(depth, tilt):
    chain = two_wells(12, depth, tilt)
    _, logs = conditional_limit(chain.rates.toarray(), chain.exits, np.ones(12), digits=200)
    close(qsd.solve(chain).probabilities, np.exp(logs), 1e-10)


def test_well_that_only_an_underflowing_path_leads_to():
    # The far state is entered with chance 1e-400, but lives longest, so it holds the mass.
    rates = np.diag([1e-200, 1e-200, 1e-200], 1) + np.diag([1.0, 1.0, 1e-3], -1)
    exits = np.array([0.1, 0, 0, 0])
    decay_rate, logs = conditional_limit(rates, exits, np.ones(4))
    solution = qsd.solve(qsd.Chain(rates, exits))
    close(solution.decay_rate, float(decay_rate), 1e-12)
    close(solution.probabilities, np.exp(logs), 1e-10)


@pytest.mark.parametrize("unit", [1e-280, 1e-150, 1e150, 1e280])
def test_unit_of_time_does_not_matter(unit):
    chain = models.sirs(25, 0.8)
    scaled, plain = qsd.solve(qsd.Chain(chain.rates * unit, chain.exits * unit)), qsd.solve(chain)
    close(scaled.decay_rate / unit, plain.decay_rate, 1e-10)
    close(scaled.probabilities, plain.probabilities, 2e-10)


def test_weights_that_the_last_digit_decides_bring_a_warning():
    rates = np.array([[0, 3, 1e-40, 0], [1, 0, 0, 0], [1e-40, 0, 0, 3], [0, 0, 1, 0]])
    with pytest.warns(qsd.AccuracyWarning, match="nearly the same rate") as caught:
        solution = qsd.solve(qsd.Chain(rates, [0.7, 0, 0.7, 0]))
    assert caught[0].filename == __file__
    assert solution.bounds[0] <= (4.7 - math.sqrt(4.7**2 - 2.8)) / 2 <= solution.bounds[1]


def test_tolerance_below_rounding_warns():
    with pytest.warns(qsd.AccuracyWarning, match="larger rtol"):
        qsd.solve(models.sis(100, 2), rtol=1e-17)


def ring_with_seam(m, n):
    return (m == 29) * 1.0


@pytest.mark.parametrize(
    "build",
    [
        lambda: models.contact_process(nx.cycle_graph(9), 1.6),
        lambda: qsd.Chain.from_graph(nx.random_regular_graph(3, 600, seed=1), absorbing=[0, 7]),
        lambda: qsd.Chain.from_graph(nx.wheel_graph(700), absorbing=[5]),
        lambda: qsd.Chain.from_jumps(
            [
                ((3, -1), 1),
                ((-2, 0), 1.5),
                ((0, 2), 0.5),
                ((-1, -1), 1),
                ((-20, 0), ring_with_seam),
            ],
            [(0, 29), (0, 29)],
            absorbing=lambda m, n: n == 0,
            start=(9, 9),
        ),
    ],
    ids=["hypercube", "expander", "hub", "long jumps"],
)
def test_irregular_patterns_match_lapack(build):
    chain = build()
    decay_rate, law = lapack_qsd(chain)
    solution = qsd.solve(chain, method="direct", start="uniform")
    close(solution.decay_rate, decay_rate, 1e-9)
    assert np.abs(solution.probabilities - law).sum() < 1e-9


@pytest.mark.parametrize(
    ("model", "arguments", "decay_rate"),
    [("sirs", (1000, 3), 3.21468852841e-62), ("seirs", (60, 2), 1.48997370390e-3)],
)
def test_large_chains(model, arguments, decay_rate):
    solution = qsd.solve(getattr(models, model)(*arguments), method="direct")
    close(solution.decay_rate, decay_rate, 1e-11)


def test_solves_from_several_threads_leave_global_state_alone():
    chain = models.sirs(400, 1.5)
    expected = qsd.solve(chain).probabilities
    before = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(3) as pool:
        for solution in pool.map(qsd.solve, [chain] * 3):
            close(solution.probabilities, expected, 1e-13)
    assert threadpoolctl.threadpool_info() == before


def test_strict_floating_point_modes_are_tolerated_and_kept():
    with np.errstate(all="raise"):
        solution = qsd.solve(models.immigration_death(0.6, 500))
        assert solution.log_probabilities[-1] < -2000
        assert solution.expect(lambda n: n / 7) > 0
        assert set(np.geterr().values()) == {"raise"}


def test_solution_survives_pickling_before_its_logs_are_known():
    solution = pickle.loads(pickle.dumps(qsd.solve(models.sis(1000, 1))))
    assert solution.log_probabilities[-1] == pytest.approx(
        log_of("6.53568012927888e-436"), abs=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [lambda: field.lotka(50), lambda: field.sir_vital(12_000, 8, 300)]
)
def test_cycling_populations_need_one_factorisation_in_floats(build, monkeypatch):
    kinds, factor = [], Plan.factor
    monkeypatch.setattr(Plan, "factor", lambda *a: kinds.append(a[2].dtype) or factor(*a))
    chain = build()
    found = qsd.solve(chain, "direct")
    assert kinds == [np.float64]
    held = found.probabilities > 1e-280
    close(
        (found.probabilities @ chain.rates)[held],
        (found.probabilities * (-chain.generator().diagonal() - found.decay_rate))[held],
        1e-10,
    )
