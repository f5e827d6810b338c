"""What the replicas saw in a window of tuning, and what their agreement says."""

from typing import NamedTuple

import numpy as np

from pymc_asi.engine import settings
from pymc_asi.engine.settings import turnover


class Window(NamedTuple):
    """Each predictor's share of a window, by replica, at the two ends of the ladder."""

    iterations: int
    cold: np.ndarray
    hot: np.ndarray
    hottest: float

    @property
    def size(self) -> float:
        return float(self.cold.sum()) / len(self.cold)

    @staticmethod
    def agree(before: list["Window"], windows: list["Window"]) -> bool:
        """Whether all replicas of these chains agree, with each other and the window before."""
        mean, spread = _moments([window.cold for window in windows])
        earlier, _ = _moments([window.cold for window in before])
        drift = max(
            np.abs(mean - earlier).max(), abs(mean.sum() - earlier.sum()) / turnover(mean.sum())
        )
        return bool(max(spread.max(), drift) <= settings.AGREEMENT)

    @staticmethod
    def spreads(windows: list["Window"]) -> np.ndarray:
        """Each predictor's standard deviation between the cold replicas of these chains."""
        return _moments([window.cold for window in windows])[1]

    @staticmethod
    def needed_depth(windows: list["Window"]) -> float:
        """The hottest temperature for the chains whose windows these were."""
        hottest = min(window.hottest for window in windows)
        if windows[0].iterations < settings.PATIENCE * turnover(np.mean([w.size for w in windows])):
            return hottest
        stuck = _moments([window.hot for window in windows])[1].max() > settings.STUCK
        return hottest * (settings.DEEPENING if stuck else 1.0)


def _moments(shares: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean over all replicas, and the standard deviation between them."""
    count = sum(map(len, shares))
    mean = np.sum([each.sum(axis=0) for each in shares], axis=0) / count
    squares = np.sum([np.square(each - mean).sum(axis=0) for each in shares], axis=0)
    return mean, np.sqrt(squares / (count - 1))
