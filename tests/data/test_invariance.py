"""Changes to the data that must leave every inclusion probability alone."""

import numpy as np
import pandas as pd
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pymc_asi as asi
from tests import problems
from tests.harness import LIMIT, quick_fit

# Shrinking a failure would take hundreds of fits.
SEEDED = settings(
    max_examples=12, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
SHIFTS, SCALES = st.floats(-1e6, 1e6), st.floats(1e-6, 1e6)


def assert_same_pip(first, second):
    second = second.loc[first.index]
    errors = np.hypot(first["mcse"], second["mcse"])
    assert errors.max() < 0.01
    assert ((first["pip"] - second["pip"]).abs() <= LIMIT * errors + 1e-4).all()


def table(X, y, seed, **options):
    return asi.summary(quick_fit(X, y, random_seed=seed, chains=4, **options))


def frame(seed):
    X, y = problems.correlated(6, seed=seed)
    return pd.DataFrame(X, columns=list("abcdef")).assign(
        f=np.array(list("uvw"))[np.arange(40) % 3]
    ), y


@SEEDED
@given(
    st.integers(0, 99), st.permutations(list("abcdef")), st.permutations(range(40)), st.booleans()
)
def test_reordering_columns_and_rows(seed, columns, rows, standardize):
    X, y = frame(seed)
    reordered = table(X[columns].iloc[rows], y[rows], 1, standardize=standardize)
    assert_same_pip(table(X, y, 0, standardize=standardize), reordered)


@SEEDED
@given(st.integers(0, 99), SHIFTS, SHIFTS, SCALES, st.booleans())
def test_shifting_and_rescaling_y_and_shifting_a_column(
    seed, shift, column_shift, scale, standardize
):
    X, y = frame(seed)
    moved = table(
        X.assign(b=X["b"] + column_shift), -scale * (y + shift), 1, standardize=standardize
    )
    assert_same_pip(table(X, y, 0, standardize=standardize), moved)


@SEEDED
@given(st.integers(0, 99), SCALES)
def test_rescaling_a_standardised_column(seed, scale):
    X, y = frame(seed)
    assert_same_pip(table(X, y, 0), table(X.assign(b=scale * X["b"]), y, 1))
