"""A proposed change of model."""

from typing import NamedTuple

from pymc_asi.arrays import Ints
from pymc_asi.engine.collapsed.posterior.state import Workspace
from pymc_asi.engine.jit import kernel


class Change(NamedTuple):
    """The arrays are the starts of the workspace's, so they last until the next proposal."""

    drops: Ints
    adds: Ints
    log_proposal_ratio: float  # The way back over the way there.


@kernel
def no_change(workspace: Workspace) -> Change:
    return Change(workspace.drops[:0], workspace.adds[:0], 0.0)


@kernel
def flip_of(predictor: int, is_member: bool, workspace: Workspace) -> Change:
    workspace.drops[0] = predictor
    workspace.adds[0] = predictor
    n_drops = int(is_member)
    return Change(workspace.drops[:n_drops], workspace.adds[: 1 - n_drops], 0.0)
