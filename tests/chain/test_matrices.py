import numpy as np
import pytest
from oracles import close
from scipy import sparse

import qsd_sparse as qsd
from qsd_sparse import AccuracyWarning, Chain, ModelError

RATES = np.array([[0, 0, 0, 0], [0.125, 0, 0.25, 0], [0, 0.5, 0, 0.375], [0, 0, 0, 0]])
GENERATOR = RATES - np.diag(RATES.sum(axis=1))
TRANSITION = GENERATOR + np.eye(4)


def check(chain, discrete):
    assert chain.rates.toarray().tolist() == [[0, 0.25], [0.5, 0]]
    assert chain.exits.tolist() == [0.125, 0.375]
    assert chain.states.tolist() == [1, 2]
    assert (chain.exit_names, chain.discrete_time) == ((0, 3), discrete)


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        np.ndarray.tolist,
        np.float32,
        sparse.csr_matrix,
        sparse.csc_array,
        sparse.coo_array,
        sparse.lil_array,
        sparse.dok_array,
        sparse.dia_array,
        sparse.bsr_array,
    ],
)
@pytest.mark.parametrize("matrix", [RATES, GENERATOR, TRANSITION, GENERATOR.T, TRANSITION.T])
def test_kind_and_orientation_are_recognised(form, matrix):
    check(Chain.from_matrix(form(matrix)), discrete=matrix[0, 0] == 1)


def test_rates_by_column():
    check(Chain.from_matrix(RATES.T, by="column"), discrete=False)


def test_callers_matrix_is_neither_changed_nor_shared():
    matrix = sparse.csr_array(([1.0, 2.0, 0.0, 4.0], [1, 1, 0, 0], [0, 3, 4]), shape=(2, 2))
    exits = np.array([1.0, 0.0])
    chain = Chain(matrix, exits)
    assert (matrix.data.tolist(), matrix.indices.tolist()) == ([1, 2, 0, 4], [1, 1, 0, 0])
    matrix.data[:] = exits[:] = 9
    assert (chain.rates.toarray().tolist(), chain.exits.tolist()) == ([[0, 3], [4, 0]], [1, 0])


def test_chain_cannot_be_changed():
    chain = qsd.models.sis(5, 2)
    for array in (chain.rates.data, chain.exits, chain.states):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 7
    chain.rates.data = np.zeros(8)
    assert chain.rates.sum() > 0


def test_sub_generator_comes_back_as_the_same_chain():
    chain = qsd.models.sirs(15, 1.7)
    again = Chain.from_matrix(chain.generator())
    assert (again.rates != chain.rates).nnz == 0
    close(again.exits, chain.exits, 1e-13)


def test_rounding_in_row_sums_is_not_an_exit():
    matrix = np.random.default_rng(0).random((40, 40))
    matrix[:, 0] = 0
    matrix /= matrix.sum(axis=1, keepdims=True)
    matrix[:, 0] = 1e-30
    close(qsd.solve(Chain.from_matrix(matrix, absorbing=[0])).decay_rate, 1e-30, 1e-12)


def test_printed_rows_warn_and_keep_their_off_diagonal_entries():
    with pytest.warns(AccuracyWarning, match="rounded"):
        chain = Chain.from_matrix([[0.333, 0.333, 0.333], [0.167, 0.667, 0.167], [0, 0, 1]])
    assert chain.exits.tolist() == [0.333, 0.167]


def test_shortfall_is_an_exit():
    close(Chain.from_matrix([[0.999]]).exits, [0.001], 1e-12)
    chain = Chain.from_matrix([[0.5, 0.2, 0.2], [0.1, 0.9, 0], [0, 0, 1]])
    assert chain.exit_names == (2, "leak")
    close(chain.exits, [0.3, 0], 1e-12)


def test_shortfall_with_few_digits_left_warns():
    with pytest.warns(AccuracyWarning, match="known only to within"):
        Chain.from_matrix([[1 - 1e-13]])


def test_two_fitting_orientations_warn_and_take_rows():
    with pytest.warns(AccuracyWarning, match="by='row'"):
        chain = Chain.from_matrix([[0.5, 0.3], [0.2, 0.4]])
    assert chain.rates[0, 1] == 0.3


def test_labels_and_named_exits():
    chain = Chain.from_matrix(GENERATOR, absorbing={"ends": ["a", "d"]}, states="abcd")
    assert (chain.states.tolist(), chain.index("c"), chain.exit_names) == (["b", "c"], 1, ("ends",))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Chain.from_matrix(np.ones((2, 3))), r"shape \(2, 3\)"),
        (lambda: Chain.from_matrix([[0, -1], [1, 0]]), "from state 0 to state 1 has rate -1.0"),
        (lambda: Chain.from_matrix([[0, 1], [np.nan, 0]]), "from state 1 to state 0 has rate nan"),
        (lambda: Chain.from_matrix([[np.inf, 1], [1, 0]]), "state 0 is inf"),
        (lambda: Chain.from_matrix([[0.5, 0.9], [0.9, 0.5]]), "sums to 1.4"),
        (lambda: Chain.from_matrix([[-1, 3], [3, -1]]), "sums to 2"),
        (lambda: Chain.from_matrix(GENERATOR, kind="transition"), "must not be negative"),
        (lambda: Chain.from_matrix([[0, 1j], [1, 0]]), "complex"),
        (lambda: Chain.from_matrix(np.eye(2)), "no live state"),
        (lambda: Chain.from_matrix(GENERATOR, absorbing=[4]), "state 4 is unknown"),
        (lambda: Chain.from_matrix(GENERATOR, absorbing=[True, False, False, True]), "not a mask"),
        (lambda: Chain.from_matrix(GENERATOR, states="abca"), "'a' is listed twice"),
        (lambda: Chain(GENERATOR, np.ones(4)), "diagonal at state 1"),
        (lambda: Chain(RATES, np.ones(3)), r"shape \(3,\)"),
        (lambda: Chain(RATES, [0, 0, -2, 0]), "state 2 has exit rate -2.0"),
        (lambda: Chain([[0, 1e308], [1, 0]], [1e308, 0]), "state 0 sum to inf"),
    ],
)
def test_bad_matrices_are_named(build, message):
    with pytest.raises(ModelError, match=message):
        build()


def test_unknown_kind():
    with pytest.raises(ValueError, match="'stochastic'"):
        Chain.from_matrix(TRANSITION, kind="stochastic")
