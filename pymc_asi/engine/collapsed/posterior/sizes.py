"""The prior on a model's size, with a Beta h integrated out.

Where the prior is `truncated`, h is cut off at ½, so no predictor's prior odds are ever above 1.
Predictors that require others are then nested, as in Chipman (1996): each has its chance only once
those are in. They share a second h, with the same prior. So no predictor's prior depends on how
many others require it.
"""

import math
from typing import NamedTuple

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.posterior.constraints import Constraints, interaction
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.linalg.vectors import contains


class Nesting(NamedTuple):
    """All that the prior of nested predictors asks about a model."""

    plain: int  # Members that require none.
    nested: int  # The other members.
    eligible: int  # Nested predictors, in or out, that have all that they require.


@routine
def log_prior(target: Target, members: Ints) -> float:
    """A model's log prior, up to a constant. Predictors that are always in add nothing."""
    total = 0.0
    for i in range(len(members)):
        total += interaction(target.constraints, members[:i], members[i])
        if target.log_odds[members[i]] < math.inf:
            total += target.log_odds[members[i]] + log_size_odds(target, i)
    if target.parameters.nested:
        total += log_nested_prior(target, count_nested(target, members))
    return total


@routine
def log_half_beta(a: float, b: float) -> float:
    """The log of the integral of h^(a - 1) (1 - h)^(b - 1) from 0 to ½."""
    # The series is for the half of the range that has less of the mass, where its terms fall.
    larger = max(a, b)
    term = 1.0
    series = 1.0
    index = 0.0
    while term > 1e-17 * series:
        term *= 0.5 * (a + b + index) / (larger + 1.0 + index)
        series += term
        index += 1.0
    lesser_half = math.log(series / larger) - (a + b) * math.log(2.0)
    if a >= b:
        return lesser_half
    whole = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return whole + math.log1p(-math.exp(lesser_half - whole))


@routine
def _log_chance(target: Target, size: int, count: int, known: Floats) -> float:
    """Of one choice of `size` among `count`, up to a constant. `known` keeps them by size."""
    if size < len(known) and not math.isnan(known[size]):
        return known[size]  # type: ignore[no-any-return]
    value = log_half_beta(target.parameters.a + size, target.parameters.b + count - size)
    if size < len(known):
        known[size] = value
    return value


@kernel
def _log_plain_chance(target: Target, size: int) -> float:
    return _log_chance(target, size, target.parameters.n_plain, target.log_chances[0])


@kernel
def log_size_odds(target: Target, others: int) -> float:
    """The prior log odds of one more predictor beside `others`. 0 if some are nested."""
    parameters = target.parameters
    if parameters.a == 0.0 or parameters.nested:
        return 0.0
    if parameters.truncated:
        return _log_plain_chance(target, others + 1) - _log_plain_chance(target, others)
    return math.log((others + parameters.a) / (parameters.n_free - 1 - others + parameters.b))


@routine
def log_nested_prior(target: Target, nesting: Nesting) -> float:
    """Of a model, up to a constant."""
    row = 1 + nesting.eligible
    known = target.log_chances[row] if row < len(target.log_chances) else target.log_chances[0, :0]
    nested = _log_chance(target, nesting.nested, nesting.eligible, known)
    return _log_plain_chance(target, nesting.plain) + nested


@routine
def count_nested(target: Target, members: Ints) -> Nesting:
    nested = 0
    eligible = 0
    for i in range(len(members)):
        nested += _is_nested(target.constraints, members[i])
        eligible += _made_eligible(target, members[:i], members[i])
    return Nesting(len(members) - nested, nested, eligible)


@routine
def log_nested_odds(target: Target, members: Ints, nesting: Nesting, predictor: int) -> float:
    """The prior log odds of one predictor, given the others. Both models must be allowed."""
    step = -1 if contains(members, predictor) else 1
    is_nested = int(_is_nested(target.constraints, predictor))
    flipped = Nesting(
        nesting.plain + step * (1 - is_nested),
        nesting.nested + step * is_nested,
        nesting.eligible + step * _made_eligible(target, members, predictor),
    )
    return step * (log_nested_prior(target, flipped) - log_nested_prior(target, nesting))


@kernel
def _is_nested(constraints: Constraints, predictor: int) -> bool:
    return bool(constraints.splits[predictor] > constraints.starts[predictor])


@routine
def _made_eligible(target: Target, members: Ints, predictor: int) -> int:
    """How many require this predictor, and otherwise only members."""
    constraints = target.constraints
    count = 0
    for at in range(constraints.splits[predictor], constraints.starts[predictor + 1]):
        child = constraints.relatives[at]
        eligible = target.log_odds[child] > -math.inf
        for above in range(constraints.starts[child], constraints.splits[child]):
            parent = constraints.relatives[above]
            if eligible and parent != predictor:
                eligible = contains(members, parent)
        count += eligible
    return count


def typical_log_odds(target: Target, size: float) -> Floats:
    """Roughly, each predictor's prior log odds beside a model of this size."""
    parameters = target.parameters
    others = min(round(size), parameters.n_free - 1)
    if parameters.a == 0.0 or others < 0:
        return target.log_odds.copy()
    odds = (others + parameters.a) / (parameters.n_free - 1 - others + parameters.b)
    return target.log_odds + math.log(min(odds, 1.0) if parameters.truncated else odds)
