"""Add a term with parents that it lacks, or drop a parent with its children: all at once.

The set is drawn without a look at the model, so the way back is as likely as the way there.
"""

from numpy.random import Generator

from pymc_asi.arrays import Ints
from pymc_asi.engine.collapsed.moves.metropolis import RELATIVES, Change, no_change
from pymc_asi.engine.collapsed.posterior.constraints import Constraints, position
from pymc_asi.engine.collapsed.posterior.state import Scratch
from pymc_asi.engine.jit import routine


@routine
def propose_relatives(
    members: Ints, predictor: int, constraints: Constraints, scratch: Scratch, rng: Generator
) -> Change:
    leaving = position(members, len(members), predictor) >= 0
    chosen, count = scratch.drops if leaving else scratch.adds, 1
    chosen[0] = predictor
    split, stop = constraints.splits[predictor], constraints.starts[predictor + 1]
    for at in range(constraints.starts[predictor], stop):
        if rng.random() < (0.5 if at < split else 1.0 / (1.0 + stop - split)):
            relative = constraints.relatives[at]
            if (position(members, len(members), relative) >= 0) != leaving or count == len(chosen):
                return no_change(RELATIVES)
            chosen[count] = relative
            count += 1
    return Change(RELATIVES, count * leaving, count * (not leaving), 0.0)
