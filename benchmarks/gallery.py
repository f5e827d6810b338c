"""The models of `studies`, with and without `step=ASIStep()`."""

import sys

from benchmarks.forms import compared
from benchmarks.measuring import Options, geometric_mean, publish
from benchmarks.studies import FURTHER, TWELVE, Study


def run(options: Options) -> None:
    draws = 200 if options.quick else 400
    rows = {}
    for write in (*TWELVE, *FURTHER):
        if write.__name__ in (options.only or [write.__name__]):
            few, many = (compared(Study(p).model(write), draws, draws) for p in (4, 50))
            rows[write] = [write.__name__.replace("_", " "), few[1], many[1], many[2]]
            print(rows[write], file=sys.stderr)
    twelve, further = ([rows[each] for each in part if each in rows] for part in (TWELVE, FURTHER))
    means = [geometric_mean([row[at] for row in twelve or further]) for at in (1, 2, 3)]
    header = ["model", "4 indicators", "50 indicators", "time a draw alone, at 50"]
    table = [*twelve, ["geometric mean", *means], *further]
    publish(options, "performance", "The gallery against PyMC's samplers", header, table)
