"""The scikit-learn estimators."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import pymc_asi as asi
from pymc_asi.sklearn import ASIClassifier, ASIRegressor

RANDOM = "Draws for weighted rows and for repeated rows agree only to their Monte Carlo error."
EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": RANDOM,
    "check_sample_weight_equivalence_on_sparse_data": RANDOM,
}
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.standard_normal((150, 6)), columns=list("abcdef"))
Y = 2 * FRAME["b"] - FRAME["e"] + 0.5 * RNG.standard_normal(150)


@pytest.mark.parametrize("estimator", [ASIRegressor, ASIClassifier])
@pytest.mark.filterwarnings("ignore")
@pytest.mark.long
def test_scikit_learns_own_checks(estimator):
    brief = {"chains": 1, "draws": 100, "tune": 768}
    check_estimator(
        estimator(precision=0.2, fit_options=brief), expected_failed_checks=EXPECTED_FAILURES
    )


@pytest.mark.parametrize(
    "estimator, y", [(ASIRegressor, Y), (ASIClassifier, np.where(Y > 0, "up", "down"))]
)
def test_in_a_pipeline_with_feature_names(estimator, y):
    pipeline = make_pipeline(StandardScaler(), estimator(random_state=0)).set_output(
        transform="pandas"
    )
    assert cross_val_score(pipeline, FRAME, y, cv=3).min() > 0.8
    fitted = pipeline.fit(FRAME, y)[-1]
    assert list(pipeline.transform(FRAME).columns) == asi.select(fitted.idata_) == ["b", "e"]
    mean = fitted.predict_proba if estimator is ASIClassifier else fitted.predict
    scaled = pipeline[0].transform(FRAME)
    np.testing.assert_allclose(
        mean(scaled).reshape(150, -1)[:, -1],
        asi.predict(fitted.idata_, scaled).mean(("chain", "draw")),
    )


def test_as_a_selector_with_groups_and_forced_columns():
    selector = ASIRegressor(
        random_state=0, fit_options={"always": ["d"], "groups": {"a": "pair", "e": "pair"}}
    )
    assert make_pipeline(selector, LinearRegression()).fit(FRAME, Y).score(FRAME, Y) > 0.9
    assert list(selector.get_feature_names_out()) == ["a", "b", "d", "e"]
    np.testing.assert_allclose(selector.coef_, asi.summary(selector.idata_, by_column=True)["mean"])


def test_more_than_two_classes():
    y = np.array(["down", "level", "up"])[np.digitize(Y, [-1, 1])]
    fitted = ASIClassifier(g=4.0, random_state=0).fit(FRAME, y)
    assert list(fitted.get_feature_names_out()) == ["b", "e"]
    assert fitted.coef_.shape == (3, 6)
    assert fitted.score(FRAME, y) > 0.8
    expected = asi.predict(fitted.idata_, FRAME).mean(("chain", "draw"))
    np.testing.assert_allclose(fitted.predict_proba(FRAME), expected)
