import csv
import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from oracles import close

import qsd_sparse as qsd
from qsd_sparse import ModelError, models

LABELLED = qsd.Chain(
    [[0, 1], [2, 0]], {("a", 1): [1, 0], "b": [0, 3]}, ["=1+1", frozenset({(1, None)})]
)


@pytest.mark.parametrize(
    "chain",
    [
        LABELLED,
        models.immigration_death(0.6, 300),
        models.sis(5000, 2),
        models.contact_process(nx.path_graph(4), 1),
        models.annulus(0.5, 0.3, 1.2).discretize(0.2),
        qsd.Chain.from_matrix([[0.5, 0.5], [0, 1]]),
    ],
)
def test_round_trip(chain, tmp_path):
    solution = qsd.solve(chain)
    qsd.save(solution, tmp_path / "s.npz")
    again = qsd.load(tmp_path / "s.npz")
    assert (repr(again), again.bounds, again.exit_probabilities) == (
        repr(solution),
        solution.bounds,
        solution.exit_probabilities,
    )
    assert (again.log_probabilities == solution.log_probabilities).all()
    assert (again.states == chain.states).all()
    assert (qsd.read(tmp_path / "s.npz").rates != chain.rates).nnz == 0


def test_file_of_format_version_1_opens():
    solution = qsd.load(Path(__file__).with_name("voter_v1.npz"))
    close(solution.probabilities, qsd.solve(models.voter(6, 1.5)).probabilities, 1e-10)
    assert solution.chain.exit_names == ("lost", "fixed")


def test_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "c.npz"
    qsd.save(LABELLED, path)
    monkeypatch.setattr(np, "savez", lambda file, **_: file.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        qsd.save(models.sis(9, 1), path)
    assert (len(qsd.load(path)), list(tmp_path.iterdir())) == (2, [path])


def test_pickles_and_later_versions_are_refused(tmp_path):
    np.savez(tmp_path / "p.npz", qsd_sparse=np.array([{}], dtype=object))
    np.savez(tmp_path / "v.npz", qsd_sparse=np.frombuffer(b'{"version": 99}', dtype=np.uint8))
    for name, message in (("p.npz", "allow_pickle"), ("v.npz", "version 99")):
        with pytest.raises(ModelError, match=message):
            qsd.load(tmp_path / name)


def test_export(tmp_path):
    qsd.export(qsd.solve(LABELLED), tmp_path / "s.csv")
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text("utf-8-sig").splitlines()))
    assert (rows[0]["state"], float(rows[0]["probability"])) == (
        "'=1+1",
        qsd.solve(LABELLED).prob("=1+1"),
    )
    qsd.export(qsd.solve(models.sis(5000, 2)), tmp_path / "s.json")
    record = json.loads((tmp_path / "s.json").read_text())
    assert (record["mean_time"], record["state"][-1]) == (None, 5000)
    qsd.export(models.sirs(8, 2), tmp_path / "c.csv")
    close(
        qsd.solve(qsd.read(tmp_path / "c.csv")).decay_rate,
        qsd.solve(models.sirs(8, 2)).decay_rate,
        1e-10,
    )


def test_exported_chain_stays_in_discrete_time(tmp_path):
    steps = np.array([[0.5, 0.5, 0, 0], [0.3, 0, 0.7, 0], [0, 0.25, 0.75, 1e-30], [0, 0, 0, 1]])
    qsd.export(qsd.Chain.from_matrix(steps), tmp_path / "c.csv")
    again = qsd.read(tmp_path / "c.csv")
    close(qsd.conditioned_law(again, 3, start=0), np.linalg.matrix_power(steps, 3)[0, :3], 1e-13)
    assert again.exits.tolist() == [0, 0, 1e-30]
