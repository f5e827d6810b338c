"""The classic move (Brown, Vannucci and Fearn, 1998), and the paper's baseline."""

import math

from numpy.random import Generator

from pymc_asi.arrays import Ints
from pymc_asi.engine.collapsed.moves.metropolis import Outcome, decide
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.state import Workspace, members_of
from pymc_asi.engine.collapsed.proposals.change import Change, no_change
from pymc_asi.engine.collapsed.proposals.tuned import Proposals
from pymc_asi.engine.jit import kernel
from pymc_asi.engine.jit.variates import random_index

ADD, DELETE, SWAP = range(3)


@kernel
def add_delete_swap(replica: Replica, proposals: Proposals, rng: Generator) -> Outcome:
    p = len(replica.target.log_odds)
    change = propose_add_delete_swap(members_of(replica.state), p, replica.workspace, rng)
    return decide(replica, change, rng)


@kernel
def propose_add_delete_swap(members: Ints, p: int, workspace: Workspace, rng: Generator) -> Change:
    """Add, delete or swap one predictor, each a third of the time and chosen uniformly."""
    k = len(members)
    kind = random_index(3, rng)
    drops = workspace.drops[: 0 if kind == ADD else 1]
    adds = workspace.adds[: 0 if kind == DELETE else 1]
    if len(drops) > k or len(adds) > p - k:
        return no_change(workspace)
    if len(drops):
        drops[0] = members[random_index(k, rng)]
    if len(adds):
        adds[0] = _outsider(members, random_index(p - k, rng))

    ratio = 1.0
    if kind == ADD:
        ratio = (p - k) / (k + 1)
    elif kind == DELETE:
        ratio = k / (p - k + 1)
    return Change(drops, adds, math.log(ratio))


@kernel
def _outsider(members: Ints, rank: int) -> int:
    """The one that has `rank` outsiders before it."""
    j = rank
    while True:
        members_so_far = 0
        for i in range(len(members)):
            members_so_far += members[i] <= j
        if j == rank + members_so_far:
            return j
        j = rank + members_so_far
