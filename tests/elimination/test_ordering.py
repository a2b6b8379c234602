import sys

import field
import networkx as nx
import pytest
from oracles import close, shuffled

import qsd_sparse as qsd
from qsd_sparse._chain import core_of
from qsd_sparse._solvers.direct import plan_for


@pytest.fixture(autouse=True)
def without_metis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)


@pytest.mark.parametrize("chain", [qsd.models.sirs(150, 2), qsd.models.seirs(30, 2)])
def test_a_bare_matrix_is_ordered_about_as_well_as_its_lattice(chain):
    bare, order = shuffled(chain)
    assert plan_for(core_of(bare)).flops < 2 * plan_for(core_of(chain)).flops
    close(qsd.solve(bare, "direct").probabilities, qsd.solve(chain).probabilities[order], 2e-10)


def test_a_lattice_with_jumps_along_its_axes_is_cut_along_diagonals():
    """As a bare matrix is, by its distances."""
    chain = field.host_vector(100, 1000)
    assert plan_for(core_of(chain)).flops < 1.05 * plan_for(core_of(shuffled(chain)[0])).flops


def test_a_tree_with_hubs_takes_hardly_any_fill():
    chain = qsd.Chain.from_graph(nx.barabasi_albert_graph(20_000, 1, seed=0), absorbing=[19_999])
    assert plan_for(core_of(chain)).numbers < 100 * len(chain)
