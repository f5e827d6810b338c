"""The models of `studies`, with and without `step=ASIStep()`."""

from collections.abc import Callable
from functools import partial

import pymc as pm

from benchmarks.against_pymc import Trial, compare
from benchmarks.measuring import Options, geometric_mean, publish
from benchmarks.studies import FURTHER, LATENT, TWELVE, Study

# Indicators, rows, the correlation of neighbouring columns, and the scale of signals and slabs.
SETTINGS = {
    "4 indicators": (4, 200, 0.9, 1.0),
    "50": (50, 200, 0.9, 1.0),
    "50, easy": (50, 80, 0.8, 0.5),
}
MARGINAL = ("ising", "heredity")  # An earlier commit can't unpickle our `MarginalLinear`.


def _build(setting: str, write: Callable[[Study], None]) -> pm.Model:
    return Study(*SETTINGS[setting]).model(write)


def run(options: Options) -> None:
    models = {write.__name__: write for write in (*TWELVE, *FURTHER, *LATENT)}
    trials = {
        f"{name}, {setting}": Trial(
            partial(_build, setting, write), with_earlier=setting == "50" and name not in MARGINAL
        )
        for name, write in models.items()
        for setting in SETTINGS
    }
    found = compare(options, trials)
    rows = {}
    for name, write in models.items():
        if usual := found.get(f"{name}, 50"):
            gains = [found[f"{name}, {setting}"].gain for setting in SETTINGS]
            rows[write] = [name.replace("_", " "), *gains, usual.time_a_draw]
    twelve = [rows.pop(each) for each in TWELVE if each in rows]
    if twelve:
        means = [geometric_mean(column) for column in list(zip(*twelve, strict=True))[1:]]
        twelve.append(["geometric mean", *means])
    header = ["model", *SETTINGS, "our time a draw, to PyMC's"]
    table = [*twelve, *rows.values()]
    publish(options, "performance", "The gallery against PyMC's samplers", header, table)
