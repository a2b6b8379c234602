import math

import numpy as np
import pytest
from oracles import birth_death, close
from scipy import sparse, stats

import qsd_sparse as qsd
from qsd_sparse import Chain, ModelError, models


def stages(count):
    return Chain.from_jumps([(-1, 1.0)], [(0, count)], absorbing=[0])


def test_both_tails_of_an_erlang_law():
    law, exact, times = qsd.passage_time(stages(30), start=30), stats.gamma(30), [0.1, 30, 700]
    for name in ("cdf", "sf", "pdf"):
        close(getattr(law, name)(times), getattr(exact, name)(times), 1e-11)
    close(law.ppf([1e-60, 0.5, 0.999]), exact.ppf([1e-60, 0.5, 0.999]), 1e-10)
    close(law.isf(1e-100), exact.isf(1e-100), 1e-10)
    close([law.mean(), law.var(), law.moment(3)], [30, 30, 30 * 31 * 32], 1e-12)
    assert law.cdf([-1, 0, math.inf]).tolist() == [0, 0, 1]
    close(law.plot().lines[0].get_ydata().max(), exact.pdf(29), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cdf", "sf", "pdf"])
def test_both_tails_beside_a_fast_clock(name):
    slow, fast = stages(60), birth_death(3e10, 1e9, 45)
    both = Chain(sparse.kronsum(fast.rates, slow.rates), np.repeat(slow.exits, 45))
    order = np.random.default_rng(0).permutation(len(both))
    shuffled = Chain(both.rates[order][:, order], both.exits[order], order)
    times, law = [1, 60, 250], qsd.passage_time(shuffled, start=59 * 45)
    close(getattr(law, name)(times), getattr(stats.gamma(60), name)(times), 1e-9)


def test_futile_cycle():
    cycle = qsd.Reactions(
        [
            ("E + S <-> ES", (1, 1)),
            ("ES -> E + P", 0.1),
            ("F + P <-> FP", (1, 1)),
            ("FP -> F + S", 0.1),
        ],
        start={"E": 1, "S": 50, "ES": 0, "F": 1, "P": 50, "FP": 0},
        absorbing="P == 5",
    )
    close(qsd.passage_time(cycle).cdf(100), 1.00153357e-19, 1e-8)


@pytest.mark.parametrize("chain", [models.sis(1000, 2), models.sirs(80, 3), models.seirs(26, 4)])
def test_a_rare_extinction_is_exponential_from_the_qsd(chain):
    solution = qsd.solve(chain)
    law, lifetimes = qsd.passage_time(chain, start=solution), np.array([1e-30, 1e-3, 1, 40])
    close(law.cdf(lifetimes * solution.mean_time), -np.expm1(-lifetimes), 1e-8)
    close(law.median(), math.log(2) * solution.mean_time, 1e-8)


def test_by_exit_and_in_steps():
    walk = Chain.from_matrix([[0, 0.5, 0.5, 0], [0, 0.9, 0, 0.1], [0, 0, 1, 0], [0, 0, 0, 1]])
    law, exact = qsd.passage_time(walk, start=0, exit=3), stats.geom(0.1, loc=1)
    steps = [1, 2, 2.5, 3, 4000]
    close(law.pmf(steps), exact.pmf(steps), 1e-11)
    close(law.sf(steps), exact.sf(steps), 1e-11)
    assert law.ppf([0.05, 0.5, 0.99]).tolist() == exact.ppf([0.05, 0.5, 0.99]).tolist()
    close(
        [law.probability, law.mean(), law.var(), law.moment(3)],
        [0.5, 11, 90, exact.moment(3)],
        1e-11,
    )
    with pytest.raises(ModelError, match="unknown exit 7"):
        qsd.passage_time(walk, exit=7)


def test_absorption_that_may_never_come():
    law = qsd.passage_time(Chain([[0, 3], [0, 0]], [1, 0]), start=0)
    close([law.probability, law.sf(1e9), law.ppf(0.125)], [0.25, 0.75, math.log(2) / 4], 1e-11)
    assert (law.mean(), law.median()) == (math.inf, math.inf)


def test_rewards():
    chain, n = models.branching(0.5, 200), 3
    close(qsd.mean_times(chain, start=n, reward="n"), n / 0.5, 1e-12)
    close(qsd.time_variances(stages(4), start=4, reward=lambda n: n), 1 + 4 + 9 + 16, 1e-12)
    close(qsd.exit_times(stages(4), start=4, reward=lambda n: n - 1.5)["absorbed"], 4, 1e-12)
    close(qsd.time_variances(stages(4), start={2: 1, 4: 1}), 3 + 1, 1e-12)


def test_a_decision_by_drift_and_diffusion():
    evidence = qsd.Diffusion(1.5, 1, qsd.Box([(-1, 1)]))
    law = qsd.passage_time(evidence, start=0.3, exit="x_low", rtol=1e-7)
    close(1 - law.probability, np.expm1(-3 * 1.3) / np.expm1(-6), 1e-7)
    k, t = np.arange(1, 200)[:, None], np.array([0.1, 0.5, 3])
    terms = k * np.exp(-((k * np.pi) ** 2) * t / 8) * np.sin(k * np.pi * 0.65)
    density = np.pi / 4 * np.exp(-1.5 * 1.3 - 1.125 * t) * terms.sum(axis=0)
    close(law.pdf(t) * law.probability, density, 2e-7)
    close(qsd.mean_times(evidence, start=0), np.tanh(1.5) / 1.5, 1e-7)
