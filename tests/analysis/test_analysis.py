import math
import weakref

import mpmath
import numpy as np
import pytest
from oracles import birth_death, close
from reference_values import REFERENCE
from scipy import linalg, sparse

import qsd_sparse as qsd
from qsd_sparse import AccuracyWarning, Chain, ModelError, models
from qsd_sparse._analysis import green, marching, transient
from qsd_sparse._chain import kept_with


@pytest.mark.parametrize(("model", "parameters", "_", "states"), REFERENCE)
def test_reference_mean_times(model, parameters, _, states):
    chain = getattr(models, model)(**parameters)
    if parameters["N"] == 10_000:
        with pytest.warns(AccuracyWarning, match="beyond a float"):
            assert np.isinf(qsd.mean_times(chain)).all()
    else:
        close(
            qsd.mean_times(chain)[[chain.index(s) for s in states]],
            [float(t) for _, t in states.values()],
            1e-12,
        )


def test_ten_states_that_rarely_die():
    close(qsd.mean_times(birth_death(100, 1, 10))[0], 1010101010101010101, 1e-14)


def test_fair_walk():
    steps = np.diag(np.full(1000, 0.5), 1) + np.diag(np.full(1000, 0.5), -1)
    chain = Chain.from_matrix(steps, absorbing=[0, 1000], kind="transition", by="row")
    close(qsd.exit_probabilities(chain)[1000][0], 0.001, 1e-13)
    close(qsd.mean_times(chain)[0], 999, 1e-13)
    close(qsd.exit_times(chain)[1000][0], (1000**2 - 1) / 3, 1e-12)
    close(qsd.time_variances(chain)[0], 999 * (999**2 - 1) / 3, 1e-12)


def test_target_or_trap():
    chain = Chain.from_matrix([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]], absorbing=[1])
    close(qsd.exit_probabilities(chain)[1], [0.5, 0], 1e-15)
    close(qsd.exit_times(chain)[1], [1, np.nan], 1e-15)
    close(qsd.occupation_times(chain, start=0), [1, np.inf], 1e-15)
    assert np.isinf(qsd.mean_times(chain)).all()
    close(qsd.survival(chain, [0, 1, 10**9], start=0), [1, 0.5, 0.5], 1e-15)


def test_time_to_an_exit_whose_chance_underflows():
    chain = Chain.from_jumps([(1, 0.1), (-1, 1)], [(0, 400)], absorbing={"low": 0, "high": 400})
    close(qsd.exit_times(chain)["high"][0], qsd.exit_times(chain)["low"][-1], 1e-11)


def test_variance_of_a_nearly_fixed_time():
    close(qsd.time_variances(Chain.from_jumps([(-1, 3)], [(0, 10**5)]))[-1], 10**5 / 9, 1e-10)
    assert (
        qsd.time_variances(Chain.from_matrix(np.eye(4, k=1), kind="transition", by="row")).max()
        < 1e-25
    )


@pytest.mark.parametrize("iterative", [False, True])
def test_against_a_dense_inverse(iterative, monkeypatch):
    chain = models.seirs(14, 1.5)
    if iterative:
        monkeypatch.setattr(green.auto, "promising_plan", lambda chain: None)
    inverse = np.linalg.inv(-chain.generator().toarray())
    means = inverse.sum(axis=1)
    close(qsd.mean_times(chain), means, 1e-9)
    close(qsd.time_variances(chain), 2 * inverse @ means - means**2, 1e-9)
    expected = inverse[chain.index((10, 2, 2))]
    close(qsd.occupation_times(chain, (10, 2, 2))[expected > 1e-6], expected[expected > 1e-6], 1e-8)
    u, solution = qsd.right_eigenvector(chain), qsd.solve(chain)
    close(inverse @ u, u * solution.mean_time, 1e-9)
    close(solution.probabilities @ u, 1, 1e-9)


def test_conditioned_branching_gains_an_immortal_line():
    generator = qsd.conditioned_generator(models.branching(0.5, 200)).toarray()
    close([generator[4, 5], generator[4, 3]], [0.5 * 6, 4], 1e-9)


def test_next_eigenvalues():
    close(qsd.decay_rates(models.branching(0.5, 2000), 3), [0.5, 1, 1.5], 1e-7)
    close(qsd.decay_rates(models.sis(1300, 2), 2)[1], 1, 0.01)


@pytest.mark.parametrize("marching", [False, True])
def test_survival_and_conditioned_law(marching, monkeypatch):
    monkeypatch.setattr(transient, "_DENSE", 0 if marching else 2500)
    chain, times = models.sirs(15, 1.4), [3, 0, 0.01, 700]
    rows = np.array(
        [linalg.expm(chain.generator().toarray() * t)[chain.index((9, 3))] for t in times]
    )
    close(qsd.survival(chain, times, start=(9, 3)), rows.sum(axis=1), 1e-9)
    laws = qsd.conditioned_law(chain, times, start=(9, 3))
    assert np.abs(laws - rows / rows.sum(axis=1, keepdims=True)).sum() < 1e-9


@pytest.mark.parametrize("chain", [models.sis(300, 2), models.sis(1000, 2), models.sirs(80, 3)])
def test_survival_from_the_qsd_is_exponential(chain):
    solution, lifetimes = qsd.solve(chain), np.array([1e-3, 1, 50])
    close(
        qsd.survival(chain, lifetimes * solution.mean_time, start=solution),
        np.exp(-lifetimes),
        1e-9,
    )


def test_stiff_survival():
    rates, exits = [[0, 1e9, 0], [1e9, 0, 1e-6], [0, 1e-3, 0]], [0, 0, 1e-4]
    with mpmath.workdps(60):
        generator = mpmath.matrix(rates) - mpmath.diag(
            [mpmath.fsum([*r, e]) for r, e in zip(rates, exits, strict=True)]
        )
        expected = [float(sum(mpmath.expm(generator * t)[0, :])) for t in (1e3, 1e7, 1e10)]
    close(qsd.survival(Chain(rates, exits), [1e3, 1e7, 1e10], start=0), expected, 1e-11)


def side_by_side(a, b):
    """Two independent chains that both must survive, with the states numbered."""
    return Chain(sparse.kronsum(b.rates, a.rates), (a.exits[:, None] + b.exits).ravel())


def stiff(speed, size=60):
    return birth_death(30 * speed, speed, size)


def one_way_ring(speed, size=200):
    return Chain(speed * np.roll(np.eye(size), 1, axis=1), 0.1 * (np.arange(size) < size // 2))


def survival_of_both(a, b, times, i, j):
    """From the large chain, and from its two small factors."""
    first, second = np.eye(len(a))[i], np.eye(len(b))[j]
    expected = qsd.survival(a, times, start=first) * qsd.survival(b, times, start=second)
    return qsd.survival(side_by_side(a, b), times, start=np.kron(first, second)), expected


@pytest.mark.parametrize(
    ("slow", "fast", "times"),
    [
        *((models.sis(60, 1), stiff(speed), [1, 30, 300]) for speed in (1e4, 1e7, 1e10, 1e13)),
        (models.sis(100, 3), stiff(1e8, 40), [1, 100, 1e15, 1e18]),
        (birth_death(0, lambda n: n, 30), stiff(1e8, 150), [1, 10, 100]),
        (models.sis(100, 0.5), stiff(1e8, 40), [1, 100, 1e9]),
        (models.sis(30, 1), one_way_ring(1e6), [1e-3, 1e-2, 1, 30]),
    ],
)
def test_large_stiff_survival(slow, fast, times, monkeypatch):
    monkeypatch.setattr(marching, "_PATIENCE", 1e7)
    close(*survival_of_both(slow, fast, times, 20, 30), 1e-9)


def test_a_trickle_into_a_lasting_state_is_not_lost_in_long_steps(monkeypatch):
    monkeypatch.setattr(transient, "_DENSE", 0)
    monkeypatch.setattr(marching, "_PATIENCE", 1e6)
    chain = Chain([[0, 1e9, 0], [0, 0, 1e-15], [0, 0, 0]], [0, 1, 1e-30])
    with pytest.warns(AccuracyWarning, match="large and stiff"):  # It cannot vouch for this.
        close(qsd.survival(chain, 35, start=0), math.exp(-35) / (1 - 1e-9) + 1e-15, 1e-2)


def test_an_error_that_outlasts_the_rest_is_reported(monkeypatch):
    """The last survivors of a downward drift come from a tail that long steps do not resolve."""
    monkeypatch.setattr(marching, "_PATIENCE", 1e7)
    with pytest.warns(AccuracyWarning, match="large and stiff"):
        found, expected = survival_of_both(
            birth_death(0.1, 1, 200), stiff(1e8, 20), [250, 450], 190, 10
        )
    close(found[0], expected[0], 1e-9)


@pytest.mark.parametrize("times", [-1, math.nan, 0.5])
def test_bad_times(times):
    with pytest.raises(ModelError, match="times must"):
        qsd.survival(Chain.from_matrix([[0.5]]), times)


def test_derivatives():
    close(qsd.sensitivity(lambda R: models.branching(R, 400), 0.6), -1 / 0.4, 1e-7)
    logs = [qsd.solve(models.sis(1000, R)).log_decay_rate for R in (2 - 1e-5, 2 + 1e-5)]
    close(qsd.sensitivity(lambda R: models.sis(1000, R), 2), np.diff(logs)[0] / 2e-5, 1e-7)
    with pytest.warns(AccuracyWarning, match="smooth"):
        qsd.sensitivity(lambda a: Chain(np.zeros((2, 2)), [1, a]), 1)


def test_a_derivative_passes_on_the_builders_warnings():
    with pytest.warns(AccuracyWarning, match="rows or its columns"):
        qsd.sensitivity(lambda a: Chain.from_matrix([[-3, a], [1, -4]]), 2)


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


def test_a_chain_owns_its_factorisation():
    chain, other = models.sis(10, 1), models.sis(11, 1)
    qsd.mean_times(chain)
    solver = weakref.ref(kept_with(chain, green.Green))
    qsd.mean_times(other)
    assert solver() is not None
    del chain
    assert solver() is None
