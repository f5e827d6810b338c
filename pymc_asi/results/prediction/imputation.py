"""New rows that lack some predictors. The draws take turns among several completions."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats
from pymc_asi.checks.memory import require_memory
from pymc_asi.checks.names import find
from pymc_asi.data.copula import drawn_levels
from pymc_asi.data.layout import Layout, dense, describe
from pymc_asi.results.stored.effects import ByRow
from pymc_asi.results.stored.imputation import at_rows, variables_of
from pymc_asi.results.stored.reading import Selection
from pymc_asi.tables.frames import Table

COMPLETIONS = (32, 1000)  # The least and the most, of each row.
ALL_COMPLETIONS = 20_000
SWEEPS = 20


def impute(
    selection: Selection,
    layout: Layout,
    table: Table,
    context: Mapping[str, Any] | None,
    rng: np.random.Generator,
) -> tuple[Table, ByRow | None]:
    """One completion of the table, and what each draw's own adds to η."""
    stored = selection.recovered
    variables = variables_of(stored)
    if not variables:
        raise ValueError("missing='impute' needs a fit that had it too. Use missing='drop'.")
    n, width = table.values.shape
    frame = pd.DataFrame(table.values if hasattr(table.values, "iloc") else dense(table.values))
    is_named = table.names is not None and layout.names is not None
    names = [each.name for each in variables]
    places = find(names, pd.Index(table.names)) if is_named else np.arange(min(width, len(names)))
    observed = np.full((len(variables), n), -1)
    present = [(at, place) for at, place in enumerate(places) if place >= 0]
    for at, place in present:
        observed[at] = variables[at].levels_in(frame.iloc[:, place], describe(names[at], "X_new"))
    rows = np.flatnonzero(frame.iloc[:, places[places >= 0]].isna().any(axis=1))
    if not len(rows):
        return table, None

    count = int(np.clip(ALL_COMPLETIONS // len(rows), *COMPLETIONS))
    what = f"{count} completions of {len(rows):,} rows"
    require_memory(32.0 * count * len(rows) * len(layout.owners), what, "Predict for fewer.")
    repeated = np.tile(rows, count)
    levels = drawn_levels(
        variables, stored["latent_moments"].values, observed[:, repeated], SWEEPS, rng
    )
    completed = frame.iloc[repeated].copy()
    filled = frame.copy()
    for at, place in present:
        if frame.iloc[:, place].hasnans:
            completed.isetitem(
                place, variables[at].filled(completed.iloc[:, place], levels[at]).array
            )
            filled.isetitem(
                place, variables[at].filled(frame.iloc[:, place], np.zeros(n, int)).array
            )

    def columns_of(own: pd.DataFrame) -> Floats:
        return dense(layout.read_new(Table(own, table.names, None), "X_new", context))

    differences = columns_of(completed).reshape(count, len(rows), -1) - columns_of(
        filled.iloc[rows]
    )
    added = _by_draw(selection, differences)
    return table._replace(values=filled), partial(at_rows, added, rows, n)


def _by_draw(selection: Selection, differences: Floats) -> Floats:
    """From columns by completion and row, to η by class, chain, draw and row."""
    coefficients = selection.coefficients()
    shape = selection.members.shape[:2]
    added = np.zeros((len(coefficients), shape[0] * shape[1], differences.shape[1]))
    for own, slopes in zip(added, coefficients, strict=True):
        for at, columns in enumerate(differences):
            own[at :: len(differences)] = slopes[at :: len(differences)] @ columns.T
    return added.reshape(len(added), *shape, -1)
