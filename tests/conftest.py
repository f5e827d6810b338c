import matplotlib
import pytest

from pymc_asi.engine.chain.sweep import advance
from pymc_asi.engine.compilation import warm_up

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def one_compiled_engine_serves_every_input():
    yield
    assert len(advance.signatures) == 1


def pytest_configure():
    warm_up()  # Before the workers of pytest-xdist start, so that only one process compiles.
