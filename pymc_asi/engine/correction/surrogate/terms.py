"""Laying the random terms out for the engine."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.correction.likelihood.parts import RandomTerms


class Term(NamedTuple):
    """Correlated effects for each group, or random walks through them."""

    codes: Ints  # By row.
    n_groups: int
    multipliers: Floats  # By effect of a group, and row.
    # For walks, by group: the time since the last one, and whether a walk starts there instead.
    steps: Floats | None = None
    is_start: np.ndarray | None = None


def laid_out(terms: Sequence[Term]) -> RandomTerms:
    sizes = [len(term.multipliers) for term in terms]
    counts = np.repeat([term.n_groups for term in terms], sizes)
    starts = np.cumsum([0, *counts], dtype=np.int64)
    groupings = np.cumsum([0, *sizes], dtype=np.int64)
    codes = np.repeat([term.codes for term in terms], sizes, axis=0) + starts[:-1, None]
    order = []
    blocks = []
    links = []
    for term, first, size in zip(terms, starts[groupings[:-1]], sizes, strict=True):
        places = np.arange(size * term.n_groups)
        order.append(first + places % size * term.n_groups + places // size)
        is_start = places % size == 0 if term.is_start is None else term.is_start
        blocks.append(first + np.maximum.accumulate(places * is_start))
        links.append(np.zeros(len(places)) if term.steps is None else 1.0 / term.steps)
    layout = RandomTerms(
        codes=codes.astype(np.int64),
        multipliers=np.vstack([term.multipliers for term in terms]).astype(np.float64),
        starts=starts,
        groupings=groupings,
        correlations=np.cumsum([0, *(q * (q - 1) // 2 for q in sizes)], dtype=np.int64),
        is_walk=np.array([term.steps is not None for term in terms]),
        order=np.concatenate(order),
        blocks=np.concatenate(blocks),
        links=np.concatenate(links),
    )
    with_level = [at for at, term in enumerate(terms) if (term.multipliers[0] == 1.0).all()]
    pairs = np.array(list(combinations(with_level, 2)), np.int64).reshape(-1, 2)
    components = np.array([_components(layout, pair) for pair in pairs], np.int64)
    return layout._replace(pairs=pairs, components=components.reshape(len(pairs), starts[-1]))


def _components(layout: RandomTerms, pair: Ints) -> Ints:
    """Two groups are connected if they share a row, or a walk."""
    size = len(layout.order)
    in_walks = np.flatnonzero(layout.links)
    one, other = layout.codes[layout.groupings[pair]]
    edges = np.append(one, in_walks), np.append(other, layout.blocks[in_walks])
    graph = sparse.csr_matrix((np.ones(len(edges[0])), edges), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1])
