"""The exact posterior over all models, for few predictors."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.posterior.constraints import is_allowed
from pymc_asi.engine.collapsed.posterior.densities import log_quantile
from pymc_asi.engine.collapsed.posterior.state import (
    State,
    add_predictor,
    build,
    log_posterior,
    make_states,
    members_of,
    score,
    state_at,
)
from pymc_asi.engine.collapsed.posterior.target import Target, log_g_density
from pymc_asi.engine.jit import entry
from pymc_asi.engine.jit.lending import lend

PANEL = np.polynomial.legendre.leggauss(6)
NEGLIGIBLE, MINOR = math.log(1e-12), math.log(1e-5)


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
    _fill(make_states(1, len(target.response_products)), target, g, logs)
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
        edge, width = end, usual * (3.0 if added < before + MINOR else 1.0)


def _nodes(target: Target, start: float, end: float) -> Iterator[tuple[float, float]]:
    half = 0.5 * (end - start)
    for node, weight in zip(*PANEL, strict=True):
        log_g = start + half * (1.0 + node)
        yield log_g, math.log(weight * abs(half)) + log_g_density(target, log_g)


@entry
def _fill(states: State, target: Target, g: float, logs: Floats) -> None:
    """Depth first, so that each model costs one more row of its parent's factor."""
    state, starts, p = state_at(states, 0), target.design.starts, len(target.log_odds)
    forced, lent = 0, lend(target)
    for j in range(p):
        forced |= int(target.log_odds[j] == math.inf) << j
    head, model, j = state.head, 0, 0
    build(state, lent, state.members[:0], state.local_scales, g)
    if not forced:
        logs[0] = log_posterior(state, lent)
    while j < p or head.n_members:
        if j == p:
            head.n_members -= 1
            j = state.members[head.n_members]
            head.n_columns -= starts[j + 1] - starts[j]
            model ^= 1 << j
        elif target.log_odds[j] > -math.inf and add_predictor(state, lent, j, 1.0):
            model |= 1 << j
            if model & forced == forced and is_allowed(lent.constraints, members_of(state)):
                score(state, target.parameters)
                logs[model] = log_posterior(state, lent)
        j += 1
