"""How the prior ties predictors together: by what each requires, by their number, and in pairs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.jit import kernel, routine

UNLIMITED = 2**62


class Constraints(NamedTuple):
    """Predictor j requires relatives[starts[j]:splits[j]], and the rest to starts[j + 1] need it.

    The arrays are empty if no predictor requires another.
    """

    starts: Ints
    splits: Ints
    relatives: Ints
    most: int
    # What two members add to the log prior, as in an Ising model. Symmetric, with a diagonal of 0.
    interactions: Floats = np.zeros((0, 0))

    @property
    def bind(self) -> bool:
        return len(self.relatives) > 0 or self.most < UNLIMITED

    def ancestors(self, predictor: int) -> Ints:
        return self.relatives[self.starts[predictor] : self.splits[predictor]]

    def requiring(self, p: int) -> np.ndarray:
        """For each of p predictors, whether it requires any."""
        return self.splits > self.starts[:-1] if len(self.relatives) else np.zeros(p, bool)

    @classmethod
    def of(cls, ancestors: Sequence[Sequence[int]] = (), most: int | None = None) -> "Constraints":
        """`ancestors` has, for each predictor, all that it requires directly or through others."""
        relatives = [list(each) for each in ancestors] if any(map(len, ancestors)) else []
        counts = np.array([len(each) for each in relatives], np.int64)
        for j in range(len(relatives)):
            for ancestor in ancestors[j]:
                relatives[ancestor].append(j)
        starts = np.cumsum([0, *map(len, relatives)], dtype=np.int64)
        flat = np.array([j for each in relatives for j in each], np.int64)
        return cls(starts, starts[:-1] + counts, flat, UNLIMITED if most is None else int(most))


UNCONSTRAINED = Constraints.of()


@kernel
def position(values: Ints, count: int, value: int) -> int:
    """Where `value` stands among the first `count` of `values`, or -1."""
    for i in range(count):
        if values[i] == value:
            return i
    return -1


@kernel
def interaction(constraints: Constraints, members: Ints, predictor: int) -> float:
    total = 0.0
    for i in range(len(members) if len(constraints.interactions) else 0):
        total += constraints.interactions[predictor, members[i]]
    return total


@routine
def is_supported(constraints: Constraints, members: Ints, predictor: int) -> bool:
    if len(constraints.relatives):
        for at in range(constraints.starts[predictor], constraints.splits[predictor]):
            if position(members, len(members), constraints.relatives[at]) < 0:
                return False
    return True


@routine
def is_allowed(constraints: Constraints, members: Ints) -> bool:
    for i in range(len(members) if len(constraints.relatives) else 0):
        if not is_supported(constraints, members, members[i]):
            return False
    return len(members) <= constraints.most


@routine
def forbid_drops(constraints: Constraints, members: Ints, changes: Floats) -> None:
    """Set to -inf the entry of each member that another member requires."""
    for i in range(len(members) if len(constraints.relatives) else 0):
        for at in range(constraints.starts[members[i]], constraints.splits[members[i]]):
            changes[position(members, len(members), constraints.relatives[at])] = -np.inf


@routine
def prune(constraints: Constraints, members: Ints, local_scales: Floats) -> int:
    """Bring an allowed part of `members` to the front, preferring the first. Returns its size."""
    size = min(len(members), constraints.most)
    for i in range(size - 1, -1, -1):  # One pass does, as each lists all its ancestors.
        if not is_supported(constraints, members[:size], members[i]):
            size -= 1
            for later in range(i, size):
                members[later] = members[later + 1]
                local_scales[later] = local_scales[later + 1]
    return size
