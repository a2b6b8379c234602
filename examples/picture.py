"""The README's picture: a rare extinction, as this library and as scipy's eigs see it."""

import numpy as np
from matplotlib import pyplot
from scipy.sparse.linalg import eigs

import qsd_sparse as qsd

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
chain = qsd.models.sis(N=1000, R=2)
solution = qsd.solve(chain)
values, vectors = eigs(chain.generator().T.tocsc(), k=1, sigma=0, v0=np.ones(len(chain)))
theirs = np.abs(vectors[:, 0] / vectors[:, 0].sum())
left.plot(
    chain.states, theirs, ".", color="C3", markersize=2, label=f"eigs: J = {-values[0].real:.1e}"
)
solution.plot(left, log=True, label=f"qsd_sparse: J = {solution.decay_rate:.4e}")
left.set(xlabel="number infected", title="SIS, N = 1000, R = 2")
left.legend(loc="lower center")

qsd.solve(qsd.models.annulus(0.5, 0.3, 1.2).discretize(step=0.01)).plot(right)
right.set(title="absorbed inside, reflected outside")
figure.savefig("picture.png", dpi=100)
