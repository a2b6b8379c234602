"""Solving a distributed chain, and asking questions of the result."""

import math

import numpy as np
from scipy import sparse

from .._base import ConvergenceError, ModelError, NeverAbsorbedError, checks, warn
from .._base.types import Absorbing, Bounds, FloatArray, Function, IntArray, Jumps, State
from .._chain import JumpModel, Lattice
from .._machine.petsc import Communicator, petsc_modules, smallest_eigenvector, sparse_matrix
from ._rows import own_rows, together


class DistributedSolution:
    """A quasi-stationary distribution of which each rank holds a part.

    Every rank must call a method for any to return, and all get the same answer.

    Attributes
    ----------
    decay_rate, mean_time : float
    error : float
        The estimated relative error in the decay rate and in the 1-norm of the distribution.
    exit_probabilities : dict
    size : int
        The number of live states on all ranks together.
    local_states, local_probabilities : ndarray
        This rank's part.
    """

    def __init__(
        self,
        model: JumpModel,
        states: Lattice,
        law: FloatArray,
        fluxes: FloatArray,
        error: float,
        comm: Communicator,
    ) -> None:
        self._model, self._states, self._comm = model, states, comm
        self.local_states, self.local_probabilities, self.error = states.array, law, error
        self.size, self.decay_rate = int(comm.allreduce(len(law))), float(fluxes.sum())
        self.mean_time = 1 / self.decay_rate if self.decay_rate else math.inf
        shares = [flux * self.mean_time for flux in fluxes.tolist()]
        self.exit_probabilities = dict(zip(model.exit_groups, shares, strict=True))

    def marginal(self, axis: int = 0) -> tuple[IntArray, FloatArray]:
        """The values of one coordinate, in ascending order, and their probabilities."""
        low, length = self._model.low[axis], self._model.shape[axis]
        places = self.local_states[:, axis] - low
        used = self._comm.allreduce(np.bincount(places, minlength=length)) > 0
        law = self._comm.allreduce(np.bincount(places, self.local_probabilities, length))
        return low + np.flatnonzero(used), law[used]

    def expect(self, f: Function) -> float:
        """The mean of a function of the coordinates."""
        with together(self._comm):
            share = (self._states.apply(f, "the function") * self.local_probabilities).sum()
        return float(self._comm.allreduce(share))

    def prob(self, state: State) -> float:
        """The probability of one live state."""
        index = self._states.find(state)
        held = None if index is None else float(self.local_probabilities[index])
        for probability in self._comm.allgather(held):
            if probability is not None:
                return probability
        raise ModelError(f"{state!r} is not a live state of this chain.")

    def __repr__(self) -> str:
        return (
            f"Quasi-stationary distribution on {self.size:,} states "
            f"(slepc, {self._comm.size} ranks)\n"
            f"  decay rate   {self.decay_rate:.9e}  (relative error {self.error:.0e})\n"
            f"  mean time    {self.mean_time:.6e}"
        )


def solve(
    jumps: Jumps,
    bounds: Bounds,
    *,
    inside: Function | None = None,
    absorbing: Absorbing = None,
    rtol: float = 1e-8,
    max_iterations: int = 10_000,
    comm: Communicator | None = None,
) -> DistributedSolution:
    """Build and solve a lattice chain on all ranks of an MPI communicator.

    SLEPc subtracts, so it cannot resolve a decay rate far below the fastest rate, and it warns of
    that. It is run from two different starts, whose disagreement exposes slow modes.

    Parameters
    ----------
    jumps, bounds, inside, absorbing
        As for `Chain.from_jumps`.
    rtol : float
        On the decay rate and the 1-norm of the distribution.
    max_iterations : int
        Restarts of Krylov-Schur.
    comm : mpi4py communicator, optional
        By default, all ranks.
    """
    petsc, _ = petsc_modules()
    comm = petsc.COMM_WORLD.tompi4py() if comm is None else comm
    with together(comm):
        model, rtol = JumpModel(jumps, bounds, inside, absorbing), checks.positive("rtol", rtol)
    states, rates, exits, first = own_rows(model, comm)
    if not comm.allreduce(len(exits.rates)):
        raise NeverAbsorbedError("the chain has no absorbing state that a live state can jump to.")
    own, size = rates.shape
    totals = rates.sum(axis=1) + np.bincount(exits.sources, exits.rates, own)
    fastest = max(comm.allgather(totals.max(initial=0)))
    rates = (
        sparse.csr_array((totals, first + np.arange(own), np.arange(own + 1)), rates.shape) - rates
    )
    with together(comm):
        if max(size, rates.nnz) > np.iinfo(petsc.IntType).max:
            raise ModelError("this chain needs a PETSc built with 64-bit indices, or more ranks.")
    matrix = sparse_matrix(rates, size, comm)
    del rates, totals
    transpose = petsc.Mat().createTranspose(matrix)

    def attempt(guess: FloatArray) -> tuple[FloatArray, FloatArray]:
        vector, restarts = smallest_eigenvector(
            transpose, 1e-15 * fastest, max_iterations, guess=guess
        )
        if vector is None:
            raise ConvergenceError(f"SLEPc did not converge in {restarts:,} restarts.")
        vector /= comm.allreduce(vector.sum())
        fluxes = np.bincount(exits.targets, vector[exits.sources] * exits.rates, len(exits.names))
        return vector, comm.allreduce(fluxes)

    try:
        law, fluxes = attempt(np.ones(own))
        other, other_fluxes = attempt(1 + np.sin(np.sqrt(first + np.arange(own))) ** 2)
        x, y = matrix.createVecs()
        x.array[:] = law
        transpose.mult(x, y)
        decay = float(fluxes.sum())
        residual = comm.allreduce(np.abs(y.array - decay * law).sum()) + 1e-16 * fastest
    finally:
        transpose.destroy()
        matrix.destroy()
    unresolved = residual / decay if decay > 0 else math.inf
    apart = max(
        comm.allreduce(np.abs(law - other).sum()), abs(other_fluxes.sum() / (decay or 1) - 1)
    )
    error = max(unresolved, 4 * apart, 2 * comm.allreduce(-law[law < 0].sum()))
    if not error <= rtol:
        cause = (
            f"The decay rate is below what SLEPc can resolve to that, about {residual / rtol:.0e}."
            if unresolved > rtol
            else "Two starts gave different answers, so the chain has a mode too slow for SLEPc."
        )
        warn(
            f"slepc reached a relative error of {error:.1e}, not rtol={rtol:g}. {cause} "
            "Use qsd_sparse.solve if the chain fits on one machine."
        )
    return DistributedSolution(model, states, np.maximum(law, 0), fluxes, float(error), comm)
