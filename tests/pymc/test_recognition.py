"""Which path a hand-written model takes, however it is spelt."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.compile.ops import wrap_py

import pymc_asi as asi
from pymc_asi.families.base import FAMILIES
from pymc_asi.pymc.common.graph import Unsuitable
from pymc_asi.pymc.common.probing import Probes
from pymc_asi.pymc.recognition.design import find_linear_predictor
from pymc_asi.pymc.recognition.search import recognise
from pymc_asi.pymc.recovery.links import find_link
from tests import exact
from tests.harness import assert_exact, sample
from tests.pymc.forms import PRIORS, REAL, RESPONSES, Form, N, P, X, build

UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
SPELLINGS = {
    "logistic by hand": "bernoulli",
    "invlogit": "bernoulli",
    "negative binomial": "negative_binomial",
}


def recognised(model):
    """The form, its design and its link."""
    points = Probes(model)
    form = recognise(points, [each for each in model.free_RVs if "gamma" in each.name])
    design = find_linear_predictor(points, form)
    return form, design, design and find_link(points, design, form.terms)


@pytest.mark.parametrize(
    "form",
    [
        *(Form(prior) for prior in PRIORS),
        *(Form(response=response) for response in list(RESPONSES)[1:]),
        Form(second_term=True),
        Form(two_blocks=True),
    ],
    ids=str,
)
def test_each_form_alone_is_compiled(form):
    found, design, link = recognised(build(form))
    assert design.origin == "data"
    assert len(found.blocks) == 1 + form.two_blocks
    assert (found.blocks[0].spike is not None) == PRIORS[form.prior].spike
    assert [each.name for each in found.always] == ["alpha", "d"][: 1 + form.second_term]
    name = SPELLINGS.get(form.response, form.response)
    assert link.family.name == (name if name in FAMILIES else "other")


INDICATORS = {
    "bernoulli": lambda shape: pm.Bernoulli("gamma", 0.5, shape=shape),
    "logit": lambda shape: pm.Bernoulli("gamma", logit_p=0.0, shape=shape, dtype="int8"),
    "uniform": lambda shape: pm.DiscreteUniform("gamma", 0, 1, shape=shape),
    "binomial": lambda shape: pm.Binomial("gamma", 1, 0.5, shape=shape),
    "categorical": lambda shape: pm.Categorical("gamma", [0.5, 0.5], shape=shape),
}
SLABS = {
    "centred": lambda shape: pm.Normal("beta", 0.2, 0.5, shape=shape),
    "precision": lambda shape: pm.Normal("beta", 0.2, tau=4, shape=shape),
    "non-centred": lambda shape: 0.2 + pm.Normal("beta", shape=shape) / 2,
    "negated": lambda shape: pm.Data("mean", 0.2) - 0.5 * pm.Normal("beta", shape=shape),
}
TERMS = {
    "dot": lambda X, g, b: pm.math.dot(X, g * b),
    "masked columns": lambda X, g, b: (X * g.ravel()) @ b,
    "deterministic": lambda X, g, b: X @ pm.Deterministic("effect", b * g),
    "transposed": lambda X, g, b: pm.math.dot((g * b).T, X.T),
    "sum": lambda X, g, b: (X * b.ravel() * g.ravel()).sum(axis=1),
    "switch": lambda X, g, b: pm.math.dot(pm.Data("X", X), pm.math.switch(g, b, 0)),
    "comparison": lambda X, g, b: X @ pt.where(g > 0, b, 0.0),
    "column by column": lambda X, g, b: sum(X[:, j] * g[j] * b[j] for j in range(P)),
    "einsum": lambda X, g, b: pt.einsum("ij,j->i", X, (g * b).ravel()),
}
LIKELIHOODS = {
    "normal": lambda eta: pm.Normal("y", eta + pm.Flat("alpha"), 1.0, observed=REAL),
    "residual": lambda eta: pm.Normal("y", pm.Flat("alpha") - eta, 1.0, observed=-REAL),
    "doubled": lambda eta: pm.Normal("y", 2 * (eta - pm.Flat("alpha")), 2.0, observed=2 * REAL),
    "potential": lambda eta: pm.Potential("y", -0.5 * (REAL - eta - pm.Flat("alpha")) ** 2),
}


def spelt(indicators, slab, term, likelihood, shape):
    with pm.Model() as model:
        eta = TERMS[term](X, INDICATORS[indicators](shape), SLABS[slab](shape))
        LIKELIHOODS[likelihood](eta.ravel())
    return model


def one_posterior():
    models = exact.all_models(P)
    centred, y = X - X.mean(axis=0), REAL - REAL.mean()
    logs = []
    for chosen in (centred[:, model == 1] for model in models):
        covariance, residual = np.eye(N) + 0.25 * chosen @ chosen.T, y - 0.2 * chosen.sum(axis=1)
        logs.append(
            -0.5
            * (np.linalg.slogdet(covariance)[1] + residual @ np.linalg.solve(covariance, residual))
        )
    weights = np.exp(logs - np.max(logs))
    return exact.Posterior(models, weights / weights.sum(), {})


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(*map(st.sampled_from, map(list, (INDICATORS, SLABS, TERMS, LIKELIHOODS, [(P,), (P, 1)]))))
@pytest.mark.long
def test_every_spelling_gives_one_path_and_one_posterior(indicators, slab, term, likelihood, shape):
    with spelt(indicators, slab, term, likelihood, shape):
        step = asi.ASIStep(steps_per_draw=64, **UNCOMPILED)
        assert {each.name for each in step.vars} == {"gamma", "beta", "alpha"}
        idata = sample(step, 400, tune=20, chains=1, **UNCOMPILED)
    assert idata.sample_stats["stretch_acceptance"].min() > 1 - 1e-6  # The surrogate is the model.
    assert_exact(idata.posterior["gamma"].values.reshape(-1, P), one_posterior(), 0.05)


@pytest.mark.parametrize("term", TERMS)
def test_each_spelling_of_the_term(term):
    model = spelt("bernoulli", "non-centred", term, "normal", (P,))
    assert recognised(model)[2].family.name == "normal"


def with_penalty(gamma, beta):
    pm.Potential("small", -(beta**2).sum())
    return X @ (gamma * beta)


@pytest.mark.parametrize(
    "slab, term, reason",
    [
        (pm.Normal, with_penalty, "let beta enter nothing else"),
        (pm.HalfNormal, lambda g, b: X @ (g * b), "'beta' have a transform.*Give them a Normal"),
        (pm.SkewNormal, lambda g, b: X @ (g * b), "prior of 'beta'. Make that Normal, Laplace"),
        (pm.Normal, lambda g, b: X @ (g * b**3), r"Write `gamma \* beta` before any other"),
        (pm.Normal, lambda g, b: X @ (g * g[::-1] * b), "by one indicator each"),
        (pm.Normal, lambda g, b: X @ ((1 - g) * b), "Let a 0 only take its own coefficients out"),
        (pm.Normal, lambda g, b: X @ (g * b) + g.sum(), "does more in the likelihood"),
        (pm.Normal, lambda g, b: X @ (b * (1.1 - g)), "a 1 narrows"),
    ],
)
def test_other_models_say_why_they_are_not_compiled(slab, term, reason):
    with pm.Model() as model:
        pm.Normal(
            "y", term(pm.Bernoulli("gamma", 0.5, shape=P), slab("beta", shape=P)), observed=REAL
        )
    with pytest.raises(Unsuitable, match=reason):
        recognised(model)


def test_as_many_predictors_as_rows():
    with pm.Model() as model:
        effects = pm.Bernoulli("gamma", 0.5, shape=P) * pm.Normal("beta", shape=P)
        pm.Bernoulli("y", logit_p=X[:P] @ effects, observed=[0, 1, 1, 0])
    np.testing.assert_array_equal(recognised(model)[1].matrix.eval(mode="FAST_COMPILE"), X[:P])


def test_a_missing_predictor_is_named():
    with pm.Model():
        effects = pm.Bernoulli("gamma", 0.5, shape=P) * pm.Normal("beta", shape=P)
        pm.Normal("y", np.where(X[3, 2] == X, np.nan, X) @ effects, observed=REAL)
        with pytest.raises(ValueError, match=r"Column 2 of `X`.*row 3"):
            asi.ASIStep(**UNCOMPILED)


def test_a_likelihood_with_no_gradient():
    @wrap_py([pt.dvector], [pt.dscalar])
    def black_box(residuals):
        return np.array(-0.5 * np.square(residuals - residuals.mean()).sum())

    with pm.Model():
        effects = pm.Bernoulli("gamma", 0.5, shape=P) * pm.Normal("beta", 0.2, 0.5, shape=P)
        pm.Potential("y", black_box(REAL - X @ effects))
        idata = sample(asi.ASIStep(**UNCOMPILED), 400, tune=20, chains=1, **UNCOMPILED)
    assert idata.sample_stats["stretch_acceptance"].mean() > 0.99
    assert_exact(idata.posterior["gamma"], one_posterior(), 0.05)


def test_the_path_is_logged_with_its_reason(caplog):
    model = build(Form())
    with caplog.at_level(logging.INFO, "pymc"):
        asi.ASIStep(model=model, **UNCOMPILED)
        asi.ASIStep(["gamma"], model=model, **UNCOMPILED)
        step = asi.ASIStep(["gamma", "beta"], model=model, **UNCOMPILED)
    first, second, _ = caplog.messages
    assert "compiled path, which also moves 'beta', 'alpha'" in first
    assert "general path" in second
    assert "not among the step's `vars`" in second
    assert [each.name for each in step.vars] == ["gamma", "beta"]
