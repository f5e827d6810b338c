"""The compiled sampler. The rest of the package uses these names, and `jit.external`."""

from pymc_asi.engine.adaptation.revision import ErrorWeights, error_weights
from pymc_asi.engine.adaptation.windows import Window
from pymc_asi.engine.collapsed.chain import Model
from pymc_asi.engine.collapsed.draws import Draws
from pymc_asi.engine.collapsed.posterior.constraints import Constraints
from pymc_asi.engine.collapsed.posterior.duplicates import Duplicates
from pymc_asi.engine.collapsed.posterior.enumeration import model_probabilities
from pymc_asi.engine.collapsed.posterior.products import target_from_products
from pymc_asi.engine.collapsed.posterior.regression import Coefficients, Regression
from pymc_asi.engine.collapsed.posterior.sizes import log_half_beta
from pymc_asi.engine.collapsed.posterior.slab import Slab
from pymc_asi.engine.collapsed.posterior.target import Prior, Target, Totals
from pymc_asi.engine.collapsed.proposals.change import Change
from pymc_asi.engine.correction.likelihood.parts import Copula, Entries, Holes, Likelihood
from pymc_asi.engine.correction.moves.copula import PRIOR_ROWS
from pymc_asi.engine.correction.sampler import CorrectedSampler
from pymc_asi.engine.correction.surrogate.base import Aim, Surrogate
from pymc_asi.engine.correction.surrogate.families import FamilySurrogate
from pymc_asi.engine.correction.surrogate.groupings import Elimination, Groupings
from pymc_asi.engine.correction.surrogate.observations import Observations
from pymc_asi.engine.correction.surrogate.subsampling import subsampled
from pymc_asi.engine.correction.surrogate.terms import Term, laid_out
from pymc_asi.engine.jit.closures import Closure, ForeignClosure, Handle, call_closure
from pymc_asi.engine.linalg.predictors import Predictors
from pymc_asi.engine.linalg.projection import Projection
from pymc_asi.engine.linalg.triangular import row_start, solve_lower, solve_transposed
from pymc_asi.engine.linalg.vectors import add_multiple, copy, dot, fill
from pymc_asi.engine.sampler import RATES, STATISTICS, Pace, Sampler
from pymc_asi.engine.settings import ROUND_LENGTH, Settings
from pymc_asi.engine.uncompiled import PaperMoves
from pymc_asi.engine.warming import warm_up
