"""The caller's choice of sampler, and the settings that are a matter of judgement.

None of these bears on the posterior that is sampled. Lengths are in `span`s, so that they
grow with the model. `python -m benchmarks ablation` shows what each mechanism is worth.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

ASI, EIA, ADD_DELETE_SWAP = range(3)
BLOCK_LENGTH = 8  # A replica's iterations between exchanges. Other periods are multiples of it.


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

    METHODS: ClassVar = {"asi": ASI, "eia": EIA, "add_delete_swap": ADD_DELETE_SWAP}


def span(size: float) -> float:
    """The iterations in which a model of this size can be renewed, more or less."""
    return size + 8.0


# The mix of moves. An accepted flip, jump or move of g costs as much as a span of swaps can.
FLIPS_PER_SPAN = 0.5  # More of the paper's move: more changes of several at once, fewer swaps.
G_MOVES_PER_SPAN = 1.5  # More: g keeps up with the model, at a new factor each time.
LOCAL_SCALES_SHARE = 0.67  # Of those, under Student's slab: the ones that draw every local scale.
JUMP_SHARE = 0.125  # More jumps: modes are crossed sooner, and explored more slowly.
RELATIVES_SHARE = 0.25  # Of all moves, where some predictors require others.
# Swaps with no candidate. More change the size sooner, as a random start needs, and swap less.
IDLE_SHARE, IDLE_SHARE_AT_START = 0.2, 0.5
EVEN_WEIGHT = 0.1  # The candidates' weight that is spread evenly, to that which goes by doubt.
FOCUSED_WEIGHT = 1.0  # The same for that which goes by error. More starves the small PIPs.
LEAST_DOUBT = 0.1  # So that a member that looks certain comes back if it leaves.
RESCALING_NOISE = 0.6  # Of a g that follows a change of model, in its standard deviations.
# Judging a block costs the cube of its columns. So only flips and jumps move one that has over
# twice the mean number, with these as the least and the most.
WIDEST_SWAPPED = (48, 128)
WALK_ACCEPT = 0.33  # Of the random walks. It is the best for Bactrian steps.

# Passes over all predictors. More of them sharpen small PIPs, and leave fewer iterations.
MOVES_PER_PASS = (6, 16)  # The ratio of their costs, where passes are cheap and where dear.
MOVES_PER_ROUGH_PASS = 64  # The same in the sample, where the target is a surrogate.
PASSES_PER_WINDOW = (8, 128)  # The least and the most.
SCORE_REPLACEMENTS = True  # In tuning. It doubles the cost of a pass, and finds twins.
LEAST_OVERLAP = 0.1  # What a member explains of its replacement, to what no member does.
# So that cheap draws are independent, they lie this many nanoseconds' work apart, or spans.
DRAW_SPACING, DRAW_SPANS = 16_000, 2.0
TURN_COST = 3e7  # Nanoseconds. More outweighs a call better, and shares a thread less evenly.

# Tuning.
FIRST_WINDOW = 256  # Iterations. Each later window is twice the last.
COMPARED_REPLICAS = 4  # More of them notice a rare mode sooner, and take longer to settle.
# Replicas agree if no predictor's share of a window has a larger standard deviation between
# them. Less gives better proposals and a surer burn-in, and is more of the run.
AGREEMENT = 0.2
MOST_EXTRA, FEW_EXTRA = 64, 16  # Members of a random start, without swaps and with them.

# The ladder goes deeper when its hottest replicas still differ after this long a window.
# Sooner helps a stuck chain, and burdens one that is only slow.
PATIENCE = 1024  # Spans.
STUCK = 0.3  # Measured as AGREEMENT is.
DEEPENING = 0.6  # The factor on the hottest temperature.
# The most that the ladder's hot end believes in a predictor: more shortens the ladder, and
# frees that predictor less. 0 leaves the prior there.
HOT_BELIEF = 0.8
IDEAL_REJECTION = 0.5  # Between neighbours, for the cheapest round trips (Syed et al., 2022).
MAX_TEMPERATURES = 24
LADDER_PERIOD = 64  # On the general path, exchanges for each pair between revisions.

# Restarts. More and longer ones find smaller modes, and prolong tuning.
RESTART_LENGTH = 32  # Spans.
# A restart ends on this power of the posterior, so that its mode's best models reach the table.
SHARPENING = 2.0
LEAST_RESTARTS = 4  # At a time, and to settle the search.
ENOUGH_HITS, MOST_RESTARTS = 64, 512
# A run is level with the replicas if its mean log posterior is within this, and one standard
# deviation. A replica that is so many times as far below is in a mode that doesn't matter.
LEVEL_MARGIN, LOST_MARGINS = 2.0, 3.0

# The mode table. A larger one holds more of the posterior, and is slower to revise and send.
TABLE_MODELS, TABLE_DEPTH = 2**15, 20.0  # The depth is in log posterior, below the best.

# Scopes are drawn up around the predictors whose error is at least this share of the largest.
NOTABLE_ERROR_SHARE = 0.5
TIED_ODDS_RATIO = 3.0  # Between two indicators. Less: more that could as well move alone.
# Larger scopes cross more barriers, and more often are in a state that the table lacks.
LARGEST_SCOPE, UNSEEN_STATES = 64, 0.25

# Other likelihoods, through a normal surrogate.
SUBCHAIN_ACCEPT = 0.6  # Counting those that change nothing. More: shorter subchains.
FIRST_SUBCHAIN = 4.0  # Moves in an iteration, in the first window.
LONGEST_SUBCHAIN = 2.0  # Its cost, to that of the look at the rows that judges it.
# The chances of other moves after a subchain. Each looks at the rows, but for that of g.
REFRESH_CHANCE, DIRECT_CHANCE, SCALING_CHANCE, G_CHANCE = 0.2, 0.2, 0.2, 0.5
HAMILTONIAN_ACCEPT, MOST_LEAPFROG_STEPS, GRADIENT_FREE_SHARE = (
    0.7,
    4,
    0.1,
)  # Of the Hamiltonian moves.
STEPS_GIVEN_SLOPES = 3  # Of g's walk, which then needs one new factor.
DIRECT_REACH = 5.0  # Of a direct flip's new slope, in the slab's standard deviations.
# Moves of single columns: their chance, how many share one look at the rows, and the tries of each.
COLUMN_CHANCE, COLUMNS_AT_ONCE, COLUMN_TRIES = 0.2, 8, 12
HELD_SLAB_SHARE = 0.75  # Of the moves of σ, those in which a random g makes up for it.
EFFECT_WALK_SHARE = 0.25  # Of a random effect's proposals. The others come from its parabolas.
# Sweeps of a likelihood that is no sum over rows: those that it judges alone, and their size.
DIRECT_EFFECT_SHARE, DIRECT_GROUPS = 0.4, 2.0
SMALL_SUPPORT = 32  # Rows. A column moves on its own if it changes no more, or SUBSAMPLED_SHARE.
SETTLED_AGE = 16  # Blocks, before which a new point doesn't count towards the next surrogate.
ROW_SAMPLES = (32, 512)  # For a revision of the surrogate: the least, and enough from one chain.
# New weights need new cross products. Those that are dear are kept up to this relative misfit.
WEIGHT_MISFIT = 0.5
# The first surrogate. A round has this many moves to settle, and as many to draw from.
NEWTON_MOVES, NEWTON_DRAWS, MOST_NEWTON_ROUNDS = 512, 8, 40
NEWTON_WORK = 2e7  # Nanoseconds that a round may spend on new weights without need.

# Very many rows. A subsample is tried from this many, and kept if it reads at most this share.
MANY_ROWS, SUBSAMPLED_SHARE = 2**14, 1 / 16
FEWEST_COUNTED_ROWS = 256  # More let the counts hold the coefficients back less.
REGION_MARGIN = 3.0  # Standard deviations beyond the draws seen. More: larger bounds.
RECOUNT_CHANCE, CROSSING_CHANCE = 0.1, 0.02  # Before a subchain.
