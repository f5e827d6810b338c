import gc
import inspect
import re
import signal

import matplotlib
import matplotlib.pyplot as plt
import pytest

from pymc_asi.engine import warm_up
from pymc_asi.engine.collapsed.loop import advance
from pymc_asi.engine.correction.loop import advance_corrected

matplotlib.use("Agg")
ABOUT_PYMC = ("tests/pymc/", "tests/results/", "tests/test_docs.py")
USES_PYMC = re.compile(r"\b(pm|az)\.|\bsample\(|netcdf")


@pytest.fixture(autouse=True)
def each_compiled_loop_serves_every_input():
    yield
    assert len(advance.signatures) == len(advance_corrected.signatures) == 1


@pytest.fixture(autouse=True)
def no_figure_stays_open():
    yield
    plt.close("all")


@pytest.fixture
def ctrl_c():
    """Python's own handler, which a background job lacks."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        source = inspect.getsource(item.function)
        if not (item.nodeid.startswith(ABOUT_PYMC) or USES_PYMC.search(source)):
            item.add_marker("one_generation")


def pytest_collection_finish():
    """The collector would otherwise sweep the libraries' millions of objects again and again."""
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)


def pytest_configure():
    """Before the workers of pytest-xdist start, so that only one process compiles."""
    warm_up((10, 10), corrected=True)
    warm_up((10, 10_000))
