"""What a formula means where R, Python and pandas differ."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_asi as asi
from pymc_asi.data.aligning import Extras
from pymc_asi.data.reading import read_data
from tests.harness import quick_fit

rng = np.random.default_rng(0)
N = 60
TABLE = pd.DataFrame(
    {
        "k": np.arange(N) % 13,
        "small": (np.arange(N) * 2).astype(np.int8),
        "x": rng.normal(size=N),
        "e": rng.uniform(1, 9, N),
        "gap": np.where(np.arange(N) % 5, rng.normal(size=N), np.nan),
        "arm": np.where(np.arange(N) % 2, "arm A", "arm B"),
        "f": np.array(list("uvw"))[np.arange(N) // 2 % 3],
        "y": rng.poisson(5, N),
    }
)
TABLE = TABLE.assign(**dict.fromkeys(["MPG.highway", "class", "x²", "µg", "yield"], TABLE["e"]))
k, x, e, small, gap = (TABLE[name].astype(float) for name in ("k", "x", "e", "small", "gap"))


def columns(formula, table=TABLE, **options):
    return read_data(formula, table, Extras(), standardize=False, **options).predictors.matrix


def pip(formula, table=TABLE, **options):
    return asi.enumerate_models(formula, data=table, **{"g": 1, "h": 0.5} | options).pip


MEANINGS = {
    "I(k^2)": k**2,
    "I(k^2 + 1)": k**2 + 1,
    "I(-k^2 / 2^-1)": -2 * k**2,
    "I(2^k^0.5)": 2 ** np.sqrt(k),
    "I((x > 0) ^ (k > 5))": (x > 0) != (k > 5),
    "I(k > 5 & k < 10)": (k > 5) & (k < 10),
    "I(k < 2 || !k < 10 && x > 0)": (k < 2) | ((k >= 10) & (x > 0)),
    "I(x * (`arm` != 'arm B'))": x * (TABLE["arm"] == "arm A"),
    "I(x * (arm != '`k` ^ | ~ (' & arm == \"arm A\"))": x * (TABLE["arm"] == "arm A"),
    "exp(`x`)": np.exp(x),
    "I(`e` * Q('class'))": e * e,
    "I((small * small).clip(0))": small**2,
    "small.pow(2)": small**2,
    "log(MPG.highway)": np.log(e),
    "MPG.highway.clip(2)": e.clip(2),
    "log(`class`)": np.log(e),
    "log(yield)": np.log(e),
    "I(x² + µg)": 2 * e,
    "log(e, 2)": np.log2(e),
    "log (e, base = 10)": np.log10(e),
    "ifelse(k > 3, x, 0)": x * (k > 3),
    "I(gap.fillna(0))": gap.fillna(0),
    "ifelse(is.na(gap), mean(x), gap)": gap.fillna(x.mean()),
    "I(k.isin(c(1, 2)) * pi)": k.isin([1, 2]) * np.pi,
    "I(factor(f) == 'u')": TABLE["f"] == "u",
}


@pytest.mark.parametrize("term", MEANINGS)
def test_a_term_has_its_value_in_the_fit_and_for_new_rows(term):
    data = read_data(f"y ~ {term}", TABLE, Extras(), standardize=False, missing="drop")
    np.testing.assert_allclose(data.predictors.matrix[:, 0], MEANINGS[term])
    layout = type(data.layout).from_json(data.layout.to_json())
    again = layout.read_new(layout.new_table(TABLE[3:7], "X_new"), "X_new")
    np.testing.assert_allclose(again[:, 0], MEANINGS[term][3:7])


@pytest.mark.parametrize(
    "term, expected",
    [
        ("np.multiply(small, small)", small**2),
        ("I((small * small).astype(float))", small**2),
        ("I((k^2).astype(float))", k**2),
        ("np.bitwise_and(k, 4)", TABLE["k"] & 4),
    ],
)
def test_any_python_sees_wide_integers_and_powers(term, expected):
    np.testing.assert_allclose(columns(f"y ~ {term}")[:, 0], expected)


def test_labels_are_as_written_but_for_spaces():
    labels = pip("y ~ I(k^2) + I(x**2) + I(k>5 & k<10) + log(MPG.highway) + as.factor(f)").index
    assert list(labels) == [
        "I(k ^ 2)",
        "I(x ** 2)",
        "I(k > 5 & k < 10)",
        "log(MPG.highway)",
        "as.factor(f)",
    ]


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ I(k & 4)", "np.bitwise_and"),
        ("y ~ I(~k)", "take truth values"),
        ("y ~ poly(k % 3, 3)", "degree, 3, must be below its 3 distinct"),
        ("y ~ np.log(e, x)", "takes 1 argument"),
        ("y ~ log(MPG.city)", "'MPG.city', but `table` has no such"),
        ("y ~ relevel(factor(k), 2)", "ref='2'"),
        ("y ~ I(k %% 2)", "a % b"),
        ("y ~ x:offset(e)", "term of its own"),
        ("cbind(y, k) ~ x", "family='binomial'"),
        ("y + k ~ x", "one response"),
        ("y ~ gap + I(gap.fillna(0))", "'gap' of `table` has a missing value"),
        ("y ~ " + "(" * 10_000 + "x" + ")" * 10_000, "nested more than 100 deep"),
        ("y ~ I(" + "*".join(["x"] * 1500) + ")", "too long a chain"),
    ],
    ids=lambda each: each[:30],
)
def test_refusals(formula, message):
    with pytest.raises((ValueError, TypeError), match=message):
        columns(formula)


def test_long_sums_and_differences():
    wide = pd.DataFrame(rng.normal(size=(9, 1102))).add_prefix("v").assign(y=np.arange(9))
    names = wide.columns[:1100]
    total = columns(f"y ~ I({' + '.join(names[:399])} - v399)", wide)
    np.testing.assert_allclose(total[:, 0], wide[names[:399]].sum(axis=1) - wide["v399"])
    assert list(pip(f"y ~ . - {' - '.join(names)}", wide).index) == ["v1100", "v1101"]


def test_taking_out_a_column_that_is_not_there():
    with pytest.raises(ValueError, match=r"takes out 'K'.*It has 'k'"):
        pip("y ~ . - K", TABLE[["y", "k", "x"]])


@pytest.mark.parametrize(
    "term", ["arm:f", "f + arm:f", "arm * f", "cr(e, df=4)", "bs(e, df=4, intercept=TRUE)"]
)
@pytest.mark.parametrize("rows", [slice(None), (TABLE["arm"] == "arm B") | (TABLE["f"] != "u")])
def test_no_term_has_a_redundant_column_under_zellners_slab(term, rows):
    table = TABLE.assign(y=x + 9 * (TABLE["arm"] + TABLE["f"] == "arm Aw") + 5 * np.sin(e / 2))[
        rows
    ]
    with warnings.catch_warnings(action="error"):
        found = asi.enumerate_models(
            f"y ~ x + {term}", table, g=N, h=0.5, slab="zellner", heredity=False
        )
    assert (found.probabilities > 0).all()


def test_a_group_that_can_never_enter_is_named():
    dummies = pd.get_dummies(TABLE[["f", "x"]], dtype=float)
    with pytest.warns(UserWarning, match="'f' can never enter"):
        found = asi.enumerate_models(dummies, k, g=1, h=0.5, slab="zellner", groups=list("xfff"))
    assert found.pip["f"] == 0


def test_new_rows_that_the_fit_says_nothing_of():
    seen = (TABLE["arm"] == "arm B") | (TABLE["f"] != "u")
    idata = quick_fit("y ~ arm * f + bs(x, df=4, degree=0, extrapolation='na')", TABLE[seen])
    with pytest.warns(UserWarning, match=r"Row 1 .* cell \{'arm': 'arm A', 'f': 'u'\} of 'arm:f'"):
        asi.predict(idata, TABLE[:2].assign(x=0.0))
    with pytest.raises(ValueError, match="is nan in row 0"):
        asi.predict(idata, TABLE[:1].assign(x=99.0))


def test_knots_from_the_table_are_remembered():
    idata = quick_fit("y ~ bs(x, knots=x.quantile([0.3, 0.6])) + cs(e, df=3)", TABLE, h=0.99)
    np.testing.assert_allclose(asi.predict(idata, TABLE[:2]), asi.predict(idata, TABLE)[..., :2])


def test_an_offset_is_worked_out_again_or_taken_from_its_column():
    table, options = TABLE.assign(le=np.log(e)), {"family": "poisson"}
    in_formula = quick_fit("y ~ x + offset(log(e))", None, data=table, **options)
    by_name = quick_fit("y ~ x", table, offset="le", **options)
    as_values = quick_fit(table[["x"]], table["y"], offset=np.log(e), **options)
    new = table[:3].assign(e=[1, 10, 100], le=np.log([1, 10, 100]))
    expected = asi.predict(as_values, new, offset=new["le"])
    np.testing.assert_allclose(asi.predict(in_formula, new), expected)
    np.testing.assert_allclose(asi.predict(by_name, new), expected)
    with pytest.raises(ValueError, match="Leave `offset` out"):
        asi.predict(in_formula, new, offset=0.0)
    with pytest.raises(ValueError, match="the column 'le', or `offset=`"):
        asi.predict(by_name, new.drop(columns="le"))


def test_successes_and_failures():
    paired = quick_fit("cbind(y, k) ~ x", TABLE, family="binomial")["selection"]
    np.testing.assert_array_equal(paired["trials"], TABLE["y"] + k)
    np.testing.assert_array_equal(paired["y"], TABLE["y"])


def test_powers_are_tied_on_request():
    def possible(heredity):
        formula = "y ~ x + I(x**2) + I(x^3) + e + I(x^2):e"
        found = asi.enumerate_models(formula, TABLE, g=1, h=0.5, heredity=heredity).top_models(32)
        return {
            "".join("123eb"[labels.index(name)] for name in each)
            for each in found["predictors"][found["probability"] > 0]
        }

    labels = ["x", "I(x ** 2)", "I(x ^ 3)", "e", "I(x ^ 2):e"]
    assert possible("powers") == {"", "1", "12", "123", "e", "1e", "12e", "123e", "12eb", "123eb"}
    assert "2" in possible(True)


@pytest.mark.parametrize("formula", [True, False])
def test_incomplete_new_rows_get_nan_on_request(formula):
    table = TABLE[["x", "gap", "f"]].assign(f=TABLE["f"].mask(TABLE.index == 1))
    given = ("y ~ .", table.assign(y=k)) if formula else (table, k)
    with pytest.warns(UserWarning, match="Left out"):
        idata = quick_fit(*given, missing="drop")
    with pytest.raises(ValueError, match="missing='drop'"):
        asi.predict(idata, table)
    found, whole = asi.predict(idata, table, missing="drop"), table.dropna()
    np.testing.assert_allclose(found.sel(row=whole.index), asi.predict(idata, whole))
    assert found.drop_sel(row=whole.index).isnull().all()
    assert asi.predict(idata, table[:1], missing="drop").isnull().all()


@pytest.mark.parametrize("arguments", [("y ~ x",), ("y ~ x", TABLE, TABLE), (TABLE, None, TABLE)])
def test_the_table_is_given_once(arguments):
    with pytest.raises(TypeError, match="data="):
        asi.fit(**dict(zip(("X", "y", "data"), arguments, strict=False)))


CSV = "y,depth,x\n" + "".join(f"{i % 7},{i - 9.5},{i * i % 11}\n" for i in range(30))


@pytest.mark.parametrize("formula", [True, False])
@pytest.mark.parametrize(
    "text, cause",
    [
        (CSV.replace("x\n", "x\nkg,m,s\n"), r"'[ms]' in row 0.*units.*skiprows=\[1\]"),
        ("sep=,\n" + CSV, "'sep='.*skiprows=1"),
        (CSV.replace("-7.5", "7.5-"), "'7.5-' in row 2, which has its minus at the end"),
        (CSV.replace("-7.5", "−7.5"), r"'−7.5' in row 2, which has the minus sign U\+2212"),
    ],
    ids=["units", "sep", "trailing minus", "U+2212"],
)
def test_a_misread_file_gets_its_cause_and_its_cell(text, cause, formula):
    table = pd.read_csv(io.StringIO(text))
    given = ("y ~ .", table) if formula else (table.iloc[:, -2:], np.arange(len(table)))
    with pytest.raises((ValueError, TypeError), match=cause):
        asi.enumerate_models(*given, g=1, h=0.5)


def test_a_line_of_units_is_named_though_it_was_dropped():
    table = pd.read_csv(io.StringIO(CSV.replace("x\n", "x\n,m,\n")))
    with (
        pytest.raises(TypeError, match=r"'depth'.*units.*skiprows"),
        pytest.warns(match="Left out"),
    ):
        asi.fit("y ~ .", table, missing="drop")


@pytest.mark.parametrize("twin", ["cafe\u0301", "ｃａｆé", "café.", "café\u200b"])
def test_levels_that_only_look_different(twin):
    with pytest.warns(UserWarning, match="differ only in spaces or letter case, or in Unicode"):
        pip("y ~ f", TABLE.assign(f=TABLE["f"].replace({"u": "café", "v": twin})))
