"""A chain with each kind of state. `format_1/` has them, solved, as release 0.1.0 saved them."""

import networkx as nx
import numpy as np

import qsd_sparse as qsd


def labelled(labels):
    rates = np.diag(np.full(len(labels) - 1, 2.0), 1) + np.diag(np.ones(len(labels) - 1), -1)
    exits = {"first": np.eye(len(labels))[0], ("last", 1): 0.5 * np.eye(len(labels))[-1]}
    return qsd.Chain(rates, exits, labels)


def from_a_model_checker(folder):
    (folder / "m.tra").write_text("3 4\n0 1 1\n1 0 0.25\n1 2 0.75\n2 2 1\n")
    (folder / "m.sta").write_text("(x,up)\n0:(5,true)\n1:(6,false)\n2:(7,true)\n")
    return qsd.read(folder / "m.tra")


def chains(folder):
    return {
        "numbers": labelled([3, 5, 8]),
        "labels": labelled(["a", ("b", 1), frozenset({2}), 0.5, None]),
        "model_checker": from_a_model_checker(folder),
        "lattice": qsd.models.sirs(5, 1.4),
        "spins": qsd.models.contact_process(nx.path_graph(3), 1.5),
        "cut_grid": qsd.models.annulus(0.5, 0.3, 1.2).discretize(0.3),
        "central_grid": qsd.models.feller(1, 1, 4).discretize(0.5, "central"),
        "unfinished_logs": qsd.models.immigration_death(0.6, 200),
        "wide": qsd.models.immigration_death(800, 1000),
    }
