"""Each study of the paper at its quick size. The limits are on accuracy and work, never time."""

import runpy
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent.parent / "examples" / "paper"
EXPECTED = {
    "discrete_models": {"iteration error": (0, 1e-10), "standard errors off": (0, 6)},
    "continuous_models": {"iteration error": (0, 1e-3), "standard errors off": (0, 4)},
    "two_dimensions": {"direct error": (0, 2e-4), "Monte Carlo error": (0, 0.05)},
    "error_against_time": {
        "branching, iteration: error": (0, 1e-13),
        "branching, Monte Carlo: error": (1e-5, 1e-2),
    },
    "small_probabilities": {"fixed_point error": (0, 1e-6), "direct error": (0, 1e-10)},
    "memory_of_the_start": {"random_walk error": (0.1, 1), "branching error": (0, 0.06)},
    "relaxation": {
        "branching: s = 0.5 over 0.1": (1.5, 2),
        "branching: uniform over delta": (1, 3),
    },
    "period_two": {"odd mass at 1000": (0, 0), "odd mass at 1001": (0.999, 1.001)},
    "grid_step": {
        "fixed_point: work exponent": (-3.2, -2.8),
        "direct: work exponent": (-1.3, -0.7),
    },
    "time_step": {"plain: exponent": (0.35, 0.6), "bridge: bias at dt = 1e-2": (0, 0.02)},
    "single_or_many": {
        "branching, single: error": (0, 3e-3),
        "branching, fleming_viot: error": (0, 5e-3),
    },
    "criticality": {"Monte Carlo: memory exponent": (0.5, 1.2)},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted(path.stem for path in FOLDER.glob("*.py") if path.stem != "common")
)
def test_study(name, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    figure, findings = runpy.run_path(str(FOLDER / f"{name}.py"))["study"](quick=True)
    assert all(ax.has_data() for ax in figure.axes)
    for key, (low, high) in EXPECTED[name].items():
        assert low <= findings[key] <= high, key
