"""Births and deaths, and the moves that follow them on a diagonal factor."""

from functools import partial

import numpy as np
import pytest

from pymc_asi.engine.correction import joint, refresh
from pymc_asi.engine.correction import settings as judgement
from pymc_asi.engine.correction.chain import CorrectedChain
from pymc_asi.engine.correction.moves import birth_death
from tests import exact, problems
from tests.engine.collapsed import test_student as poisson
from tests.engine.collapsed.test_broken_moves import run_loop_as_python
from tests.engine.collapsed.test_transitions import returning
from tests.engine.correction import test_surrogate as negative_binomial
from tests.fitting import test_every_family, test_missing, test_random_effects, test_responses
from tests.harness import assert_pip, fit, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered")


@pytest.mark.parametrize("settings", [{}, {"temperatures": 3, "replicas": 2}])
@pytest.mark.parametrize("chance", [0.5, 1.0])
def test_they_are_exact_alone_and_between_subchains(chance, settings):
    """The first has a block and Student's slab, and the second a dispersion."""
    chain = poisson.with_a_poor_surrogate(**settings)
    chain.typical_scales = poisson.TYPICAL_SCALES
    chain.subchains.birth_death_chance = chance
    poisson.check_poisson(chain, 10_000, 32, 0.015)

    chain = negative_binomial.with_a_poor_surrogate(**settings)
    chain.subchains.birth_death_chance = chance
    negative_binomial.check(chain, 10_000, 32, 0.015)


def with_a_rule():
    X, y = problems.outcomes("bernoulli", 40, 3)
    answer = exact.generalised("bernoulli", X, y, g=1.0, h=0.5)
    models = answer.models
    weights = answer.probabilities * ((models[:, 0] >= models[:, 1]) & (models.sum(axis=1) <= 2))
    idata = fit(
        X, y, g=1.0, h=0.5, requires={1: [0]}, max_size=2, standardize=False, precision=0.004
    )
    assert_pip(idata, weights @ models / weights.sum(), oracle=exact.IMPORTANCE_ERROR)


with_weights = test_every_family.test_the_posterior_with_weights_a_group_and_a_forced_column
FITS = {
    "classes": partial(with_weights, "categorical"),
    "a scale": partial(
        test_responses.test_student_with_its_slab_in_units_of_sigma, 1.0, 1.0, False
    ),
    "cutpoints": partial(test_responses.test_ordinal, next(iter(test_responses.ORDERS))),
    "Cox": partial(test_responses.test_cox, next(iter(test_responses.COX))),
    "random effects": partial(test_random_effects.test_other_families, "bernoulli"),
    "holes": partial(test_missing.test_the_posterior_over_models_and_holes, None),
    "rules": with_a_rule,
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.long
def test_whole_fits_keep_their_exact_answers(name, monkeypatch):
    monkeypatch.setattr(judgement, "DEAR_MOVE", 0.0)
    monkeypatch.setattr(judgement, "SHORT_SUBCHAIN", np.inf)
    monkeypatch.setattr(judgement, "BIRTH_DEATH_CHANCE", 0.8)
    FITS[name]()


def without_the_slab(right):
    def build(state, target, g):
        right(state, target, g)
        state.precisions[:] *= 0.01

    return build


BREAKAGES = {
    "nothing": (birth_death, "standard_normal", lambda right: right),
    "the new slopes": (birth_death, "standard_normal", poisson.times(0.05)),
    "the slab over the proposal": (birth_death, "_parabola", returning(0.0)),
    "the choice of a predictor": (birth_death, "_log_death_over_birth", returning(2.0)),
    "the typical scale": (birth_death, "proposal_over_prior", returning(1.0)),
    "the first stage": (birth_death, "log_uniform", returning(-np.inf)),
    "the diagonal factor": (joint, "build_diagonal", without_the_slab),
}


@pytest.mark.parametrize("name", BREAKAGES)
@pytest.mark.long
def test_a_broken_part_fails(name, monkeypatch):
    module, function, breaking = BREAKAGES[name]
    chain = poisson.with_a_poor_surrogate()
    chain.subchains.birth_death_chance = 1.0
    if name in ("nothing", "the typical scale"):
        chain.typical_scales = np.full(3, 300.0, np.float32)
    run_loop_as_python(monkeypatch)
    monkeypatch.setattr(birth_death, "BIRTH_DEATH_TRIES", 6)
    monkeypatch.setattr(judgement, "DIAGONAL_LEAPFROG_STEPS", 2)
    draws = 1600
    if name == "the new slopes":  # It shows least, and these moves would make up for it.
        draws = 8000
        monkeypatch.setattr(refresh, "move_coefficients", lambda *_: 0.0)
    monkeypatch.setattr(module, function, breaking(getattr(module, function)))
    if name == "nothing":
        poisson.check_poisson(chain, draws, 8, 0.1)
    else:
        with pytest.raises(AssertionError, match="is off by"):
            poisson.check_poisson(chain, draws, 8, 0.1)


@pytest.mark.parametrize("classes, wanted", [(2, False), (7, True)])
def test_they_take_over_for_many_separated_classes(classes, wanted, monkeypatch):
    def noting(chain):
        right(chain)
        chances.append(chain.subchains.birth_death_chance)

    chances, right = [], CorrectedChain.start_correcting
    monkeypatch.setattr(CorrectedChain, "start_correcting", noting)
    rng = np.random.default_rng(0)
    y = np.arange(105) % classes
    X = rng.standard_normal((105, 200)) + rng.standard_normal((classes, 200))[y]
    quick_fit(X, y, family="categorical", chains=1, tune=1792, draws=10, precision=0.9)
    assert (chances[-1] > 0.5) == wanted
