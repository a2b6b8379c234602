"""The few calls into PETSc and SLEPc, which are optional."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._base import checks
from .._base.types import FloatArray

if TYPE_CHECKING:
    from mpi4py.MPI import Comm as Communicator
else:
    Communicator = Any


def petsc_modules() -> tuple[ModuleType, ModuleType]:
    """PETSc and SLEPc, or an error that says how to get them."""
    try:
        from petsc4py import PETSc
        from slepc4py import SLEPc
    except ImportError as error:
        raise ImportError(
            f"This needs SLEPc, which could not be imported ({error}). Install the extra 'mpi', "
            "which needs an MPI compiler; or slepc4py and mpi4py from conda-forge; or Debian's "
            "python3-slepc4py, as docs/scale.md describes."
        ) from error
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ImportError("This needs a PETSc built for real doubles; point PETSC_DIR at one.")
    return PETSc, SLEPc


def sparse_matrix(
    rows: sparse.csr_array, size: int, comm: Communicator, columns: tuple[int, int] | None = None
) -> Any:
    """A matrix of which this process holds these rows. By default it is square."""
    petsc, _ = petsc_modules()
    arrays = rows.indptr.astype(petsc.IntType), rows.indices.astype(petsc.IntType), rows.data
    matrix = petsc.Mat().createAIJ(
        (own := (rows.shape[0], size), columns or own), csr=arrays, comm=comm
    )
    matrix.assemble()
    return matrix


def smallest_eigenvector(
    matrix: Any,
    tolerance: float,
    max_iterations: int,
    shift: float | None = None,
    guess: FloatArray | None = None,
) -> tuple[FloatArray | None, int]:
    """This process's part of the lowest eigenvector, or None, and the number of restarts.

    With a shift the tolerance is relative. Without, it is on the norm of the residual.
    """
    _, slepc = petsc_modules()
    solver = slepc.EPS().create(matrix.getComm())
    solver.setOperators(matrix)
    solver.setProblemType(slepc.EPS.ProblemType.NHEP)
    solver.setDimensions(nev=1, ncv=min(30, matrix.getSize()[0]))
    solver.setTolerances(tolerance, checks.count("max_iterations", max_iterations))
    if shift is None:
        solver.setWhichEigenpairs(slepc.EPS.Which.SMALLEST_REAL)
        solver.setConvergenceTest(slepc.EPS.Conv.ABS)
    else:
        solver.getST().setType(slepc.ST.Type.SINVERT)
        solver.setTarget(shift)
        solver.setWhichEigenpairs(slepc.EPS.Which.TARGET_MAGNITUDE)
    vector = matrix.createVecRight()
    vector.array[:] = 1 if guess is None else guess  # The same answer on every run.
    solver.setInitialSpace([vector])
    try:
        solver.solve()
        if solver.getConverged() < 1:
            return None, solver.getIterationNumber()
        solver.getEigenvector(0, vector)
        return vector.array.copy(), solver.getIterationNumber()
    finally:
        solver.destroy()
        vector.destroy()
