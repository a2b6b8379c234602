"""The distributed solver beside one process. Run it under mpirun, with one rank and with two."""

from measure import peak_gigabytes, print_row, timed
from mpi4py import MPI

import qsd_sparse as qsd


def seirs(N, R):
    return qsd.Reactions(
        [("S + I -> E + I", R / N), ("E -> I", 2), ("I -> R", 1), ("R -> S", 1)],
        start={"S": N - 1, "E": 0, "I": 1, "R": 0},
        absorbing="E + I == 0",
    )


qsd.distributed.solve(seirs(50, 4))  # Compiles or loads the kernels.
for N, R in ((150, 4), (150, 12)):
    model = seirs(N, R)
    found, seconds = timed(lambda model=model: qsd.distributed.solve(model), most=1)
    memory = peak_gigabytes()
    if MPI.COMM_WORLD.rank == 0:
        alone, one = timed(lambda N=N, R=R: qsd.solve(qsd.models.seirs(N, R), "multilevel"), most=3)
        error = abs(found.decay_rate / alone.decay_rate - 1)
        print_row(
            f"`seirs({N}, {R})`",
            MPI.COMM_WORLD.size,
            f"{found.decay_rate:.1e}",
            f"{error:.0e}",
            f"{seconds:.1f}",
            f"{one:.1f}",
            f"{memory:.2f}",
        )
    MPI.COMM_WORLD.barrier()
