"""Short runs from random starts, to find the posterior's modes and to free lost replicas."""

import math

import numpy as np

from pymc_asi.arrays import Floats, Halt
from pymc_asi.engine import settings
from pymc_asi.engine.adaptation.starts import random_model
from pymc_asi.engine.collapsed.chain import Chain, Model
from pymc_asi.engine.collapsed.posterior.inverse import is_too_wide
from pymc_asi.engine.collapsed.posterior.sizes import typical_log_odds
from pymc_asi.engine.collapsed.proposals.modes import make_visits
from pymc_asi.engine.settings import HIT_MARGIN, LOST_MARGINS, ROUND_LENGTH, Settings

AT_ONCE = 32


class Restarts:
    """They add the models that they meet to the chain's visits.

    A restart is a hit if it ends with as high a log posterior as the chain's replicas have.
    """

    def __init__(self) -> None:
        self.count = 0
        self.hits = 0
        # Whether the log posterior spreads too far for the table, or to tell modes by.
        self.diffuse = False

    @property
    def settled(self) -> bool:
        """The more of them miss, the more rugged the posterior, and the more hits it takes."""
        misses = self.count - self.hits
        needed = min(settings.LEAST_RESTARTS + 2 * misses, settings.ENOUGH_HITS)
        return self.diffuse or self.hits >= needed or self.count >= settings.MOST_RESTARTS

    def explore(self, chain: Chain, size: float, iterations: int, halt: Halt) -> None:
        """Spend about this many iterations, around models of this size."""
        length = settings.RESTART_LENGTH * settings.turnover(size)
        half = ROUND_LENGTH * round(length / (2 * ROUND_LENGTH))
        count = min(iterations // (2 * half), settings.MOST_RESTARTS)
        if count < settings.LEAST_RESTARTS and self.settled:
            return
        count = max(count, settings.LEAST_RESTARTS)
        explorer = _explorer(chain)
        log_odds = typical_log_odds(chain.cold, size) + _rise_in_log_odds(chain, size)
        for done in range(0, count, AT_ONCE):
            starts = _starts(chain, explorer, size, min(AT_ONCE, count - done))

            # The first half holds h and g. If they were free, they would suit a start's own size.
            explorer.cold = chain.cold.with_fixed(log_odds, chain.g())
            explorer.visits = make_visits()
            explorer.restart(starts)
            explorer.run(half, halt)

            means, squares = np.zeros((2, len(starts)))
            explorer.retarget(chain.cold)
            explorer.visits = chain.visits
            explorer.tallies = explorer.tallies._replace(
                log_posteriors=means, log_posterior_squares=squares
            )
            if explorer.run(half, halt) < half:
                return
            rounds = half // ROUND_LENGTH
            means /= rounds
            self._judge(chain, explorer, means, (squares / rounds - means**2).clip(min=0.0))

    def _judge(self, chain: Chain, explorer: Chain, means: Floats, variances: Floats) -> None:
        """By each run's mean and variance of the log posterior. The chain's own come first."""
        own = chain.replicas
        usual = float(np.median(means[:own]))
        best = int(means.argmax())
        self.diffuse = bool(3.0 * np.sqrt(np.median(variances[:own])) > settings.TABLE_DEPTH)
        margin = HIT_MARGIN + np.sqrt(np.median(variances[:own] + (means[:own] - usual) ** 2))
        if means[best] > usual + LOST_MARGINS * margin:  # The earlier hits were none.
            self.hits = 0
            usual = means[best]
        hits = own + np.flatnonzero(means[own:] > usual - margin)
        self.hits += len(hits)
        self.count += len(means) - own

        lost = np.flatnonzero(means[:own] < means[best] - LOST_MARGINS * margin)
        for replica in lost.tolist():
            chain.move_to(explorer.model(best), replica)
        if own > 1 and len(hits):  # If it is in another mode, the replicas will now disagree.
            surprise = 1.0 - 2.0 * chain.proposals.pips[0]
            oddest = max(hits.tolist(), key=lambda hit: surprise[explorer.members(hit)].sum())
            chain.move_to(explorer.model(oddest), own - 1)


def _rise_in_log_odds(chain: Chain, size: float) -> float:
    """The rise in the prior log odds that lets about `turnover(size)` more predictors in.

    They are the best of the rest, which include any that only matter together.
    """
    pips = chain.proposals.pips[0]
    in_doubt = float(np.sum(pips * (1.0 - pips)))
    return math.log1p(settings.turnover(size) / (1.0 + in_doubt))


def _starts(chain: Chain, explorer: Chain, size: float, count: int) -> list[Model]:
    """The replicas' own models come first, so that they are measured as the restarts are."""
    own = [chain.model(replica) for replica in range(chain.replicas)]
    starts = list(own)
    for i in range(count):
        weights = explorer.proposals.candidate_pips[0] if i % 2 else None
        members = random_model(chain.cold, chain.rng, size, weights=weights)
        like = own[i % len(own)]
        # Swaps could neither add nor drop these.
        too_wide = like.members[is_too_wide(chain.cold.design.starts, like.members)]
        starts.append(Model(np.append(too_wide, members), like.g))
    return starts


def _explorer(chain: Chain) -> Chain:
    """A chain that only swaps, with wider candidates: what was learnt would pull it home."""
    explorer = Chain(chain.cold, [chain.model()], Settings(), chain.rng)
    explorer.mix_moves(method_share=0.0)
    tuning = explorer.proposals.tuning
    tuning["no_candidate_share"] = settings.NO_CANDIDATE_SHARE_AT_START
    tuning["g_scale"] = chain.proposals.tuning["g_scale"][0]

    learnt = chain.proposals.candidate_pips[0].clip(max=0.5)
    roots = np.sqrt(learnt + np.float32(0.1 / chain.p))
    flattened = roots * (learnt.sum() + 0.1) / roots.sum()
    explorer.proposals.candidate_pips[0] = (0.5 * (learnt + flattened)).clip(max=0.5)
    explorer.typical_scales = chain.typical_scales
    # It makes no jumps. The table only tells it which models are known.
    explorer.proposals = explorer.proposals._replace(table=chain.proposals.table)
    return explorer
