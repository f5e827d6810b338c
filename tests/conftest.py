import matplotlib

from pymc_asi.engine.warm_up import warm_up

matplotlib.use("Agg")


def pytest_configure():
    warm_up()  # Before the workers of pytest-xdist start, so that only one process compiles.
