"""The default priors on g and h, with far more predictors than rows."""

from benchmarks.cases import pcr_shape, real_cases
from benchmarks.measuring import Options
from benchmarks.tables import report


def run(options: Options) -> None:
    cases = [
        case._replace(g=None, h=None, pip=None, se=None, standardize=True)
        for case in real_cases(options.cases, options.only)
        if case.X.shape[1] > 5 * case.X.shape[0]
    ]
    cases += [pcr_shape()] if not options.only or "pcr" in options.only else []
    report(options, "Default priors on wide data", cases, seeds=2)
