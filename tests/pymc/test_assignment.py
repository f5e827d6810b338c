"""Which variables a plain `pm.sample()` gives to the step."""

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods import STEP_METHODS

import pymc_asi as asi
from tests import problems
from tests.harness import marginal_model, sample

X, Y = problems.correlated(4)


def with_hyperpriors(**options):
    return marginal_model(
        X, Y, lambda: pm.HalfCauchy("g", 1), lambda: pm.Beta("h", 1, 3), **options
    )


def assigned(model, step=None):
    return {
        kind.__name__: {model.values_to_rvs[each].name for each in values}
        for kind, values in assign_step_methods(model, step)[1].items()
    }


def test_the_draws_are_those_of_the_step():
    with with_hyperpriors():
        plain, asked = sample(None, 20, tune=20), sample(asi.ASIStep(), 20, tune=20)
    for name in ("gamma", "g", "h"):
        assert plain.posterior[name].equals(asked.posterior[name])


@pytest.mark.parametrize("rebuilt", [lambda model: model, pm.Model.copy, freeze_dims_and_data])
def test_h_g_and_local_scales_come_along(rebuilt):
    model = rebuilt(with_hyperpriors(slab="student"))
    assert assigned(model) == {"ASIStep": {"gamma", "g", "h", "y_local_scale"}}


def test_a_summary_and_indicators_behind_an_expression():
    with pm.Model() as model:
        asi.MarginalSummary("z", np.ones(4), np.eye(4), 100, pm.Bernoulli("a", 0.5, shape=4), g=0.1)
        asi.MarginalLinear("y", X, 1 - pm.Bernoulli("b", 0.5, shape=4), g=1, observed=Y)
        pm.Bernoulli("unrelated", 0.5)
    assert assigned(model) == {"ASIStep": {"a", "b"}, "BinaryGibbsMetropolis": {"unrelated"}}


def test_what_the_model_uses_elsewhere_stays_with_pymc():
    with with_hyperpriors() as model:
        pm.Normal("added_later", 0, model["g"])
    assert assigned(model) == {"ASIStep": {"gamma", "h"}, "NUTS": {"g", "added_later"}}
    assert assigned(pm.do(with_hyperpriors(), {"g": 2.0})) == {"ASIStep": {"gamma", "h"}}


def test_a_step_of_the_users_own_leaves_h_and_g_to_nuts():
    with with_hyperpriors() as model:
        assert assigned(model, asi.ASIStep([model["gamma"]])) == {"NUTS": {"g", "h"}}


def test_other_models_keep_their_samplers():
    with pm.Model() as model:
        slopes = pm.Bernoulli("gamma", pm.Beta("h", 1, 1), shape=4) * pm.Normal("beta", shape=4)
        pm.Normal("y", X @ slopes + pm.Poisson("count", 1), observed=Y)
    others = [each for each in STEP_METHODS if each is not asi.ASIStep]
    assert assign_step_methods(model) == assign_step_methods(model, methods=others)
