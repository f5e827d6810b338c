"""The paths of models as papers, tutorials and ports from JAGS have them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_asi as asi
from benchmarks.studies import Study
from pymc_asi.pymc.hand_written import verdict
from pymc_asi.results.stored.format import GENERAL as GENERAL_PATH
from tests.harness import sample
from tests.pymc.forms import BINARY, COUNTS, REAL, N, P, X, Z
from tests.pymc.test_recovery import UNCOMPILED

GROUP, PAIR = np.arange(N) % 5, np.column_stack([REAL, Z[:, 0]])


def switched(name="beta", shape=P, h=0.5):
    return pm.Bernoulli(f"in_{name}", h, shape=shape) * pm.Normal(name, shape=shape)


def observe(mean):
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=REAL)


def variances_with_their_own_priors():
    noise, gamma = (
        pm.InverseGamma("noise", 3, 2),
        pm.Bernoulli("gamma", pm.Beta("h", 8, 8), shape=P),
    )
    variance = (1 - gamma) * 0.001 + gamma * pm.InverseGamma("tau", 3, 2, shape=P) / noise
    pm.Normal("y", X @ pm.Normal("beta", 0, pt.sqrt(variance)), pt.sqrt(noise), observed=REAL)


def precisions_chosen_by_equality():
    gamma = pm.Bernoulli("gamma", pm.Uniform("h", shape=P))
    observe(X @ pm.Normal("beta", tau=pt.eq(gamma, 0) * 1e4 + pt.eq(gamma, 1) * 1.0))


def coefficients_made_in_a_loop():
    gamma, sd = pm.Bernoulli("gamma", 0.5, shape=P), pt.exp(pm.Flat("log_variance") / 2)
    slopes = pt.stack([gamma[j] * pm.Normal(f"beta_{j}", 0, 2 * sd) for j in range(P)])
    pm.Normal("y", X @ slopes, sd, observed=REAL)


def confounders_under_two_laplaces():
    gamma = pm.Bernoulli("gamma", pm.Beta("h", 1, 1) ** np.linspace(0.2, 1, P))
    slopes = pm.Laplace("beta", 0, pt.switch(gamma, 1.0, 0.05))
    observe(pm.Normal("alpha") + pm.Normal("tau") * Z[:, 1] + X @ slopes)


def instruments():
    root = pm.LKJCholeskyCov("errors", 2, 2, pm.HalfNormal.dist(2), compute_corr=True)[0]
    mean = [X @ switched() + pm.Normal("tau") * Z[:, 0], X @ switched("first_stage")]
    pm.MvNormal("y", pt.stack(mean, axis=1), chol=root, observed=PAIR)


def controls_beside_a_trend():
    slab = pm.MvNormal("beta", 0, tau=(X.T @ X + np.diag(np.square(X).sum(axis=0))) / (2 * N))
    trend = pm.HalfNormal("drift", 0.1) * pm.Normal("steps", shape=N).cumsum()
    observe(trend + X @ (pm.Bernoulli("gamma", 0.5, shape=P) * slab))


def terms_of_several_equations():
    pm.Normal("y", X @ switched(shape=(P, 2)), pm.HalfNormal("sigma", shape=2), observed=PAIR)


def occupancy_and_detection():
    there = pm.Bernoulli("there", logit_p=X @ switched(), initval=np.ones(N, int))
    pm.Binomial("y", 2, there * pm.math.sigmoid(Z @ switched("seen", 2)), observed=BINARY)


def factor_loadings():
    pm.Normal("y", pm.Normal("scores", shape=(N, 2)) @ switched(shape=(2, P)), 1.0, observed=X)


def whether_groups_differ():
    observe(X @ switched() + switched("spread", ()) * pm.Normal("levels", shape=5)[GROUP])


def outliers():
    observe(X @ switched() + 5 * switched("shift", N, 0.05))


def inputs_of_a_network():
    weights = pm.Bernoulli("gamma", 0.5, shape=P)[:, None] * pm.Normal("first", shape=(P, 2))
    observe(pt.tanh(X @ weights) @ pm.Normal("second", shape=2, initval=[1, -1]))


def carried_over():
    """The effect fades, by a recursion."""
    shocks, rate = X @ switched(), pm.Beta("rate", 2, 2)
    faded = pytensor.scan(
        lambda new, old, rate: new + rate * old, [shocks], [pt.zeros((), "float64")], [rate],
        return_updates=False,
    )  # fmt: skip
    observe(faded)


def counts_in_groups():
    levels = pm.Normal("levels", pm.Normal("alpha"), pm.HalfNormal("spread"), shape=5)
    pm.Poisson("y", pt.exp(levels[GROUP] + X @ switched()), observed=COUNTS)


def interactions_in_with_both_parents():
    gamma, (a, b) = pm.Bernoulli("gamma", 0.5, shape=P), np.triu_indices(P, 1)
    pairs = gamma[a] * gamma[b] * pm.Normal("pairs", shape=len(a))
    observe(X @ (gamma * pm.Normal("beta", shape=P)) + X[:, a] * X[:, b] @ pairs)


def species_never_seen():
    exists = pm.Bernoulli("exists", pm.Beta("share", 1, 1), shape=N, initval=np.ones(N, int))
    pm.Binomial("y", 9, exists * pm.math.sigmoid(pm.Normal("ease", shape=N)), observed=COUNTS)


GENERAL = {
    interactions_in_with_both_parents: "'pairs' is not switched on, entry by entry",
    species_never_seen: "'ease' is not switched on",
}
COMPILED = [
    variances_with_their_own_priors, precisions_chosen_by_equality, coefficients_made_in_a_loop,
    confounders_under_two_laplaces, instruments, controls_beside_a_trend,
    terms_of_several_equations, occupancy_and_detection, factor_loadings, whether_groups_differ,
    outliers, inputs_of_a_network, carried_over, counts_in_groups,
]  # fmt: skip


@pytest.mark.parametrize("write", [*COMPILED, *GENERAL], ids=lambda each: each.__name__)
@pytest.mark.filterwarnings("ignore::pymc_asi.ConvergenceWarning")
@pytest.mark.long
def test_its_path(write, caplog):
    with pm.Model() as model, caplog.at_level("INFO", "pymc.asi"):
        write()
        step = asi.ASIStep(**UNCOMPILED)
        assert GENERAL.get(write, "the compiled path") in caplog.text
        assert ("the general path" in caplog.text) == (write in GENERAL)
        others = [each for each in model.value_vars if each not in step.vars]
        steps = [step] + [pm.Metropolis(others, blocked=True, **UNCOMPILED)] * bool(others)
        idata = sample(steps, 4, tune=4, chains=1, **UNCOMPILED)
        if write in COMPILED:
            assert asi.summary(asi.recover(idata), by_column=True)["mean"].notna().all()


@pytest.mark.long
def test_the_first_draw_of_tuning_leaves_a_factor_model_where_it_can_go_on():
    """A surrogate that is expanded about a poor start may send a loading to 1e-69."""
    rng = np.random.default_rng(0)
    own = np.repeat(np.eye(2), 3, axis=1)
    observed = rng.standard_normal((60, 2)) @ (0.8 * own) + rng.normal(0, 0.5, (60, 6))
    with pm.Model() as model:
        scores = pm.Normal("scores", shape=(60, 2))
        main = pm.HalfNormal("main", shape=6)
        cross = pm.Normal("cross", 0, 0.05 + 0.65 * pm.Bernoulli("gamma", 0.5, shape=6))
        pm.Normal("y", scores @ (own * main + (1 - own) * cross), 0.5, observed=observed)
        step = asi.ASIStep()
    logp, start = model.compile_logp(), model.initial_point()
    for rng in np.random.default_rng(1).spawn(40):
        point = {
            name: value + rng.uniform(-1, 1, value.shape) if name != "gamma" else value
            for name, value in start.items()
        }
        before = logp(point)
        step.set_rng(rng)
        assert logp(step.step(point)[0]) > before - 100


@pytest.mark.long
def test_a_surrogate_that_loses_to_a_scan_is_dropped_and_nuts_has_all_the_rest(monkeypatch):
    monkeypatch.setattr(verdict, "SURROGATE_COST", 10**6)  # At its true cost it is a close call.
    with Study(6).model(Study.factor_model) as model:
        step = asi.ASIStep()
        assert step.vars == [model.rvs_to_values[model["gamma"]]]
        idata = sample(step, 5, tune=100, chains=4)
    assert (idata.sample_stats["asi_path"] == GENERAL_PATH).all()
