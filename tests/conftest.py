import signal

import matplotlib
import pytest

from pymc_asi.engine import warm_up
from pymc_asi.engine.chain.loop import advance

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def four_compiled_loops_serve_every_input():
    """For tables and with code to read X, each with and without a true likelihood to correct by."""
    yield
    assert len(advance.signatures) == 4


@pytest.fixture
def ctrl_c():
    """Python's own handler, which a background job lacks."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def pytest_configure():
    """Before the workers of pytest-xdist start, so that only one process compiles."""
    for shape in ((10, 10), (10, 10_000)):
        warm_up(shape, moving=True)
        warm_up(shape, corrected=True)
