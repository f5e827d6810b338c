"""Whether a chain's surrogate earns its cost, judged by what tuning has counted."""

import numpy as np
from scipy.special import expit

from pymc_asi.engine import CorrectedSampler
from pymc_asi.pymc.common.logp import Logp

FIRST_VERDICT = 24  # A draw of tuning.
SCAN_PERIOD = 4  # Draws, for each trial of a scan.
# What a draw costs on each path, in evaluations of the logp by address. A scan adds p of them.
SURROGATE_COST = 400
SCAN_COST = 60
NUTS_COST = 400  # For coefficients that only the surrogate's path moves by itself.
# A scan can be stuck as well, so these are reasons in themselves. They take longer to be sure of.
FIRST_HOPELESS = 48
HOPELESS_ACCEPTANCE = 0.03
HOPELESS_ANGLE = 0.02


class Verdict:
    """It compares the indicators that subchains change with those that a Gibbs scan would."""

    def __init__(self, p: int, needs_nuts: bool, is_automatic: bool) -> None:
        """Unless the number of moves `is_automatic`, only a hopeless surrogate is given up."""
        self._scan_cost = SCAN_COST + p + needs_nuts * NUTS_COST
        self._is_automatic = is_automatic
        self._draws = 0
        self._scan_flips = 0.0
        self._flips_before = 0.0
        self._tries_before = np.zeros(2)

    def note(self, logp: Logp, gamma: np.ndarray) -> None:
        """A draw of tuning. The `logp` holds the other variables, and has its other inputs."""
        self._draws += 1
        if self._is_automatic and self._draws % SCAN_PERIOD == 0:
            log_odds = logp.log_odds(gamma)
            self._scan_flips += SCAN_PERIOD * np.nansum(expit(np.where(gamma, -log_odds, log_odds)))

    def is_against(self, sampler: CorrectedSampler) -> bool:
        """Since it was last asked."""
        proposed, accepted, flips = sampler.subchain_counts()
        by_subchains = (flips - self._flips_before + 1.0) / SURROGATE_COST
        by_scans = (self._scan_flips - 1.0) / self._scan_cost
        self._flips_before = flips
        self._scan_flips = 0.0

        proposed, accepted = tries = np.array([proposed, accepted]) - self._tries_before
        if accepted >= 1.0:  # A stuck chain proposes too little for one window to tell.
            self._tries_before += tries
        is_hopeless = (
            accepted + 1.0 < HOPELESS_ACCEPTANCE * proposed or sampler.angle < HOPELESS_ANGLE
        )
        if is_hopeless and self._draws >= FIRST_HOPELESS:
            return True
        return by_subchains < by_scans and self._draws >= FIRST_VERDICT
