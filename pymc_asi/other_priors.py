"""Inclusion probabilities under other priors: by reweighting the draws, or by another run."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pytensor.graph import Variable
from scipy import sparse
from scipy.special import betaln, softmax

from pymc_asi.arrays import Floats, Ints, Matrix
from pymc_asi.checks.notices import warn
from pymc_asi.checks.options import read_seed, require_between
from pymc_asi.compat import Result
from pymc_asi.data.priors.densities import Positive, read_positive
from pymc_asi.data.priors.inclusion import EACH_OWN, beta_of_size, raised, shifted_to_size
from pymc_asi.data.priors.slabs import name_of, named_g, slab_named
from pymc_asi.engine import Prior, Slab, Totals, log_half_beta
from pymc_asi.finemap.locus import read_locus
from pymc_asi.finemap.one_locus import fine_map_again
from pymc_asi.fitting.again import (
    as_the_slab_has_them,
    can_fit_again,
    fit_again,
    with_g,
)
from pymc_asi.fitting.driver import INTERRUPTED
from pymc_asi.results.convergence.estimates import ConvergenceWarning, standard_error
from pymc_asi.results.prediction.fitted import fitted_rows
from pymc_asi.results.priors.fitted import FittedPrior, log_marginal_slab
from pymc_asi.results.stored.assembly import CLASS
from pymc_asi.results.stored.reading import Selection

# Weights can't show a model that was never drawn. So this share of the draws must still count,
# and one predictor more or fewer may change a log weight by no more than this.
LEAST_EFFECTIVE = 0.5
LARGEST_STEP = 1.5
BATCHES = 16  # In each chain.


class Other(NamedTuple):
    label: str
    prior: Prior
    log_weights: Floats | None  # By draw, unless the prior is too far for them.


class Answer(NamedTuple):
    pip: Floats
    draws: Selection
    weights: Floats  # By draw.


def sensitivity(
    idata: Result,
    *,
    g: Any = (),
    expected_size: Any = (),
    X: Any = None,
    context: Mapping[str, Any] | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """The inclusion probabilities under other priors, each of which changes one thing.

    The draws are reweighted where that adds at most half of the fit's `precision` to any error.
    Otherwise the sampler runs again, on the data that the result holds.

    Parameters
    ----------
    idata
        A result of `fit` or `fine_map`.
    g
        Numbers, distributions or names, as `fit` takes them. The first two keep the fitted slab.
    expected_size
        Prior mean numbers of predictors, as `fit` takes them. An h for each predictor keeps its
        relative odds, and a treatment keeps its `treatment_pip`.
    X, context
        The predictors again, or for `fine_map` the LD matrix, if that was too large to store.
    random_seed
        For any further runs. By default the fit's own.

    Returns
    -------
    pandas.DataFrame
        One row a predictor, and a column for each g and then for each expected size.
        `attrs["reweighted"]` names the columns that needed no run. After Ctrl-C, those that
        still need one are NaN. After `fit(treatment=...)`, `attrs["treatment"]` has its effect and
        95% interval under each prior, as records for `pd.DataFrame`.

    Examples
    --------
    With `idata` from the example of `fit`:

    >>> asi.sensitivity(idata, expected_size=[1, 2]).loc["a"].round(2).tolist()
    [1.0, 1.0]
    """
    selection = Selection(idata)
    if selection.stored is None or "method" not in selection.stored.attrs:
        raise ValueError(
            "`sensitivity` takes a result of `fit` or `fine_map`. For a PyMC model, sample it with "
            "the other prior, or pass `recover(log_prior=True)`'s result to ArviZ's `psense`."
        )
    selection.warn_if_unreliable()
    fitted = FittedPrior(selection)
    others = [_other_g(fitted, each) for each in _listed(g)]
    others += [_other_size(fitted, each) for each in _listed(expected_size)]
    if not others:
        raise ValueError("Name the other priors, as in g=[0.1, 10] or expected_size=[2, 10].")
    answers = [_reweighted(selection, each.log_weights) for each in others]
    reweighted = [each.label for each, found in zip(others, answers, strict=True) if found]
    far = [at for at, found in enumerate(answers) if found is None]
    if far:
        seed = int(fitted.stored.attrs["random_seed"]) if random_seed is None else random_seed
        matrix = _whole_matrix(selection, X, context, others[far[0]].label)
        runs = _runs(fitted, matrix, [others[at] for at in far], read_seed(seed))
        for at in far:
            answers[at] = next(runs, None)

    labels = [each.label for each in others]
    pips = [found.pip if found else np.full(len(selection.names), np.nan) for found in answers]
    table = pd.DataFrame(np.transpose(pips), selection.names, labels)
    table.attrs["reweighted"] = reweighted
    if "treatment" in fitted.stored.attrs:
        table.attrs["treatment"] = [
            {"prior": label} | record
            for label, found in zip(labels, answers, strict=True)
            if found
            for record in _treatment_effects(selection, found)
        ]
    return table


def _treatment_effects(selection: Selection, answer: Answer) -> Iterator[dict[str, Any]]:
    names = selection.recovered["always"].values
    for column in json.loads(selection.recovered.attrs["treatment"]):
        slopes = answer.draws.recovered["always_slopes"].isel(always=column)
        by_class = slopes.values.reshape(len(answer.weights), -1).T
        for at, draws in enumerate(by_class):
            order = np.argsort(draws)
            shares = np.cumsum(answer.weights[order]) / answer.weights.sum()
            lower, upper = np.interp([0.025, 0.975], shares, draws[order]).tolist()
            record = {"treatment": str(names[column])}
            if CLASS in slopes.dims:
                record[CLASS] = selection.recovered[CLASS].values[at]
            mean = float(np.average(draws, weights=answer.weights))
            yield record | {"mean": mean, "lower": lower, "upper": upper}


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | Variable) or not np.iterable(given) else list(given)


def _other_g(fitted: FittedPrior, g: Any) -> Other:
    stored = fitted.stored
    old = fitted.slab
    if isinstance(g, str):
        if "z" in stored or not fitted.selection.family.conjugate or fitted.sds:
            raise ValueError(
                f"g={g!r} is a prior for Zellner's slab, which needs the normal family and no "
                "random effects. Give `g` as numbers or distributions."
            )
        slab = slab_named(None, g)
        new = named_g(name_of(g), stored.sizes["row"], len(fitted.selection.layout.order))
    else:
        slab = Slab(zellner=old.zellner, nu=old.nu)
        new = read_positive(g, "g")
    label = f"{new.value:g}" if new.table is None and not isinstance(g, str) else new.description
    alike = slab.zellner == old.zellner and slab.shrinks and slab.own_g is None is old.own_g
    # Where `ld` is discounted, the evidence is no integral over the slopes.
    discounted = "z" in stored and Totals(*json.loads(stored.attrs["totals"])).panel_size
    usable = alike and not old.nu and fitted.has_slab_density and not discounted
    weights = _weights_for_g(fitted, new) if usable else None
    return Other(f"g={label}", replace(fitted.models, slab=with_g(slab, new)), weights)


def _weights_for_g(fitted: FittedPrior, new: Positive) -> Floats | None:
    old = fitted.positive("g")
    counts, squares = fitted.standard_slopes
    if not counts.any():
        return None
    # Some draws also get one more slope, at 0, where those lie that enter or leave unseen.
    some = np.flatnonzero(counts)[:: max(1, len(counts) // 100)]
    both = np.append(counts, counts[some] + 1.0), np.append(squares, squares[some])
    own, further = np.split(
        log_marginal_slab(*both, new) - log_marginal_slab(*both, old), [len(counts)]
    )
    return own if np.abs(further - own[some]).max() <= LARGEST_STEP else None


def _other_size(fitted: FittedPrior, size: Any) -> Other:
    old = fitted.models
    stored = fitted.stored
    free = np.isfinite(old.log_odds)
    if fitted.described["h"] == EACH_OWN:
        certain = int((old.log_odds == np.inf).sum())
        require_between("expected_size", size, certain, certain + int(free.sum()))
        new = Prior(shifted_to_size(old.log_odds, size))
    else:
        # Beside a Beta h, the log odds are a dilution, which stays.
        log_odds = old.log_odds if old.beta else np.where(free, 0.0, old.log_odds)
        new = Prior(log_odds, beta=beta_of_size(size, int(free.sum())))
    if "treatment_pip" in stored:
        new = raised(new, stored["treatment_pip"].values, stored.sizes["row"])
    slab = with_g(fitted.slab, fitted.positive("g"))
    new = replace(new, slab=slab, constraints=old.constraints)
    label = f"expected_size={size:g}"
    if old.nested:
        return Other(label, new, None)
    members = fitted.selection.indicators()[:, np.flatnonzero(free)]
    sizes = members.sum(axis=1).astype(np.int64)
    odds = new.log_odds[free] - old.log_odds[free]
    reached = np.arange(max(sizes.min() - 1, 0), min(sizes.max() + 1, len(odds)) + 1)
    by_size = _log_prior_of_sizes(new, reached) - _log_prior_of_sizes(old, reached)
    steps = np.diff(by_size)
    near = max(abs(steps.min() + odds.min()), abs(steps.max() + odds.max())) <= LARGEST_STEP
    weights = members @ odds + by_size[sizes - reached[0]] if near else None
    return Other(label, new, weights)


def _log_prior_of_sizes(prior: Prior, sizes: Ints) -> Floats:
    """Of one model of each size, beside its log odds."""
    if prior.beta is None:
        return np.zeros(len(sizes))
    a, b = prior.beta
    p = np.isfinite(prior.log_odds).sum()
    log_beta = np.vectorize(log_half_beta) if prior.truncated else betaln
    return log_beta(a + sizes, b + p - sizes)  # type: ignore[no-any-return]


def _reweighted(selection: Selection, log_weights: Floats | None) -> Answer | None:
    """The draws give only the change, since the fit's own figures use every iteration."""
    chains, draws = selection.members.shape[:2]
    members = selection.indicators()
    if log_weights is None or not np.isfinite(log_weights).all() or draws < 4 * BATCHES:
        return None
    weights = softmax(log_weights) * len(log_weights)
    if np.mean(weights**2) > 1.0 / LEAST_EFFECTIVE:
        return None
    drawn = np.flatnonzero(np.diff(members.indptr))
    members = members[:, drawn]
    at = np.arange(chains * draws)
    batches = sparse.csr_array((np.full(len(at), BATCHES / draws), (at * BATCHES // draws, at)))
    changes = ((batches * (weights - 1.0)) @ members).toarray()
    pip = selection.pip.copy()
    after = weights @ members / len(at)
    pip[drawn] += changes.mean(axis=0)
    changes -= np.outer(batches @ (weights - 1.0), after)
    error = standard_error(changes.reshape(chains, BATCHES, len(drawn))).max(initial=0.0)
    if error > selection.recovered.attrs["tolerance"] / 2:
        return None
    return Answer(pip.clip(0.0, 1.0), selection, weights)


def _whole_matrix(
    selection: Selection, X: Any, context: Mapping[str, Any] | None, label: str
) -> Matrix:
    stored = selection.recovered
    if "z" not in stored and not can_fit_again(stored):
        raise ValueError(
            f"{label} is too far from the fitted prior for the draws to be reweighted, and a "
            "result doesn't keep `random_cov` or missing values. Call `fit` with that prior."
        )
    if stored.sizes["stored_column"] == len(selection.layout.order):
        return stored["ld" if "z" in stored else "X"].values
    if X is None:
        raise ValueError(
            f"{label} needs another run, and {'`ld`' if 'z' in stored else 'X'} was too large to "
            "keep in the result. Pass it again, as `X=`."
        )
    if "z" not in stored:
        return fitted_rows(selection, X, context)
    ld = read_locus(stored["z"].values, X, stored["n"].values).ld
    kept = stored["stored_column"].values
    if not np.allclose(ld[np.ix_(kept, kept)], stored["ld"].values, atol=1e-6):
        raise ValueError("`X` is not the `ld` that was fitted. Pass it for the result's variants.")
    return ld


def _runs(fitted: FittedPrior, matrix: Matrix, others: list[Other], seed: int) -> Iterator[Answer]:
    """It ends early at Ctrl-C."""
    for other in others:
        if "z" in fitted.stored:
            run = Selection(fine_map_again(fitted, matrix, other.prior, seed))
        elif other.prior.slab.zellner:  # It needs columns of full rank, and no basis changes it.
            widths = np.diff(fitted.selection.layout.starts)
            run = Selection(fit_again(fitted, matrix, widths, other.prior, True, seed))
        else:
            columns, standardize = as_the_slab_has_them(fitted, matrix, seed)
            widths = fitted.coded_widths
            run = Selection(fit_again(fitted, columns, widths, other.prior, standardize, seed))
        for message, category in run.complaints():
            if category is ConvergenceWarning:
                warn(f"Under {other.label}: {message}", ConvergenceWarning)
        yield Answer(run.pip, run, np.ones(run.members[..., 0].size))
        if INTERRUPTED in run.recovered.attrs["stopped"]:
            return
