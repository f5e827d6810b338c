"""A random g and h, with thousands of predictors more than rows."""

import pymc as pm

from benchmarks.cases import Case, pcr_shape, real_cases
from benchmarks.measuring import Options
from benchmarks.tables import report


def with_random_priors(case: Case) -> Case:
    """They are stated, so that an earlier commit samples the same posterior."""
    priors = {"g": pm.HalfCauchy.dist(1), "h": pm.Beta.dist(1, case.X.shape[1] / 5 - 1)}
    return case._replace(pip=None, se=None, standardize=True, further=priors)


def run(options: Options) -> None:
    cases = real_cases(options.cases, options.only)
    cases = [case for case in cases if case.X.shape[1] > 5 * case.X.shape[0]]
    if not options.only or "pcr" in options.only:
        cases.append(pcr_shape())
    report(options, "A random g and h", list(map(with_random_priors, cases)), options.seeds)
