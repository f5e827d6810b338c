"""The moves that the loop chooses among, and how often it makes each.

A move is a kernel `move(replica, proposals, rng)` that returns an `Outcome`. It must be reversible,
since the correction for other likelihoods relies on that.
"""

from typing import NamedTuple

from pymc_asi.engine import settings
from pymc_asi.engine.collapsed.moves.add_delete_swap import add_delete_swap
from pymc_asi.engine.collapsed.moves.asi import asi_flips
from pymc_asi.engine.collapsed.moves.eia import eia_flips
from pymc_asi.engine.collapsed.moves.jump import jump
from pymc_asi.engine.collapsed.moves.relatives import flip_relatives
from pymc_asi.engine.collapsed.moves.swap import swap
from pymc_asi.engine.jit import one_of

MOVES = {
    "jump": jump,
    "relatives": flip_relatives,
    "swap": swap,
    "asi": asi_flips,
    "eia": eia_flips,
    "add_delete_swap": add_delete_swap,
}
INDEX = {name: index for index, name in enumerate(MOVES)}
make_move = one_of(list(MOVES.values()))


class Situation(NamedTuple):
    """What the mix of moves depends on."""

    method: str  # The name of one of the paper's moves.
    method_share: float  # The most that it gets.
    has_relatives: bool
    has_modes: bool  # Whether there is a mode table for this temperature.


def shares_in(situation: Situation) -> dict[str, float]:
    """They sum to 1. A move that is left out is never made."""
    shares = {}
    if situation.has_modes:
        shares["jump"] = settings.JUMP_SHARE
    if situation.has_relatives:
        shares["relatives"] = settings.RELATIVES_SHARE
    left = 1.0 - sum(shares.values())
    shares[situation.method] = min(situation.method_share, left)
    shares["swap"] = left - shares[situation.method]
    return shares
