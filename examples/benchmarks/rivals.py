"""The general solvers at their best. Each gives a function to time, with its matrix ready-made."""

import numpy as np
from scipy.sparse import linalg

# PARDISO's parallel ordering and factorisation, and no refinement, which would triple each solve.
_PARDISO = {1: 1, 2: 3, 10: 13, 24: 1}
_SUPERLU = {
    "permc_spec": "MMD_AT_PLUS_A",
    "options": {"SymmetricMode": True, "DiagPivotThresh": 0.0},
}


def _transposed(chain):
    matrix = (-chain.generator()).T.tocsr()
    matrix.sort_indices()
    return matrix


def _inverted(size, solve):
    inverse = linalg.LinearOperator((size, size), solve, dtype=float)
    return 1 / linalg.eigs(inverse, k=1, ncv=10, tol=1e-10, v0=np.ones(size))[0][0].real


def plain(chain):
    matrix, ones = _transposed(chain), np.ones(len(chain))
    return lambda: linalg.eigs(matrix, k=1, which="SR", ncv=30, tol=1e-10, v0=ones)[0][0].real


def superlu(chain):
    matrix = _transposed(chain).tocsc()
    return lambda: _inverted(len(chain), linalg.splu(matrix, **_SUPERLU).solve)


def pardiso(chain, settings=_PARDISO):
    import pypardiso

    matrix = _transposed(chain)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)

    def run():
        solver = pypardiso.PyPardisoSolver()
        for place, value in settings.items():
            solver.set_iparm(place, value)
        solver.factorize(matrix)
        solver.set_phase(33)  # Its own solve would compare the matrix with the last one each time.
        try:
            return _inverted(len(chain), lambda b: solver._call_pardiso(matrix, b))
        finally:
            solver.free_memory(everything=True)

    return run


def pardiso_as_it_comes(chain):
    return pardiso(chain, {})


def superlu_times(chain):
    matrix, ones = (-chain.generator()).tocsc(), np.ones(len(chain))
    return lambda: linalg.splu(matrix, **_SUPERLU).solve(ones)[-1]


def triangular_times(chain):
    matrix, ones = -chain.generator(), np.ones(len(chain))
    return lambda: linalg.spsolve_triangular(matrix, ones)[-1]
