"""`direct` against scipy's shift-invert ARPACK: time, peak memory and the decay rate found."""

from measure import in_fresh_process, peak_gigabytes, print_header, print_row, print_setting, timed
from scipy.sparse.linalg import eigs

import qsd_sparse as qsd

CASES = [
    ("sirs", 1000, 1.4),
    ("sirs", 1000, 3),
    ("sirs", 300, 0.6),
    ("seirs", 60, 2),
    ("sis", 10**6, 1),
]


def ours(name, *parameters):
    model = getattr(qsd.models, name)
    qsd.solve(model(*parameters), method="direct")  # Compiles or loads the kernels.
    chain, building = timed(lambda: model(*parameters), most=3)
    solution, seconds = timed(lambda: qsd.solve(chain, method="direct"))
    return (
        len(chain),
        building,
        seconds,
        peak_gigabytes(),
        solution.log_decay_rate,
        solution.decay_rate,
    )


def arpack(name, *parameters):
    matrix = getattr(qsd.models, name)(*parameters).generator().T.tocsc()
    (values, _), seconds = timed(lambda: eigs(matrix, k=1, sigma=0))
    return seconds, peak_gigabytes(), -values[0].real


if __name__ == "__main__":
    print_setting()
    print_header(
        "model",
        "states",
        "build s",
        "direct s",
        "eigs s",
        "ratio",
        "direct GB",
        "eigs GB",
        "direct J",
        "eigs J",
    )
    for case in CASES:
        size, building, seconds, memory, _, rate = in_fresh_process(ours, *case)
        their_seconds, their_memory, their_rate = in_fresh_process(arpack, *case)
        print_row(
            f"`{case[0]}{case[1:]}`",
            f"{size:,}",
            f"{building:.2f}",
            f"{seconds:.2f}",
            f"{their_seconds:.2f}",
            f"{their_seconds / seconds:.1f}",
            f"{memory:.2f}",
            f"{their_memory:.2f}",
            f"{rate:.6e}",
            f"{their_rate:.6e}",
        )
    _, _, seconds, memory, log_rate, _ = in_fresh_process(ours, "sis", 10**7, 2)
    print(f"\nsis(10**7, 2): log J = {log_rate:.6f} in {seconds:.1f} s and {memory:.2f} GB")
