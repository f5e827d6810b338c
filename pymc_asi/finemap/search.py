"""The likeliest explanation of the z-scores: some causes, some contradicted variants, and noise.

A flipped variant hides behind the causes and the noise that it feigns. So each change is judged
with the noise estimated afresh, and the best one is taken.
"""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.finemap.clumps import STRONGEST, Noise, Spectrum, clumps_of
from pymc_asi.finemap.errors import CAUSE_VARIANCE, MOST_CAUSES_TRIED
from pymc_asi.finemap.locus import Locus

# In log likelihood, beyond log p. A variant is set aside only if two causes do worse.
CAUSE_COST = 3.0
TURN_COST = 2.0
ASIDE_COST = 8.0
MOST_ASIDE = 8
MOST_STEPS = 48
USUAL_CAUSES = 4
MOST_SETBACKS = 3  # Steps downhill. Several strong causes may gain only once all of them are in.
LEAST_VARIANCE = 0.01  # That the other causes leave of a cause.
SURPRISE = 4.0  # In sds. Less is not worth a try.
CLEAR_Z = 2.0  # A smaller z has no clear sign.
PLAIN_LOG_ODDS = 12.0  # That a z has the wrong sign.
GROSS_SHARE = 0.25  # Of z. A smaller error is part of the noise.


class Explanation(NamedTuple):
    causes: tuple[int, ...] = ()
    turned: frozenset[int] = frozenset()
    set_aside: tuple[int, ...] = ()

    def turning(self, variants: list[int]) -> "Explanation":
        return self._replace(turned=self.turned.symmetric_difference(variants))


class Fit(NamedTuple):
    explanation: Explanation
    z: Floats  # As turned.
    columns: Floats  # Of the causes, and of the variants that are set aside.
    noise: Noise
    score: float  # The log likelihood, less all costs.


def best_fit(locus: Locus, spectrum: Spectrum) -> Fit:
    """A flip can hide where the clumps part it from its neighbours.

    So if anything is amiss, the search is made again with the strong variants in one clump. Both
    ways of cutting then judge the two results.
    """
    first = _search(locus, spectrum)
    causes, turned, set_aside = first.explanation
    if len(spectrum.parts) == 1 or not (turned or set_aside or len(causes) > USUAL_CAUSES):
        return first
    other = Spectrum(locus, clumps_of(locus, STRONGEST))
    second = _search(locus, other)
    second_here = _fit(locus, spectrum, second.explanation)
    first_there = _fit(locus, other, first.explanation)
    better = second.score + second_here.score > first.score + first_there.score
    return second_here if better else first


def _search(locus: Locus, spectrum: Spectrum) -> Fit:
    best = current = _fit(locus, spectrum, Explanation())
    seen = {best.explanation}
    setbacks = 0
    for _ in range(MOST_STEPS):
        explanations = [each for each in _changes(locus, current) if each not in seen]
        if not explanations or setbacks == MOST_SETBACKS:
            break
        seen.update(explanations)
        tried = (_fit(locus, spectrum, each) for each in explanations)
        current = max(tried, key=lambda each: each.score)
        if current.score > best.score:
            best = current
            setbacks = 0
        else:
            setbacks += 1
    return best


def _fit(locus: Locus, spectrum: Spectrum, explanation: Explanation) -> Fit:
    z = locus.turning(explanation.turned).adjusted
    p = len(z)
    # A variant that is set aside has a column of its own, which takes up whatever its z is.
    columns = np.hstack(
        [_means(locus, explanation.causes), np.equal.outer(range(p), explanation.set_aside)]
    )
    noise = spectrum.fit(z, columns)
    cost = len(explanation.causes) * (np.log(p) + CAUSE_COST)
    effects = noise.slopes[: len(explanation.causes)]
    cost += 1.5 * np.log1p(effects**2 / (2 * CAUSE_VARIANCE)).sum()  # Student's t, with ν = 2.
    cost += len(explanation.set_aside) * (2.0 * np.log(p) + ASIDE_COST)
    # Where one variant is the wrong way round, others are more likely to be.
    ranks = np.arange(1, len(explanation.turned) + 1)
    cost += np.log(p / ranks).sum() + (TURN_COST if explanation.turned else 0.0)
    return Fit(explanation, z, columns, noise, noise.log_likelihood - cost)


def _means(locus: Locus, causes: tuple[int, ...]) -> Floats:
    """Of z, for an effect of 1 at each cause."""
    return locus.ld[list(causes)].T * locus.roots[:, None]  # type: ignore[no-any-return]


def _changes(locus: Locus, fit: Fit) -> Iterator[Explanation]:
    distances, sd = fit.noise.conditionals()
    if len(fit.explanation.causes) < MOST_CAUSES_TRIED:
        yield from _with_more_causes(locus, fit, np.abs(distances) / sd)
    yield from _with_others_aside(fit, distances, sd)
    yield from _with_others_turned(locus, fit, distances, sd)
    yield from _turned_to_suit_the_causes(locus, fit)


def _with_more_causes(locus: Locus, fit: Fit, surprises: Floats) -> Iterator[Explanation]:
    explanation = fit.explanation
    residual = fit.noise.residual
    gains = _gains(locus, explanation.causes, residual)
    if gains.max() > SURPRISE**2:
        yield explanation._replace(causes=(*explanation.causes, int(gains.argmax())))

    # Linked causes of opposite sign hide each other, so the most surprising one gets a partner.
    worst = int(surprises.argmax())
    if gains[worst] > 0 and (surprises[worst] > SURPRISE or fit.noise.mismatched):
        causes = (*explanation.causes, worst)
        gains = _gains(locus, causes, residual - residual[worst] * locus.ld[worst])
        if gains.any():
            yield explanation._replace(causes=(*causes, int(gains.argmax())))


def _with_others_aside(fit: Fit, distances: Floats, sd: Floats) -> Iterator[Explanation]:
    explanation = fit.explanation
    gross = np.abs(distances) > np.maximum(CLEAR_Z, GROSS_SHARE * np.abs(fit.z))
    surprises = gross * np.abs(distances) / sd
    if surprises.max() > SURPRISE and len(explanation.set_aside) < MOST_ASIDE:
        yield explanation._replace(set_aside=(*explanation.set_aside, int(surprises.argmax())))

    still_wrong = np.abs(fit.noise.slopes[len(explanation.causes) :]) >= CLEAR_Z
    if not still_wrong.all():  # The rest were set aside for what has since been put right.
        yield explanation._replace(set_aside=tuple(compress(explanation.set_aside, still_wrong)))


def _with_others_turned(
    locus: Locus, fit: Fit, distances: Floats, sd: Floats
) -> Iterator[Explanation]:
    explanation = fit.explanation
    z = fit.z
    clear = np.abs(z) > CLEAR_Z
    log_odds = clear * -2.0 * z * (z - distances) / sd**2  # That a z has the wrong sign.
    log_odds[list(explanation.set_aside)] = 0.0
    suspects = np.argsort(-log_odds)[: np.count_nonzero(log_odds > 1.0)].tolist()
    for suspect in suspects[:3]:  # Of two that contradict each other, either may be at fault.
        yield explanation.turning([suspect])
    turned = sorted(explanation.turned, key=lambda j: abs(z[j]))
    for count in range(1, min(len(turned), 3) + 1):  # The weakest are likeliest to be in error.
        yield explanation.turning(turned[:count])
    for variant in explanation.set_aside:
        others = tuple(j for j in explanation.set_aside if j != variant)
        yield explanation.turning([variant])._replace(set_aside=others)
    for count in (4, 16, 64):
        if len(suspects) > count // 4:
            yield explanation.turning(suspects[:count])


def _turned_to_suit_the_causes(locus: Locus, fit: Fit) -> Iterator[Explanation]:
    """Flipped neighbours vouch for each other, and may pass for a cause.

    So all that the causes contradict are turned together, also with each cause in turn left out.
    """
    explanation = fit.explanation
    z = fit.z
    causes = explanation.causes or (int(np.abs(z).argmax()),)
    fewer = [causes[:at] + causes[at + 1 :] for at in range(len(causes))]
    for kept in filter(None, [causes, *fewer]):
        rows = locus.ld[list(kept)].astype(np.float64)
        means = np.linalg.solve(rows[:, list(kept)], z[list(kept)]) @ rows
        against = (np.abs(z) > CLEAR_Z) & (-2.0 * z * means > PLAIN_LOG_ODDS)
        if against.any():
            turned = explanation.turning(np.flatnonzero(against).tolist())
            yield turned._replace(causes=kept, set_aside=())


def _gains(locus: Locus, causes: tuple[int, ...], residual: Floats) -> Floats:
    """Each variant's z², as one more cause."""
    rows = locus.ld[list(causes)].astype(np.float64)
    variances = 1.0 - np.einsum("kj,kj->j", rows, np.linalg.solve(rows[:, list(causes)], rows))
    gains = residual**2 / variances.clip(min=LEAST_VARIANCE)
    return np.where(variances > LEAST_VARIANCE, gains, 0.0)
