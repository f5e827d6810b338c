"""scikit-learn estimators that are feature selectors too. They need the `sklearn` extra."""

from typing import Any, Self

import numpy as np
from scipy import sparse

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "These need scikit-learn 1.6 or later: `pip install 'pymc-asi[sklearn]'`."
    ) from error

import pandas as pd

from pymc_asi.arrays import Floats
from pymc_asi.checks.options import require_between
from pymc_asi.data.layout import dense
from pymc_asi.fitting.fit import fit
from pymc_asi.results.stored.reading import Selection

__all__ = ["ASIClassifier", "ASIRegressor"]
_SHAPE = {"accept_sparse": ("csc", "csr"), "dtype": (np.float64, np.float32, np.int8)}
ROWS_AT_ONCE = 1000


class _Selector(SelectorMixin, BaseEstimator):
    def __init__(
        self,
        *,
        threshold: float = 0.5,
        g: Any = None,
        h: Any = None,
        expected_size: float | None = None,
        max_size: int | None = None,
        standardize: bool = True,
        precision: float | None = 0.01,
        max_time: float | None = 600,
        n_jobs: int | None = None,
        random_state: Any = None,
        fit_options: dict[str, Any] | None = None,
    ) -> None:
        self.threshold = threshold
        self.g = g
        self.h = h
        self.expected_size = expected_size
        self.max_size = max_size
        self.standardize = standardize
        self.precision = precision
        self.max_time = max_time
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.fit_options = fit_options

    def _fit(self, X: Any, y: Any, weights: Any, family: str) -> Self:
        require_between("threshold", self.threshold, 0, 1)
        if weights is not None:
            weights = np.asarray(weights)
            if not weights.any():
                raise ValueError("Every sample weight is zero. At least one must be above zero.")
        names = getattr(self, "feature_names_in_", None)
        if names is not None and isinstance(X, np.ndarray):
            X = pd.DataFrame(X, columns=names, copy=False)

        passed_on = ("g", "h", "expected_size", "max_size", "standardize", "precision", "max_time")
        options = {name: getattr(self, name) for name in passed_on}
        options |= {"family": family, "progressbar": False}
        n_jobs = 1 if self.n_jobs is None else self.n_jobs
        options["cores"] = n_jobs if n_jobs > 0 else None
        seed = self.random_state
        if isinstance(seed, np.random.RandomState):
            seed = seed.randint(2**31)
        options["random_seed"] = seed
        options |= self.fit_options or {}
        self.idata_ = fit(X, y, weights=weights, **options)
        selection = Selection(self.idata_)
        self.pip_ = np.append(selection.pip, 1.0)[selection.layout.owners]
        coefficients = np.array([each.mean(axis=0) for each in self._slopes(selection)])
        intercepts = selection.by_class("intercept").mean(axis=(1, 2))
        several = len(intercepts) > 1
        self.coef_ = coefficients if several else coefficients[0]
        self.intercept_ = intercepts if several else float(intercepts[0])
        return self

    def _slopes(self, selection: Selection) -> list[Any]:
        """For each class, or just one: by draw and feature."""
        layout = selection.layout
        slopes = selection.slopes()
        if selection.always_layout.n_variables or selection.recovered["offset"].any():
            raise ValueError("`fit_options` can't hold values by row. For those, use pymc_asi.fit.")
        if layout.forced:
            flat = selection.by_class("always_slopes").reshape(len(slopes), -1, len(layout.forced))
            pairs = zip(slopes, map(sparse.csc_array, flat), strict=True)
            slopes = [sparse.hstack(pair, format="csc") for pair in pairs]
        return [
            each[:, np.argsort(np.concatenate([layout.order, layout.forced]))] for each in slopes
        ]

    def _mean(self, X: Any) -> Floats:
        """Averaged over models."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_SHAPE)
        selection = Selection(self.idata_)
        if selection.family.conjugate:  # Its mean is linear.
            return X @ self.coef_ + self.intercept_  # type: ignore[no-any-return]
        slopes = self._slopes(selection)
        means = []
        used = np.flatnonzero(np.diff(slopes[0].indptr))
        intercepts = selection.by_class("intercept").reshape(len(slopes), -1, 1)
        for first in range(0, X.shape[0], ROWS_AT_ONCE):
            part = dense(X[first : first + ROWS_AT_ONCE][:, used]).T
            eta = np.array([each[:, used] @ part for each in slopes]) + intercepts
            eta = np.moveaxis(eta, 0, -1) if len(eta) > 1 else eta[0]
            means.append(selection.family.mean(eta).mean(axis=0))
        return np.concatenate(means)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.pip_ > self.threshold  # type: ignore[no-any-return]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class ASIRegressor(RegressorMixin, _Selector):
    """Model-averaged regression, which keeps the features whose PIP is above `threshold`.

    Parameters
    ----------
    threshold
        For `get_support` and `transform`. It doesn't bear on `predict`.
    g, h, expected_size, max_size, standardize, precision, max_time
        As for `pymc_asi.fit`.
    n_jobs, random_state
        Its `cores`, by default one, and its `random_seed`.
    fit_options
        Any of its other arguments that don't have a value for each row, such as `family`.

    Attributes
    ----------
    pip_, coef_, intercept_
        By feature, the inclusion probabilities and the model-averaged coefficients.
    idata_
        The result of `pymc_asi.fit`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, **_SHAPE)
        return self._fit(X, y, sample_weight, "normal")

    def predict(self, X: Any) -> Floats:
        return self._mean(X)


class ASIClassifier(ClassifierMixin, _Selector):
    """Model-averaged logistic regression, or softmax for more classes. See `ASIRegressor`."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, ensure_min_samples=2, **_SHAPE)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("`y` has only one class, and needs two.")
        family = "bernoulli" if len(self.classes_) == 2 else "categorical"
        return self._fit(X, codes, sample_weight, family)

    def predict_proba(self, X: Any) -> Floats:
        chances = self._mean(X)
        if chances.ndim == 1:
            return np.column_stack([1.0 - chances, chances])
        every = np.zeros((len(chances), len(self.classes_)))  # A class may have had no weight.
        every[:, self.idata_["selection"]["class"].values.astype(int)] = chances
        return every

    def predict(self, X: Any) -> np.ndarray:
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]  # type: ignore[no-any-return]
