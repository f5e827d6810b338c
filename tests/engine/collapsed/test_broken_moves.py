"""What has no transition matrix, broken on purpose, must fail the check that it passes when whole.

The loop runs as plain Python here, so that one function of it can be replaced.
"""

import pytest

from pymc_asi.engine.collapsed import chain as collapsed_chain
from pymc_asi.engine.collapsed import loop
from pymc_asi.engine.collapsed.moves import rescaling, scales
from pymc_asi.engine.collapsed.posterior import inverse
from pymc_asi.engine.collapsed.proposals import flips
from pymc_asi.engine.correction import chain as corrected_chain
from pymc_asi.engine.correction import loop as corrected_loop
from tests.engine.collapsed.test_exactness import check, only_swaps, problem
from tests.harness import tuned_chain

# The hash of a model wraps around on purpose.
pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:overflow encountered")]


def never_subtracting(update):
    return lambda *arguments: update(*arguments) if arguments[2] > 0 else None


def too_seldom(draw):
    return lambda proposal, zeta, *rest: draw(proposal, 0.3 * zeta, *rest)


BREAKAGES = {
    "nothing": (scales, "log_g_density", lambda right: right),
    "g": (scales, "log_g_density", lambda right: lambda target, x: right(target, x) - x),
    "the inverse": (inverse, "_update", never_subtracting),
    "g with the model": (rescaling, "_log_density", lambda _: lambda step, sd: 10 * sd),
    "additions": (flips, "draw_additions", too_seldom),
}


def run_loop_as_python(monkeypatch):
    monkeypatch.setattr(collapsed_chain, "advance", loop.advance.py_func)
    monkeypatch.setattr(
        corrected_chain, "advance_corrected", corrected_loop.advance_corrected.py_func
    )


def check_after_breaking(breakages, name, chain, answer, monkeypatch):
    module, function, breaking = breakages[name]
    run_loop_as_python(monkeypatch)
    monkeypatch.setattr(module, function, breaking(getattr(module, function)))
    if name == "nothing":
        check(chain, answer, 1200, period=8, sharpness=0.1)
    else:
        with pytest.raises(AssertionError, match="is off by"):
            check(chain, answer, 1200, period=8, sharpness=0.1)


@pytest.mark.parametrize("name", BREAKAGES)
def test_a_broken_move_fails(name, monkeypatch):
    target, answer = problem("independent", "half_cauchy", "beta")
    chain = tuned_chain(target, swaps=name not in ("additions", "g with the model"))
    if name == "the inverse":
        only_swaps(chain)
    check(chain, answer, 1200, period=8, sharpness=0.1)
    check_after_breaking(BREAKAGES, name, chain, answer, monkeypatch)
