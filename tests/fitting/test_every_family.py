"""One case for each family, held to SciPy's densities wherever a family matters."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse, stats
from scipy.special import expit

import pymc_asi as asi
from pymc_asi.families import FAMILIES
from tests import exact, problems
from tests.harness import assert_mean, assert_pip, fit, quick_fit

N, G = 60, 0.5
X = problems.correlated(4, N, seed=3, rho=0.5)[0] - np.arange(4) + 0.3
WEIGHTS, TRIALS = 1 + np.arange(N) % 2, 2 + np.arange(N) % 3


class Case(NamedTuple):
    distribution: Any  # Of η and the further parameters.
    options: dict = {}  # noqa: RUF012
    classes: int = 0  # If each has its own η, on a last axis.
    further: tuple = ("dispersion",)


class Softmax(NamedTuple):
    """As one of SciPy's, which has none for an array of chances."""

    chances: np.ndarray
    dist = stats.randint

    def logpmf(self, y):
        return np.log(self.chances[..., np.arange(N), y])

    def cdf(self, y):
        return self.chances.cumsum(axis=-1)[..., np.arange(N), y]

    def mean(self):
        return self.chances

    def rvs(self, random_state):
        return np.random.default_rng(random_state).multinomial(1, self.chances).argmax(axis=-1)


class Censored(NamedTuple):
    """Its draws are of the times themselves."""

    whole: Any
    dist = stats.expon

    def logpdf(self, y):
        return np.where(EVENT, self.whole.logpdf(y), self.whole.logsf(y))

    def __getattr__(self, name):
        return getattr(self.whole, name)


def ordered(eta, cutpoints):
    """A number stands for two cutpoints, when the response is made."""
    cutpoints = np.array([-0.5, 0.7]) if np.isscalar(cutpoints) else cutpoints[:, :, None, :, 0]
    return Softmax(np.diff(expit(cutpoints - eta[..., None]), prepend=0, append=1))


EVENT = np.arange(N) % 4 > 0
DISPERSED = {"dispersion": pm.LogNormal.dist(0, 1)}
CASES = {
    "bernoulli": Case(lambda eta, _: stats.bernoulli(expit(eta))),
    "binomial": Case(lambda eta, _: stats.binom(TRIALS, expit(eta)), {"trials": TRIALS}),
    "poisson": Case(lambda eta, _: stats.poisson(np.exp(eta))),
    "negative_binomial": Case(lambda eta, r: stats.nbinom(r, r / (r + np.exp(eta))), DISPERSED),
    "gamma": Case(lambda eta, shape: stats.gamma(shape, scale=np.exp(eta) / shape), DISPERSED),
    "categorical": Case(
        lambda eta, _: Softmax(np.exp(eta) / np.exp(eta).sum(-1)[..., None]), classes=3
    ),
}
# These have their posteriors in test_responses.py, as has Cox's family, which has no distribution.
FURTHER_CASES = {
    "weibull": Case(
        lambda eta, shape: Censored(stats.weibull_min(shape, scale=np.exp(eta))), {"event": EVENT}
    ),
    "student_t": Case(lambda eta, sigma, nu=4: stats.t(nu, eta, sigma), further=("sigma", "nu")),
    "ordinal": Case(ordered, further=("cutpoints",)),
}
CASES |= FURTHER_CASES
every_family = pytest.mark.parametrize("family", CASES)
pytestmark = pytest.mark.filterwarnings("ignore:`y` varies")


def test_each_family_has_a_case():
    assert {*CASES, "cox"} == {name for name, each in FAMILIES.items() if not each.conjugate}


def log_density(family, y, eta, *further):
    found = CASES[family].distribution(eta.clip(-25, 25), *further)
    return found.logpmf(y) if hasattr(found.dist, "logpmf") else found.logpdf(y)


@cache
def response(family):
    case, eta = CASES[family], 0.2 + 0.4 * X[:, 0] - 0.2 * X[:, 2]
    eta = np.outer(eta, np.linspace(-1, 1, case.classes)) if case.classes else eta
    return case.distribution(eta, 2.0).rvs(random_state=1)


@pytest.mark.parametrize("family", [name for name in CASES if name not in FURTHER_CASES])
def test_the_posterior_with_weights_a_group_and_a_forced_column(family):
    """The first class's flat coefficients are 0, as only their contrasts count."""
    case, y, groups = CASES[family], response(family), np.array([0, 1, 1])
    width, flat = max(case.classes, 1), max(case.classes - 1, 1)

    def log_joint(model, theta):
        log_dispersion, level, forced, slopes = np.split(theta, np.cumsum([1, flat, flat]), axis=1)
        eta = np.pad(
            level[:, None] + X[:, 3:] * forced[:, None], [(0, 0), (0, 0), (width - flat, 0)]
        )
        eta = eta + X[:, :3][:, model[groups] == 1] @ slopes.reshape(len(theta), -1, width)
        dispersion = np.exp(log_dispersion.clip(-9, 9))
        total = log_density(family, y, eta if case.classes else eta[..., 0], dispersion) @ WEIGHTS
        if model.any():  # The prior on g makes the slab a t.
            shape = (G / 2 if case.classes else G) * np.eye(slopes.shape[1])
            total += stats.multivariate_t.logpdf(slopes, shape=shape, df=6)
        return total + stats.norm.logpdf(log_dispersion[:, 0])

    answer = exact.by_importance(
        2, 0.4, log_joint, lambda m: 1 + 2 * flat + width * m[groups].sum()
    )
    data = {"weights": WEIGHTS, "always": X[:, 3], "groups": groups, "standardize": False}
    priors = {"g": pm.InverseGamma.dist(3, 3 * G), "h": 0.4}
    idata = fit(X[:, :3], y, family=family, precision=0.004, **priors, **data, **case.options)
    assert_pip(idata, answer.pip, oracle=exact.IMPORTANCE_ERROR)
    level = idata.posterior["intercept"].values
    assert_mean(
        level[..., 1] - level[..., 0] if case.classes else level, answer.means["first"][1], 0.02
    )
    if "dispersion" in case.options:
        assert_mean(np.log(idata.posterior["dispersion"]), answer.means["first"][0], 0.02)


@every_family
@pytest.mark.filterwarnings("ignore::pymc_asi.ConvergenceWarning", "ignore:Estimated shape")
def test_what_is_read_from_a_saved_result(family, tmp_path):
    case, y = CASES[family], response(family)
    table = pd.DataFrame(X, columns=list("abcd")).assign(y=y)
    options = {"family": family, "always": ["d"], "heredity": True} | case.options
    quick_fit("y ~ a * b + c + d", table, **options).to_netcdf(tmp_path / "result.nc")
    idata = asi.recover(
        az.from_netcdf(tmp_path / "result.nc"), log_likelihood=True, posterior_predictive=True
    )
    draws, eta = idata.posterior, asi.predict(idata, table, kind="linear").values
    columns = np.column_stack([X[:, :3], X[:, 0] * X[:, 1], X[:, 3], np.ones(N)])
    intercept = draws["intercept"].values if family != "ordinal" else np.zeros((2, 200))
    parts = [draws["beta"], draws["beta_always"], intercept[:, :, None]]
    np.testing.assert_allclose(
        eta, np.einsum("ij,cdj...->cdi...", columns, np.concatenate(parts, 2)), atol=1e-9
    )

    further = [draws[name].values[..., None] if name in draws else None for name in case.further]
    np.testing.assert_allclose(
        idata.log_likelihood["y"], log_density(family, y, eta, *further), 1e-8
    )
    expected, trials = case.distribution(eta, *further), {"trials": case.options.get("trials")}
    np.testing.assert_allclose(asi.predict(idata, table, **trials), expected.mean(), 1e-9)
    for drawn in (
        idata.posterior_predictive["y"],
        asi.predict(idata, table, kind="observation", **trials),
    ):
        surprise = (drawn.values <= y) - expected.cdf(y)
        assert_mean(surprise.mean(axis=2), 0.0, 0.01)
    assert az.loo(idata) is not None
    if "event" in case.options:
        curves = asi.predict(idata, table, kind="survival", times=[0, 2])
        np.testing.assert_allclose(curves, np.stack([expected.sf(0), expected.sf(2)], axis=-1))

    by_column = asi.summary(idata, by_column=True)["mean"]
    np.testing.assert_allclose(
        np.ravel(by_column["a"]), np.ravel(draws["beta"].values[:, :, 0].mean((0, 1)))
    )
    assert asi.summary(idata.sel(draw=slice(50)))["pip"].index.tolist() == [*"abcd", "a:b"]
    assert asi.predict(idata, table[:2], estimator="median").shape[:3] == (2, 200, 2)
    assert len(asi.top_models(idata, 2)) == 2
    coverage = 0.9 * float(draws["gamma"].mean(("chain", "draw")).max())
    assert asi.credible_sets(idata, coverage)["coverage"].min() >= coverage
    for plot in (asi.plot_inclusion, asi.plot_models, asi.plot_size, asi.plot_convergence):
        assert plot(idata).has_data()
    assert len(asi.plot_coefficients(idata, "a")[0].lines) == max(case.classes, 1)


@every_family
@pytest.mark.long
def test_reweighting_and_running_again_agree_with_a_separate_fit(family):
    options = {"family": family, "weights": WEIGHTS, "h": 0.4, "precision": 0.006}
    options |= CASES[family].options
    wide, y = X * [1, 10, 0.1, 3], response(family)
    near = 0.4 if CASES[family].classes > 1 else 0.45  # More slopes put the same g further off.
    table = asi.sensitivity(fit(wide, y, g=0.3, draws=4000, **options), g=[near, 30])
    assert table.attrs["reweighted"] == [f"g={near}"]
    for g, column in zip([near, 30], table.T.values, strict=True):
        assert_pip(fit(wide, y, g=g, **options | {"random_seed": 2}), column, 0.03, oracle=0.006)


@every_family
@pytest.mark.long
def test_a_wide_sparse_x_on_an_executor(family):
    wide = sparse.hstack([X, sparse.random_array((N, 1200), density=0.2, rng=0)], "csc")
    options = {"family": family, "g": G, "h": 0.002, "tune": 768, "draws": 20, "precision": 0.5}
    options |= CASES[family].options
    with ThreadPoolExecutor(1) as pool:
        there = quick_fit(wide, response(family), executor=pool, **options)
    assert there.posterior["beta"].equals(
        quick_fit(wide, response(family), **options).posterior["beta"]
    )


@pytest.mark.parametrize("seed", range(2))
def test_heavy_tails_on_a_wide_table_leave_sigma_near_the_noise(seed):
    """A surrogate that followed its own overfit would take σ to 0, and hundreds of predictors."""
    rng = np.random.default_rng(seed)
    wide = rng.standard_normal((60, 3)) @ rng.standard_normal((3, 600)) / 3
    wide += rng.standard_normal(wide.shape)
    y = 3 * wide[:, 0] + 2 * wide[:, 1] + rng.standard_t(2, 60)
    idata = quick_fit(wide, y, family="student_t")
    assert idata["selection"]["pip"][:2].min() > 0.9
    assert idata["selection"]["pip"].sum() < 15
    assert 0.4 < idata.posterior["sigma"].median() < 2.5
