"""Two classes, with the logit link."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.checks.notices import warn
from pymc_asi.families.base import Observed, Parameters
from pymc_asi.families.binomial import Binomial
from pymc_asi.tables.rows import Column


class Bernoulli(Binomial):
    name = "bernoulli"
    has_trials = False
    distribution = pm.Bernoulli

    def read(self, column: Column, trials: Floats) -> tuple[Floats, list[str]]:
        codes, classes = column.classes()
        values = pd.to_numeric(pd.Series(classes), errors="coerce").to_numpy()
        if len(classes) > 2:
            commonest = np.argsort(-np.bincount(codes), kind="stable")[:2]
            binary = np.flatnonzero(np.isin(values, (0, 1)))
            row = np.isin(codes, binary if len(binary) == 2 else commonest).argmin()
            raise ValueError(
                f"{column.where} must have two classes, but has {len(classes)}: row "
                f"{column.series.index[row]} is {classes[codes[row]]}. Merge or drop the other "
                "classes, or use family='categorical'."
            )
        if column.series.dtype.kind == "f" and ((values > 0) & (values < 1)).any():
            warn(
                f"{column.where} holds only {values[0]:g} and {values[1]:g}, which are read as two "
                "classes. If they are proportions, use family='binomial', with the successes as "
                "y, and `trials`."
            )
        return codes.astype(np.float64), classes

    def draw(self, rows: Observed, eta: Floats, parameters: Parameters, rng: Generator) -> Any:
        return (rng.random(eta.shape) < self.mean(eta)).astype(np.int8)
