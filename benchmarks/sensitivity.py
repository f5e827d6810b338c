"""`sensitivity` on real tables, against a separate fit under each prior."""

from typing import Any

import numpy as np

import pymc_asi as asi
from benchmarks import families, responses, tables
from benchmarks.cases import Case
from benchmarks.measuring import Options, fit_case, publish, timed

TABLES = ("college", "hitters", "yield", "permeability", "mortgages", "boat_trips")
RESPONSES = ("pbc", "ratings")
FINER = 0.004  # The precision of the separate fits, so that a gap is mostly `sensitivity`'s.


def row(case: Case) -> list[Any]:
    idata = fit_case(case, 0, cores=1).idata
    g = float(idata.posterior["g"].median())
    p = case.X.shape[1]
    size = min(5.0, p / 2)
    priors = {
        "g": [g / 30, g / 1.5, g, 1.5 * g, 100 * g],
        "expected_size": [size / 10, size / 1.3, 1.3 * size, min(4 * size, 0.9 * p)],
    }
    table, seconds, _ = timed(asi.sensitivity, idata, **priors)
    apart = [
        fit_case(case, 1, cores=1, precision=FINER, slab="student", **{name: value}).pip
        for name, values in priors.items()
        for value in values
    ]
    gaps = np.abs(table.to_numpy().T - apart).max(axis=1)
    reweighted = table.columns.isin(table.attrs["reweighted"])
    cells = [
        f"{each.sum()}: {gaps[each].max():.3f}" if each.any() else "0"
        for each in (reweighted, ~reweighted)
    ]
    return [case.name, case.family, p, *cells, seconds]


def run(options: Options) -> None:
    known = tables.TABLES | families.FURTHER_TABLES
    cases = [tables.load(name, known[name]) for name in TABLES]
    cases += [responses.load(name, responses.TABLES[name]) for name in RESPONSES]
    header = ["case", "family", "p", "reweighted: largest gap", "run again: largest gap"]
    rows = [row(case) for case in cases if not options.only or case.name in options.only]
    publish(options, "performance", "Sensitivity", [*header, "CPU seconds"], rows)
