"""The functions that a formula may call without defining them, and that a result may run."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pymc_asi.tables.columns import MOST_LEVELS

State = dict[str, Any]
MOST_DEGREE = 20  # Of a spline, whose work grows with its square.


class Coded(NamedTuple):
    """A factor, as `C` returns it."""

    values: Any
    contrasts: Any = None
    levels: Any = None


class Survival(NamedTuple):
    time: Any
    event: Any
    start: Any = None


def Surv(time: Any, time2: Any = None, event: Any = None, **options: Any) -> Survival:
    if options:
        raise TypeError(
            "Only times that are censored on the right are taken: Surv(time, event) or "
            "Surv(start, stop, event)"
        )
    if time2 is not None and event is not None:
        return Survival(time2, event, time)
    given = [each for each in (time2, event) if each is not None]
    return Survival(time, given[0] if given else True)


def C(values: Any, contrasts: Any = None, levels: Any = None) -> Coded:
    inner = values if isinstance(values, Coded) else Coded(values)
    if np.ndim(levels) != (levels is not None):
        raise TypeError("`levels` must be a list")
    return Coded(
        inner.values, contrasts or inner.contrasts, inner.levels if levels is None else levels
    )


def factor(values: Any, levels: Any = None, *, ordered: bool = False) -> Coded:
    return C(values, CONTRASTS["Poly"]() if ordered else None, levels)


def response_of(coded: Coded) -> Any:
    """Levels that are listed give the order of its classes."""
    if coded.levels is None:
        return coded.values
    values = pd.Series(coded.values)
    ordered = isinstance(coded.contrasts, CONTRASTS["Poly"])
    if not (listed := values.isin(list(coded.levels))).all():
        raise ValueError(f"The response's `levels` lack {values[~listed].iloc[0]!r}. Add it.")
    values = values.astype(pd.CategoricalDtype(list(coded.levels), ordered))
    return values if isinstance(coded.values, pd.Series) else values.array


def relevel(values: Any, ref: str) -> Coded:
    if not isinstance(ref, str):
        raise TypeError(f"R counts levels by a number. Name the level instead: ref='{ref}'")
    return C(values, CONTRASTS["Treatment"](ref))


def truth(values: Any) -> Any:
    """R takes any number but 0 for true, and Python works on its bits: we take neither side."""
    if not np.isin(values, (0, 1)).all():
        raise ValueError(
            "`&`, `|`, `~` and `!` take truth values. Compare first, as in `(k != 0)`, or for "
            "bits use np.bitwise_and and its like"
        )
    return np.asarray(values, bool)


def caret(left: Any, right: Any) -> Any:
    """A power. Between truth values it can only be meant as Python's exclusive or."""
    if np.asarray(left).dtype == np.asarray(right).dtype == bool:
        return left ^ right
    return np.float_power(left, right)


def log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def poly(x: Any, degree: int = 1, raw: bool = False, *, _state: State) -> Any:
    if np.ndim(degree) or np.ndim(x) != 1:
        raise TypeError("It takes one column. For two, write poly(a, 2) * poly(b, 2)")
    if not (raw or _state) and degree >= (count := len(np.unique(x))):
        raise ValueError(f"The degree, {degree:g}, must be below its {count} distinct values")
    return TRANSFORMS["poly"](x, _size(degree), raw, _state=_state)


def bs(
    x: Any, df: Any = None, knots: Any = None, degree: int = 3, *more: Any, **options: Any
) -> Any:
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = options.pop("Boundary_knots")
    knots = None if knots is None else np.sort(np.ravel(knots)).tolist()
    basis = columns_of(
        TRANSFORMS["bs"](x, _size(df), knots, _size(degree, MOST_DEGREE), *more, **options)
    )
    state = options["_state"]
    lost = np.isnan(x)
    if "na" in (options.get("extrapolation"), *more):
        lost |= (x < state["lower_bound"]) | (x > state["upper_bound"])
    return np.where(lost[:, None], np.nan, basis)


def ns(
    x: Any, df: Any = None, knots: Any = None, *, Boundary_knots: Any = None, _state: State
) -> Any:
    """R's natural spline: `cr` with R's knots, less the column that the intercept gives."""
    if not _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else Boundary_knots
        if knots is None:
            shares = np.linspace(0, 1, _size(df or 1) + 1)[1:-1]
            knots = np.quantile(x[(low <= x) & (x <= high)], shares)
        _state["knots"] = np.unique([low, *np.ravel(knots), high]).astype(float).tolist()
    low, *inner, high = _state["knots"]
    if not inner:
        return ((x - low) / (high - low))[:, None]
    return columns_of(TRANSFORMS["cr"](x, None, inner, low, high, _state={}))[:, 1:]


def _cubic_spline(name: str, x: Any, df: Any = None, *more: Any, **options: Any) -> Any:
    return TRANSFORMS[name](x, _size(df), *more, **options)


def _size(count: Any, most: int = MOST_LEVELS) -> Any:
    if count is not None and (np.ndim(count) or count % 1):
        raise TypeError("A degree or a `df` must be a whole number")
    if count is not None and count > most:
        raise ValueError(f"It asks for more than the limit of {most:,} columns")
    return count if count is None else int(count)


def columns_of(value: Any) -> Any:
    """formulaic's splines come as a mapping of columns."""
    if isinstance(value, dict) or isinstance(getattr(value, "__wrapped__", None), dict):
        return np.column_stack([each for key, each in value.items() if str(key)[:2] != "__"])
    return value


_ELEMENTWISE = (
    "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square power abs sign floor ceil round sin "
    "cos tan tanh arcsin arctan arcsinh minimum maximum clip"
)
_IN_NUMPY = {"pmin": "minimum", "pmax": "maximum", "ceiling": "ceil", "asin": "arcsin"}
_CODINGS = ("Treatment", "Sum", "Helmert", "Poly", "Diff")
_MODULES = ("", "np.", "numpy.")
CONTRASTS: dict[str, Any] = {name: TRANSFORMS[name] for name in _CODINGS} | {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name)
    for name in (*map(str.lower, _CODINGS), "SAS")
}
STATEFUL: dict[str, Callable[..., Any]] = {
    **{name: TRANSFORMS[name] for name in ("scale", "center", "standardize")},
    **{name: partial(_cubic_spline, name.replace("cs", "cr")) for name in ("cr", "cs", "cc")},
    **{"poly": poly, "bs": bs, "ns": ns},
}
# Their first argument is numbers.
NUMERIC: dict[str, Callable[..., Any]] = {
    **{at + name: getattr(np, name) for name in _ELEMENTWISE.split() for at in _MODULES},
    **{name: getattr(np, in_numpy) for name, in_numpy in _IN_NUMPY.items()},
    **STATEFUL,
    "log": log,
    "mean": np.mean,
    "median": np.median,
    "sd": lambda x: np.std(x, ddof=1),
    "quantile": lambda x, probs: np.quantile(x, probs),
    "as_numeric": lambda x: x,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **NUMERIC,
    **CONTRASTS,
    **{f"{at}where": np.where for at in _MODULES},
    **{"C": C, "factor": factor, "as_factor": factor, "relevel": relevel},
    "ordered": partial(factor, ordered=True),
    "Surv": Surv,
    "I": lambda values: values,
    "ifelse": lambda test, yes, no: np.where(np.asarray(test, float), yes, no),
    "is_na": lambda values: pd.isna(values),
    "c": lambda *values: [each for value in values for each in np.ravel(value).tolist()],
    "cbind": lambda *columns: np.column_stack(columns).astype(float),
}
METHODS = ("fillna", "isna", "notna", "isin", "clip", "pow", "abs", "round", "between")
# A column may have missing values where one of these sees to them.
FILLERS = ("fillna", "isna", "notna", "isnull", "notnull", "is_na", "isnan", "nan_to_num")
CONSTANTS = {"TRUE": True, "T": True, "FALSE": False, "F": False, "pi": np.pi}

_SPELLINGS = {
    "%%": "For a remainder write a % b.",
    "%/%": "For whole division write a // b.",
    "%in%": "Inside a call, write a.isin([...]).",
    r"\$": "Name a column without its table.",
    r"\d *: *\d|\bseq\(": "Write the numbers as a list: [1, 2, 3].",
    r"\binteraction\(": "Write a:b.",
    r"\b(s|lo|te|rcs|pspline)\(": "For a smooth curve write ns(a, df=4) or bs(a, df=4).",
    r"\bpolym\(": "Write poly(a, 2) * poly(b, 2).",
    r"\bcut\(": "Write C(pd.cut(a, [...])), or make that column in the table.",
    r"\boffset\(": "An offset is a term of its own: y ~ a + offset(log(e)).",
    r"\b(unclass|as[._]integer)\(|, *,": "Give each level its number in the table, with `.map`.",
    r"^C\(": "Write C(a, Treatment('level')), C(a, Sum) or C(a, levels=[...]).",
    r"\b(Error|frailty|cluster)\(": "For random effects write (1 | block), as a term of its own.",
    r"\bstrata\(": "Strata are a term of their own: Surv(t, e) ~ a + strata(b).",
    r"\brw\(|\|": "A random term stands on its own: y ~ a + (1 + a | site) + rw(time).",
}


def our_spelling(
    text: str, otherwise: str = "Put a name with spaces or symbols in backticks."
) -> str:
    """What to write for a part of R that we lack."""
    return next((ours for in_r, ours in _SPELLINGS.items() if re.search(in_r, text)), otherwise)


def is_ours(name: str, function: Any) -> bool:
    """Also if the caller has imported what ours is made of, under the same name."""
    originals = FUNCTIONS.get(name), TRANSFORMS.get(name)
    return name in FUNCTIONS and any(function is each for each in originals)
