"""Chains on other processes give the local result."""

import functools
import itertools
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import pymc_asi as asi
from pymc_asi.fitting import driver, remote
from tests import problems
from tests.harness import fit, quick_fit

X, Y = problems.correlated(1500, n=300)


def assert_same(first, second):
    assert first["selection"]["pip"].equals(second["selection"]["pip"])
    assert first["posterior"]["beta"].equals(second["posterior"]["beta"])


class Recording:
    """Deals chains out to its pools in turn, and notes the tasks' sizes and which carry the data.

    A task that comes again goes where it went, so the counts don't depend on chance.
    """

    def __init__(self, *pools):
        self.pools, self.homes, self.with_data, self.largest = itertools.cycle(pools), {}, 0, 0

    def submit(self, function, token, recipe, order, *rest):
        self.with_data += recipe is not None
        state = order.arguments[0]
        self.largest = max(self.largest, len(state))
        if state not in self.homes:
            self.homes[state] = next(self.pools)
        return self.homes[state].submit(function, token, recipe, order, *rest)


def test_a_small_problem_travels_light():
    X, y = problems.correlated(7)
    with ThreadPoolExecutor(1) as pool:
        recording = Recording(pool)
        assert_same(fit(X, y, executor=recording), fit(X, y))
    assert recording.largest < 100_000


@pytest.mark.parametrize("family, dtype", [("normal", np.float32), ("bernoulli", np.float64)])
def test_a_pool_of_threads(family, dtype):
    arguments = (X.astype(dtype), Y if family == "normal" else np.median(Y) < Y)
    with ThreadPoolExecutor(2) as pool:
        there = quick_fit(*arguments, family=family, executor=pool)
    assert_same(there, quick_fit(*arguments, family=family))


@pytest.mark.long
def test_a_pool_of_processes_gets_the_data_once_for_each_worker():
    X, y = problems.correlated(1100, n=1000)
    options = {"swaps": False, "tune": 4096, "precision": 0.001, "draws": 100}
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as first, ProcessPoolExecutor(1, spawn) as second:
        recording = Recording(first, second)
        there = fit(X, y, executor=recording, **options)
    assert_same(there, fit(X, y, **options))
    assert recording.with_data == 2  # Of 4 chains × many tasks.
    assert recording.largest < X.nbytes / 2


def test_a_broken_pool_costs_time_and_not_the_run():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        pool.submit(os._exit, 1).exception()
        with pytest.warns(UserWarning, match="executor failed"):
            there = quick_fit(X, Y, executor=pool)
    assert_same(there, quick_fit(X, Y))


@pytest.mark.filterwarnings("error:Sending large graph")
@pytest.mark.long
def test_a_dask_cluster_with_a_worker_that_dies(monkeypatch):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        here = quick_fit(X, Y, chains=4)
        assert_same(quick_fit(X, Y, chains=4, executor=client), here)

        victims, first_sample = client.run(os.getpid), driver.Driver._first_sample

        def kill_a_worker_after_tuning(self, pace):
            os.kill(next(iter(victims.values())), 9)
            return first_sample(self, pace)

        monkeypatch.setattr(driver.Driver, "_first_sample", kill_a_worker_after_tuning)
        monkeypatch.setattr(driver, "warn_of_loss", pytest.fail)
        assert_same(quick_fit(X, Y, chains=4, executor=client), here)
        assert any(client.run(lambda: len(remote._problems)).values())


def test_max_time_holds_on_a_cluster_with_no_worker():
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        with pytest.warns(UserWarning, match="no worker took the data"):
            there = quick_fit(X[:, :9], Y, executor=client, max_time=4)
        assert there["selection"].attrs["stopped"] == ""
    assert_same(there, quick_fit(X[:, :9], Y))


def locus(number):
    if number == 3 and multiprocessing.parent_process():
        os.kill(os.getpid(), 9)
    return np.array([7.0, 0.5, -1.0]), np.eye(3), 1000


LOCI = [functools.partial(locus, number) for number in range(8)]


@pytest.mark.filterwarnings("ignore:.*(fork|have no answer)")
def test_loci_outlive_a_worker_that_is_killed():
    options = {"random_seed": 1, "progressbar": False}
    here = asi.fine_map_loci(LOCI, **options)
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool,
        pytest.warns(UserWarning, match="executor failed"),
    ):
        there = asi.fine_map_loci(LOCI, executor=pool, **options)
    assert there.loc[there["error"] != "", "locus"].tolist() == [3]
    assert there["pips"].drop(3).equals(here["pips"].drop(3))


def test_loci_outlive_an_executor_that_is_shut_down():
    with ThreadPoolExecutor(1) as pool:
        pass
    with pytest.warns(UserWarning, match="executor failed"):
        assert asi.fine_map_loci(LOCI, executor=pool, progressbar=False)["size"].tolist() == [1] * 8


def test_a_second_ctrl_c_raises_where_the_first_is_not_enough(ctrl_c):
    released = threading.Event()

    def stuck():
        for _ in range(2):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            released.wait(0.3)
        released.wait(60)

    with pytest.raises(KeyboardInterrupt):
        asi.fine_map_loci([stuck], progressbar=False)
    released.set()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
