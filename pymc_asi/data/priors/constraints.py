"""`heredity`, `requires` and `max_size`, as the engine's constraints."""

from collections import defaultdict
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.checks.names import some
from pymc_asi.checks.options import require_count
from pymc_asi.data.layout import Layout
from pymc_asi.engine import Constraints


def read_constraints(
    lower_terms: Mapping[str, list[str]],
    requires: Any,
    max_size: int | None,
    layout: Layout,
    log_odds: Floats,
) -> Constraints:
    """`log_odds` is brought into line: what a certain predictor requires is certain, and so on."""
    require_count("max_size", max_size, also=None)
    parents: dict[Any, set[Any]] = defaultdict(set)
    for child, needed in [*lower_terms.items(), *_by_hand(requires, layout)]:
        parents[child] |= set(needed)
    ancestors = _ancestors(parents, layout)
    for child, above in ancestors.items():
        if log_odds[child] != np.inf:
            continue
        if (log_odds[sorted(above)] == -np.inf).any():
            raise ValueError(
                f"{layout.predictors[child]!r} has h = 1, but requires a predictor that is never "
                "in."
            )
        log_odds[sorted(above)] = np.inf

    p = len(log_odds)
    certain = (log_odds == np.inf).sum()
    if max_size is not None and certain > max_size:
        raise ValueError(
            f"`max_size` is {max_size}, but h = 1 keeps {certain} predictors in. Raise it."
        )
    if max_size is not None and max_size >= p:
        max_size = None
    lists = [sorted(ancestors.get(j, ())) for j in range(p)] if ancestors else []
    return Constraints.of(lists, max_size)


def _ancestors(parents: Mapping[Any, set[Any]], layout: Layout) -> dict[int, set[int]]:
    """From names to positions: all that each predictor requires, directly or not."""
    if not parents:
        return {}
    try:
        order = list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        cycle = " → ".join(map(repr, error.args[1][::-1]))
        raise ValueError(
            f"`requires` goes in a circle: {cycle}. For predictors that enter together, use "
            "`groups`."
        ) from error
    # What is in `always` is no predictor, and has the place -1.
    places = dict(zip(order, layout.predictors.get_indexer(order).tolist(), strict=True))
    ancestors: dict[int, set[int]] = {}
    for name in order:
        own = {places[each] for each in parents.get(name, ()) if places[each] >= 0}
        if not own:
            continue
        if places[name] < 0:
            raise ValueError(
                f"{name!r} is in `always`, and requires {some(layout.predictors[sorted(own)])}. "
                "Add that to `always` too."
            )
        ancestors[places[name]] = own.union(*(ancestors.get(each, ()) for each in own))
    return ancestors


def _by_hand(requires: Any, layout: Layout) -> list[tuple[Any, list[Any]]]:
    if requires is None:
        return []
    if not isinstance(requires, Mapping):
        raise TypeError(
            "`requires` must map a predictor to those it needs, as in {'a:b': ['a', 'b']}."
        )
    names = layout.labels.unique()
    pairs = []
    for child, needed in requires.items():
        is_one_name = np.isscalar(needed) or str(needed) in layout.given
        wanted = [child, needed] if is_one_name else [child, *needed]
        at = layout.find(wanted, names)
        if (at < 0).any():
            raise ValueError(
                f"`requires` names {wanted[at.argmin()]!r}, which is not a predictor. They are "
                f"{some(names, 20)}."
            )
        pairs.append((names[at[0]], names[at[1:]].tolist()))
    return pairs
