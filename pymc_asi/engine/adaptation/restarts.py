"""Short runs from random starts, to find the posterior's modes and to free lost replicas."""

import numpy as np

from pymc_asi.arrays import Floats, Halt
from pymc_asi.engine import settings
from pymc_asi.engine.adaptation.starts import random_model
from pymc_asi.engine.collapsed.chain import Chain, Model
from pymc_asi.engine.collapsed.moves.swap import make_candidates
from pymc_asi.engine.collapsed.posterior.inverse import is_too_wide
from pymc_asi.engine.collapsed.posterior.sizes import typical_log_odds
from pymc_asi.engine.collapsed.proposals.learning import PIPS, PROPOSAL_WEIGHTS
from pymc_asi.engine.collapsed.proposals.modes import make_visits
from pymc_asi.engine.correction.likelihood.parts import NO_LIKELIHOOD
from pymc_asi.engine.correction.points import make_points
from pymc_asi.engine.settings import ADD_DELETE_SWAP, BLOCK_LENGTH, LEVEL_MARGIN, LOST_MARGINS

AT_ONCE = 32


class Restarts:
    """They add the models that they meet to the chain's visits."""

    def __init__(self) -> None:
        self.count = self.hits = 0
        self.diffuse = False  # The levels spread too far for the table, or to tell modes by.

    @property
    def settled(self) -> bool:
        """The more of them miss, the more rugged the posterior, and the more hits it takes."""
        needed = min(settings.LEAST_RESTARTS + 2 * (self.count - self.hits), settings.ENOUGH_HITS)
        return self.diffuse or self.hits >= needed or self.count >= settings.MOST_RESTARTS

    def explore(self, chain: Chain, size: float, iterations: int, halt: Halt) -> None:
        """Spend about this many iterations, around models of this size."""
        half = BLOCK_LENGTH * round(
            settings.RESTART_LENGTH * settings.span(size) / (2 * BLOCK_LENGTH)
        )
        count = min(iterations // (2 * half), settings.MOST_RESTARTS)
        if count < settings.LEAST_RESTARTS and self.settled:
            return
        count, runner = max(count, settings.LEAST_RESTARTS), _runner(chain, size)
        for done in range(0, count, AT_ONCE):
            weights = runner.ensemble.estimates[0, PROPOSAL_WEIGHTS]
            # The replicas' own models come first, so that all levels are measured alike.
            starts = [chain.model(each) for each in range(chain.replicas)]
            for i in range(min(AT_ONCE, count - done)):
                model = random_model(
                    chain.cold, chain.rng, size, weights=weights if i % 2 else None
                )
                own, g, _ = starts[i % chain.replicas]
                too_wide = own[is_too_wide(chain.cold.design.starts, own)]
                starts.append(Model(np.append(too_wide, model), g))
            visits, levels = chain.visits, np.zeros((len(starts), 2))
            # If h and g were free, they would suit a start's own size.
            held = chain.cold.with_fixed(typical_log_odds(chain.cold, size), chain.g())
            runner.visits, runner.cold = make_visits(0), held
            runner.restart(starts)
            runner.run(half, halt)
            runner.retarget(chain.cold)
            runner.visits, runner.tallies = visits, runner.tallies._replace(levels=levels)
            if runner.run(half, halt) < half:
                return
            self._judge(chain, runner, levels / (half // BLOCK_LENGTH))
            if settings.SHARPENING > 1 and len(visits.models) and self.hits < self.count:
                runner.ensemble.tunings["power"] = settings.SHARPENING
                runner.run(half, halt)
                runner.ensemble.tunings["power"] = 1.0

    def _judge(self, chain: Chain, runner: Chain, moments: Floats) -> None:
        levels, own = moments[:, 0], chain.replicas
        usual, best = float(np.median(levels[:own])), int(levels.argmax())
        variances = (moments[:own, 1] - levels[:own] ** 2).clip(min=0.0)
        self.diffuse = bool(3.0 * np.sqrt(np.median(variances)) > settings.TABLE_DEPTH)
        margin = LEVEL_MARGIN + np.sqrt(np.median(variances + (levels[:own] - usual) ** 2))
        if levels[best] > usual + LOST_MARGINS * margin:  # The earlier hits were none.
            self.hits, usual = 0, levels[best]
        hits = own + np.flatnonzero(levels[own:] > usual - margin)
        self.hits += len(hits)
        self.count += len(levels) - own
        for replica in np.flatnonzero(levels[:own] < levels[best] - LOST_MARGINS * margin).tolist():
            chain.move_to(runner.model(best), replica)
        if own > 1 and len(hits):  # If it is in another mode, the replicas will now disagree.
            surprise = 1.0 - 2.0 * chain.ensemble.estimates[0, PIPS]
            oddest = max(hits.tolist(), key=lambda each: surprise[runner.members(each)].sum())
            chain.move_to(runner.model(oddest), own - 1)


def _runner(chain: Chain, size: float) -> Chain:
    """A chain that only swaps, with wider candidates: what was learnt would pull it home."""
    runner = chain.frozen(1, n_temperatures=1)
    runner.control.corrected, runner.control.sizes = 0, 1.0  # It knows only a surrogate.
    runner.points = make_points(NO_LIKELIHOOD, 1, 0, 1, None)
    runner.control.method = ADD_DELETE_SWAP  # Which has no proposal to set.
    runner.control.swap_share, runner.control.jump_share = 1.0, 0.0
    runner.control.idle_share = settings.IDLE_SHARE_AT_START
    runner.ensemble.tunings["stale"] = True
    proposal_weights = chain.ensemble.estimates[0, PROPOSAL_WEIGHTS].clip(max=0.5)
    roots = np.sqrt(proposal_weights + np.float32(0.1 / chain.p))
    wider = 0.5 * (proposal_weights + roots * (proposal_weights.sum() + 0.1) / roots.sum())
    # With these odds, a temperature is a power of the whole posterior.
    hot_log_odds = -np.nan_to_num(typical_log_odds(chain.cold, size), posinf=0.0, neginf=0.0)
    runner.ensemble = runner.ensemble._replace(
        candidates=make_candidates(1, chain.p),
        focus=np.zeros(0, np.float32),
        estimates=np.array([[wider, wider.clip(max=0.5)]], np.float32),
        hot_log_odds=hot_log_odds.astype(np.float32),
    )
    return runner
