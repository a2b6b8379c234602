import _thread
import contextlib
import math
import threading
import warnings

import numba
import numpy as np
import pytest
from oracles import close

import qsd_sparse as qsd
from qsd_sparse import AccuracyWarning, ModelError, models


def agrees(estimate, solution):
    assert abs(estimate.decay_rate - solution.decay_rate) < 4 * estimate.decay_rate_se
    likely = solution.probabilities > 1e-3
    apart = np.abs(estimate.probabilities - solution.probabilities) / estimate.probabilities_se
    assert apart[likely].max() < 5


@pytest.mark.parametrize(
    "chain",
    [
        models.branching(0.8, 150),
        models.immigration_death(0.6, 150),
        models.branching_annihilation(1.2, 250, 150),
        models.voter(100, 1),
        models.sis(1000, 1),
        models.sirs(20, 1.4),
    ],
    ids=["branching", "immigration", "annihilation", "voter", "sis", "sirs"],
)
def test_papers_discrete_processes(chain):
    estimate = qsd.simulate(chain, steps=10**8, rng=0)
    agrees(estimate, qsd.solve(chain))
    assert estimate.error < 0.03


def test_biased_voters_forget_too_slowly_to_be_trusted():
    with pytest.warns(AccuracyWarning, match="comes back at"):
        qsd.simulate(models.voter(100, 1.1), rng=0)


@pytest.mark.parametrize("start", [None, 1, 10, 100])
@pytest.mark.parametrize("forgetting", [0, 2])
def test_random_walk_remembers_its_start(start, forgetting):
    with pytest.warns(AccuracyWarning, match="remember its start"):
        qsd.simulate(models.random_walk(0.5, 500), start=start, forgetting=forgetting, rng=0)


@pytest.mark.parametrize("steps", [10**4, 10**5, 10**6])
@pytest.mark.parametrize(
    ("chain", "start"),
    [
        (models.random_walk(0.5, 500), 1),
        (models.branching(0.6, 200), None),
        (models.sis(300, 0.5), None),
    ],
    ids=["walk", "branching", "sis"],
)
def test_short_runs_are_near_the_truth_or_warn(chain, start, steps):
    truth, misses = qsd.solve(chain).decay_rate, 0
    for seed in range(20):
        with contextlib.suppress(AccuracyWarning):
            estimate = qsd.simulate(chain, steps=steps, start=start, rng=seed)
            misses += abs(estimate.decay_rate - truth) > 4 * estimate.decay_rate_se
    assert misses <= 2


@pytest.mark.parametrize("chain", [models.sis(30, 1.2), models.sirs(20, 1.4)], ids=["sis", "sirs"])
@pytest.mark.slow
def test_intervals_cover_the_truth(chain):
    truth = qsd.solve(chain).decay_rate
    estimates = [qsd.simulate(chain, steps=10**6, rng=seed) for seed in range(200)]
    assert 0.90 <= np.mean([e.bounds[0] < truth < e.bounds[1] for e in estimates]) <= 0.99
    longer = [qsd.simulate(chain, steps=16 * 10**6, rng=seed) for seed in range(40)]
    short, long = (
        np.sqrt(np.mean([(e.decay_rate - truth) ** 2 for e in runs]))
        for runs in (estimates, longer)
    )
    assert math.log(long / short) / math.log(16) == pytest.approx(-0.5, abs=0.12)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "fleming_viot"},
        {"method": "survivors"},
        {"time": 1e4},
        {"replicas": 11},
        {"method": "fleming_viot", "time": 60},
    ],
)
def test_other_ways_to_run(options):
    chain = models.sirs(20, 1.4)
    estimate = qsd.simulate(chain, rng=1, **options)
    agrees(estimate, qsd.solve(chain))
    close(estimate.time, options.get("time", estimate.time), 1e-12)


def test_uniform_resets_give_their_own_biased_answer():
    chain = models.sis(20, 1)
    with pytest.warns(AccuracyWarning, match="biased"):
        estimate = qsd.simulate(chain, method="uniform", rng=0)
    rate = 1 / np.linalg.solve(-chain.generator().toarray(), np.ones(20)).mean()
    assert abs(estimate.decay_rate - rate) < 4 * estimate.decay_rate_se


def test_discrete_time_and_named_exits():
    chain = qsd.Chain.from_matrix(
        [[1, 0, 0, 0], [0.1, 0.6, 0.3, 0], [0, 0.2, 0.5, 0.3], [0, 0, 0, 1]]
    )
    estimate, solution = qsd.simulate(chain, rng=0), qsd.solve(chain)
    agrees(estimate, solution)
    close(estimate.exit_probabilities[3], solution.exit_probabilities[3], 5e-3)


def test_no_absorption_gives_a_bound():
    with pytest.warns(AccuracyWarning, match="no absorption"):
        estimate = qsd.simulate(models.sis(1000, 2), steps=10**6, start=500, rng=0)
    assert math.isnan(estimate.decay_rate)
    assert estimate.bounds[0] == estimate.absorptions == 0 < estimate.bounds[1] < 0.01
    assert "no absorption" in repr(estimate)


@pytest.mark.parametrize("method", ["single", "fleming_viot"])
@pytest.mark.parametrize("model", [models.sis(50, 1), models.drifted_brownian(0, 0.4, 1)])
def test_threads_do_not_change_the_result(model, method, monkeypatch):
    results = []
    for threads in (1, 2, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        with warnings.catch_warnings(action="ignore"):
            estimate = qsd.simulate(model, method, steps=2 * 10**7, rng=5)
        results.append((estimate.decay_rate, estimate.probabilities.tolist()))
    assert results[0] == results[1] == results[2]


def test_extending_leaves_the_first_estimate_alone():
    chain = models.sis(30, 1.2)
    first = qsd.simulate(chain, steps=10**6, rng=0)
    longer = first.extend(15 * 10**6)
    assert (first.steps, longer.steps) == (10**6, 16 * 10**6)
    assert first.extend(15 * 10**6).decay_rate == longer.decay_rate
    assert longer.error < first.error / 2
    agrees(longer.extend(time=1e4), qsd.solve(chain))


def test_interrupt_keeps_what_was_gathered():
    chain = models.sis(30, 1.2)
    qsd.simulate(chain, steps=10**6, rng=0)
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.warns(AccuracyWarning, match="Interrupted"):
        estimate = qsd.simulate(chain, steps=1e11, rng=0)
    assert 10**6 < estimate.steps < 1e10
    agrees(estimate, qsd.solve(chain))


@pytest.mark.slow
def test_counters_pass_32_bits():
    chain = qsd.Chain([[0, 1], [1, 0]], [1e-6, 1e-6])
    estimate = qsd.simulate(chain, steps=2**32 + 2**20, rng=0)
    assert estimate.steps == 2**32 + 2**20
    agrees(estimate, qsd.solve(chain))


def test_compare_counts_in_standard_errors():
    table = qsd.compare(models.sirs(20, 1.4), ["direct", "single", "uniform"], steps=10**6, rng=0)
    assert table[0]["standard_errors"] is None
    assert table[1]["standard_errors"] < 4 < table[2]["standard_errors"]
    assert " se)" in str(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 0}, "not a live state"),
        ({"steps": 0}, "steps"),
        ({"steps": 10.5}, "steps"),
        ({"time": -1}, "time must be positive"),
        ({"steps": 10, "time": 1}, "not both"),
        ({"replicas": 1}, "replicas"),
        ({"dt": 0.1}, "for diffusions"),
        ({"particles": 5}, "one trajectory"),
        ({"method": "multiple"}, "'multiple'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        qsd.simulate(models.sis(10, 1), **options)


def test_trap_is_an_error():
    with pytest.raises(ModelError, match="never absorbed"):
        qsd.simulate(qsd.Chain([[0, 1], [0, 0]], [1, 0]))
