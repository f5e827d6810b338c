"""The arrays that the correction adds to a chain's. `CorrectedChain` owns them."""

from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.memory import Memory, replica_at
from pymc_asi.engine.correction.joint import Joint, PointSpace
from pymc_asi.engine.correction.likelihood.parts import Likelihood
from pymc_asi.engine.correction.likelihood.space import RowSpace
from pymc_asi.engine.correction.notes import Notes
from pymc_asi.engine.correction.points import Point, point_at
from pymc_asi.engine.correction.steps import Steps
from pymc_asi.engine.jit import Record, record_type, view
from pymc_asi.engine.jit.lending import lend, lent_by_python

SUBCHAINS = record_type(
    n_corrected=np.int64,  # The first so many cold replicas follow the true likelihood.
    most_moves_per_iteration=np.float64,
    updates=np.int64,  # Of their length.
    birth_death_chance=np.float64,  # That a round makes births and deaths in place of a subchain.
    refresh_chance=np.float64,  # Of new coefficients after a subchain.
    noted_share=np.float64,  # Of the new coefficients, those that count towards the next surrogate.
)


@lent_by_python
class Correction(NamedTuple):
    subchains: Record
    counts: Floats  # Of the subchains that changed the model.
    likelihood: Likelihood
    points: Point
    steps: Steps
    notes: Notes
    space: PointSpace
    rows: RowSpace


@view
def joint_at(memory: Memory, correction: Correction, index: int) -> Joint:
    return lend(
        Joint(
            replica_at(memory, 0, index),
            point_at(correction.points, index),
            correction.likelihood,
            correction.space,
            correction.rows,
        )
    )
