"""Each move's exact transition matrix is reversible under the posterior, and a broken one isn't.

The kernels run as plain Python here. `test_exactness` holds the compiled loop to the same answers.
"""

import itertools
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import special

from pymc_asi.engine import Constraints
from pymc_asi.engine.collapsed import exchange, loop
from pymc_asi.engine.collapsed.memory import replica_at
from pymc_asi.engine.collapsed.moves import (
    add_delete_swap,
    asi,
    eia,
    jump,
    relatives,
    swap,
    table,
    trial,
)
from pymc_asi.engine.collapsed.posterior import factor, inverse, sizes
from pymc_asi.engine.collapsed.proposals import flips
from pymc_asi.engine.collapsed.proposals.tuned import proposals_at
from tests import exact, problems
from tests.engine.collapsed.test_exactness import only, prior_of
from tests.harness import regression, tuned_chain
from tests.transitions import outcomes

# The hash of a model wraps around on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered")
ROUNDING = 1e-10
HOT_LOG_ODDS, POWER = np.array([0.0, 2.0, 0.5, 1.0], np.float32), 0.6
X, Y = problems.correlated(6, n=20, rho=0.6)
NESTED = ((), (), (0,), (0, 1, 2))
PROBLEMS = {
    "plain": (X[:, :3], {"h": np.array([0.2, 0.5, 0.7])}),
    "a Beta h": (X[:, :3], {"h": (1.5, 3.0), "slab": "zellner"}),
    "up to a half": (X[:, :3], {"h": exact.UpToAHalf(2.0, 1.0)}),
    "nested": (X[:, :4], {"h": exact.UpToAHalf(9.0, 1.0, NESTED), "requires": NESTED}),
    "twins": (X[:, [0, 1, 1, 5]], {"slab": "zellner"}),
    "a g of its own": (X, {"groups": [0, 0, 0, 1, 2, 2], "g": "empirical-bayes"}),
    "blocks": (X, {"groups": [0, 0, 0, 1, 2, 2]}),
    "constraints": (X[:, :4], {"requires": [[], [], [0, 1], []], "most": 3}),
    "interactions": (X[:, :3], {"pairs": np.array([[0, 2, -1], [2, 0, 0.5], [-1, 0.5, 0]])}),
}


@cache
def problem(name):
    """The target, and the exact log evidence and log prior of each model."""
    columns, options = PROBLEMS[name]
    options = {"g": 2.0, "h": 0.4, "slab": "independent"} | options
    requires, most = options.pop("requires", ()), options.pop("most", None)
    pairs = options.pop("pairs", np.zeros((0, 0)))
    widths = np.bincount(options.get("groups", np.arange(columns.shape[1])))
    free = prior_of(
        len(widths), options["g"], options["h"], options["slab"], len(Y), columns.shape[1]
    )
    constraints = Constraints.of(requires, most)._replace(interactions=pairs)
    prior = replace(free, constraints=constraints)
    even = exact.linear(columns, Y, **options | {"h": 0.5})
    allowed = even.models.sum(axis=1) <= (most or np.inf)
    for j, parents in enumerate(requires):
        allowed &= even.models[:, j] <= even.models[:, list(parents)].all(axis=1)
    kept = allowed & (even.probabilities > 0)
    models = [tuple(np.flatnonzero(each)) for each in even.models[kept]]
    logs = np.log(even.probabilities[kept]), exact.log_model_prior(even.models[kept], options["h"])
    if len(pairs):
        logs[1][:] += 0.5 * np.einsum("mi,ij,mj->m", even.models, pairs, even.models)
    return regression(columns, [0, *widths.cumsum()]).target(Y, prior), models, *logs


def tempered(name, power):
    _, models, log_evidence, log_prior = problem(name)
    hot = np.array([HOT_LOG_ODDS[list(each)].sum() for each in models], np.float64)
    weights = np.exp(power * log_evidence + (1 - power) * hot + log_prior)
    return weights / weights.sum()


def chain_for(name):
    """With proposals that have nothing to do with the posterior."""
    chain = tuned_chain(problem(name)[0], tune=256, temperatures=2)
    p = chain.p
    chain.ladder.hot_log_odds[:] = HOT_LOG_ODDS[:p]
    chain.powers[1] = POWER
    chain.proposals = chain.proposals._replace(error_weights=np.float32([0.1, 0.0, 0.7, 0.2][:p]))
    chain.proposals.candidate_pips[:] = [0.4, 0.08, 0.2, 0.1][:p]
    for temperature in range(2):
        loop.set_proposals(proposals_at(chain.proposals, temperature), chain.cold_shares)
    chain.proposals.flips.add[:] = [0.9, 0.2, 0.5, 1][:p]
    chain.proposals.flips.drop[:] = [0.3, 1, 0.6, 0.4][:p]
    return chain


def put(chain, temperature, model):
    """In an order of its own, which no move may depend on."""
    replica = replica_at(chain.memory(), temperature, 0)
    members = np.roll(model, sum(model)).astype(int)
    assert factor.build(replica.state, chain.cold, members, np.ones(chain.p), 1.0)
    return replica


def model_at(chain, temperature):
    return tuple(sorted(chain.members(0, temperature)))


def imbalance(all_states, probabilities, step):
    matrix = np.zeros((len(all_states),) * 2)
    for row, start in zip(matrix, all_states, strict=True):
        for end, chance in outcomes(lambda rng, start=start: step(start, rng)).items():
            if end not in all_states:
                return 1.0
            row[all_states.index(end)] = chance
    flows = probabilities[:, None] * matrix
    assert np.abs(matrix.sum(axis=1) - 1).max() < ROUNDING
    assert flows.sum() - flows.trace() > 0.01, "it hardly moves"
    return np.abs(flows - flows.T).max()


def independent_additions(proposal, zeta, members, out, rng):
    """What `test_parts` shows that the Poisson process gives."""
    added = [
        j for j, add in enumerate(proposal.add) if j not in members and rng.random() < zeta * add
    ]
    out[: len(added)] = added
    return len(added)


class Given:
    """A generator whose first variates are numbers."""

    def __init__(self, rng, *first):
        self.rng, self.first = rng, list(first)

    def random(self):
        return self.first.pop(0) if self.first else self.rng.random()


# Flips scale ζ by their first variate, which has to be a number.
FIRST_VARIATES = {"asi": [0.8], "eia": [0.2]}


def imbalance_of(move, name, temperature, chain=None):
    chain = chain or chain_for(name)
    models = problem(name)[1]
    chain.cold.log_chances[:] = np.nan  # So that this move works them out itself.
    if move == "exchange":
        return imbalance_of_exchanges(chain, name, models)
    only(chain, move)

    def step(model, rng):
        choosing = Given(rng, 0.5, *FIRST_VARIATES.get(move, []))
        loop.make_moves(chain.memory(), put(chain, temperature, model), temperature, 1, choosing)
        return model_at(chain, temperature)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(flips, "draw_additions", independent_additions)
        return imbalance(models, tempered(name, [1.0, POWER][temperature]), step)


def imbalance_of_exchanges(chain, name, models):
    def step(pair, rng):
        for temperature, model in enumerate(pair):
            put(chain, temperature, model)
        exchange.offer_exchanges(chain.memory(), 0, 0, rng)
        return model_at(chain, 0), model_at(chain, 1)

    joint = np.outer(tempered(name, 1.0), tempered(name, POWER)).ravel()
    return imbalance(list(itertools.product(models, models)), joint, step)


CASES = [
    (move, name, temperature)
    for move in [*table.MOVES, "exchange"]
    for name in (["constraints", "nested"] if move == "relatives" else PROBLEMS)
    for temperature in ([0] if move in ("jump", "exchange") else [0, 1])
]


@pytest.mark.parametrize("move, name, temperature", CASES)
def test_a_move_is_reversible(move, name, temperature):
    assert imbalance_of(move, name, temperature) < ROUNDING


@pytest.mark.parametrize("name", ["blocks", "a g of its own"])
def test_so_is_a_swap_beside_a_block_that_is_too_wide_for_it(name, monkeypatch):
    chain = chain_for(name)  # Before the change, which the compiled loop would not see.
    monkeypatch.setattr(inverse, "WIDEST_SWAPPED", (2, 2))
    assert imbalance_of("swap", name, 0, chain) < ROUNDING
    monkeypatch.setattr(swap, "is_too_wide", lambda *_: False)
    assert imbalance_of("swap", name, 0, chain) > 1e6 * ROUNDING


def with_ratio(log_ratio):
    def breaking(propose):
        def broken(*arguments):
            proposed = propose(*arguments)
            return proposed._replace(log_proposal_ratio=log_ratio(proposed))

        return broken

    return breaking


def returning(value):
    return lambda _: lambda *_: value


def always_moving(choose):
    def broken(weights, current, rng):
        weights[current] = 0.0
        return choose(weights, current, rng)

    return broken


def as_if_uncorrelated(measure):
    def broken(state, *rest):
        diagonal = state.band * (np.arange(len(state.band)) == 0)[:, None]
        return measure(state._replace(band=diagonal), *rest)

    return broken


class Breakage(NamedTuple):
    move: str
    problem: str
    module: Any
    function: str
    breaking: Any = with_ratio(lambda _: 0.0)


BREAKAGES = [
    Breakage("asi", "plain", asi, "propose_flips"),
    Breakage("eia", "plain", eia, "propose_flips"),
    Breakage("asi", "a Beta h", trial, "log_size_odds", returning(0.0)),
    Breakage("asi", "constraints", trial, "is_allowed", returning(True)),
    Breakage("asi", "up to a half", sizes, "log_half_beta", lambda _: special.betaln),
    Breakage("asi", "nested", trial, "_log_nested_change", returning(0.0)),
    Breakage("asi", "interactions", trial, "interaction", returning(0.0)),
    Breakage("add_delete_swap", "plain", add_delete_swap, "propose_add_delete_swap"),
    Breakage("swap", "nested", swap, "log_nested_odds", returning(0.0)),
    Breakage("swap", "nested", sizes, "_made_eligible", returning(1)),
    Breakage("swap", "plain", swap, "chance_of", returning(0.1)),
    Breakage("swap", "plain", swap, "choose_other", always_moving),
    Breakage("swap", "a Beta h", swap, "log_size_odds", returning(0.0)),
    Breakage("swap", "twins", swap, "_propose_blind_swap"),
    Breakage("swap", "blocks", inverse, "_measure_block", as_if_uncorrelated),
    Breakage("swap", "constraints", inverse, "forbid_drops", returning(None)),
    Breakage("swap", "interactions", swap, "interaction", returning(0.0)),
    Breakage("jump", "plain", jump, "propose_jump"),
    Breakage(
        "relatives",
        "constraints",
        relatives,
        "propose_relatives",
        with_ratio(lambda change: 0.1 * len(change.drops)),
    ),
    Breakage("exchange", "plain", exchange, "log_tempered", returning(0.0)),
    Breakage(
        "exchange",
        "plain",
        exchange,
        "log_tempered",
        lambda _: lambda replica: replica.state.head.log_evidence,
    ),
]


def test_every_move_has_a_broken_twin():
    assert {breakage.move for breakage in BREAKAGES} >= set(table.MOVES)


@pytest.mark.parametrize("breakage", BREAKAGES, ids=lambda each: f"{each.move}, {each.function}")
def test_a_broken_move_is_not(breakage, monkeypatch):
    move, name, module, function, breaking = breakage
    monkeypatch.setattr(module, function, breaking(getattr(module, function)))
    assert imbalance_of(move, name, 0) > 1e6 * ROUNDING


def test_the_outcomes_of_a_known_function():
    found = outcomes(lambda rng: int(rng.random() * 3) + (rng.random() < 0.25))
    assert found == pytest.approx({0: 0.25, 1: 1 / 3, 2: 1 / 3, 3: 1 / 12})
