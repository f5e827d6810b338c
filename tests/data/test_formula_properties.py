"""Random formulas on random names: formulaic's own matrix, and the same again for new rows."""

import warnings

import arviz as az
import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import pymc_asi as asi
from pymc_asi.data.aligning import Extras
from pymc_asi.data.reading import read_data
from tests.harness import quick_fit

SEEDED = {"derandomize": True, "deadline": None, "database": None}
PLAIN = ["n0", "n1", "n2", "f0", "f1", "f2"]
AWKWARD = ["x", "exp", "a.b", "a b", "class", "µg", "x²", "it's", "u", "I", "1", "a:b", "~", "k^2"]
names = st.lists(
    st.sampled_from(AWKWARD) | st.text("ab .()+-'\"^&|é\\_7", min_size=1, max_size=4),
    min_size=6, max_size=6, unique=True,
)  # fmt: skip
numbers, labels = st.sampled_from(["{0}", "{1}", "{2}"]), st.sampled_from(["{3}", "{4}", "{5}"])
# Each as we may write it, and as Python.
ON_NUMBERS = [
    ("A", "A"),
    ("exp(A)", "np.exp(A)"),
    ("I(A^2 + B)", "I(A**2 + B)"),
    ("I(-A^2 * B)", "I(-(A**2) * B)"),
    ("I(A > 0.3 & B < 2 | !A > -1)", "C(((A > 0.3) & (B < 2)) | ~(A > -1))"),
    ("I(A * (F != 'u'))", "I(A * (F != 'u'))"),
    ("ifelse(A > 0, B, 1)", "np.where(A > 0, B, 1)"),
    ("poly(A, 2)", "poly(A, 2)"),
    ("bs(A, df = 4)", "bs(A, df=4)"),
    ("scale(A)", "scale(A)"),
    ("F", "F"),
    ("F", "F"),
    ("F", "F"),
]


@st.composite
def factors(draw):
    spellings, label = draw(st.sampled_from(ON_NUMBERS)), draw(labels)
    a, b = draw(st.permutations(["{0}", "{1}", "{2}"]))[:2]
    return [each.replace("A", a).replace("B", b).replace("F", label) for each in spellings]


def joined(parts):
    left, symbol, right = parts
    return [f"({a} {symbol} {b})" for a, b in zip(left, right, strict=True)]


formulas = st.recursive(
    factors(),
    lambda inner: (
        st.tuples(inner, st.sampled_from("+++:*/"), inner).map(joined)
        | inner.map(lambda pair: [f"({each})^2" for each in pair])
    ),
    max_leaves=5,
)


def table_of(seed, n=240):
    rng = np.random.default_rng(seed)
    cells = np.array(np.unravel_index(rng.permutation(n) % 24, (2, 3, 4)))
    values = [*rng.normal(size=(3, n)), *np.array(list("uvwx"))[cells]]
    return pd.DataFrame(dict(zip(PLAIN, values, strict=True))).assign(y=rng.normal(size=n))


def ours(formula, table, own):
    text = "y ~ " + formula[0].format(*(f"`{name}`" for name in own))
    return text, table.rename(columns=dict(zip(PLAIN, own, strict=True)))


def rank(*blocks):
    matrix = np.hstack(blocks)
    return np.linalg.matrix_rank(matrix / np.linalg.norm(matrix, axis=0).clip(1e-300), 1e-9)


@settings(max_examples=150, **SEEDED)
@given(formulas, names, st.integers(0, 99))
def test_the_terms_span_what_formulaics_do(formula, own, seed):
    table = table_of(seed)
    expected = formulaic.model_matrix(formula[1].format(*PLAIN), table, context={"np": np})
    assume(expected.shape[1] < 150)
    data = read_data(*ours(formula, table, own), Extras(), standardize=False)
    theirs = [(len(term.factors), at) for term, at in expected.model_spec.term_indices.items()][1:]
    orders = np.array([len(term["factors"]) for term in data.layout.formula["terms"]])
    assert orders.tolist() == [order for order, _ in theirs]
    before = np.ones((len(table), 1))
    for order in np.unique(orders):  # Terms of one order may come in another sequence.
        right = expected.to_numpy()[:, [j for own, at in theirs if own == order for j in at]]
        mine = data.predictors.matrix[:, orders[data.layout.owners] == order]
        assert rank(before, right) == rank(before, mine) == rank(before, right, mine)
        assert (np.ptp(mine, axis=0) > 0).sum() <= right.shape[1]
        before = np.hstack([before, right])


@settings(max_examples=25, **SEEDED)
@given(formulas, names, st.integers(0, 99))
@pytest.mark.long
def test_fitted_rows_are_predicted_as_fitted_also_after_saving(
    tmp_path_factory, formula, own, seed
):
    text, table = ours(formula, table_of(seed), own)
    path = tmp_path_factory.mktemp("saved") / "result.nc"
    with warnings.catch_warnings(action="ignore"):
        idata = quick_fit(text, table, h=0.99, g=0.01, draws=10, tune=64)
        idata.to_netcdf(path)
        predicted = asi.predict(az.from_netcdf(path), table.iloc[[7, 3, 3]])
    stored = idata["selection"]
    X = read_data(text, table, Extras(), standardize=False).predictors.matrix[[7, 3, 3]]
    fitted = stored["intercept"].values[..., None] + idata.posterior["beta"].values @ X.T
    np.testing.assert_allclose(predicted, fitted, atol=1e-9)
