import field
import numpy as np
import pytest
from oracles import close, shuffled
from scipy import linalg

import qsd_sparse as qsd
from qsd_sparse import AccuracyWarning, Chain, models
from qsd_sparse._analysis import spectrum


def test_conditioned_branching_gains_an_immortal_line():
    generator = qsd.conditioned_generator(models.branching(0.5, 200)).toarray()
    close([generator[4, 5], generator[4, 3]], [0.5 * 6, 4], 1e-9)


def test_next_eigenvalues():
    close(qsd.decay_rates(models.branching(0.5, 2000), 3), [0.5, 1, 1.5], 1e-7)
    close(qsd.decay_rates(models.sis(1300, 2), 2)[1], 1, 0.01)


def test_a_season_that_swings_fast_and_fades_slowly():
    rates = qsd.decay_rates(field.seasonal_sis(100, 120, 1.5, 0, 0.6))
    swing = 120 * (1 - np.exp(-2j * np.pi / 120))
    close(rates, rates[0] + np.array([0, swing, swing.conjugate()]), 1e-6)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(spectrum, "_MOST_DISCS", 1)
    with pytest.warns(AccuracyWarning, match="could not be ruled out"):
        qsd.decay_rates(field.seasonal_sis(30, 60, 1.5, 0, 0.01))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_against_lapack_on_a_shuffled_seasonal_chain(seed, monkeypatch):
    monkeypatch.setattr(spectrum, "_DENSE", 0)
    recovery = np.random.default_rng(seed).uniform(0.3, 3)
    chain, _ = shuffled(field.seasonal_sis(20, 30, 1.5, 0.3, recovery), seed)
    values = -linalg.eigvals(chain.generator().toarray())
    close(qsd.decay_rates(chain, 5), values[np.lexsort((-values.imag, values.real))][:5], 1e-6)


def test_classes_pool_their_eigenvalues():
    close(qsd.decay_rates(field.sir(200)), [1, 1.01, 1.02], 1e-14)
    pair = np.array([[0, 1], [1, 0]])
    rates = linalg.block_diag(pair, 3 * pair, [[0]]) + np.diag([0, 0.5, 0, 0.5], 1)
    chain = Chain(rates, [0.5, 0, 1, 0.5, 2])
    close(qsd.decay_rates(chain, 5), [0.5, 1, 2, 2.5, 7], 1e-12)
