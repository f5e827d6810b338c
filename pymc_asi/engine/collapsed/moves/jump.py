"""Jumps between modes: an independence proposal over the mode table."""

from numpy.random import Generator

from pymc_asi.arrays import Ints
from pymc_asi.engine.collapsed.moves.metropolis import Outcome, decide
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.state import Workspace, members_of
from pymc_asi.engine.collapsed.proposals.change import Change, no_change
from pymc_asi.engine.collapsed.proposals.modes import ModeTable, find_model, model_key
from pymc_asi.engine.collapsed.proposals.tuned import Proposals
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.linalg.vectors import contains, first_above


@kernel
def jump(replica: Replica, proposals: Proposals, rng: Generator) -> Outcome:
    change = propose_jump(members_of(replica.state), proposals.table, replica.workspace, rng)
    return decide(replica, change, rng)


@routine
def propose_jump(members: Ints, table: ModeTable, workspace: Workspace, rng: Generator) -> Change:
    """From a model in the table, go to any of them, chosen by weight. From elsewhere, stay."""
    index = find_model(table, model_key(members))
    if index < 0:
        return no_change(workspace)
    here = table.models[index]
    there = table.models[first_above(table.totals, rng.random() * table.totals[-1])]
    wanted = table.members[there.start : there.stop]
    n_drops = _difference(members, wanted, workspace.drops)
    n_adds = _difference(wanted, members, workspace.adds)
    log_ratio = here.log_weight - there.log_weight
    return Change(workspace.drops[:n_drops], workspace.adds[:n_adds], log_ratio)


@routine
def _difference(these: Ints, those: Ints, out: Ints) -> int:
    """Returns how many of these are not among those, and puts them in `out`."""
    count = 0
    for i in range(len(these) - 1, -1, -1):
        if not contains(those, these[i]):
            out[count] = these[i]
            count += 1
    return count
