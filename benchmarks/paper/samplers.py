"""Every sampler of the paper behind one interface, and runs of a given time."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pymc as pm
from sklearn.linear_model import lars_path

from benchmarks.cases import Case
from benchmarks.engine_runs import sample_shares
from benchmarks.measuring import Run
from benchmarks.paper.baselines import hamming_ball, independence, start_at
from pymc_asi.data.aligning import Extras
from pymc_asi.data.priors.reading import PriorChoice, read_priors
from pymc_asi.data.reading import read_data
from pymc_asi.engine import ROUND_LENGTH, Model, Regression, Sampler, Settings, Target
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.state import make_state, make_workspace
from pymc_asi.engine.linalg.design import make_design

TUNING_SHARE = 0.2
WHOLE_GRAM_COLUMNS = 5000


class Posterior(NamedTuple):
    target: Target
    inclusion: np.ndarray

    def prior_draw(self, rng: np.random.Generator) -> np.ndarray:
        return np.flatnonzero(rng.random(len(self.inclusion)) < self.inclusion)


def posterior(case: Case, always: Any = None, standardize: bool = False) -> Posterior:
    """A g or h that the case leaves open has the paper's prior, which every baseline can sample.

    It holds all of X'X where that fits, so that no sampler waits on a cache that it doesn't fill.
    """
    p = case.X.shape[1]
    g = case.g or pm.HalfCauchy.dist(1)
    h = case.h or pm.Beta.dist(1, (p - 5) / 5)
    data = read_data(case.X, case.y, Extras(always), standardize=standardize)
    prior = read_priors(PriorChoice(g, h), data).models
    regression = Regression(data.predictors, data.weights)
    old = regression.design
    if p <= WHOLE_GRAM_COLUMNS and len(old.columns):
        regression.design = whole = make_design(old.packed, old.columns, old.source, old.starts, p)
        whole.gram_rows[:] = old.columns @ old.columns.T
        whole.squared_norms[:] = old.squared_norms
        whole.mark_all_rows()
    return Posterior(regression.target(data.y, prior), prior.inclusion())


class Walk(Protocol):
    def tune(self, iterations: int) -> None: ...

    def sample(self, iterations: int) -> np.ndarray:
        """How many of these iterations each predictor was in for."""


Starter = Callable[[Posterior, np.random.Generator], Walk]


class Engine:
    """ASI, EIA or add-delete-swap as published, with the replicas averaged."""

    def __init__(
        self, problem: Posterior, rng: np.random.Generator, start: Any = None, **settings: Any
    ) -> None:
        self.settings = Settings(swaps=False, **settings)
        g = problem.target.parameters.g
        self.p = len(problem.inclusion)
        start = problem.prior_draw(rng) if start is None else start
        self.sampler = Sampler(problem.target, self.settings, rng, start=Model(start, g))

    def tune(self, iterations: int) -> None:
        self.sampler.run(iterations)

    def sample(self, iterations: int) -> np.ndarray:
        if self.sampler.tuning:
            self.sampler.stop_tuning(self.settings.replicas)
        if iterations >= ROUND_LENGTH or self.settings.temperatures == 1:
            return iterations * sample_shares(self.sampler, iterations)
        self.sampler.run(iterations)  # Too few for the engine to count.
        return iterations * np.isin(np.arange(self.p), self.sampler.members)


def engine(method: str, **settings: Any) -> Starter:
    return partial(Engine, method=method, **settings)


class Baseline:
    def __init__(self, problem: Posterior, rng: np.random.Generator) -> None:
        self.p = len(problem.inclusion)
        self.rng = rng
        target = problem.target
        state = make_state(min(self.p, 300))
        start_at(state, target, problem.prior_draw(rng), float(target.parameters.g))
        workspace = make_workspace(min(self.p, 300))
        zeros = np.zeros(self.p, np.float32)
        self.replica = Replica(state, target, 1.0, zeros, zeros + 1.0, False, workspace)


class HammingBall(Baseline):
    def tune(self, iterations: int) -> None:
        self.sample(iterations)

    def sample(self, iterations: int) -> np.ndarray:
        occupancy = np.zeros(self.p)
        hamming_ball(self.replica, np.arange(self.p), iterations, occupancy, self.rng)
        return occupancy


class JiSchmidler(Baseline):
    """Ji and Schmidler (2013), on the indicators alone: the proposal learns their means."""

    def __init__(self, problem: Posterior, rng: np.random.Generator) -> None:
        super().__init__(problem, rng)
        if self.p > 300 or problem.target.parameters.random_g:
            raise ValueError("This baseline is for a fixed g and at most 300 predictors.")
        self.chances = np.array([problem.inclusion, problem.inclusion])
        self.updates = 0

    def tune(self, iterations: int) -> None:
        for _ in range(-(-iterations // 100)):
            self.updates += 1
            learnt = self.chances[1]
            floor = 0.5 / self.p
            learnt += (self.sample(100) / 100 - learnt) / (self.updates + 2) ** 0.7
            learnt.clip(floor, 1 - floor, out=learnt)

    def sample(self, iterations: int) -> np.ndarray:
        occupancy = np.zeros(self.p)
        log_empty = np.log1p(-self.chances).sum(axis=1)
        independence(self.replica, self.chances, log_empty, iterations, occupancy, self.rng)
        return occupancy


def lasso_model(X: np.ndarray, y: np.ndarray, steps: int = 30) -> np.ndarray:
    """The model on the first steps of the lasso's path that has the least BIC."""
    X, y, n = X - X.mean(axis=0), y - y.mean(), len(y)
    X /= np.maximum(X.std(axis=0), 1e-12)
    path = lars_path(X, y, method="lasso", max_iter=min(steps, n // 2))[2]
    residuals = np.square(y[:, None] - X @ path).sum(axis=0)
    best = np.argmin(n * np.log(residuals) + np.log(n) * np.count_nonzero(path, axis=0))
    return np.flatnonzero(path[:, best])


def run_for(start: Starter, problem: Posterior, seed: int, seconds: float) -> Run:
    """Tune, then sample until the CPU time is up."""
    began = time.process_time()
    walk = start(problem, np.random.default_rng(seed))
    stretch = 1
    total = np.zeros(len(problem.inclusion))
    iterations = 0
    while (spent := time.process_time() - began) < seconds or not iterations:
        if spent < TUNING_SHARE * seconds:
            walk.tune(stretch)
        else:
            total = total + walk.sample(stretch)
            iterations = iterations + stretch
        if time.process_time() - began - spent < seconds / 50:
            stretch *= 2
    return Run(total / iterations, spent)


def repeat(start: Starter, problem: Posterior, runs: int, seconds: float) -> list[Run]:
    start(problem, np.random.default_rng(0)).sample(1)  # Compiling isn't timed.
    return [run_for(start, problem, seed, seconds) for seed in range(runs)]


def run_counted(start: Starter, problem: Posterior, seed: int, iterations: int) -> Run:
    began = time.process_time()
    walk = start(problem, np.random.default_rng(seed))
    tuning = round(TUNING_SHARE * iterations)
    walk.tune(tuning)
    return Run(
        walk.sample(iterations - tuning) / (iterations - tuning), time.process_time() - began
    )
