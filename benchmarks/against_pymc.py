"""Hand-written models with and without `step=ASIStep()`, two at a time."""

import sys
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pymc as pm

from benchmarks.earlier import checked_out
from benchmarks.measuring import Options, geometric_mean, print_table
from benchmarks.sampling import Sampled, sampled, sampled_with

CHAINS = 10


class Trial(NamedTuple):
    build: Callable[[], pm.Model]
    draws: int = 250  # And as many of tuning.
    with_earlier: bool = True  # Whether `--against` runs it too.


class Comparison(NamedTuple):
    ours: Sampled
    theirs: Sampled
    earlier: Sampled | None

    @property
    def gain(self) -> float:
        return self.theirs.cost() / self.ours.cost()

    @property
    def relative_error(self) -> float:
        return float(np.hypot(self.ours.relative_error(), self.theirs.relative_error()))

    @property
    def time_a_draw(self) -> float:
        """Ours, to PyMC's."""
        return self.ours.seconds / self.theirs.seconds

    @property
    def largest_gap(self) -> float:
        """Between the two sides' PIPs, in standard errors. None is taken to be below 0.002."""
        sides = self.ours.pips, self.theirs.pips
        variance = sum(each.var(axis=0, ddof=1) / len(each) for each in sides)
        gaps = np.abs(sides[0].mean(axis=0) - sides[1].mean(axis=0))
        return float((gaps / np.sqrt(variance + 0.002**2)).max())


def _compare(folder: Path | None, chains: int, name: str, trial: Trial) -> Comparison:
    model = trial.build()
    earlier = None
    if folder and trial.with_earlier:  # First, while the model holds nothing of this package.
        earlier = sampled_with(folder, model, trial.draws, chains)
    ours = sampled(model, True, trial.draws, chains)
    found = Comparison(ours, sampled(model, False, trial.draws, chains), earlier)
    figures = found.gain, found.relative_error, found.time_a_draw, found.largest_gap
    print(name, *(f"{each:.3g}" for each in figures), file=sys.stderr)
    return found


def compare(options: Options, trials: Mapping[str, Trial]) -> dict[str, Comparison]:
    """A trial's name starts with that of its model, and a comma."""
    wanted = [name for name in trials if not options.only or name.split(",")[0] in options.only]
    chains = CHAINS // 2 if options.quick else CHAINS
    earlier = checked_out(options.against) if options.against else nullcontext()
    with earlier as folder, ProcessPoolExecutor(2) as pool:
        results = pool.map(partial(_compare, folder, chains), wanted, map(trials.get, wanted))
        found = dict(zip(wanted, results, strict=True))
    errors = [each.relative_error for each in found.values()]
    print(f"A gain's relative error: {np.median(errors):.2f} as a rule, {max(errors):.2f} at most.")
    rows = [
        [name, each.earlier.cost() / each.ours.cost(), each.ours.set_up / each.earlier.set_up]
        for name, each in found.items()
        if each.earlier is not None
    ]
    if rows:
        rows.append(["geometric mean", *(geometric_mean([r[at] for r in rows]) for at in (1, 2))])
        header = ["model", "its variance × time, to ours", "our set-up, to its"]
        print_table(f"Against {options.against}", header, rows)
    return found
