"""New rows in a cell of an interaction that no fitted row was in."""

from collections.abc import Mapping

import numpy as np

from pymc_asi.arrays import Floats, Matrix
from pymc_asi.data.layout import dense
from pymc_asi.results.priors.fitted import FittedPrior
from pymc_asi.results.stored.reading import Selection


def without_unseen_cells(
    selection: Selection, matrix: Matrix, forced: Floats, unseen: Mapping[str, np.ndarray]
) -> Matrix:
    """X, changed so that each of these terms adds nothing to the prediction at its unseen rows.

    Its coded columns are then 0 there, which doesn't depend on any factor's first level.
    """
    if not unseen or "coded_width" not in selection.recovered:
        return matrix
    fitted = FittedPrior(selection)
    layout = selection.layout
    centres = fitted.stored["coding_centre"].values
    starts = np.append(0, fitted.coded_widths.cumsum())
    centred = np.hstack([dense(matrix), forced]) - centres[: matrix.shape[1] + forced.shape[1]]
    coding = fitted.coding[: centred.shape[1]]
    # A change to a term's columns changes only the coding of higher terms, so those come later.
    for label in sorted(layout.predictors.intersection(list(unseen)), key=len):
        term = layout.predictors.get_loc(label)
        rows = unseen[label]
        weights = coding[:, starts[term] : starts[term + 1]].toarray()
        own = slice(layout.starts[term], layout.starts[term + 1])
        centred[rows, own] -= centred[rows] @ weights @ np.linalg.pinv(weights[own])
    return (centred + centres[: centred.shape[1]])[:, : matrix.shape[1]]  # type: ignore[no-any-return]
