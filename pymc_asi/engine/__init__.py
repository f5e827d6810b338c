"""The compiled sampler. The rest of the package uses these names, and `external`."""

from pymc_asi.engine.chain.chain import Model
from pymc_asi.engine.chain.draws import Draws
from pymc_asi.engine.compilation import warm_up
from pymc_asi.engine.matrix.predictors import Predictors
from pymc_asi.engine.matrix.projection import Projection
from pymc_asi.engine.posterior.constraints import Constraints
from pymc_asi.engine.posterior.duplicates import Duplicates
from pymc_asi.engine.posterior.enumeration import model_probabilities
from pymc_asi.engine.posterior.likelihood import Likelihood
from pymc_asi.engine.posterior.products import target_from_products
from pymc_asi.engine.posterior.regression import Coefficients, Regression
from pymc_asi.engine.posterior.sizes import log_half_beta
from pymc_asi.engine.posterior.slab import Slab
from pymc_asi.engine.posterior.target import Prior, Target, Totals
from pymc_asi.engine.sampler import Sampler
from pymc_asi.engine.settings import BLOCK_LENGTH, Settings
from pymc_asi.engine.surrogate.base import Surrogate
from pymc_asi.engine.surrogate.families import FamilySurrogate
from pymc_asi.engine.surrogate.observations import Observations
from pymc_asi.engine.tuning.focus import Focus
from pymc_asi.engine.tuning.windows import Window
from pymc_asi.engine.uncompiled import PaperMoves
