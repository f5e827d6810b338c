"""All of the paper's experiments."""

from benchmarks.measuring import Options
from benchmarks.paper import real_data, simulation, wide


def run(options: Options) -> None:
    for experiment in (real_data, wide, simulation):
        experiment.run(options)
