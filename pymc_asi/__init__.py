"""Bayesian variable selection for PyMC."""

from pymc_asi.after_sampling import predict, recover, score_survival
from pymc_asi.checks.notices import MismatchWarning
from pymc_asi.finemap.files.matching import match_variants
from pymc_asi.finemap.files.panel import read_ld, read_variants
from pymc_asi.finemap.files.sumstats import read_sumstats
from pymc_asi.finemap.many_loci import fine_map_loci
from pymc_asi.finemap.one_locus import fine_map
from pymc_asi.finemap.plots import plot_ld_check, plot_locus
from pymc_asi.finemap.signals import signal_bayes_factors
from pymc_asi.finemap.summaries import check_ld
from pymc_asi.fitting.fit import fit
from pymc_asi.other_priors import sensitivity
from pymc_asi.pymc.marginal.linear import MarginalLinear
from pymc_asi.pymc.marginal.summary import MarginalSummary
from pymc_asi.pymc.steps import AddDeleteSwapStep, ASIStep, EIAStep
from pymc_asi.results.convergence.estimates import ConvergenceWarning
from pymc_asi.results.plots.coefficients import plot_coefficients
from pymc_asi.results.plots.effects import plot_effects
from pymc_asi.results.plots.inclusion import (
    plot_convergence,
    plot_inclusion,
    plot_models,
    plot_size,
)
from pymc_asi.results.stored.format import LIBRARY_VERSION as __version__
from pymc_asi.results.summaries.effects import effects
from pymc_asi.results.summaries.exact import enumerate_models
from pymc_asi.results.summaries.models import joint_inclusion, select, top_models
from pymc_asi.results.summaries.sets import credible_sets
from pymc_asi.results.summaries.summary import summary

__all__ = [
    "ASIStep",
    "AddDeleteSwapStep",
    "ConvergenceWarning",
    "EIAStep",
    "MarginalLinear",
    "MarginalSummary",
    "MismatchWarning",
    "__version__",
    "check_ld",
    "credible_sets",
    "effects",
    "enumerate_models",
    "fine_map",
    "fine_map_loci",
    "fit",
    "joint_inclusion",
    "match_variants",
    "plot_coefficients",
    "plot_convergence",
    "plot_effects",
    "plot_inclusion",
    "plot_ld_check",
    "plot_locus",
    "plot_models",
    "plot_size",
    "predict",
    "read_ld",
    "read_sumstats",
    "read_variants",
    "recover",
    "score_survival",
    "select",
    "sensitivity",
    "signal_bayes_factors",
    "summary",
    "top_models",
]
