"""Eight ways in which people write a spike and slab, with and without `step=ASIStep()`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import expit

from benchmarks.against_pymc import Trial, compare
from benchmarks.cases import autoregressive
from benchmarks.measuring import Options, publish

N = 200


class Writer:
    """Each method named in FORMS writes a model. Neighbouring columns correlate at 0.9."""

    def __init__(self, p: int) -> None:
        self.p = p
        self.h = min(0.5, 3 / p)
        self.rng = np.random.default_rng(p)
        self.X = autoregressive(N, p, 0.9, self.rng)
        self.truth = self.X[:, [1, p // 2, p - 1]] @ [0.5, 0.35, -0.6]

    def gamma(self, name: str = "gamma", size: int | None = None) -> Any:
        return pm.Bernoulli(name, self.h, shape=size or self.p)

    def plain(self) -> Any:
        return self.X @ (self.gamma() * pm.Normal("beta", shape=self.p))

    def normal(self, term: Any) -> None:
        y = self.truth + self.rng.standard_normal(N)
        pm.Normal("y", pm.Normal("alpha", 0, 5) + term, pm.HalfNormal("sigma", 2), observed=y)

    def link_by_hand(self) -> None:
        chance = 1 / (1 + pm.math.exp(-(pm.Normal("alpha", 0, 5) + self.plain())))
        pm.Bernoulli("y", chance, observed=self.rng.random(N) < expit(2 * self.truth))

    def non_centred(self) -> None:
        slopes = pm.Normal("mu", 0, 0.5) + pm.Normal("z", shape=self.p) * pm.LogNormal(
            "tau", -0.5, 0.5
        )
        self.normal(self.X @ (self.gamma() * slopes))

    def second_term(self) -> None:
        self.normal(self.plain() + self.rng.standard_normal((N, 5)) @ pm.Normal("d", shape=5))

    def two_blocks(self) -> None:
        half = self.p // 2
        first = self.X[:, :half] @ (self.gamma("gamma", half) * pm.Normal("a", shape=half))
        self.normal(
            first + self.X[:, half:] @ (self.gamma("gamma_b", half) * pm.Normal("b", shape=half))
        )

    def laplace_slab(self) -> None:
        self.normal(self.X @ (self.gamma() * pm.Laplace("beta", 0, 1, shape=self.p)))

    def poisson(self) -> None:
        mean = pm.math.exp(pm.Normal("alpha", 0, 5) + self.plain())
        pm.Poisson("y", mean, observed=self.rng.poisson(np.exp(0.7 * self.truth)))

    def switched_scale(self) -> None:
        self.normal(self.X @ pm.Normal("beta", 0, pm.math.switch(self.gamma(), 1.0, 0.01)))

    def two_vectors(self) -> None:
        gamma = self.gamma()
        spike = pm.Normal("spike", 0, 0.01, shape=self.p)
        self.normal(self.X @ ((1 - gamma) * spike + gamma * pm.Normal("slab", shape=self.p)))

    def positive_slab(self) -> None:
        """No compiled path takes this one."""
        self.normal(self.X @ (self.gamma() * pm.HalfNormal("beta", shape=self.p)))


FORMS: list[Callable[[Writer], None]] = [
    Writer.link_by_hand, Writer.non_centred, Writer.second_term, Writer.two_blocks,
    Writer.laplace_slab, Writer.poisson, Writer.switched_scale, Writer.two_vectors,
    Writer.positive_slab,
]  # fmt: skip


def _build(form: Callable[[Writer], None], p: int) -> pm.Model:
    with pm.Model() as model:
        form(Writer(p))
    return model


def run(options: Options) -> None:
    draws = {4: 250, 50: 250, 500: 50}
    trials = {
        f"{form.__name__}, {p}": Trial(partial(_build, form, p), count)
        for form in FORMS
        for p, count in draws.items()
    }
    found = compare(options, trials)
    rows = [
        [name.replace("_", " "), *(found[f"{name}, {p}"].gain for p in draws)]
        for name in dict.fromkeys(each.split(",")[0] for each in found)
    ]
    header = ["form", *(f"p = {p}" for p in draws)]
    publish(options, "performance", "PyMC's variance × time, to ours", header, rows)
