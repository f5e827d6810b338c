"""The compiled sampler. The rest of the package uses these names, and no module below."""

from pymc_asi.engine.chain.chain import Chain, Settings
from pymc_asi.engine.chain.ensemble import DRAW
from pymc_asi.engine.chain.sweep import BURST
from pymc_asi.engine.chain.tempering import first_ladder, respace
from pymc_asi.engine.compilation import warm_up
from pymc_asi.engine.jit import Floats, Ints, Records, announcing_compilation, log
from pymc_asi.engine.matrix.design import Design, refill_rows, with_own_cache
from pymc_asi.engine.matrix.projection import Projection, squared_norms
from pymc_asi.engine.matrix.source import STORED_TYPES, Matrix
from pymc_asi.engine.moves import adaptation
from pymc_asi.engine.moves.adaptation import G_TARGET_ACCEPT, METHODS, step_size
from pymc_asi.engine.moves.moves import (
    Change,
    acceptance_probability,
    propose_add_delete_swap,
    propose_flips,
)
from pymc_asi.engine.moves.proposal import FlipProposal
from pymc_asi.engine.posterior.enumeration import model_probabilities
from pymc_asi.engine.posterior.families import (
    FAMILIES,
    draw_response,
    log_likelihood,
    mean_response,
    working_data,
)
from pymc_asi.engine.posterior.regression import Coefficients, Predictors, Regression
from pymc_asi.engine.posterior.state import make_scratch
from pymc_asi.engine.posterior.target import (
    PIVOT_FLOOR,
    RANK_TOLERANCE,
    RESIDUAL_FLOOR,
    Prior,
    Target,
    draw_h_log_odds,
    g_quantile,
    log_g_density,
    with_prior,
)
from pymc_asi.engine.sampler import ACCEPTANCES, STATISTICS, Sampler
from pymc_asi.engine.tuning.starts import random_start
from pymc_asi.engine.tuning.tuner import DEEPENING, FIRST_WINDOW, LONGEST_WINDOW, power_of_two

__all__ = [
    "ACCEPTANCES",
    "BURST",
    "DEEPENING",
    "DRAW",
    "FAMILIES",
    "FIRST_WINDOW",
    "G_TARGET_ACCEPT",
    "LONGEST_WINDOW",
    "METHODS",
    "PIVOT_FLOOR",
    "RANK_TOLERANCE",
    "RESIDUAL_FLOOR",
    "STATISTICS",
    "STORED_TYPES",
    "Chain",
    "Change",
    "Coefficients",
    "Design",
    "FlipProposal",
    "Floats",
    "Ints",
    "Matrix",
    "Predictors",
    "Prior",
    "Projection",
    "Records",
    "Regression",
    "Sampler",
    "Settings",
    "Target",
    "acceptance_probability",
    "adaptation",
    "announcing_compilation",
    "draw_h_log_odds",
    "draw_response",
    "first_ladder",
    "g_quantile",
    "log",
    "log_g_density",
    "log_likelihood",
    "make_scratch",
    "mean_response",
    "model_probabilities",
    "power_of_two",
    "propose_add_delete_swap",
    "propose_flips",
    "random_start",
    "refill_rows",
    "respace",
    "squared_norms",
    "step_size",
    "warm_up",
    "with_own_cache",
    "with_prior",
    "working_data",
]
