"""ASI in vectorised NumPy: the yardstick for what compiling gains."""

import numpy as np
from scipy.linalg.lapack import dposv

from benchmarks.cases import Case


class NumpyASI:
    """The frozen sampler, with the proposal that the engine tuned. It has all of X'X at hand."""

    def __init__(self, case: Case, add: np.ndarray, drop: np.ndarray) -> None:
        X = case.X - case.X.mean(axis=0)
        y = case.y - case.y.mean()
        self.gram = X.T @ X + np.eye(X.shape[1]) / case.g
        self.products = X.T @ y
        self.squares = y @ y
        self.half_dof = (len(y) - 1) / 2
        self.each = np.log(case.h / (1 - case.h)) - 0.5 * np.log(case.g)
        self.add = add
        self.drop = drop
        self.log_ratio = np.log(drop / add)

    def log_posterior(self, members: np.ndarray) -> float:
        if not len(members):
            return float(-self.half_dof * np.log(self.squares))
        products = self.products[members]
        factor, slopes, _ = dposv(self.gram[members[:, None], members], products)
        fit = self.half_dof * np.log(self.squares - products @ slopes)
        return float(len(members) * self.each - np.log(factor.diagonal()).sum() - fit)

    def run(self, members: np.ndarray, iterations: int, rng: np.random.Generator) -> np.ndarray:
        """Returns the inclusion probabilities."""
        gamma = np.zeros(len(self.add), bool)
        counts = np.zeros(len(self.add))
        gamma[members] = True
        chances = np.where(gamma, self.drop, self.add)
        current = self.log_posterior(members)
        for _ in range(iterations):
            flips = np.flatnonzero(rng.random(len(gamma)) < chances)
            if len(flips):
                gamma[flips] ^= True
                proposed = np.flatnonzero(gamma)
                new = self.log_posterior(proposed)
                ratio = self.log_ratio[flips] @ (2.0 * gamma[flips] - 1.0)
                if np.log(rng.random()) < new - current + ratio:
                    members = proposed
                    current = new
                    chances[flips] = np.where(gamma[flips], self.drop[flips], self.add[flips])
                else:
                    gamma[flips] ^= True
            counts[members] += 1
        return counts / iterations
