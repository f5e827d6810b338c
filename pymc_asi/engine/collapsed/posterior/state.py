"""A model as a replica holds it, and the arrays in which a move works on another."""

from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.jit import Record, kernel, record_type, routine, view
from pymc_asi.engine.jit.lending import lend
from pymc_asi.engine.linalg.triangular import row_start
from pymc_asi.engine.linalg.vectors import copy, index_of

HEAD = record_type(
    n_members=np.int64,
    n_columns=np.int64,
    g=np.float64,
    explained=np.float64,  # The sum of the squares of `fitted`.
    log_evidence=np.float64,
    has_factor=np.bool_,  # If not, only the members, their local scales and g mean anything.
    has_inverse=np.bool_,  # Whether the last three arrays are up to date.
)


class State(NamedTuple):
    """A model. With one more leading axis on every field, a stack of them.

    The arrays have spare capacity, and `head` says how much of them is in use.
    """

    head: Record
    members: Ints
    local_scales: Floats  # By member.
    columns: Ints  # In the order of the members.
    precisions: Floats  # By column, of the slab: 1 / (g λ).
    factor: Floats  # L, where LL' = X'X + ridge, packed as in `triangular`.
    fitted: Floats  # L⁻¹X'y
    evidence_space: Floats  # For `log_evidence`.
    # These are explained in `inverse`.
    slopes: Floats
    band: Floats
    peaks: Floats


class Workspace(NamedTuple):
    """Kernels can't allocate, so they work here. Nothing in it outlasts a move."""

    trial: State  # The model that is proposed.
    spare: State
    # A proposed change.
    drops: Ints
    adds: Ints
    added_scales: Floats
    dropped_scales: Floats
    members: Ints  # After the change.
    # For changing a factor and its inverse.
    row: Floats
    cosines: Floats
    sines: Floats
    # By member, of the model without it. One more entry is for the model itself.
    drop_gains: Floats  # In log evidence.
    drop_explained: Floats
    drop_sizes: Floats
    drop_weights: Floats
    # For a member of several columns.
    block_factor: Floats
    block_slopes: Floats
    # For the moves of g.
    slopes: Floats
    slope_squares: Floats  # By member, as is the next.
    widths: Floats


def make_states(count: int, capacity: int, widest: int = 1) -> State:
    """For models of `capacity` columns, in which predictors of `widest` can be swapped."""
    shape = (count, capacity)
    return State(
        head=np.zeros(count, HEAD),
        members=np.zeros(shape, np.int64),
        local_scales=np.ones(shape),
        columns=np.zeros(shape, np.int64),
        precisions=np.zeros(shape),
        factor=np.zeros((count, row_start(capacity))),
        fitted=np.zeros(shape),
        evidence_space=np.zeros((count, 3)),
        slopes=np.zeros(shape),
        band=np.zeros((count, widest, capacity)),
        peaks=np.zeros(shape),
    )


def make_state(capacity: int, widest: int = 1) -> State:
    return state_at(make_states(1, capacity, widest), 0)


def make_workspace(capacity: int, widest: int = 1) -> Workspace:
    return Workspace(
        trial=make_state(capacity, widest),
        spare=make_state(capacity, 0),
        drops=np.zeros(capacity, np.int64),
        adds=np.zeros(capacity, np.int64),
        added_scales=np.ones(capacity),
        dropped_scales=np.ones(capacity),
        members=np.zeros(capacity, np.int64),
        row=np.zeros(capacity + 1),
        cosines=np.zeros(capacity),
        sines=np.zeros(capacity),
        drop_gains=np.zeros(capacity + 1),
        drop_explained=np.zeros(capacity + 1),
        drop_sizes=np.zeros(capacity + 1),
        drop_weights=np.zeros(capacity + 1),
        block_factor=np.zeros(row_start(widest)),
        block_slopes=np.zeros(widest),
        slopes=np.zeros(capacity),
        slope_squares=np.zeros(capacity),
        widths=np.zeros(capacity),
    )


@view
def state_at(stack: State, i: int) -> State:
    return lend(
        State(
            stack.head[i],
            stack.members[i],
            stack.local_scales[i],
            stack.columns[i],
            stack.precisions[i],
            stack.factor[i],
            stack.fitted[i],
            stack.evidence_space[i],
            stack.slopes[i],
            stack.band[i],
            stack.peaks[i],
        )
    )


@view
def members_of(state: State) -> Ints:
    return state.members[: state.head.n_members]


@view
def columns_of(state: State) -> Ints:
    return state.columns[: state.head.n_columns]


@kernel
def local_scale_of(state: State, member: int) -> float:
    return state.local_scales[index_of(state.members, member)]  # type: ignore[no-any-return]


@kernel
def copy_model(source: State, out: State) -> None:
    """Only the members, with their local scales and columns."""
    copy(source.members, out.members, source.head.n_members)
    copy(source.local_scales, out.local_scales, source.head.n_members)
    copy(source.columns, out.columns, source.head.n_columns)
    out.head.n_members = source.head.n_members
    out.head.n_columns = source.head.n_columns


@routine
def copy_state(source: State, out: State) -> None:
    """Without the inverse."""
    k = source.head.n_columns
    copy_model(source, out)
    copy(source.precisions, out.precisions, k)
    copy(source.fitted, out.fitted, k)
    copy(source.factor, out.factor, row_start(k))
    out.head.g = source.head.g
    out.head.explained = source.head.explained
    out.head.log_evidence = source.head.log_evidence
    out.head.has_inverse = False
