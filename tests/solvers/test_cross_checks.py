import json
from decimal import Decimal

import numpy as np
import pytest
from oracles import close, conditional_limit, log_of, random_rates, solve_or_complain, two_wells
from reference_values import REFERENCE

import qsd_sparse as qsd
from qsd_sparse import models

OTHERS = ["fixed_point", "arpack", "dense"]


@pytest.mark.parametrize("method", OTHERS)
@pytest.mark.parametrize(("model", "parameters", "decay_rate", "states"), REFERENCE)
def test_right_or_complaining_on_the_references(method, model, parameters, decay_rate, states):
    chain = getattr(models, model)(**parameters)
    if len(chain) > 1000 and method != "arpack":
        pytest.skip("takes minutes")
    solution = solve_or_complain(chain, method=method)
    if model in ("branching", "voter", "branching_annihilation", "sirs"):
        assert solution is not None
    if solution is not None:
        assert solution.log_decay_rate == pytest.approx(log_of(decay_rate), abs=1e-10)
        assert sum(abs(solution.prob(s) - float(p)) for s, (p, _) in states.items()) < 1e-10
        assert Decimal(solution.bounds[0]) <= Decimal(decay_rate) <= Decimal(solution.bounds[1])


@pytest.mark.parametrize("seed", range(20))
def test_right_or_complaining_on_random_chains(seed):
    rates, exits = random_rates(seed, reducible=seed % 2)
    decay_rate, logs = conditional_limit(rates, exits, np.ones(len(exits)))
    for method in OTHERS:
        solution = solve_or_complain(qsd.Chain(rates, exits), method=method, start="uniform")
        if solution is not None:
            close(solution.decay_rate, float(decay_rate), 1e-10)
            assert np.abs(solution.probabilities - np.exp(logs)).sum() < 1e-10


@pytest.mark.parametrize("method", OTHERS)
@pytest.mark.parametrize("rates", [[[0]], [[0, 2], [1, 0]]])
def test_one_and_two_states(method, rates):
    solution = qsd.solve(qsd.Chain(rates, [3, 0][: len(rates)]), method=method)
    close(solution.decay_rate, 3 if len(rates) == 1 else 3 - 6**0.5, 1e-10)


def test_plain_arpack_agrees_with_shift_invert():
    chain = models.sirs(20, 1.4)
    close(qsd.solve(chain, method="arpack", mode="plain").decay_rate, 0.19795859324703321, 1e-10)


def test_fixed_point_takes_the_papers_steps():
    chain, s = models.branching(0.8, 30), 0.3
    rates, q, steps = chain.rates.toarray(), np.eye(30)[9], []
    for _ in range(25):
        new = s * q + (1 - s) * (q @ rates) / (rates.sum(axis=1) + chain.exits - q @ chain.exits)
        steps.append(np.linalg.norm(new / new.sum() - q))
        q = new / new.sum()
    with pytest.raises(qsd.ConvergenceError, match="max_iterations=25") as caught:
        qsd.solve(chain, method="fixed_point", relaxation=s, start=10, max_iterations=25)
    close(caught.value.solution.probabilities, q, 1e-12)
    close(caught.value.solution.history, steps, 1e-12)


def test_fixed_point_reports_the_cycle_of_period_two():
    with pytest.raises(qsd.ConvergenceError, match="period 2") as caught:
        qsd.solve(models.branching(0.8, 150), method="fixed_point", relaxation=0, start=10)
    assert caught.value.solution.iterations < 10**5


def test_fixed_point_survives_a_flux_above_an_escape_rate():
    chain = qsd.Chain([[0, 1], [1, 0]], [100, 0])
    solution = qsd.solve(chain, method="fixed_point", start=0)
    close(solution.decay_rate, 51 - 2501**0.5, 1e-10)


def test_fixed_point_does_not_trust_a_small_step_between_two_wells():
    with pytest.warns(qsd.AccuracyWarning, match="off by"):
        qsd.solve(two_wells(60, 60, tilt=0.02), method="fixed_point")


def test_compare_tabulates_warnings_and_failures():
    table = qsd.compare(models.sis(1000, 2), ["arpack", "direct", "fixed_point"], max_iterations=50)
    assert [row["status"] for row in table] == ["warning", "ok", "failed"]
    assert table.best == "direct"
    assert table[0]["rate_distance"] > 1e-10
    assert table[1]["residual"] < 1e-14
    assert json.loads(json.dumps(table.rows))[2]["iterations"] == 50
    assert "8.22885993742e-84" in str(table)
    assert "max_iterations=50" in str(table)


def test_compare_runs_four_methods_by_default():
    table = qsd.compare(models.voter(100, 1.1))
    assert [row["status"] for row in table] == ["ok"] * 4
    assert max(row["distance"] for row in table) < 1e-10


@pytest.mark.parametrize(
    "run", [qsd.solve, lambda chain, method, **k: qsd.compare(chain, [method], **k)]
)
@pytest.mark.parametrize(
    ("method", "options", "error", "message"),
    [
        ("arpak", {}, ValueError, "'arpak'.*Did you mean 'arpack'"),
        ("direct", {"relaxation": 0.1}, TypeError, "'relaxation'"),
        ("fixed_point", {"relaxation": 1}, ValueError, "relaxation.*not 1"),
        ("fixed_point", {"max_iterations": 0}, ValueError, "max_iterations"),
        ("direct", {"rtol": float("nan")}, ValueError, "rtol"),
        ("direct", {"start": 0}, qsd.ModelError, "0 is not a live state"),
        ("direct", {"start": 2.5}, qsd.ModelError, "2.5"),
        ("direct", {"start": [1, 2, 3]}, qsd.ModelError, r"shape \(3,\)"),
        ("direct", {"start": {1: -1}}, qsd.ModelError, "weight -1.0 to state 1"),
    ],
)
def test_bad_arguments_are_named(run, method, options, error, message):
    with pytest.raises(error, match=message):
        run(models.sis(10, 2), method=method, **options)
