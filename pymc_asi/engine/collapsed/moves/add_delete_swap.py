"""The classic move, and the paper's baseline. It learns nothing."""

import math

from numpy.random import Generator

from pymc_asi.arrays import Ints
from pymc_asi.engine.collapsed.moves.metropolis import FLIP, Change, no_change, random_index
from pymc_asi.engine.collapsed.posterior.state import Scratch
from pymc_asi.engine.jit import kernel


@kernel
def propose_add_delete_swap(members: Ints, p: int, scratch: Scratch, rng: Generator) -> Change:
    """Add, delete or swap one predictor, each a third of the time and chosen uniformly."""
    k, kind = len(members), random_index(3, rng)
    n_drops, n_adds = int(kind != 0), int(kind != 1)
    if n_drops > k or n_adds > p - k:
        return no_change(FLIP)
    if n_drops:
        scratch.drops[0] = members[random_index(k, rng)]
    if n_adds:
        scratch.adds[0] = _outsider(members, random_index(p - k, rng))
    ratio = (p - k) / (k + 1) if kind == 0 else k / (p - k + 1) if kind == 1 else 1.0
    return Change(FLIP, n_drops, n_adds, math.log(ratio))


@kernel
def _outsider(members: Ints, rank: int) -> int:
    """The one that has `rank` outsiders before it."""
    j, passed = -1, 0
    while j != rank + passed:
        j, passed = rank + passed, 0
        for member in members:
            passed += member <= j
    return j
