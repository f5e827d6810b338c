"""The shortcut through Numba's internals, and what happens when they have changed."""

import sys

import numba
import numpy as np
import pytest
from numba.core.base import BaseContext

from pymc_asi.engine import Coefficients, Predictors, Prior, Regression, Slab, jit
from pymc_asi.engine.collapsed.loop import advance
from pymc_asi.engine.collapsed.posterior.state import make_states, state_at
from pymc_asi.engine.jit import shortcut
from pymc_asi.engine.jit.lending import lend
from tests.harness import regression, tuned_chain, tuned_sampler


def compile_and_run():
    """Returns the compiled kernel, having checked a caller that lends it a tuple."""

    @jit.routine
    def total(state):
        return state.fitted.sum() + state.head.g

    states = make_states(2, 3)
    states.fitted[1], states.head["g"] = [1, 2, 3], 10
    assert numba.njit(lambda stack: total(state_at(lend(stack), 1)))(states) == 16
    [compiled] = jit._COMPILED[-1].overloads.values()
    return compiled


def took_the_shortcut(compiled):
    return "_optimize_final_module" in vars(compiled.library)


@pytest.fixture(autouse=True)
def tried_afresh():
    shortcut.shortcut_works.cache_clear()
    yield
    shortcut.shortcut_works.cache_clear()


def test_the_shortcut_is_taken_with_this_numba():
    assert took_the_shortcut(compile_and_run())


def test_plain_numba_is_used_if_a_private_name_has_gone(monkeypatch):
    monkeypatch.setattr(shortcut, "REPLACED", (*shortcut.REPLACED, "_since_renamed"))
    assert not took_the_shortcut(compile_and_run())


def test_plain_numba_is_used_if_a_private_method_has_changed(monkeypatch):
    insert = BaseContext.insert_user_function

    def refusing_surrogates(context, handle, *rest):
        if getattr(handle, "__name__", "") == "__sizeof__":
            raise TypeError("This Numba wants a real entry point.")
        return insert(context, handle, *rest)

    monkeypatch.setattr(BaseContext, "insert_user_function", refusing_surrogates)
    assert not took_the_shortcut(compile_and_run())


@pytest.mark.parametrize("p", [3, 1500])
def test_other_types_are_converted_and_compile_nothing(p):
    """PyMC 5 makes a literal float32, and a broadcast array is read-only."""
    rng, ones = np.random.default_rng(0), np.broadcast_to(np.float32(1), p)
    X, y = rng.random((20, p), np.float32), rng.random(20, np.float32)
    starts, always = np.arange(p + 1, dtype=np.int32), rng.random((20, 2), np.float32).T
    model = Regression(Predictors(X, 0 * ones, ones, starts, always), np.full(20, 2, np.float32))
    prior = Prior(-3 * ones, Slab(np.float32(2)))
    target = model.target(y, prior, np.float32(4))
    sampler = tuned_sampler(target, tune=64)
    draw = Coefficients.drawn(target, np.array([[1]], np.int32), ones[:1], rng)
    assert sampler.run(64) == 64
    assert draw.sigma == 2
    assert len(advance.signatures) == 1


def test_the_loop_keeps_no_array_that_it_was_lent():
    chain = tuned_chain(regression(np.eye(5, 3)).target(np.arange(5.0), Prior(np.zeros(3))), 256)
    lent = [chain.ladder.powers, chain.cold.design.squared_norms, chain.control]
    before = [sys.getrefcount(each) for each in lent]
    for _ in range(10):
        chain.run(8)
    assert [sys.getrefcount(each) for each in lent] == before
