"""The search for modes."""

import numpy as np

from pymc_asi.engine.collapsed.chain import Chain
from pymc_asi.engine.settings import turnover
from tests.harness import quick_fit


def test_on_a_wide_table_a_restart_takes_in_more_predictors_before_it_sheds_them(monkeypatch):
    def halfway(explorer, target):
        sizes.extend(explorer.states.head["n_members"])
        right(explorer, target)

    sizes, right = [], Chain.retarget
    monkeypatch.setattr(Chain, "retarget", halfway)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 1000))
    idata = quick_fit(X, X[:, :3].sum(axis=1) + rng.standard_normal(200), g=1.0, h=0.01)
    usual = float(idata["selection"]["pip"].sum())
    assert 0.2 < (np.mean(sizes) - usual) / turnover(usual) < 2.0
