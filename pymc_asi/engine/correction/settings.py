"""The correction's settings that are a matter of judgement. None bears on the posterior."""

# Subchains.
SUBCHAIN_ACCEPT = 0.6  # Counting those that change nothing. More gives shorter subchains.
FIRST_MOVES_PER_ITERATION = 4.0  # In the first window.
LONGEST_SUBCHAIN = 2.0  # Its cost, to that of the likelihood evaluation that judges it.
MOVES_PER_SWEEP = 64  # In the sample, as a ratio of costs. A surrogate's conditionals are rough.

# Births and deaths take over most rounds where a move on the surrogate costs as much as so many
# evaluations of the likelihood, and subchains have had to shrink to fewer than so many moves.
DEAR_MOVE = 3.0
SHORT_SUBCHAIN = 4.0
BIRTH_DEATH_CHANCE = 0.98
BIRTH_DEATH_TRIES = 32  # In a round, which ends with new coefficients.
DIAGONAL_LEAPFROG_STEPS = 8  # For those.

# The chances of the other moves after a subchain.
# Of the coefficients, the random effects and the further parameters. It is higher if they would
# then cost less than the subchains.
LEAST_REFRESH_CHANCE = 0.2
EVALUATIONS_PER_REFRESH = 8.0
DIRECT_CHANCE = 0.1
COLUMN_CHANCE = 0.2
G_WITH_SLOPES_CHANCE = 0.2  # At most.

HAMILTONIAN_ACCEPT = 0.7
MOST_LEAPFROG_STEPS = 4
GRADIENT_FREE_SHARE = 0.1  # Of the Hamiltonian moves.
DIRECT_REACH = 5.0  # Of a direct flip's new slope, in the slab's standard deviations.
HELD_SLAB_SHARE = 0.75  # Of the moves of σ, those in which a random g makes up for it.

# Moves of one column.
COLUMNS_AT_ONCE = 8  # They share one evaluation of η.
COLUMN_TRIES = 12
VOTING_ROWS = 64  # At most, on the column's commonest value.
# A column moves on its own if it changes at most this many rows, or this share of them.
SMALL_SUPPORT = 32
SMALL_SUPPORT_SHARE = 1 / 16
# It may change half of them if their weights, about their count of events, sum to at most this.
LITTLE_INFORMATION = 8.0

# Random effects.
EFFECT_WALK_SHARE = 0.25  # Of their proposals. The others come from the parabolas.
# Under a likelihood that is no sum over rows: the sweeps that it judges alone, and their groups.
DIRECT_EFFECT_SHARE = 0.4
DIRECT_GROUPS = 2.0

MOST_WHOLE_BLOCK = 8  # Effects. Half of a larger block's proposals go only part of the way.

# Missing predictors.
COPULA_CHANCE = 0.25  # Of new latent values for the observed cells, and then a new precision.
MOST_HOLE_PASSES = 4  # In each, every incomplete row offers one of its holes a new value.

# The first surrogate. A step of Newton's method has so many moves to settle, and as many for draws.
NEWTON_MOVES = 512
NEWTON_DRAWS = 8
MOST_NEWTON_STEPS = 40
NEWTON_NANOSECONDS = 2e7  # That a step may spend on new weights without need.

# Later surrogates.
NORMAL_SHARE = 0.35  # Of a fitted parabola, the most that takes η to be normal.
NOTABLE_LEVERAGE = 0.03  # Of the median row. There the share is half of that.
SETTLED_AGE = 16  # Rounds, before which a new point doesn't count towards the next one.
FEWEST_NOTES = 32  # Points that a revision needs.
ENOUGH_NOTES = 512  # From one chain.
PARAMETER_SLACK = 0.2  # In a parameter's log, beyond its sd. Any further off, tuning goes on.
# New weights need new cross products. Those that are dear are kept up to this relative misfit.
WEIGHT_MISFIT = 0.5

# Very many rows.
MANY_ROWS = 2**14  # From which a subsample is tried.
SUBSAMPLED_SHARE = 1 / 16  # It is kept if it reads at most this share of them.
FEWEST_COUNTED_ROWS = 256  # With more, the counts hold the coefficients back less.
REGION_MARGIN = 3.0  # Standard deviations beyond the draws seen. More gives larger bounds.
# Before a subchain: of new counts, and of leave to cross the region's edge.
RECOUNT_CHANCE = 0.1
CROSSING_CHANCE = 0.02
MOST_RARE_ROWS = 1024  # If no more are always read, evaluations are cheap enough for the next.
SUBSAMPLED_DIRECT_FLIPS = 4  # After a subchain.
# Those rows get new parabolas from a short run, if it accepts too few subchains.
PILOT_DRAWS = 512
PILOT_ACCEPT = 0.5
MOST_PILOTS = 2
