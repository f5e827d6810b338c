"""The ordinary tables against long runs of a separate sampler, under that sampler's priors."""

from pathlib import Path

import pandas as pd
import pymc as pm

from benchmarks import families, tables
from benchmarks.cases import Case
from benchmarks.earlier import compare_with_earlier
from benchmarks.measuring import Options, default_runs, largest_error, publish


def as_referenced(case: Case, folder: Path) -> Case:
    """Under the references' priors: a normal slab on scaled dummies, and a plain Beta h."""
    X = case.X.loc[:, case.X.nunique() > 1]
    blocks = {name: pd.get_dummies(X[[name]], drop_first=True).astype(float) for name in X}
    groups = [name for name, block in blocks.items() for _ in block]
    columns = pd.concat(blocks.values(), axis=1)
    reference = pd.read_csv(folder / f"{case.name}.csv", index_col="name").loc[X.columns]
    p = len(blocks)
    priors = {"g": pm.HalfCauchy.dist(1), "h": pm.Beta.dist(1, p / min(5, p / 2) - 1)}
    return case._replace(
        X=(columns - columns.mean()) / columns.std(ddof=0),
        pip=reference["pip"].to_numpy(),
        se=reference["se"].to_numpy(),
        standardize=False,
        further=priors | {"groups": groups},
    )


def run(options: Options) -> None:
    if options.references is None:
        raise SystemExit("This suite needs --references.")
    cases = [
        as_referenced(case, options.references)
        for case in tables.table_cases(options, tables.TABLES | families.TABLES)
    ]
    rows = []
    for case in cases:
        runs = default_runs(case, 1, options.max_time, cores=1)
        rows.append([case.name, runs[0].run.seconds, largest_error(runs, case), runs[0].warned])
    header = ["case", "CPU seconds", "largest error beyond 2 se", "warned"]
    publish(options, "performance", "Against references", header, rows)
    compare_with_earlier(options, cases, options.seeds)
