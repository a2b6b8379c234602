import _thread
import math
import threading

import numpy as np
import pytest
from oracles import close

import qsd_sparse as qsd
from qsd_sparse import models


def test_marginals_and_expectations():
    solution = qsd.solve(models.sirs(20, 1.4))
    values, law = solution.marginal(1)
    assert values.tolist() == list(range(1, 21))
    close(law[0], solution.decay_rate, 1e-10)
    close(solution.expect(lambda m, n: n), values @ law, 1e-14)
    close(solution.expect(lambda m, n: 1 if n == 1 else 0), law[0], 1e-14)
    totals, chances = solution.distribution(lambda m, n: m + n)
    close(chances[totals == 1], solution.prob((0, 1)), 1e-15)
    with pytest.raises(qsd.ModelError, match="axis 2"):
        solution.marginal(2)


@pytest.mark.parametrize("size", [10, 600])
def test_exit_probabilities_are_relatively_accurate(size):
    # A biased walk's QSD is R**(k / 2) sin(...), so its ends are in the ratio R**(N / 2).
    chain = qsd.Chain.from_jumps(
        [(1, 0.1), (-1, 1)], [(0, size)], absorbing={"low": 0, "high": size}
    )
    odds = 0.1 ** (size / 2)
    close(qsd.solve(chain).exit_probabilities["high"], odds / (1 + odds), 1e-10)


def test_result_beyond_the_range_of_a_float():
    solution = qsd.solve(models.sis(10_000, 2))
    assert (solution.decay_rate, solution.mean_time) == (0, math.inf)
    assert solution.bounds[0] == 0 < solution.bounds[1]
    assert "2.965893060" in repr(solution)
    assert "3.371666e+837" in repr(solution)


def test_progress_is_silent_off_a_terminal_unless_asked_for(capsys):
    qsd.solve(models.sis(50, 1))
    assert capsys.readouterr().err == ""
    qsd.solve(models.sis(50, 1), progress=True)
    assert "iteration" in capsys.readouterr().err


def test_long_solve_stops_on_an_interrupt():
    qsd.solve(models.sis(20, 1), method="fixed_point")
    chain = qsd.Chain.from_jumps([(1, 1), (-1, 1)], [(0, 10**5)], absorbing=[0])
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        qsd.solve(chain, method="fixed_point", start=np.ones(len(chain)))
