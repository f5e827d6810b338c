"""A run that is cut short says what holds it back, and what would help."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_asi as asi
from pymc_asi.fitting import driver


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def cut_short(monkeypatch):
    """After so many samples, and so at the same place on any machine."""

    def advice(X, y, samples=1, **options):
        def sample(self, task, record):
            made.append(task)
            finished = right(self, task, record)
            if len(made) == samples:
                self.clock.cancel()
            return finished

        made, right = [], driver.Driver._sample
        monkeypatch.setattr(driver.Driver, "_sample", sample)
        options = {"precision": 1e-4, "tune": 1792, "chains": 2, "draws": 500} | options
        with pytest.warns(asi.ConvergenceWarning) as caught:
            asi.fit(X, y, progressbar=False, random_seed=0, **options)
        return next(str(each.message) for each in caught if each.category is asi.ConvergenceWarning)

    return advice


def test_it_names_a_precision_that_this_run_reached_and_a_longer_time(cut_short, rng):
    X = rng.standard_normal((50, 20))
    message = cut_short(X, rng.standard_normal(50), h=0.3, g=0.02)
    reached = float(re.search(r"reaches (0\.\d+)", message)[1])
    offered = float(re.search(r"`precision=([\d.e-]+)`", message)[1])
    assert reached - 0.0005 <= offered <= 2 * reached + 0.001
    assert "`max_time=" in message
    assert "Nothing holds it back" in message


def test_two_predictors_that_take_each_others_place(cut_short, rng):
    x, noise = rng.standard_normal((2, 200))
    table = pd.DataFrame({"weight": x, "mass": x + 0.001 * noise})
    message = cut_short(table, x + rng.standard_normal(200), h=0.01)
    assert re.search("'(weight|mass)' and '(weight|mass)' take each other's place", message)


def test_large_models(cut_short, rng):
    X = rng.standard_normal((300, 90))
    y = X[:, :70].sum(axis=1) + rng.standard_normal(300)
    assert re.search(r"hold about [78]\d columns", cut_short(X, y, g=1.0, h=0.5, draws=50))


def test_separated_classes(cut_short, rng):
    y = np.arange(60) % 5
    X = rng.standard_normal((60, 100)) + rng.standard_normal((5, 100))[y]
    assert "far from normal" in cut_short(X, y, family="categorical", g=10.0, draws=50)


def test_many_models_that_fit_a_few_rows(cut_short, rng):
    X = rng.standard_normal((12, 200))
    message = cut_short(X, rng.standard_normal(12), g=pm.HalfCauchy.dist(30))
    assert "different sets of predictors" in message


def test_the_likelihood_is_not_blamed_before_any_subchain_is_judged(rng, monkeypatch):
    def perform(self, task):
        right(self, task)
        self.clock.cancel()
        return False

    right = driver.Driver._perform
    monkeypatch.setattr(driver.Driver, "_perform", perform)
    X = rng.standard_normal((200, 5))
    with pytest.warns(asi.ConvergenceWarning, match="still tuning") as caught:
        asi.fit(X, rng.poisson(3, 200), family="poisson", progressbar=False, random_seed=0)
    assert not any("far from normal" in str(each.message) for each in caught)


def test_a_run_that_ends_in_tuning_says_so(rng):
    X = rng.standard_normal((50, 600))
    with pytest.warns(asi.ConvergenceWarning, match="still tuning"):
        asi.fit(X, rng.standard_normal(50), max_time=1e-6, draws=10, progressbar=False)
