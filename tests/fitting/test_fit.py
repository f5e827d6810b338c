"""`fit`: exactness, the stopping rule, seeds and being stopped."""

import _thread
import itertools
import threading
import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import sparse, stats

import pymc_asi as asi
from pymc_asi.engine import warm_up
from pymc_asi.engine.linalg import gram
from pymc_asi.fitting import driver
from tests import exact, problems
from tests.harness import assert_exact, assert_mean, assert_pip, fit, quick_fit

X, Y = problems.correlated(10)


@pytest.mark.parametrize("method", ["asi", "eia", "add_delete_swap"])
@pytest.mark.parametrize("options", [{}, {"swaps": False, "temperatures": 3, "replicas": 2}])
def test_priors_on_g_and_h(method, options):
    priors = {"g": pm.HalfCauchy.dist(1), "h": pm.Beta.dist(1, 1)}
    idata = fit(X, Y, method=method, precision=0.004, **priors, **options)
    answer = exact.linear(X / X.std(axis=0), Y, g=stats.halfcauchy(), h=(1.0, 1.0))
    assert_pip(idata, answer.pip, 0.015)
    assert_exact(idata.posterior["gamma"], answer, 0.015)
    assert_mean(np.log(idata.posterior["g"]), answer.means["log_g"], 0.05)
    assert_mean(idata.posterior["h"], answer.means["h"], 0.01)


def test_us_crime():
    X, y = problems.us_crime()
    idata = fit(
        X, y, slab="zellner", g=pm.InverseGamma.dist(0.5, len(y) / 2), h=0.5, precision=0.003
    )
    assert_pip(idata, problems.US_CRIME_PIP, 0.01)


def test_expected_size_and_a_beta_distribution():
    answer = exact.linear(X, Y, g=2.0, h=(1.0, 4.0))
    for prior in ({"expected_size": 2}, {"h": pm.Beta.dist(1, 4)}):
        assert_pip(fit(X, Y, g=2, standardize=False, **prior), answer.pip, 0.01)


def test_it_runs_until_the_precision_is_reached_and_keeps_the_same_number_of_draws():
    rough, fine = (fit(X, Y, g=4, h=0.3, precision=each, draws=123) for each in (0.01, 0.0004))
    assert asi.summary(fine)["mcse"].max() <= 0.0004 < asi.summary(rough)["mcse"].max()
    assert fine["selection"].attrs["iterations"] > 2 * rough["selection"].attrs["iterations"]
    for idata in (rough, fine):
        assert idata.posterior["gamma"].shape == (4, 123, 10)
        assert idata.posterior["gamma"].dtype == np.int8
        spanned = idata.sample_stats["iterations"].sum("draw")
        assert (spanned == idata["selection"].attrs["iterations"]).all()
    assert_pip(fine, exact.linear(X / X.std(axis=0), Y, g=4.0, h=0.3).pip, 0.002)


def test_reported_errors_match_the_spread_between_runs():
    answer = exact.linear(X, Y, g=4.0, h=0.3)
    options = {"g": 4, "h": 0.3, "standardize": False, "chains": 4}
    tables = [asi.summary(quick_fit(X, Y, random_seed=seed, **options)) for seed in range(12)]
    scores = np.array([(table["pip"] - answer.pip) / table["mcse"] for table in tables])
    assert 0.65 < np.sqrt((scores**2).mean()) < 1.3


class TestTwoModes:
    X, y, g, h = problems.two_modes()

    def fit(self, **options):
        return fit(self.X, self.y, g=self.g, h=self.h, standardize=False, **options)

    @pytest.mark.parametrize("options", [{}, {"swaps": False, "method": "add_delete_swap"}])
    @pytest.mark.long
    def test_solved_by_jumps_or_by_a_ladder(self, options):
        assert_pip(
            self.fit(precision=0.015, **options),
            exact.linear(self.X, self.y, g=self.g, h=self.h).pip,
            0.04,
        )

    def test_chains_that_stay_apart_go_back_to_tuning(self, monkeypatch):
        """Tuning is made to end too soon, before any ladder or restart."""
        monkeypatch.setattr("pymc_asi.engine.adaptation.tuner.Restarts", lambda: None)
        monkeypatch.setattr("pymc_asi.engine.settings.JUMP_SHARE", 0.0)
        monkeypatch.setattr(driver.Window, "agree", lambda *_: True)
        idata = self.fit(precision=0.05, chains=8, draws=100)
        assert idata.sample_stats["temperatures"].min() > 1
        assert_pip(idata, exact.linear(self.X, self.y, g=self.g, h=self.h).pip, 0.25)

    def test_stuck_chains_are_named_by_fit_and_by_summary(self):
        options = {"swaps": False, "method": "add_delete_swap", "temperatures": 1}
        with pytest.warns(asi.ConvergenceWarning, match="disagree about [0-5], .*`swaps=True`"):
            idata = self.fit(precision=None, chains=8, **options)
        with pytest.warns(asi.ConvergenceWarning, match="disagree"):
            assert asi.summary(idata)["mcse"].max() > 0.1


def test_one_seed_gives_one_result_on_any_number_of_cores():
    X, y = problems.correlated(1500, n=50)
    np.random.seed(0)  # noqa: NPY002
    first, second = (quick_fit(X, y, cores=cores, chains=3) for cores in (1, 3))
    assert np.random.random() == np.random.RandomState(0).random()  # noqa: NPY002
    assert first["posterior"]["beta"].equals(second["posterior"]["beta"])
    assert first["selection"]["pip"].equals(second["selection"]["pip"])
    assert not first["selection"]["pip"].equals(quick_fit(X, y, random_seed=2)["selection"]["pip"])


def test_the_recorded_seed_repeats_an_unseeded_run():
    first = quick_fit(X, Y, random_seed=None)
    again = quick_fit(X, Y, random_seed=int(first.posterior.attrs["random_seed"]))
    assert first.posterior["gamma"].equals(again.posterior["gamma"])


def test_an_easy_problem_stops_as_soon_as_its_chains_agree():
    notes = fit(X, Y, draws=100)["selection"].attrs
    assert notes["tuning_iterations"] + notes["iterations"] < 2**15


@pytest.mark.parametrize("family", ["normal", "bernoulli", "negative_binomial"])
def test_once_stopped_in_tuning_it_does_no_more_work_and_reports_the_last_window(
    family, monkeypatch
):
    y = {"normal": Y, "bernoulli": np.median(Y) < Y, "negative_binomial": Y.argsort().argsort()}[
        family
    ]
    perform, stopped = driver.Driver._perform, []

    def stop_in_the_seventh_window(self, task):
        if task.iterations == 2**14:
            self.clock.halt[0] = True
            stopped.extend(self.runs)
        return perform(self, task)

    monkeypatch.setattr(driver.Driver, "_perform", stop_in_the_seventh_window)
    with pytest.warns(asi.ConvergenceWarning, match="reached `max_time`"):
        idata = fit(X, y, family=family, g=4, h=0.3, standardize=False, tune=2**20)
    assert [run.sampler.iteration for run in stopped] == [2**14 - 256] * 4
    assert idata["selection"].attrs["iterations"] == 2**13
    assert idata.posterior["gamma"].shape == (4, 1000, 10)
    if family == "normal":
        with warnings.catch_warnings(action="ignore"):
            assert_pip(idata, exact.linear(X, Y, g=4.0, h=0.3).pip)


def test_many_classes_stop_at_max_time():
    """Their surrogate has few predictors and very many columns, and may be left half made."""
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((600, 20)), rng.integers(30, size=600)
    with pytest.warns(asi.ConvergenceWarning, match="reached `max_time`"):
        idata = fit(X, y, family="categorical", max_time=0.5, draws=10)
    assert np.isfinite(idata.posterior["beta"]).all()


def test_a_gram_matrix_is_abandoned_at_max_time(monkeypatch):
    X, y = problems.correlated(600, n=1000)
    warm_up(X.shape)
    monkeypatch.setattr(gram, "_fill", lambda *_: pytest.fail("It worked on the matrix."))
    with pytest.warns(asi.ConvergenceWarning, match="reached `max_time`"):
        assert fit(X, y, max_time=1e-6, draws=10).posterior["gamma"].shape == (4, 10, 600)


@pytest.mark.parametrize("family", ["normal", "bernoulli"])
@pytest.mark.parametrize("max_time", [1e-6, 1.5])
def test_at_max_time_it_returns_what_it_has(max_time, family):
    y = Y if family == "normal" else np.median(Y) < Y
    with pytest.warns(asi.ConvergenceWarning, match="reached `max_time`"):
        idata = fit(X, y, family=family, precision=1e-6, max_time=max_time, draws=100)
    assert idata.posterior["gamma"].shape == (4, 100, 10)
    with pytest.warns(asi.ConvergenceWarning, match="reached `max_time`"):
        assert asi.summary(idata)["pip"].between(0, 1).all()


def test_ctrl_c_returns_what_it_has(monkeypatch, ctrl_c):
    rounds, reached = itertools.count(), driver.ProgressBar.reached

    def press_during_the_fifth_round(bar, estimates):
        reached(bar, estimates)
        if next(rounds) == 3:
            threading.Timer(0.05, _thread.interrupt_main).start()

    monkeypatch.setattr(driver.ProgressBar, "reached", press_during_the_fifth_round)
    with pytest.warns(asi.ConvergenceWarning, match="interrupted"):
        idata = fit(X, Y, g=4, h=0.3, standardize=False, precision=1e-6, max_time=30, cores=2)
    assert idata["selection"].attrs["iterations"] >= 2**3 * 8 * 1000  # Three doublings.
    with warnings.catch_warnings(action="ignore"):
        assert_pip(idata, exact.linear(X, Y, g=4.0, h=0.3).pip, 0.01)


def test_the_bar_shows_the_precision(capsys):
    fit(X, Y, progressbar=True)
    assert "precision ±0.00" in capsys.readouterr().out
    quick_fit(X, Y)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("options", [{"tune": 0}, {"chains": 1}, {"draws": 1}, {"draws": 40_000}])
def test_unusual_sizes(options):
    idata = fit(X, Y, g=4, h=0.3, standardize=False, precision=0.005, **options)
    assert idata.posterior["gamma"].shape == (
        options.get("chains", 4),
        options.get("draws", 1000),
        10,
    )
    assert_pip(idata, exact.linear(X, Y, g=4.0, h=0.3).pip)


@pytest.mark.parametrize("form", ["int8", "float32", "memmap", "sparse"])
def test_wide_data_in_their_own_storage(form, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.1, (200, 60_000)).astype(np.int8)
    y = 2.0 * X[:, 7] - 2.0 * X[:, 59_999] + rng.standard_normal(200)
    np.save(tmp_path / "X.npy", X)
    stored = {
        "int8": lambda: X,
        "float32": lambda: np.asfortranarray(X, np.float32),
        "memmap": lambda: np.load(tmp_path / "X.npy", mmap_mode="r"),
        "sparse": lambda: sparse.csr_matrix(X),
    }[form]()
    idata = quick_fit(stored, y, g=1, draws=1000)
    table = asi.summary(idata)
    assert len(table) == 60_000
    assert asi.select(idata, fdr=0.01) == [7, 59_999]
    np.testing.assert_allclose(table["mean"][[7, 59_999]], [2, -2], atol=0.5)
    assert idata.posterior["gamma"].sizes["predictor"] < 60_000
    assert idata.posterior["gamma"].sel(predictor=59_999).all()
    assert np.corrcoef(asi.predict(idata, stored[:50]).mean(("chain", "draw")), y[:50])[0, 1] > 0.6


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "gibbs"}, "`method` must be one of"),
        ({"family": "wishart"}, "`family` must be one of"),
        ({"precision": 0}, "`precision`"),
        ({"max_time": -1}, "`max_time`"),
        ({"chains": 0}, "`chains`"),
        ({"tune": -1}, "`tune`"),
        ({"replicas": None}, "`replicas`"),
        ({"executor": 2}, "`executor`"),
        ({"random_seed": "x"}, "`random_seed`"),
        ({"g": -1}, "`g`"),
        ({"g": pm.Normal.dist(3, 1)}, "`g` must be positive"),
        ({"h": -0.1}, "`h` must be a probability"),
        ({"h": [0.1, 0.2]}, "`h` has shape"),
        ({"h": pm.Uniform.dist(0, 1)}, "pm.Beta.dist"),
        ({"h": 0.1, "expected_size": 2}, "only one"),
        ({"expected_size": 10}, "`expected_size`"),
        ({"dispersion": 2}, "`dispersion` applies only"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(X, Y, **options)
