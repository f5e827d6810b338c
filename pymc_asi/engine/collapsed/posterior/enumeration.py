"""The exact posterior over all models, for few predictors."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.posterior.constraints import is_allowed
from pymc_asi.engine.collapsed.posterior.densities import log_quantile
from pymc_asi.engine.collapsed.posterior.factor import add_predictor, build, log_posterior, score
from pymc_asi.engine.collapsed.posterior.state import State, make_state, members_of
from pymc_asi.engine.collapsed.posterior.target import Target, log_g_density
from pymc_asi.engine.jit import entry
from pymc_asi.engine.jit.lending import lend
from pymc_asi.engine.linalg.design import width_of

PANEL = np.polynomial.legendre.leggauss(6)
NEGLIGIBLE = math.log(1e-12)
MINOR = math.log(1e-5)


def model_probabilities(target: Target) -> Floats:
    """Entry i is the model that holds predictor j if bit j of i is set. The slab is normal."""
    if not target.parameters.random_g:
        logs = all_models(target, float(target.parameters.g))
    else:
        logs = np.full(2 ** len(target.log_odds), -np.inf)
        for direction in (1.0, -1.0):
            _integrate_g(target, direction, logs)
    logs -= logsumexp(logs)
    return np.exp(logs, out=logs)


def all_models(target: Target, g: float) -> Floats:
    logs = np.full(2 ** len(target.log_odds), -np.inf)
    _fill(make_state(len(target.response_products)), target, g, logs)
    return logs


def _integrate_g(target: Target, direction: float, logs: Floats) -> None:
    """Add Gauss-Legendre panels in log g, outwards from the prior's median until they fade."""
    table = target.g_table
    low, edge, high = (log_quantile(table, share) for share in (0.25, 0.5, 0.75))
    width = usual = min(1.0, high - low)
    support = table[0][table[1] > -np.inf]
    while (end := float(np.clip(edge + direction * width, support[0], support[-1]))) != edge:
        before = logsumexp(logs)
        added = -np.inf
        for log_g, log_weight in _nodes(target, edge, end):
            panel = all_models(target, math.exp(log_g)) + log_weight
            added = np.logaddexp(added, logsumexp(panel))
            np.logaddexp(logs, panel, out=logs)
        if added < before + NEGLIGIBLE:
            return
        edge = end
        width = usual * (3.0 if added < before + MINOR else 1.0)


def _nodes(target: Target, start: float, end: float) -> Iterator[tuple[float, float]]:
    half = 0.5 * (end - start)
    for node, weight in zip(*PANEL, strict=True):
        log_g = start + half * (1.0 + node)
        yield log_g, math.log(weight * abs(half)) + log_g_density(target, log_g)


@entry
def _fill(space: State, whole: Target, g: float, logs: Floats) -> None:
    """Depth first, so that each model costs one more row of its parent's factor."""
    state = lend(space)
    target = lend(whole)
    head = state.head
    p = len(target.log_odds)
    forced = 0  # Sets of predictors are the bits of a number.
    for j in range(p):
        if target.log_odds[j] == math.inf:
            forced |= 1 << j
    build(state, target, state.members[:0], state.local_scales, g)
    if not forced:
        logs[0] = log_posterior(state, target)

    model = 0
    j = 0
    while j < p or head.n_members:
        if j == p:  # Take the last member off, and go on from there.
            head.n_members -= 1
            j = state.members[head.n_members]
            head.n_columns -= width_of(target.design, j)
            model ^= 1 << j
        elif target.log_odds[j] > -math.inf and add_predictor(state, target, j, 1.0):
            model |= 1 << j
            if model & forced == forced and is_allowed(target.constraints, members_of(state)):
                score(state, target.parameters)
                logs[model] = log_posterior(state, target)
        j += 1
