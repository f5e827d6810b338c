"""The caller's choice of sampler, and the collapsed sampler's settings that are a judgement.

None of these bears on the posterior that is sampled. `python -m benchmarks ablation` shows what
each mechanism is worth.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

# A round is this many iterations of every replica, and then exchanges. Every other period is a
# multiple of it.
ROUND_LENGTH = 8


@dataclass(frozen=True)
class Settings:
    """Which sampler a chain runs."""

    method: str = "asi"
    replicas: int = 1
    temperatures: int | Literal["auto"] = 1
    swaps: bool = True
    target_accept: float = 0.234
    thresholds: tuple[float, float] = (0.01, 0.1)
    restarts: bool = True  # Where there are swaps.

    METHODS: ClassVar = ("asi", "eia", "add_delete_swap")


def turnover(size: float) -> float:
    """The iterations in which all members of a model of this size can be replaced, roughly.

    Lengths below are in this unit, so that they grow with the model.
    """
    return size + 8.0


# The mix of moves. One accepted flip, jump or move of g costs as much as a turnover of swaps.
FLIPS_PER_TURNOVER = 0.5  # Of the paper's move, which changes several indicators at once.
SCALE_MOVES_PER_TURNOVER = 1.1  # With more, g keeps up with the model better.
LOCAL_SCALES_SHARE = 0.4  # Of those, under Student's slab: the ones that draw every local scale.
JUMP_SHARE = 0.125  # With more, modes are crossed sooner and explored more slowly.
RELATIVES_SHARE = 0.25  # Where some predictors require others.
WALK_ACCEPT = 0.33  # Of the random walks. It is the best for Bactrian steps.
RESCALING_NOISE = 0.6  # Of a g that follows a change of model, in its standard deviations.
STEPS_GIVEN_SLOPES = 3  # Of g's walk, which then needs one new factor.

# Swaps. Those with no candidate can only drop, and a random start needs more of them.
NO_CANDIDATE_SHARE = 0.2
NO_CANDIDATE_SHARE_AT_START = 0.5
# A candidate's weight has three parts. These two are relative to the part that goes by doubt.
EVEN_WEIGHT = 0.1
ERROR_WEIGHT = 1.0  # More would starve the small PIPs.
LEAST_DOUBT = 0.1  # So that a member that looks certain comes back if it leaves.
# Judging a block costs the cube of its columns. So only flips and jumps move one that has over
# twice the mean number, with these as the least and the most.
WIDEST_SWAPPED = (48, 128)

# The local scales that are proposed. A predictor's typical scale comes from about so many rounds
# as a member. One that is less than the least isn't worth its arithmetic.
SCALE_MEMORY = 64
LEAST_TYPICAL_SCALE = 2.0

# Sweeps over all predictors. More of them sharpen small PIPs, and leave fewer iterations.
MOVES_PER_SWEEP = (6, 16)  # The ratio of their costs, where sweeps are cheap and where dear.
SWEEPS_PER_WINDOW = (8, 128)  # The least and the most.
MOST_TURNOVERS_IN_A_SWEEP = 4.0  # The sum of its conditionals, as far as the proposals heed them.

# So that draws are nearly independent, they lie so much work apart, or so many turnovers.
DRAW_SPACING_NANOSECONDS = 16_000
DRAW_SPACING_TURNOVERS = 2.0
TURN_NANOSECONDS = 3e7  # For which a chain runs before it lets another have its thread.

# Tuning.
FIRST_WINDOW = 256  # Iterations. Each later window is twice the last.
COMPARED_REPLICAS = 4  # More of them notice a rare mode sooner, and take longer to settle.
# Replicas agree if no predictor's share of a window has a larger standard deviation between
# them. Less gives better proposals and a surer burn-in, and is more of the run.
AGREEMENT = 0.2
# The most members of a random start, beyond the usual size.
MOST_EXTRA = 64
MOST_EXTRA_WITH_RESTARTS = 16

# The ladder goes deeper when its hottest replicas still differ after a window of so many turnovers.
# Sooner helps a stuck chain, and burdens one that is only slow.
PATIENCE = 1024
STUCK = 0.3  # Measured as AGREEMENT is.
DEEPENING = 0.6  # The factor on the hottest replicas' power.
# The most that the ladder's hot end believes in a predictor. More shortens the ladder, and
# frees that predictor less.
HOT_BELIEF = 0.8
IDEAL_REJECTION = 0.5  # Between neighbours, for the cheapest round trips (Syed et al., 2022).
MAX_TEMPERATURES = 24
LADDER_PERIOD = 64  # On the general path, exchanges for each pair between revisions.

# Restarts. More and longer ones find smaller modes, and prolong tuning.
RESTART_LENGTH = 32  # Turnovers.
LEAST_RESTARTS = 4  # At a time, and to end the search.
MOST_RESTARTS = 512
ENOUGH_HITS = 64
# A restart is a hit if its mean log posterior is within a margin of the replicas': this, and one
# standard deviation.
HIT_MARGIN = 2.0
LOST_MARGINS = 3.0  # A replica that is so far below the best is in a mode that doesn't matter.

# The mode table. A larger one holds more of the posterior, and is slower to revise and send.
TABLE_MODELS = 2**15
TABLE_DEPTH = 20.0  # In log posterior, below the best.
