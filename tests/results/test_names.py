import networkx as nx
import numpy as np
import pandas as pd
import pytest
from oracles import close
from scipy import sparse

import qsd_sparse as qsd
from qsd_sparse import Chain, ModelError, models, plot

EPIDEMIC = qsd.Reactions(
    [("S + I -> 2 I", 0.2), ("I -> R", 1), ("R -> S", 1)],
    start={"S": 9, "I": 1, "R": 0},
    absorbing="I == 0",
)


def test_names_come_from_arguments_that_agree():
    assert models.sirs(5, 2).names == ("m", "n")
    assert Chain.from_jumps([(1, lambda n: n), (-1, lambda k: k)], [(0, 3)]).names is None
    named = Chain.from_jumps(
        [({"a": -1}, lambda a: a), ({"b": -1}, lambda b, a: 2 * b)],
        [(0, 1), (0, 2)],
        names=("a", "b"),
        start={"b": 2, "a": 0},
    )
    close(qsd.mean_times(named, start={"a": 0, "b": 2}), 1 / 4 + 1 / 2, 1e-15)


def test_a_name_works_wherever_an_axis_does():
    solution, plain = qsd.solve(EPIDEMIC), qsd.solve(models.sirs(10, 2))
    close(solution.marginal("I")[1], plain.marginal(1)[1], 1e-12)
    close(solution.marginal("R")[1], plain.distribution(lambda m, n: 10 - m - n)[1], 1e-12)
    close(solution.expect(lambda R, S: R - S), plain.expect(lambda m, n: 10 - 2 * m - n), 1e-12)
    close(solution.prob({"S": 5, "I": 2, "R": 3}), plain.prob((5, 2)), 1e-12)
    values, law = solution.marginal(("I", "R"))
    close(law[values.tolist().index([2, 3])], plain.prob((5, 2)), 1e-12)
    with pytest.raises(ModelError, match="cannot occur: here R = 10 - S - I"):
        solution.prob({"S": 5, "I": 2, "R": 0})
    with pytest.raises(ModelError, match="unknown name 'E'"):
        solution.marginal("E")


def test_frames_and_arrays():
    solution = qsd.solve(EPIDEMIC)
    frame = solution.to_frame()
    assert list(frame) == ["S", "I", "R", "probability", "log_probability"]
    close((frame.R * frame.probability).sum(), solution.expect("R"), 1e-14)
    array = solution.chain.to_array(solution.probabilities)
    assert (array.shape, array[5, 2]) == ((11, 11), solution.prob((5, 2)))
    assert np.isnan(array[5, 0])


def test_export_names_its_columns_only_if_the_user_did(tmp_path):
    for model, heading in ((EPIDEMIC, "S,I,R,probability"), (models.sirs(5, 2), "x0,x1,probab")):
        qsd.export(qsd.solve(model), tmp_path / "law.csv")
        assert (tmp_path / "law.csv").read_text(encoding="utf-8-sig").startswith(heading)


@pytest.mark.parametrize(
    "result",
    [
        lambda: qsd.solve(EPIDEMIC),
        lambda: qsd.simulate(EPIDEMIC, steps=10**6, rng=0),
        lambda: qsd.montecarlo.contact_process(nx.cycle_graph(5), 1.5, steps=10**6, rng=0),
        lambda: qsd.simulate(
            qsd.Unbounded([(1, 1.0), (-1, lambda n: n)], start=1, absorbing=[0]), rng=0
        ),
    ],
)
def test_results_are_stored_with_their_names(result, tmp_path):
    qsd.save(found := result(), tmp_path / "result.npz")
    loaded = qsd.load(tmp_path / "result.npz")
    assert (type(loaded), repr(loaded)) == (type(found), repr(found))
    assert (loaded.bounds, loaded.exit_probabilities) == (found.bounds, found.exit_probabilities)
    assert loaded.to_frame().equals(found.to_frame())
    assert (loaded.marginal(found.names[-1])[1] == found.marginal(-1)[1]).all()


def test_plots_carry_names():
    solution = qsd.solve(EPIDEMIC)
    ax = plot.marginal(solution, ("R", "I"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("R", "I")
    close(ax.images[0].get_array()[1, 3], solution.prob((5, 2)), 1e-15)
    ring = qsd.solve(models.contact_process(nx.cycle_graph(6), 1.5))
    close(ring.plot().lines[0].get_ydata(), ring.distribution(lambda *x: sum(x))[1], 1e-14)
    assert len(qsd.solve(Chain([[0, 1], [1, 0]], [1, 0])).plot().patches) == 2


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, pd.DataFrame, nx.DiGraph])
def test_solve_takes_what_the_builders_read(form):
    generator = np.array([[-1.0, 1, 0], [1, -2, 1], [0, 0, 0]])
    model = nx.DiGraph([(0, 1), (1, 0), (1, 2)]) if form is nx.DiGraph else form(generator)
    close(qsd.solve(model).decay_rate, (3 - 5**0.5) / 2, 1e-10)
