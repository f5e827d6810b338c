"""Each move's exact transition matrix is reversible under the posterior, and a broken one isn't.

The kernels run as plain Python here. `test_exactness` holds the compiled loop to the same answers.
"""

import itertools
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import sparse, special

from pymc_asi.engine import Constraints, Focus
from pymc_asi.engine.adaptation.revision import set_focus
from pymc_asi.engine.collapsed import loop
from pymc_asi.engine.collapsed.moves import exchange as ladder
from pymc_asi.engine.collapsed.moves import metropolis as change
from pymc_asi.engine.collapsed.moves import swap as swaps
from pymc_asi.engine.collapsed.posterior import inverse as swept
from pymc_asi.engine.collapsed.posterior import sizes
from pymc_asi.engine.collapsed.posterior import state as states
from pymc_asi.engine.collapsed.proposals import flips
from pymc_asi.engine.collapsed.proposals.learning import PROPOSAL_WEIGHTS
from pymc_asi.engine.collapsed.proposals.modes import scoped_table
from pymc_asi.engine.settings import ADD_DELETE_SWAP, ASI
from tests import exact, problems
from tests.engine.test_exactness import prior_of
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
    p, draws = chain.p, sparse.csc_array(np.random.default_rng(0).random((9, chain.p)) < 0.6)
    table = scoped_table(draws, [np.array([1, 0]), np.arange(p)])
    set_focus(chain, Focus(np.float32([0.1, 0.0, 0.7, 0.2][:p]), table))
    ensemble = chain.ensemble
    ensemble.hot_log_odds[:], ensemble.tunings["power"][1] = HOT_LOG_ODDS[:p], POWER
    ensemble.estimates[:, PROPOSAL_WEIGHTS] = [0.4, 0.08, 0.2, 0.1][:p]
    for temperature in range(2):
        loop._set_proposals(ensemble, temperature, chain.control)
    ensemble.proposals.add[:], ensemble.proposals.drop[:] = (
        [0.9, 0.2, 0.5, 1][:p],
        [0.3, 1, 0.6, 0.4][:p],
    )
    return chain


def put(chain, temperature, model):
    """In an order of its own, which no move may depend on."""
    state = states.state_at(chain.ensemble.states, chain.ensemble.state_index[temperature, 0])
    assert states.build(
        state, chain.cold, np.roll(model, sum(model)).astype(int), np.ones(chain.p), 1.0
    )
    return state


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


# A share of 1 for the move, and the variates that choose it and the scale of flips.
MOVES = {
    "flips": ({"swap_share": 0, "method": ASI}, (0.9, 0.2)),
    "scaled flips": ({"swap_share": 0, "method": ASI}, (0.9, 0.8)),
    "add-delete-swap": ({"swap_share": 0, "method": ADD_DELETE_SWAP}, (0.9,)),
    "swap": ({"swap_share": 1}, (0.9,)),
    "jump": ({"jump_share": 1, "scoped_share": 0}, (0.9,)),
    "scoped jump": ({"jump_share": 1, "scoped_share": 1}, (0.9,)),
    "relatives": ({}, (0.0,)),
}


def imbalance_of(move, name, temperature):
    chain, models = chain_for(name), problem(name)[1]
    chain.cold.log_chances[:] = np.nan  # So that this move works them out itself.
    if move == "exchange":
        return imbalance_of_exchanges(chain, name, models)
    settings, first = MOVES[move]
    for field, value in ({"jump_share": 0} | settings).items():
        chain.control[field] = value

    def step(model, rng):
        parts = chain.ensemble, temperature, chain.cold, chain.control, chain.tallies.counts
        loop._make_moves(
            put(chain, temperature, model), *parts, chain.scratch, 1, False, Given(rng, *first)
        )
        return model_at(chain, temperature)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(flips, "draw_additions", independent_additions)
        return imbalance(models, tempered(name, [1.0, POWER][temperature]), step)


def imbalance_of_exchanges(chain, name, models):
    def step(pair, rng):
        for temperature, model in enumerate(pair):
            put(chain, temperature, model)
        parts = chain.ensemble, chain.cold, chain.hot, chain.points, chain.control
        ladder.exchange(*parts, chain.tallies.counts, 0, chain.scratch.trial, rng)
        return model_at(chain, 0), model_at(chain, 1)

    joint = np.outer(tempered(name, 1.0), tempered(name, POWER)).ravel()
    return imbalance(list(itertools.product(models, models)), joint, step)


CASES = [
    (move, name, temperature)
    for move in [*MOVES, "exchange"]
    for name in (["constraints", "nested"] if move == "relatives" else PROBLEMS)
    for temperature in ([0] if move in ("jump", "scoped jump", "exchange") else [0, 1])
]


@pytest.mark.parametrize("move, name, temperature", CASES)
def test_a_move_is_reversible(move, name, temperature):
    assert imbalance_of(move, name, temperature) < ROUNDING


@pytest.mark.parametrize("name", ["blocks", "a g of its own"])
def test_so_is_a_swap_beside_a_block_that_is_too_wide_for_it(name, monkeypatch):
    monkeypatch.setattr(swept, "WIDEST_SWAPPED", (2, 2))
    assert imbalance_of("swap", name, 0) < ROUNDING
    monkeypatch.setattr(swaps, "is_too_wide", lambda *_: False)
    assert imbalance_of("swap", name, 0) > 1e6 * ROUNDING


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
    def broken(band, *rest):
        return measure(band * (np.arange(len(band)) <= swept.VARIANCES)[:, None], *rest)

    return broken


class Breakage(NamedTuple):
    move: str
    problem: str
    module: Any
    function: str
    breaking: Any = with_ratio(lambda _: 0.0)


BREAKAGES = [
    Breakage("flips", "plain", loop, "propose_flips"),
    Breakage("flips", "a Beta h", change, "log_size_odds", returning(0.0)),
    Breakage("flips", "constraints", states, "is_allowed", returning(True)),
    Breakage("flips", "up to a half", sizes, "log_half_beta", lambda _: special.betaln),
    Breakage("flips", "nested", change, "_log_nested_change", returning(0.0)),
    Breakage("swap", "nested", swaps, "_charge_nested", returning(None)),
    Breakage("swap", "nested", sizes, "_made_eligible", returning(1)),
    Breakage("add-delete-swap", "plain", loop, "propose_add_delete_swap"),
    Breakage("swap", "plain", swaps, "_weight", returning(0.1)),
    Breakage("swap", "plain", swaps, "choose_other", always_moving),
    Breakage("swap", "a Beta h", swaps, "log_size_odds", returning(0.0)),
    Breakage("swap", "twins", swaps, "_swap_blindly"),
    Breakage("swap", "blocks", swept, "_measure_block", as_if_uncorrelated),
    Breakage("swap", "constraints", swaps, "forbid_drops", returning(None)),
    Breakage("swap", "interactions", swaps, "interaction", returning(0.0)),
    Breakage("flips", "interactions", change, "interaction", returning(0.0)),
    Breakage("jump", "plain", loop, "propose_jump"),
    Breakage("scoped jump", "plain", loop, "propose_jump"),
    Breakage(
        "relatives", "constraints", loop, "propose_relatives", with_ratio(lambda c: 0.1 * c.n_drops)
    ),
    Breakage("exchange", "plain", ladder, "log_tempered", returning(0.0)),
    Breakage(
        "exchange",
        "plain",
        ladder,
        "log_tempered",
        lambda _: lambda state, tempering: tempering.power * state.head.log_evidence,
    ),
]


@pytest.mark.parametrize("breakage", BREAKAGES, ids=lambda each: f"{each.move}, {each.function}")
def test_a_broken_move_is_not(breakage, monkeypatch):
    move, name, module, function, breaking = breakage
    monkeypatch.setattr(module, function, breaking(getattr(module, function)))
    assert imbalance_of(move, name, 0) > 1e6 * ROUNDING


def test_the_outcomes_of_a_known_function():
    found = outcomes(lambda rng: int(rng.random() * 3) + (rng.random() < 0.25))
    assert found == pytest.approx({0: 0.25, 1: 1 / 3, 2: 1 / 3, 3: 1 / 12})
