"""Whether a run's draws are good enough for all that is not an indicator."""

import numpy as np
from scipy import sparse

from pymc_asi.engine import Draws
from pymc_asi.fitting.problem import Problem
from pymc_asi.results.convergence.agreement import (
    SETTLED_R_HAT,
    high_r_hats,
    high_slope_r_hats,
    some_effects,
)
from pymc_asi.results.stored.assembly import spread_out, unscaled
from pymc_asi.results.summaries.coefficients import Marginals

# At the default precision a coefficient needs 400 effective draws, as Vehtari et al. (2021) advise,
# and a treatment's needs 2,000. Each is (its factor / precision)², up to a share of the kept draws.
USUAL_FACTOR = 0.2
USUAL_SHARE = 0.2
TREATMENT_FACTOR = 0.447
TREATMENT_SHARE = 0.5
FEWEST_INCLUSIONS = 200  # With fewer draws, the error is mostly that of the indicator.


def unsettled_parameters(problem: Problem, draws: Draws, chains: int) -> bool:
    """The normal family's flat coefficients are exact draws given the rest, and are left out."""
    shape = (chains, len(draws.records) // chains)
    variables = {name: draws.records[name] for name in ("g", "sigma", "log_likelihood")}
    variables["parameters"] = draws.parameters
    data = problem.data
    if not draws.records["block"].any():
        variables["effects"] = some_effects(draws.effects, 1)
    if draws.flat.size and not data.unbounded:
        # The partial likelihood leaves the engine's intercept without a meaning.
        variables["flat"] = draws.flat[:, int(data.family.has_strata) :]
        if not data.family.has_strata:
            found = unscaled(data, draws.members, draws.columns, draws.slopes, draws.flat)
            variables["intercept"] = found[2]
    variables = {name: each.reshape(shape + each.shape[1:]) for name, each in variables.items()}
    slots = (*shape, draws.columns.shape[1])
    columns = draws.columns.reshape(slots)
    slopes = draws.slopes.reshape(slots)
    return bool(
        high_r_hats(variables, SETTLED_R_HAT) or high_slope_r_hats(columns, slopes, SETTLED_R_HAT)
    )


def shortfall_of_coefficients(
    problem: Problem, draws: Draws, chains: int, precision: float
) -> float:
    """The effective draws that are needed, over those of the worst that `summary` prints."""
    data = problem.data
    count = len(draws.records)
    needed = min((USUAL_FACTOR / precision) ** 2, USUAL_SHARE * count)
    of_treatment = min((TREATMENT_FACTOR / precision) ** 2, TREATMENT_SHARE * count)
    drawn = problem.coefficients(draws, np.random.default_rng(0))
    columns, slopes, _, always = unscaled(data, draws.members, *drawn[:3])
    if data.contrasts is None:
        slopes = slopes[..., None]
        always = always[..., None]
    shortfalls = [0.0]
    for k in range(slopes.shape[2]):
        if columns.size:
            found = Marginals(spread_out(columns, slopes[..., k], data.matrix.shape[1]), chains)
            shortfalls += list(needed / found.effective_draws[found.counts >= FEWEST_INCLUSIONS])
        if always.size and not data.unbounded:
            found = Marginals(sparse.csc_array(always[..., k]), chains)
            wanted = np.where(np.isin(found.columns, data.treatment), of_treatment, needed)
            shortfalls += list(wanted / found.effective_draws)
    return float(max(shortfalls))
