"""Log likelihoods from their definitions, by draw, and the posterior of any of them."""

import numpy as np
from scipy import linalg
from scipy.special import expit, logsumexp

from tests import exact


def efron(eta, time, event, strata=0, start=-np.inf):
    """Term by term, for rows that each count once."""
    strata, total = strata + np.zeros(len(time)), np.zeros(len(eta))
    for stratum, moment in set(zip(strata[event], time[event], strict=True)):
        at_risk = (strata == stratum) & (time >= moment) & (start < moment)
        failing = at_risk & event & (time == moment)
        own = eta[:, at_risk] - eta[:, at_risk].max(axis=1, keepdims=True)
        risks, tied = np.exp(own), failing[at_risk]
        total += own[:, tied].sum(axis=1)
        for share in np.arange(tied.sum()) / tied.sum():
            total -= np.log(risks @ (1 - share * tied))
    return total


def weibull(eta, shape, time, event):
    hazard = (time * np.exp(-eta.clip(-30, 30))) ** shape.clip(max=9)
    return event * np.log(shape / time * hazard) - hazard


def ordinal(eta, cutpoints, y, cdf=expit):
    edges = np.pad(cutpoints, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    return np.log((cdf(edges[:, y + 1] - eta) - cdf(edges[:, y] - eta)).clip(min=1e-300))


def posterior(log_joint, further, X, g, draws=10_000, statistics=None):
    """With h = ½. `log_joint(eta, theta)` gets Xβ for slopes N(0, g), and further parameters."""

    def whole(model, theta):
        own, slopes = theta[:, :further], theta[:, further:]
        total = log_joint(np.sqrt(g) * slopes @ X[:, model == 1].T, own)
        return total + exact.log_normal(slopes).sum(axis=1)

    return exact.by_importance(
        X.shape[1], 0.5, whole, lambda model: further + model.sum(), draws, None, statistics
    )


def mixed(X, y, g, covariances, sds, log_priors, weights=1.0, always=()):
    """A normal response, over a grid of sds with a column for each covariance.

    Its means are of the logs of those, and of the first covariance's effect in each row.
    """
    flat = np.column_stack([np.ones(len(y)), *always])
    complement, models = linalg.null_space(flat.T), exact.all_models(X.shape[1])
    logs, effects = np.zeros((len(models), len(sds))), np.zeros((len(models), len(sds), len(y)))
    noise = np.diag(np.ones(len(y)) / weights) + np.tensordot(sds**2, covariances, 1)
    for i, model in enumerate(models):
        inner = complement.T @ (noise + g * (X * model) @ X.T) @ complement
        solved = np.linalg.solve(inner, complement.T @ y[:, None])[..., 0] @ complement.T
        logs[i] = -0.5 * (np.linalg.slogdet(inner)[1] + len(inner[0]) * np.log(solved @ y))
        effects[i] = sds[:, :1] ** 2 * solved @ covariances[0]
    joint = np.exp(logs + log_priors - logsumexp(logs + log_priors))
    means = {
        "log_sd": joint.sum(axis=0) @ np.log(sds),
        "effects": np.einsum("ms,msi->i", joint, effects),
    }
    return exact.Posterior(models, joint.sum(axis=1), means)
