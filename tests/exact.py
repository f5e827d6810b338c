"""Exact answers, written from the model's definition. Nothing here comes from the package."""

import itertools
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import linalg, stats
from scipy.optimize import minimize
from scipy.special import betaln, gammaln, log_expit, logsumexp, xlog1py, xlogy

# A bound on the standard error of a PIP by importance sampling. Each evidence has a relative
# error near 1/√(effective draws), about 1%, and a PIP's is at most a quarter of that of two.
IMPORTANCE_ERROR = 0.003


@dataclass
class Posterior:
    models: np.ndarray  # One row of indicators for each model.
    probabilities: np.ndarray
    means: dict[str, np.ndarray]
    error: np.ndarray | float = 0.0  # The standard errors of `pip`, if it is from sampling.

    @property
    def pip(self):
        return self.probabilities @ self.models


def log_normal(x, mean=0.0, sd=1.0):
    """SciPy's takes ten times as long."""
    return -0.5 * np.square((x - mean) / sd) - np.log(sd * np.sqrt(2 * np.pi))


def log_evidence(y, covariance, flat=None):
    """Of y ~ N(flat @ α, σ² covariance), with flat priors on α and log σ."""
    flat = np.ones((len(y), 1)) if flat is None else flat
    precision = np.linalg.inv(covariance)
    gram = flat.T @ precision @ flat
    left = y - flat @ np.linalg.solve(gram, flat.T @ precision @ y)
    volume = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(gram)[1]
    return -0.5 * (volume + (len(y) - len(gram)) * np.log(left @ precision @ left))


def all_models(p):
    return np.array(list(itertools.product((0, 1), repeat=p)))


@dataclass(frozen=True)
class UpToAHalf:
    """A Beta h that is cut off at ½. Predictors that `require` others have a second such h."""

    a: float
    b: float
    requires: tuple = ()

    def log_chance(self, size, count):
        """Of one choice of `size` among `count`."""
        h, weights = np.polynomial.legendre.leggauss(200)
        h, weights = (h + 1) / 4, weights * stats.beta.pdf((h + 1) / 4, self.a, self.b)
        return np.log(weights @ (h**size * (1 - h) ** (count - size)) / weights.sum())

    def log_prior(self, model):
        requires = self.requires or [()] * len(model)
        plain = np.array([not each for each in requires])
        eligible = np.array([model[list(each)].all() for each in requires]) & ~plain
        if model[~plain & ~eligible].any():
            return -np.inf
        return sum(self.log_chance(model[each].sum(), each.sum()) for each in (plain, eligible))


def log_model_prior(models, h):
    """`h` is a probability, a vector of them, a Beta's parameters as a tuple, or `UpToAHalf`."""
    if isinstance(h, UpToAHalf):
        return np.array([h.log_prior(model) for model in models])
    if isinstance(h, tuple):
        size = models.sum(axis=1)
        return betaln(h[0] + size, h[1] + models.shape[1] - size)
    return (xlogy(models, h) + xlog1py(1 - models, -np.asarray(h))).sum(axis=1)


def g_grid(g, points=161):
    """Values of g and their log weights. `g` is a number or a frozen SciPy distribution."""
    if np.isscalar(g):
        return np.array([float(g)]), np.zeros(1)
    edges = np.geomspace(g.ppf(1e-7), g.isf(1e-7), points + 1)
    values = np.sqrt(edges[1:] * edges[:-1])
    return values, g.logpdf(values) + np.log(values)


def named_g(name, k, r2, n, p, q):
    """Values of g and their log weights, by the trapezoid rule in the log of g less its least."""
    f = r2 / max(k, 1) / ((1 - r2) / (n - q - k)) if k < n - q else np.nan
    fixed = {
        "unit-information": n,
        "benchmark": max(n, p**2),
        "empirical-bayes": max(f - 1, 0),
        "bic": n - 1,
    }
    logs = np.arange(-25, 45, 0.1)
    if name in fixed:
        return np.full(len(logs), float(fixed[name])), np.zeros(len(logs))
    least = (1 + n) / (k + q) - 1 if name == "robust" else 0
    g = least + np.exp(logs)
    density = {
        "hyper-g": np.log(0.5 * (1 + g) ** -1.5),
        "hyper-g/n": np.log(0.5 / n * (1 + g / n) ** -1.5),
        "zellner-siow": stats.invgamma.logpdf(g, 0.5, scale=n / 2),
        "robust": np.log(0.5 * np.sqrt(1 + least) * (1 + g) ** -1.5),
    }
    return g, density[name] + logs


def linear(X, y, *, g, h, slab="independent", always=None, weights=None, groups=None, sigma=None):
    """Each model's evidence is a density of y in the complement of the flat columns."""
    X, y = np.asarray(X, float), np.asarray(y, float)
    n = len(y)
    root = np.ones(n) if weights is None else np.sqrt(weights)
    flat = np.column_stack([np.ones(n)] + ([] if always is None else [always])) * root[:, None]
    complement = linalg.null_space(flat.T).T
    Z, z = complement @ (X * root[:, None]), complement @ (y * root)
    groups = np.arange(X.shape[1]) if groups is None else np.asarray(groups)
    models, name = all_models(groups.max() + 1), g if isinstance(g, str) else None
    values, log_weights = named_g(name, 0, 0, n, 1, 1) if name else g_grid(g)
    slab = "zellner" if name else slab
    logs = np.full((len(models), len(values)), -np.inf)
    slopes = np.zeros((*logs.shape, X.shape[1]))
    variances = np.zeros(logs.shape)
    for i, model in enumerate(models):
        chosen = model[groups] == 1
        U, singular, Vt = np.linalg.svd(Z[:, chosen], full_matrices=False)
        if slab == "zellner" and (singular > 1e-8).sum() < chosen.sum():
            continue
        k, along = len(singular), U.T @ z
        if name in ("robust", "empirical-bayes", "bic") and k >= len(z):
            continue
        if name:
            values, log_weights = named_g(
                name, k, along @ along / (z @ z), n, X.shape[1], n - len(z)
            )
        growth = np.outer(values, singular**2 if slab == "independent" else np.ones(len(singular)))
        shrink = np.ones(growth.shape) if name == "bic" else growth / (1 + growth)
        squares = np.square(z - U @ along).sum() + (name != "bic") / (1 + growth) @ along**2
        fit = (
            (n if name == "bic" else len(z)) * np.log(squares)
            if sigma is None
            else squares / sigma**2
        )
        logs[i] = log_weights - 0.5 * (np.log1p(growth).sum(axis=1) + fit)
        slopes[i][:, chosen] = (shrink * along / singular.clip(min=1e-100)) @ Vt
        variances[i] = squares / max(len(z) - k * (name == "bic") - 2, 1)
    logs += log_model_prior(models, h)[:, None]
    joint = np.exp(logs - logsumexp(logs))
    beta = np.einsum("mg,mgj->j", joint, slopes)
    means = {
        "beta": beta,
        "flat": np.linalg.lstsq(flat, (y - X @ beta) * root)[0],
        "variance": (joint * variances).sum(),
        "log_g": np.nan if name else joint.sum(axis=0) @ np.log(values),
    }
    if isinstance(h, tuple):
        means["h"] = joint.sum(axis=1) @ (h[0] + models.sum(axis=1)) / (sum(h) + models.shape[1])
    return Posterior(models, joint.sum(axis=1), means)


def student(X, y, *, g, h, nu=2.0, groups=None, always=None, weights=None):
    """Predictor j's slopes are N(0, σ² v_j), with v_j ~ InverseGamma(ν/2, g ν/2).

    The trapezoid rule covers every log v_j, so there can't be more than three or four of them.
    """
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    flat = np.column_stack([np.ones(len(y))] + ([] if always is None else [always]))
    complement = linalg.null_space(flat.T * root).T
    Z, z = complement @ (X * root[:, None]), complement @ (y * root)
    groups = np.arange(X.shape[1]) if groups is None else np.asarray(groups)
    models, v = all_models(groups.max() + 1), np.exp(np.arange(-19.0, 19.0, 1.0))
    values, log_weights = g_grid(g)
    v_given_g = v * stats.invgamma.pdf(v, nu / 2, scale=nu / 2 * values[:, None])
    joint, slopes = np.zeros((len(models), len(values))), np.zeros((len(models), X.shape[1]))
    for i, log_prior in enumerate(log_model_prior(models, h)):
        members, chosen = np.flatnonzero(models[i]), models[i][groups] == 1
        places = np.array(list(itertools.product(range(len(v)), repeat=len(members))), int)
        variances = v[places][:, np.searchsorted(members, groups[chosen])]
        own = Z[:, chosen]
        precisions = own.T @ own + np.eye(chosen.sum()) / variances[:, None]
        means = np.linalg.solve(precisions, (own.T @ z)[None, :, None])[..., 0]
        log_determinants = np.linalg.slogdet(precisions)[1] + np.log(variances).sum(axis=1)
        left = 1 - means @ own.T @ z / (z @ z)
        evidence = np.exp(log_prior - 0.5 * (log_determinants + len(z) * np.log(left)))
        for at, weight in enumerate(np.exp(log_weights)):
            terms = (
                weight
                * evidence
                * reduce(np.multiply.outer, [v_given_g[at]] * len(members), np.ones(())).ravel()
            )
            joint[i, at] = terms.sum()
            slopes[i, chosen] += terms @ means
    total = joint.sum()
    means = {
        "beta": slopes.sum(axis=0) / total,
        "log_g": joint.sum(axis=0) @ np.log(values) / total,
    }
    return Posterior(models, joint.sum(axis=1) / total, means)


def log_student_slab(slopes, owners, nu, g):
    """By draw, with a g for each. The slopes of one owner share a local scale."""
    total = -0.5 * slopes.shape[1] * np.log(g)
    for owner in np.unique(owners):
        own = slopes[:, owners == owner] / np.sqrt(g)[:, None]
        total += stats.multivariate_t.logpdf(own, shape=np.eye(own.shape[1]), df=nu)
    return total


def log_marginal_density(X, y, g, slab, weights):
    """log p(y | X), for one model with an intercept, as an n-variate density."""
    n = len(y)
    centred = X - np.average(X, axis=0, weights=weights)
    slab_covariance = np.eye(X.shape[1])
    if slab == "zellner":
        slab_covariance = np.linalg.inv(centred.T @ (centred * weights[:, None]))
    covariance = np.diag(1 / weights) + g * centred @ slab_covariance @ centred.T
    complement = linalg.null_space(np.ones((1, n))).T
    z, inner = complement @ y, complement @ covariance @ complement.T
    squares = z @ np.linalg.solve(inner, z)
    return -0.5 * (np.linalg.slogdet(inner)[1] + (n - 1) * np.log(squares))


def over_grid(p, log_joint, grid):
    """Sum `log_joint(model, value)` over models and an even grid for one continuous variable."""
    models = all_models(p)
    logs = np.array([[log_joint(model, value) for value in grid] for model in models])
    joint = np.exp(logs - logsumexp(logs))
    return Posterior(models, joint.sum(axis=1), {"value": joint.sum(axis=0) @ grid})


def by_importance(p, h, log_joint, dimension, draws=20_000, start=None, statistics=None):
    """Each model's evidence by importance sampling around its mode.

    `log_joint(model, theta)` takes one row of `dimension(model)` parameters for each draw. The
    posterior mean of the first two parameters, or of `statistics(theta)`, is returned as well.
    `start(model)` may give a first mean and covariance.
    """
    rng, models = np.random.default_rng(0), all_models(p)
    logs, variances = np.zeros((2, len(models)))
    firsts = []
    for i, model in enumerate(models):
        if start is None:
            best = minimize(
                lambda t, m=model: -log_joint(m, t[None])[0], np.zeros(dimension(model))
            )
            mean, covariance = best.x, best.hess_inv + 0.01 * np.eye(len(best.x))
        else:
            mean, covariance = start(model)
        rounds = 2 if start is None else 3
        for _ in range(rounds):  # Each is fitted to the last one's moments.
            proposal = stats.multivariate_t(mean, 1.2 * covariance, df=6, seed=rng)
            theta = proposal.rvs(draws).reshape(draws, -1)
            ratios = log_joint(model, theta) - proposal.logpdf(theta)
            weights = np.exp(ratios - logsumexp(ratios))
            mean, covariance = weights @ theta, np.atleast_2d(np.cov(theta.T, aweights=weights))
        assert 1 / (weights**2).sum() > draws / 10
        logs[i] = logsumexp(ratios)
        variances[i] = (weights**2).sum() - 1 / draws
        firsts.append(
            np.append(mean, 0.0)[:2] if statistics is None else weights @ statistics(theta)
        )
    logs += log_model_prior(models, h)
    probabilities = np.exp(logs - logsumexp(logs))
    slopes = probabilities[:, None] * (models - probabilities @ models)
    error = np.sqrt(variances @ slopes**2)
    return Posterior(models, probabilities, {"first": probabilities @ firsts}, error)


def log_likelihood(family, y, eta, spread):
    """`spread` is σ, the dispersion or the trials. What is free of it and of η may be left out."""
    if family == "normal":
        return log_normal(y, eta, spread)
    if family == "poisson":
        return y * eta - np.exp(eta.clip(max=100))
    if family == "negative_binomial":
        total = np.logaddexp(eta, np.log(spread))
        ways = gammaln(y + spread) - gammaln(spread) - gammaln(y + 1)
        return ways + y * (eta - total) - spread * np.log1p(np.exp(eta.clip(max=100)) / spread)
    return y * log_expit(eta) + ((spread if family == "binomial" else 1) - y) * log_expit(-eta)


def generalised(family, X, y, *, g, h, spread=1.0, weights=1.0, offset=0.0, groups=None):
    """With a flat intercept. A tuple `g` is an inverse gamma's, which makes the slab a t."""
    groups = np.arange(X.shape[1]) if groups is None else np.asarray(groups)

    def by_row(eta):
        return weights * log_likelihood(family, y, eta + offset, spread)

    def columns(model):
        return np.column_stack([np.ones(len(y)), X[:, model[groups] == 1]])

    def log_joint(model, theta):
        total, k = by_row(theta @ columns(model).T).sum(axis=1), theta.shape[1] - 1
        if np.isscalar(g):
            return total + log_normal(theta[:, 1:], 0, np.sqrt(g)).sum(axis=1)
        slab = stats.multivariate_t(shape=g[1] / g[0] * np.eye(k), df=2 * g[0]) if k else None
        return total + (slab.logpdf(theta[:, 1:]) if k else 0.0)

    def newton(model):
        design = columns(model)
        theta = np.zeros(design.shape[1])
        ridge = np.diag(np.arange(len(theta)) > 0) / (g if np.isscalar(g) else g[1] / g[0])
        for _ in range(200):
            below, level, above = (by_row(design @ theta + step) for step in (-1e-3, 0, 1e-3))
            bend = ((2 * level - below - above) / 1e-6).clip(min=1e-12)
            covariance = np.linalg.inv(design.T @ (design * bend[:, None]) + ridge)
            step = covariance @ (design.T @ (above - below) / 2e-3 - ridge @ theta)
            theta += step / max(1, np.abs(design @ step).max())
        return theta, 1.5 * covariance

    return by_importance(groups.max() + 1, h, log_joint, None, 10_000, newton)
