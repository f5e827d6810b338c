"""How the prior ties predictors together: by what each requires, by their number, and in pairs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.linalg.vectors import contains, index_of, remove_at

UNLIMITED = 2**62


class Constraints(NamedTuple):
    """Predictor j's relatives are relatives[starts[j]:starts[j + 1]].

    Up to splits[j] they are its ancestors, which it requires. The rest require it. The arrays are
    empty if no predictor requires another.
    """

    starts: Ints
    splits: Ints
    relatives: Ints
    most: int  # Members of a model.
    # What two members add to the log prior, as in an Ising model. Symmetric, with a diagonal of 0.
    interactions: Floats = np.zeros((0, 0))

    @property
    def bind(self) -> bool:
        return has_relatives(self) or self.most < UNLIMITED

    def ancestors(self, predictor: int) -> Ints:
        return self.relatives[self.starts[predictor] : self.splits[predictor]]

    def requiring(self, p: int) -> np.ndarray:
        """For each of p predictors, whether it requires any."""
        return self.splits > self.starts[:-1] if has_relatives(self) else np.zeros(p, bool)

    @classmethod
    def of(cls, ancestors: Sequence[Sequence[int]] = (), most: int | None = None) -> "Constraints":
        """`ancestors` has, for each predictor, all that it requires directly or through others."""
        if not any(map(len, ancestors)):
            ancestors = ()
        relatives = [list(each) for each in ancestors]
        for j, own in enumerate(ancestors):
            for ancestor in own:
                relatives[ancestor].append(j)
        starts = np.cumsum([0, *map(len, relatives)], dtype=np.int64)
        splits = starts[:-1] + np.array([len(each) for each in ancestors], np.int64)
        joined = np.array([j for each in relatives for j in each], np.int64)
        return cls(starts, splits, joined, UNLIMITED if most is None else int(most))


UNCONSTRAINED = Constraints.of()


@kernel
def has_relatives(constraints: Constraints) -> bool:
    return len(constraints.relatives) > 0


@kernel
def has_interactions(constraints: Constraints) -> bool:
    return len(constraints.interactions) > 0


@kernel
def interaction(constraints: Constraints, members: Ints, predictor: int) -> float:
    """What a predictor adds to the log prior by its pairs with these members."""
    total = 0.0
    if has_interactions(constraints):
        for i in range(len(members)):
            total += constraints.interactions[predictor, members[i]]
    return total


@routine
def is_supported(constraints: Constraints, members: Ints, predictor: int) -> bool:
    """Whether the members include all that the predictor requires."""
    if has_relatives(constraints):
        for at in range(constraints.starts[predictor], constraints.splits[predictor]):
            if not contains(members, constraints.relatives[at]):
                return False
    return True


@routine
def is_allowed(constraints: Constraints, members: Ints) -> bool:
    if has_relatives(constraints):
        for i in range(len(members)):
            if not is_supported(constraints, members, members[i]):
                return False
    return len(members) <= constraints.most


@routine
def forbid_drops(constraints: Constraints, members: Ints, gains: Floats) -> None:
    """Set to -inf the gain from dropping each member that another member requires."""
    if not has_relatives(constraints):
        return
    for i in range(len(members)):
        for at in range(constraints.starts[members[i]], constraints.splits[members[i]]):
            gains[index_of(members, constraints.relatives[at])] = -np.inf


@routine
def prune(constraints: Constraints, members: Ints, local_scales: Floats) -> int:
    """Bring an allowed part of `members` to the front, preferring the first. Returns its size."""
    size = min(len(members), constraints.most)
    for i in range(size - 1, -1, -1):  # Once is enough, as each lists all its ancestors.
        if not is_supported(constraints, members[:size], members[i]):
            remove_at(members[:size], i)
            remove_at(local_scales[:size], i)
            size -= 1
    return size
