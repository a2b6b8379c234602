import signal

import matplotlib
import pytest

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def pytest_configure():
    # A shell starts background jobs with Ctrl-C ignored, and the tests of it would then never end.
    signal.signal(signal.SIGINT, signal.default_int_handler)
