import importlib.util
import json
import os
import shutil
import subprocess
import sys

import field
import pytest
from oracles import close

import qsd_sparse as qsd

INSTALLED = bool(importlib.util.find_spec("slepc4py") and shutil.which("mpirun"))
needs_slepc = pytest.mark.skipif(not INSTALLED, reason="SLEPc is not installed")

SIRS = """
import json, sys, warnings
import qsd_sparse as qsd
from mpi4py import MPI

def sirs(N, R, waning=None, **options):
    return qsd.distributed.solve(
        [((-1, 1), lambda m, n: R * m * n / N), ((0, -1), lambda m, n: n),
         ((1, 0), waning or (lambda m, n: N - m - n))],
        [(0, N)] * 2, inside=lambda m, n: m + n <= N, absorbing=lambda m, n: n == 0, **options)

def report(value):
    values = MPI.COMM_WORLD.gather(value)
    if values:
        print(json.dumps(values))
"""


def on_ranks(ranks, code):
    command = ["mpirun", "--oversubscribe", "--mca", "btl", "self,vader", "-n", str(ranks)]
    command += [sys.executable, "-c", SIRS + code]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=200, env=dict(os.environ)
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@needs_slepc
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("method", "N", "R"), [("slepc", 40, 1.4), ("multilevel", 40, 0.7), ("multilevel", 250, 6)]
)
def test_ranks_agree_with_direct(ranks, method, N, R):
    code = f"""
warnings.simplefilter("error", qsd.AccuracyWarning)
s = sirs({N}, {R}, method={method!r})
report([len(s.local_states), s.decay_rate, s.expect(lambda m, n: n), s.prob((20, 3)),
        *s.marginal(1)[1][:9]])
"""
    exact = qsd.solve(qsd.models.sirs(N, R), method="direct")
    expected = [
        exact.decay_rate,
        exact.expect(lambda m, n: n),
        exact.prob((20, 3)),
        *exact.marginal(1)[1][:9],
    ]
    for own, *values in on_ranks(ranks, code):
        close(own, len(exact.chain) / ranks, 0.05)
        close(values[:2], expected[:2], 1e-8)
        close(values[2:], expected[2:], 1e-6)


@needs_slepc
def test_ranks_are_right_where_the_tail_is_beyond_a_float():
    code = """
warnings.simplefilter("error", qsd.AccuracyWarning)
jumps = [((1, 0), lambda h, v: 3 * v / 1500 * (12 - h)), ((-1, 0), lambda h, v: h),
         ((0, 1), lambda h, v: 2 * h / 12 * (1500 - v)), ((0, -1), lambda h, v: 2 * v)]
s = qsd.distributed.solve(jumps, [(0, 12), (0, 1500)], absorbing=lambda h, v: h + v == 0)
report([s.decay_rate, s.expect(lambda h, v: v)])
"""
    exact = qsd.solve(field.host_vector(12, 1500, 3, 2), method="direct")
    assert exact.log_probabilities.min() < -1100
    for values in on_ranks(2, code):
        close(values, [exact.decay_rate, exact.expect(lambda h, v: v)], 1e-8)


@needs_slepc
def test_slepc_warns_of_rare_extinction_on_every_rank():
    code = """
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    sirs(120, 6, method="slepc")
report(" ".join(str(w.message) for w in caught))
"""
    assert ["below what SLEPc can resolve" in text for text in on_ranks(2, code)] == [True, True]


@needs_slepc
def test_bad_rate_on_one_rank_fails_on_all():
    code = """
try:
    sirs(40, 1.4, lambda m, n: 36.5 - m)
except qsd.ModelError as error:
    report(str(error))
"""
    assert ["rate -0.5 at state (37, 1)" in text for text in on_ranks(2, code)] == [True, True]


@needs_slepc
def test_reactions_and_a_users_own_rows():
    code = """
import numpy as np
warnings.simplefilter("error", qsd.AccuracyWarning)
dimers = qsd.Reactions(
    [("2 A -> 2 B", 0.1), ("2 B -> 2 A", 0.2), ("2 B -> 2 C", 0.01), ("2 C -> 2 A", 1)],
    start={"A": 60, "B": 0, "C": 0}, absorbing="A == 0")
chain, order = qsd.models.sirs(90, 3), np.random.default_rng(0).permutation(4095)
own = np.array_split(order, 2)[MPI.COMM_WORLD.rank]
outbreak = qsd.Reactions(
    [("S + I -> 2 I", 0.05), ("I -> 0", 1)], start={"S": 60, "I": 1}, absorbing="I == 0")
found = qsd.distributed.solve(dimers)
rows = qsd.distributed.solve(chain.rates[own][:, order], exits=chain.exits[own])
exact = qsd.solve(dimers)
report([found.size / len(exact.chain), found.decay_rate / exact.decay_rate,
        found.marginal("C")[1][1] / exact.marginal("C")[1][1],
        rows.decay_rate / qsd.solve(chain).decay_rate, qsd.distributed.solve(outbreak).decay_rate])
"""
    close(on_ranks(2, code), 1, 1e-8)


@needs_slepc
def test_as_a_method():
    code = """
table = qsd.compare(qsd.models.sirs(20, 1.4), ["direct", "slepc"])
rare = qsd.compare(qsd.models.sis(1000, 2), "slepc")
report([table[1]["status"], table[1]["rate_distance"], rare[0]["status"]])
"""
    [[status, distance, rare]] = on_ranks(1, code)
    assert (status, rare) == ("ok", "warning")
    assert distance < 1e-10


def test_missing_slepc_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "petsc4py", None)
    with pytest.raises(ImportError, match="Install the extra 'mpi'"):
        qsd.solve(qsd.models.sis(10, 2), method="slepc")


@needs_slepc
def test_docstring_examples():
    code = """
import doctest
runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder()
for item in (qsd.distributed.solve, qsd.distributed.DistributedSolution):
    for test in finder.find(item, globs={"qsd": qsd}):
        runner.run(test, out=sys.stderr.write)
report([runner.failures, runner.tries])
"""
    assert on_ranks(2, code) == [[0, 4]] * 2
