"""The Gibbs cycle for binary and count responses: weights, model, coefficients, dispersion."""

import math

import numpy as np

from pymc_asi.engine import (
    DRAW,
    Draws,
    Floats,
    Halt,
    Regression,
    Sampler,
    Target,
    acceptance_probability,
    g_quantile,
    log_g_density,
    log_likelihood,
    step_size,
    working_data,
)
from pymc_asi.run.problem import Problem

# Iterations for each draw of the weights: about as much work as the rest of a cycle.
CYCLE = 256
TARGET_ACCEPT = 0.44  # Of the dispersion's random walk.


class Augmentation:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        data, dispersion = problem.data, problem.priors.dispersion
        mean = np.average(data.y, weights=data.weights)
        level = math.log(mean / (1.0 - mean) if data.family == "bernoulli" else mean)
        self.eta = level + data.offset - data.offset.mean()
        self.table = None if dispersion is None else dispersion.table
        self.dispersion = 1.0 if dispersion is None else dispersion.value
        if self.table is not None:
            self.dispersion = math.exp(g_quantile(self.table, rng.uniform(0.2, 0.8)))
        self.scale, self.updates = 0.5, 0

    def next_target(self) -> Target:
        data = self.problem.data
        precisions, response = working_data(
            data.family, data.y, self.eta, self.dispersion, self.rng, data.weights
        )
        self.regression = Regression(data.predictors, precisions, fleeting=True)
        self.response = response - data.offset
        return self.regression.target(self.response, self.problem.priors.models, noise_variance=1.0)

    def cycle(self, sampler: Sampler, iterations: int, halt: Halt) -> tuple[Draws, Floats] | None:
        """Returns a draw, with the dispersion in place of σ, and its flat part, unless halted."""
        data, chain, target = self.problem.data, sampler.chain, self.next_target()
        sampler.retarget(target)
        sampler.run(iterations, halt)
        if halt[0]:
            return None
        members, g = chain.members()[None].copy(), chain.g()
        draw = self.regression.draw_coefficients(
            target, self.response, members, np.array([g]), self.rng
        )
        self.eta = data.predictors.combine(draw) + data.offset
        if self.table is not None:
            self._move_dispersion(self.table, sampler.tuning)
        record = np.array([(chain.control.iteration, members.size, g, self.dispersion)], DRAW)
        padded = np.full(draw.columns.shape, -1)
        padded[:, : members.size] = members
        return Draws(record, padded, draw.columns, draw.slopes), draw.flat

    def _move_dispersion(self, table: np.ndarray, tuning: bool) -> None:
        """A random walk on its log, with the Pólya-Gamma weights integrated out."""
        data = self.problem.data

        def log_posterior(dispersion: float) -> float:
            fit = (data.weights * log_likelihood(data.family, data.y, self.eta, dispersion)).sum()
            return float(fit + log_g_density(table, math.log(dispersion)))

        proposed = self.dispersion * math.exp(self.scale * self.rng.standard_normal())
        acceptance = acceptance_probability(
            log_posterior(proposed) - log_posterior(self.dispersion)
        )
        if self.rng.random() < acceptance:
            self.dispersion = proposed
        if tuning:
            self.updates += 1
            self.scale *= math.exp(step_size(self.updates) * (acceptance - TARGET_ACCEPT))
