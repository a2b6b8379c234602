import pytest
from oracles import close

import qsd_sparse as qsd
from qsd_sparse import models, plot


def test_plots_show_the_data():
    solution = qsd.solve(models.sis(100, 2))
    ax = solution.plot(log=True)
    assert (ax.lines[0].get_ydata() == solution.probabilities).all()
    assert plot.marginal(solution, ax=ax) is ax
    ring = qsd.solve(models.annulus(0.5, 0.3, 1.2).discretize(0.1))
    picture = ring.plot().images[0].get_array()
    assert picture.mask[12, 12]
    close(picture.max(), ring.density.max(), 1e-15)
    assert len(qsd.solve(models.seirs(8, 2)).plot().lines) == 3
    assert len(qsd.simulate(models.sis(30, 1), steps=1e6, rng=0).plot().collections) == 1
    assert plot.survival(solution.chain, [0, 1]).lines[0].get_ydata()[0] == pytest.approx(1)
    assert len(plot.convergence(ring).lines[0].get_ydata()) == ring.iterations
    assert len(qsd.compare(models.sis(30, 1)).plot().lines) == 4


def test_notebook_output_escapes_labels():
    assert "&lt;b&gt;" in qsd.solve(qsd.Chain([[0]], [1], ["<b>"]))._repr_html_()
