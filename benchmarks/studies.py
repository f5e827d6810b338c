"""Hand-written models that are more than a plain regression. The tests use them too."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.signal import lfilter
from scipy.special import expit

import pymc_asi as asi
from benchmarks.cases import autoregressive

CLASSES = 3
PERIODS = 3
VISITS = 3


class Study:
    """Each method in TWELVE and FURTHER writes a model with p indicators, and keeps its data.

    Neighbouring columns correlate at `rho`. `scale` multiplies the signals, and the sd of each slab
    that has one of 1.
    """

    def __init__(self, p: int, n: int = 200, rho: float = 0.9, scale: float = 1.0) -> None:
        self.p = p
        self.n = n
        self.rho = rho
        self.scale = scale
        self.h = min(0.5, 3 / p)
        self.rng = np.random.default_rng(p)
        self.X = autoregressive(n, p, rho, self.rng)
        self.truth = self.signal(self.X)
        self.y: Any = self.truth + self.rng.standard_normal(n)

    def model(self, write: Callable[["Study"], None]) -> pm.Model:
        with pm.Model() as model, warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
            write(self)
        return model

    def signal(self, X: np.ndarray) -> np.ndarray:
        return self.scale * X[:, [1, X.shape[1] // 2, -1]] @ [0.5, 0.35, -0.6]

    def gamma(self, name: str = "gamma", size: int | None = None) -> Any:
        return pm.Bernoulli(name, self.h, shape=size or self.p)

    def slab(self, name: str, size: int) -> Any:
        return pm.Normal(name, 0, self.scale, shape=size)

    def term(self) -> Any:
        return self.X @ (self.gamma() * self.slab("beta", self.p))

    def normal(self, term: Any, sigma: Any = None) -> None:
        sigma = pm.LogNormal("sigma") if sigma is None else sigma
        pm.Normal("y", pm.Normal("alpha") + term, sigma, observed=self.y)

    def groups(self) -> None:
        self.X = autoregressive(self.n, 2 * self.p, self.rho, self.rng)
        self.y = self.signal(self.X) + self.rng.standard_normal(self.n)
        self.group = self.p - 1 - np.arange(2 * self.p) // 2
        self.normal(self.X @ (self.gamma()[self.group] * self.slab("beta", 2 * self.p)))

    def _by_class(self) -> tuple[np.ndarray, Any]:
        slopes = self.gamma()[:, None] * pm.Normal("beta", 0, 0.5, shape=(self.p, CLASSES))
        eta = pm.Normal("alpha", shape=CLASSES) + self.X @ slopes
        return np.outer(self.truth, [0.9, 0.0, -0.7]), eta

    def several_responses(self) -> None:
        truth, eta = self._by_class()
        self.y = truth + self.rng.standard_normal(truth.shape)
        pm.Normal("y", eta, pm.LogNormal("sigma", shape=CLASSES), observed=self.y)

    def softmax(self) -> None:
        truth, eta = self._by_class()
        self.y = (2 * truth + self.rng.gumbel(size=truth.shape)).argmax(axis=1)
        pm.Categorical("y", logit_p=eta, observed=self.y)

    def autoregression(self) -> None:
        self.y = self.rng.standard_normal(self.n + self.p)
        for t in range(3, len(self.y)):
            self.y[t] += 0.7 * self.y[t - 1] + 0.2 * self.y[t - 3]
        rho = self.gamma() * pm.Normal("beta", 0, 0.5, shape=self.p)
        start = pm.Normal.dist(0, 10)
        pm.AR("y", rho, sigma=pm.LogNormal("sigma"), init_dist=start, observed=self.y)

    def _survival(self) -> None:
        """In order of falling time, so that the rows up to one are those at risk."""
        times = self.rng.exponential(np.exp(-self.truth))
        order = np.argsort(-times)
        self.X = self.X[order]
        self.y = times[order].clip(max=2.0)
        self.event = times[order] < 2.0

    def cox(self) -> None:
        self._survival()
        eta = self.term()
        pm.Potential("y", (self.event * (eta - pt.log(pt.cumsum(pt.exp(eta))))).sum())

    def piecewise_exponential(self) -> None:
        self._survival()
        width = 2.0 / PERIODS
        since = self.y[:, None] - width * np.arange(PERIODS)
        self.exposure = since.clip(1e-9, width)
        self.deaths = self.event[:, None] * (since > 0) * (since <= width) * 1
        self.X = self.X + 1.0
        hazard = pt.outer(pt.exp(self.term()), pm.Gamma("baseline", 1, 1, shape=PERIODS))
        pm.Poisson("y", self.exposure * hazard, observed=self.deaths)

    def pseudo_priors(self) -> None:
        covariance = np.linalg.inv(self.X.T @ self.X)
        gamma = self.gamma()
        guess = covariance @ self.X.T @ self.y
        se = np.sqrt(covariance.diagonal())
        beta = pm.Normal("beta", (1 - gamma) * guess, pm.math.switch(gamma, self.scale, se))
        self.normal(self.X @ (gamma * beta))

    def missing_responses(self) -> None:
        self.y[::10] = np.nan
        self.normal(self.term())

    def correlated_slab(self) -> None:
        self.covariance = 0.6 ** np.abs(np.subtract.outer(range(self.p), range(self.p)))
        slopes = np.linalg.cholesky(self.covariance) @ self.slab("z", self.p)
        self.normal(self.X @ (self.gamma() * slopes))

    def mean_and_spread(self) -> None:
        half = self.p // 2
        self.X = self.X[:, :half]
        self.y = 0.4 * self.X[:, 1] + np.exp(0.2 * self.X[:, 0]) * self.rng.standard_normal(self.n)
        mean, spread = (
            self.X @ (self.gamma(f"gamma_{name}", half) * pm.Normal(name, 0, sd, shape=half))
            for name, sd in (("mean", self.scale), ("spread", 0.5))
        )
        self.normal(mean, pt.exp(pm.Normal("log_sigma") + spread))

    def ising(self) -> None:
        gamma = self.gamma()
        pm.Potential("neighbours", 0.8 * (gamma[1:] * gamma[:-1]).sum() - 0.5 * gamma.sum())
        asi.MarginalLinear("y", self.X, gamma, g=self.scale**2, observed=self.y)

    def heredity(self) -> None:
        """Each of the second half needs its like in the first."""
        gamma = pm.Bernoulli("gamma", self.h, shape=self.p)
        half = self.p // 2
        pm.Potential("heredity", pt.switch((gamma[half:] <= gamma[:half]).all(), 0.0, -np.inf))
        asi.MarginalLinear("y", self.X, gamma, g=pm.InverseGamma("g", 2, 2), observed=self.y)

    def tobit(self) -> None:
        self.y = self.y.clip(min=-0.3)
        latent = pm.Normal.dist(pm.Normal("alpha") + self.term(), pm.LogNormal("sigma"))
        pm.Censored("y", latent, -0.3, None, observed=self.y)

    def censored_weibull(self) -> None:
        self._survival()
        scale = pt.exp(pm.Normal("alpha") + self.term())
        latent = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.5), scale)
        pm.Censored("y", latent, None, 2.0, observed=self.y)

    def _treatment(self, first: Any, second: Any) -> None:
        self.treated = (self.rng.random(self.n) < expit(self.X[:, 0] + self.truth)) * 1
        self.y = self.y + 0.5 * self.treated
        slopes = first * self.slab("a", self.X.shape[1])
        pm.Bernoulli("treated", logit_p=self.X @ slopes, observed=self.treated)
        slopes = second * self.slab("beta", self.X.shape[1])
        self.normal(pm.Normal("tau") * self.treated + self.X @ slopes)

    def shared_with_a_treatment(self) -> None:
        gamma = self.gamma()
        self._treatment(gamma, gamma)

    def tied_to_a_treatment(self) -> None:
        self.X = self.X[:, : self.p // 2]
        first = self.gamma("gamma_treated", self.p // 2)
        self._treatment(first, pm.Bernoulli("gamma_y", pm.math.switch(first, 0.9, self.h)))

    def local_level(self) -> None:
        self.X = 0.2 * self.X.cumsum(axis=0) + 0.5 * self.X
        self.y = self.signal(self.X) + 0.3 * self.rng.standard_normal(self.n).cumsum()
        self.y = self.y + self.rng.standard_normal(self.n)
        drift = pm.LogNormal("drift", -1.2, 0.3)
        start = pm.Normal.dist(0, 3)
        level = pm.GaussianRandomWalk("level", sigma=drift, init_dist=start, shape=self.n)
        pm.Normal("y", level + self.term(), pm.LogNormal("sigma"), observed=self.y)

    def occupancy(self) -> None:
        self.y = self.rng.binomial(VISITS, 0.6 * (self.rng.random(self.n) < expit(2 * self.truth)))
        there = pm.Bernoulli(
            "there", logit_p=pm.Normal("alpha") + self.term(), initval=np.ones(self.n, int)
        )
        pm.Binomial("y", VISITS, there * pm.Beta("detection", 1, 1), observed=self.y)

    def factor_model(self) -> None:
        """Each of p items loads on one of two factors, and perhaps on the other too."""
        own = np.arange(2)[:, None] == np.arange(self.p) % 2
        loadings = 0.8 * own
        loadings[0, 1] = 0.4 * self.scale
        self.y = self.rng.standard_normal((60, 2)) @ loadings + self.rng.normal(
            0, 0.5, (60, self.p)
        )
        main = pm.HalfNormal("main", shape=self.p)
        cross = pm.Normal("cross", 0, 0.05 + 0.65 * pm.Bernoulli("gamma", 0.5, shape=self.p))
        mean = pm.Normal("scores", shape=(60, 2)) @ (own * main + ~own * cross)
        pm.Normal("y", mean, 0.5, observed=self.y)

    def mixture(self) -> None:
        """The predictors act on one of two latent classes of rows."""
        responds = self.rng.random(self.n) < 0.6
        self.y = np.where(responds, 2.0 + 1.5 * self.truth, 0.0) + self.rng.standard_normal(self.n)
        means = pt.stack([pt.zeros(self.n), pm.Normal("alpha", 2, 1) + self.term()], axis=1)
        weights = pm.Dirichlet("weights", [2, 2])
        pm.NormalMixture("y", weights, means, pm.LogNormal("sigma", 0, 0.5), observed=self.y)

    def state_space(self) -> None:
        """Counts whose log rate has an autoregressive state."""
        path = lfilter([0.25], [1, -0.8], self.rng.standard_normal(self.n))
        self.y = self.rng.poisson(np.exp(1.0 + path + 0.5 * self.truth))
        start = pm.Normal.dist(0, 0.5)
        state = pm.AR("state", pm.Beta("memory", 8, 2), 0.25, init_dist=start, shape=self.n)
        pm.Poisson("y", pt.exp(pm.Normal("alpha") + state + self.term()), observed=self.y)


# In the order of docs/pymc.md. Some of the twelve kinds are written in two ways.
TWELVE: list[Callable[[Study], None]] = [
    Study.groups, Study.several_responses, Study.softmax, Study.autoregression, Study.cox,
    Study.piecewise_exponential, Study.pseudo_priors, Study.missing_responses,
    Study.correlated_slab, Study.mean_and_spread, Study.ising, Study.heredity, Study.tobit,
    Study.censored_weibull, Study.shared_with_a_treatment, Study.tied_to_a_treatment,
]  # fmt: skip
FURTHER: list[Callable[[Study], None]] = [Study.local_level, Study.occupancy]
LATENT: list[Callable[[Study], None]] = [Study.factor_model, Study.mixture, Study.state_space]
