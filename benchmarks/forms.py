"""Eight ways in which people write a spike and slab, with and without `step=ASIStep()`."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from scipy.special import expit

from benchmarks import sampling
from benchmarks.cases import autoregressive
from benchmarks.earlier import checked_out
from benchmarks.measuring import Options, print_table, publish
from benchmarks.sampling import CHAINS, sampled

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


def compared(model: pm.Model, draws: int, theirs: int) -> tuple[dict[str, Any], float, float]:
    """Our run; and PyMC's variance × time, and its time a draw, to ours.

    PyMC's chains start together, so theirs is the larger of variance and error against ours.
    """
    ours = sampled(model, True, draws)
    other = sampled(model, False, theirs)
    gaps = other["frequencies"] - ours["frequencies"].mean(axis=0)
    error = np.square(gaps).sum(axis=1).mean() - ours["variance"] / CHAINS
    slower = other["seconds"] / ours["seconds"]
    gain = max(other["variance"], error) / ours["variance"] * slower
    return ours, float(gain), slower * draws / theirs


def sampled_earlier(folder: Path, model: pm.Model, draws: int) -> dict[str, Any]:
    answer = subprocess.check_output(
        [sys.executable, sampling.__file__],
        input=cloudpickle.dumps((model, True, draws)),
        env=os.environ | {"PYTHONPATH": str(folder)},
    )
    return pickle.loads(answer)


def run(options: Options) -> None:
    sizes = (4, 50, 500)
    draws = 200 if options.quick else 400
    rows = []
    earlier = []
    with checked_out(options.against) if options.against else nullcontext() as folder:
        for form in (each for each in FORMS if each.__name__ in (options.only or [each.__name__])):
            rows.append([form.__name__.replace("_", " ")])
            earlier.append(list(rows[-1]))
            for p in sizes:
                with pm.Model() as model:
                    form(Writer(p))
                fewer = draws if p < 500 else draws // 4
                own = fewer if form is Writer.positive_slab else draws
                then = folder and sampled_earlier(folder, model, own)
                now, gain, _ = compared(model, own, fewer)
                rows[-1].append(gain)
                if then:
                    costs = [each["variance"] * each["seconds"] for each in (then, now)]
                    earlier[-1].append(costs[0] / costs[1])
            print(rows[-1], earlier[-1][1:], file=sys.stderr)
    header = ["form", *(f"p = {p}" for p in sizes)]
    publish(options, "performance", "PyMC's variance × time, to ours", header, rows)
    if options.against:
        print_table(f"The variance × time of {options.against}, to ours", header, earlier)
