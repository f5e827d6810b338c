"""Eight ways in which people write a spike and slab, with and without `step=ASIStep()`."""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import expit

import pymc_asi as asi
from benchmarks.cases import autoregressive
from benchmarks.measuring import Options, publish

N, CHAINS = 200, 4


class Writer:
    """Each method named in FORMS writes a model. Neighbouring columns correlate at 0.9."""

    def __init__(self, p: int) -> None:
        self.p, self.h, self.rng = p, min(0.5, 3 / p), np.random.default_rng(p)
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
        gamma, spike = self.gamma(), pm.Normal("spike", 0, 0.01, shape=self.p)
        self.normal(self.X @ ((1 - gamma) * spike + gamma * pm.Normal("slab", shape=self.p)))

    def positive_slab(self) -> None:
        """No compiled path takes this one."""
        self.normal(self.X @ (self.gamma() * pm.HalfNormal("beta", shape=self.p)))


FORMS: list[Callable[[Writer], None]] = [
    Writer.link_by_hand, Writer.non_centred, Writer.second_term, Writer.two_blocks,
    Writer.laplace_slab, Writer.poisson, Writer.switched_scale, Writer.two_vectors,
    Writer.positive_slab,
]  # fmt: skip


def frequencies(model: pm.Model, ours: bool, draws: int) -> tuple[np.ndarray, float]:
    """By chain, and the CPU seconds from the first draw of tuning on, so without compiling."""
    stamps: list[float] = []
    with model:
        idata = pm.sample(
            draws, tune=draws, step=asi.ASIStep() if ours else None, chains=CHAINS, cores=1,
            random_seed=0, progressbar=False, compute_convergence_checks=False,
            callback=lambda **_: stamps.append(time.process_time()),
        )  # fmt: skip
    blocks = [each.mean("draw").values for name, each in idata.posterior.items() if "gamma" in name]
    return np.hstack(blocks), stamps[-1] - stamps[0]


def gain(form: Callable[[Writer], None], p: int, draws: int) -> float:
    """PyMC's chains start together, so theirs is the larger of variance and error against ours."""
    with pm.Model() as model:
        form(Writer(p))
    fewer = draws if p < 500 else draws // 4
    ours, our_seconds = frequencies(model, True, fewer if form is Writer.positive_slab else draws)
    theirs, their_seconds = frequencies(model, False, fewer)
    our_variance = ours.var(axis=0, ddof=1).sum()
    error = np.square(theirs - ours.mean(axis=0)).sum(axis=1).mean() - our_variance / CHAINS
    their_variance = max(theirs.var(axis=0, ddof=1).sum(), error)
    return float(their_variance * their_seconds / (our_variance * our_seconds))


def run(options: Options) -> None:
    sizes, rows = (4, 50, 500), []
    for form in FORMS:
        if not options.only or form.__name__ in options.only:
            gains = [gain(form, p, 200 if options.quick else 400) for p in sizes]
            rows.append([form.__name__.replace("_", " "), *gains])
            print(rows[-1], file=sys.stderr)
    header = ["form", *(f"p = {p}" for p in sizes)]
    publish(options, "performance", "PyMC's variance × time, to ours", header, rows)
