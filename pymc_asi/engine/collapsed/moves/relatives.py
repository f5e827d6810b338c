"""Add a term with parents that it lacks, or drop a parent with its children: all at once.

The set is drawn without regard to the model, so the way back is as likely as the way there.
"""

from numpy.random import Generator

from pymc_asi.engine.collapsed.moves.metropolis import Outcome, decide
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.state import members_of
from pymc_asi.engine.collapsed.proposals.candidates import any_candidate
from pymc_asi.engine.collapsed.proposals.change import Change, no_change
from pymc_asi.engine.collapsed.proposals.tuned import Proposals
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.linalg.vectors import contains


@kernel
def flip_relatives(replica: Replica, proposals: Proposals, rng: Generator) -> Outcome:
    predictor = any_candidate(proposals.candidates, rng)
    return decide(replica, propose_relatives(replica, predictor, rng), rng)


@routine
def propose_relatives(replica: Replica, predictor: int, rng: Generator) -> Change:
    """With each ancestor half the time, and with about one descendant."""
    constraints = replica.target.constraints
    workspace = replica.workspace
    members = members_of(replica.state)
    leaving = contains(members, predictor)
    chosen = workspace.drops if leaving else workspace.adds
    chosen[0] = predictor
    count = 1
    first_descendant = constraints.splits[predictor]
    stop = constraints.starts[predictor + 1]
    for at in range(constraints.starts[predictor], stop):
        chance = 0.5 if at < first_descendant else 1.0 / (1.0 + stop - first_descendant)
        if rng.random() < chance:
            relative = constraints.relatives[at]
            if contains(members, relative) != leaving or count == len(chosen):
                return no_change(workspace)
            chosen[count] = relative
            count += 1
    if leaving:
        return Change(chosen[:count], chosen[:0], 0.0)
    return Change(chosen[:0], chosen[:count], 0.0)
