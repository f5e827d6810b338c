"""`fit`: variable selection in one call."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.checks.options import read_seed
from pymc_asi.compat import Result, groups_of, with_groups
from pymc_asi.data.aligning import Extras
from pymc_asi.data.formula.heredity import Heredity
from pymc_asi.data.priors.reading import PriorChoice, Priors, read_priors
from pymc_asi.data.priors.slabs import slab_named
from pymc_asi.data.reading import read_data, second_argument
from pymc_asi.data.regression import Data, warn_of_constants
from pymc_asi.families import family_named
from pymc_asi.fitting.clock import Clock, deferring_interrupts
from pymc_asi.fitting.driver import Driver
from pymc_asi.fitting.output import make_output
from pymc_asi.fitting.problem import (
    Problem,
    RunSettings,
    kept_groups,
    require_room_for_draws,
    warm_up_for,
)
from pymc_asi.fitting.treatment import keeping_confounders, treatment_pips
from pymc_asi.results.diagnostics.likelihood import Parabolas, check_likelihood
from pymc_asi.results.diagnostics.rounding import warn_if_exact
from pymc_asi.results.stored.format import GROUP
from pymc_asi.results.stored.posterior import column_dim_note
from pymc_asi.results.stored.reading import Selection


def fit(
    X: Any,
    y: Any = None,
    *,
    data: Any = None,
    family: str | None = None,
    link: str | None = None,
    g: Any = None,
    h: Any = None,
    expected_size: float | None = None,
    slab: str | None = None,
    heredity: Heredity = None,
    requires: Mapping[Any, Any] | None = None,
    max_size: int | None = None,
    always: Any = None,
    groups: Any = None,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    dispersion: Any = None,
    nu: Any = None,
    event: Any = None,
    strata: Any = None,
    random: Any = None,
    random_cov: Any = None,
    random_sd: Any = None,
    treatment: Any = None,
    standardize: bool = True,
    missing: str = "error",
    context: Mapping[str, Any] | None = None,
    column_dim: str | None = None,
    method: str = "asi",
    replicas: int = 1,
    temperatures: int | Literal["auto"] = "auto",
    swaps: bool = True,
    precision: float | None = 0.01,
    max_time: float | None = 600,
    chains: int = 4,
    draws: int = 1000,
    tune: int | None = None,
    cores: int | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    executor: Any = None,
) -> Result:
    """Find out which columns of X matter for y, running until the answer is precise.

    Parameters
    ----------
    X
        Candidate predictors: a pandas or polars frame, an array, an xarray object, a memory
        map or a SciPy sparse matrix. A categorical or text column is one predictor.
        Or a formula, such as "log(price) ~ (size + site)**2", each of whose terms is a predictor.
    y
        The response, or the table of a formula. Where X and y both have a pandas index, rows are
        matched by it.
    data
        The table of a formula, if it isn't given as y.

    The response
    ------------
    family
        "normal" (or "gaussian") or "student_t"; "bernoulli", "binomial" or "ordinal" (logit
        link); "poisson", "negative_binomial" or "gamma" (log link); "categorical" (softmax); or
        for times, "cox" or "weibull". Default: "bernoulli" if y has two values, else "normal".
    link
        "probit", in place of the logit.
    weights
        Where there is a σ, row i has σ² / weights[i]. Otherwise it counts as weights[i] rows. A
        row of weight 0 is left out. This, like all that has a value for each row, may be a
        column's name.
    offset
        Added to the linear predictor, such as the log of an exposure.
    trials
        For the binomial, whose y is the successes: one number, or one for each row.
    event
        For times: true where the event was seen, and false where the time is censored; or 2 and 1.
        In a formula, "Surv(time, event) ~ ...", or for Cox's model with late entry or predictors
        that change, "Surv(start, stop, event) ~ ...". scikit-survival's y holds both.
    strata
        For Cox's model: labels, or a list of them, for rows that share a baseline hazard. In a
        formula, "strata(site)".
    dispersion
        The negative binomial's α, or the shape of the gamma or the Weibull: a number or a positive
        distribution. Default: Gamma(2, 0.1), LogNormal(1, 3) and LogNormal(0, 1.5).
    nu
        Student's degrees of freedom: a number, or a distribution, which is cut off below 1.
        Default: Gamma(2, 0.1), from 2.

    The predictors
    --------------
    always
        Columns that are in every model, with flat priors: an array; or of X's columns, names,
        positions, a mask or a group's label; or a formula's terms.
    groups
        A label for each column of X, or a mapping from some columns to labels. A group enters
        and leaves whole.
    treatment
        Names a column whose effect is the question. It is always in, and the candidates that
        predict it are kept in as confounders.
    standardize
        Give every predictor the same prior share of the variance, however it is scaled or coded.
        False takes the columns as given. Either way, coefficients are those of X's own columns.
    missing
        "error"; "impute" to treat missing predictors as unknowns of the model; or "drop" to leave
        out incomplete rows, with a warning that counts them.
    context
        Functions and values for a formula, beyond those that the caller can see.
    column_dim
        The name of `beta`'s last dimension. By default it is "term", or "predictor" where X's
        columns are the predictors.

    Priors
    ------
    slab
        "student", in which each predictor has its own scale about g, is the default unless `g` is
        given. "independent" is normal, and is the default if `g` is a number or a distribution.
        "zellner" is for the normal family, and its default `g` is "zellner-siow".
    g
        The prior variance of a coefficient, relative to σ² where there is a σ: a number or
        a positive distribution such as `pm.InverseGamma.dist(...)`. Or a name, which implies
        Zellner's slab: "unit-information", "benchmark", "hyper-g", "hyper-g/n", "zellner-siow",
        "robust", "empirical-bayes" or "bic". Default: HalfCauchy(1) where there is a σ, and else
        HalfNormal(2). Beside a `treatment` those start at 1.
    h
        The prior inclusion probability: a number, one for each predictor, or
        `pm.Beta.dist(a, b)`. Default: Beta(1, (p - m) / m) with m = min(5, p / 2), cut off at ½.
    expected_size
        The prior mean number m of predictors in the model. It sets h ~ Beta(1, (p - m) / m).
    heredity
        For a formula. By default, or with "powers", an interaction is in only with its lower terms,
        and a power only with its lower powers. True ties only interactions, and False nothing.
    requires
        A mapping from a predictor to those that must be in for it to be.
    max_size
        The most predictors in a model.

    Random effects
    --------------
    random
        Labels, or a list of them: each grouping has a random intercept. In a formula, "(1 | site)".
        "school/class" nests one column in another. A formula may also have random slopes,
        "(1 + time | id)" or uncorrelated "(1 + time || id)", and a level that wanders in time,
        "rw(time)" or for each group "rw(time | id)".
    random_cov
        For the normal family, a matrix K: each row has a random effect, with the covariance
        random_sd² K. K may be a kinship matrix, or a kernel in space.
    random_sd
        In units of σ where there is one: a number or a distribution, or one for each grouping.
        Default: HalfCauchy(1), scaled to any K, or without a σ HalfStudentT(3, 1).

    The run
    -------
    precision
        Run until every inclusion probability has at most this Monte Carlo error, the coefficients
        and their intervals are precise too, and the chains agree. None runs a fixed length.
    max_time
        Seconds after which to return what there is, with a warning. Ctrl-C does the same.
        Compiling, on the first call, isn't counted.
    chains, draws
        Independent chains, and the draws kept from each however long it runs.
    tune
        Iterations of tuning for each chain. By default, as many as the problem needs.
    cores
        Threads. They don't change the result.
    executor
        A Dask client or a `concurrent.futures` executor on which to run the chains.
    random_seed
        One seed gives one result.
    progressbar
        Show the precision reached.

    The sampler
    -----------
    method
        "asi", "eia" or "add_delete_swap".
    swaps
        Give most iterations to swaps from the exact conditional and to jumps between modes.
        False runs `method` alone, as in the paper.
    replicas
        Replicas within each chain that share its adaptation.
    temperatures
        The length of the tempering ladder, or "auto" to use one only where it is needed.

    Returns
    -------
    The kind of object that `pm.sample` returns, with coefficients. See `summary`.

    Warns
    -----
    ConvergenceWarning
        If the answer can't be trusted.

    Examples
    --------
    Of four columns, only `a` matters:

    >>> import numpy as np
    >>> import pandas as pd
    >>> import pymc_asi as asi
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.standard_normal((200, 4)), columns=["a", "b", "c", "d"])
    >>> y = 2 * X["a"] + rng.standard_normal(200)
    >>> idata = asi.fit(X, y, random_seed=1, progressbar=False)
    >>> asi.select(idata)
    ['a']
    """
    settings = RunSettings.among(locals())
    seed = read_seed(random_seed)
    clock = Clock(max_time)
    namespace = {}
    if isinstance(X, str):  # A formula may use whatever its caller can see.
        caller = sys._getframe(1)
        namespace = {**caller.f_globals, **caller.f_locals, **(context or {})}
    chosen = slab_named("student" if slab is None and g is None else slab, g)
    extras = Extras(
        always, groups, weights, offset, trials, event, strata, random, random_cov, treatment
    )
    data = read_data(
        X,
        second_argument(X, y, data),
        extras,
        family=None if family is None else family_named(family, link),
        link=link,
        standardize=standardize,
        by_term=not chosen.zellner,  # No basis changes Zellner's slab.
        heredity=heredity,
        missing=missing,
        namespace=namespace,
        full_rank=chosen.needs_full_rank,
    )
    further = {"dispersion": dispersion, "nu": nu}
    choice = PriorChoice(g, h, expected_size, chosen, requires, max_size, further, random_sd)
    priors = read_priors(choice, data)
    if column_dim is None and data.layout.formula:
        column_dim = "term"
    notes = {"standardize": int(standardize)} | column_dim_note(column_dim)
    warn_of_constants(data)
    pips = None
    if data.treatment:
        pips = treatment_pips(data, priors, partial(_pips, settings, clock, seed))
        priors = keeping_confounders(priors, pips, len(data.y))
    result, problem = _run(data, priors, settings, clock, seed, notes)
    if pips is not None:
        stored = groups_of(result)[GROUP].assign(treatment_pip=("predictor", pips))
        result = with_groups(result, {GROUP: stored})
    selection = Selection(result)
    warn_if_exact(data, selection.recovered["spread"].values)
    selection.warn_if_unreliable()
    if data.random_terms or not data.n_random:  # `random_cov` has no clusters.
        check_likelihood(selection, data, _parabolas(selection, problem))
    return result


def _pips(settings: RunSettings, clock: Clock, seed: int, data: Data, priors: Priors) -> Floats:
    with _driving(data, priors, settings, clock, np.random.default_rng([seed, 3])) as driver:
        return driver.run(with_coefficients=False).estimates.pip


def _parabolas(selection: Selection, problem: Problem) -> Parabolas:
    data = problem.data
    surrogate = problem.surrogate
    if surrogate is None or data.rotation is not None:
        sigma = np.median(selection.recovered["spread"].values) / data.unit
        return Parabolas(data.response[None] / sigma, data.weights[None], 1.0)
    return Parabolas(*surrogate.working_response(), surrogate.unit)


def run_to_result(
    data: Data,
    priors: Priors,
    settings: RunSettings,
    clock: Clock,
    seed: int,
    notes: dict[str, Any],
) -> Result:
    return _run(data, priors, settings, clock, seed, notes)[0]


def _run(
    data: Data,
    priors: Priors,
    settings: RunSettings,
    clock: Clock,
    seed: int,
    notes: dict[str, Any],
) -> tuple[Result, Problem]:
    rng = np.random.default_rng(seed)
    notes = {"random_seed": str(seed)} | notes
    with _driving(data, priors, settings, clock, rng) as driver:
        return make_output(driver, driver.run(), notes, rng), driver.problem


@contextmanager
def _driving(
    data: Data, priors: Priors, settings: RunSettings, clock: Clock, rng: np.random.Generator
) -> Iterator[Driver]:
    require_room_for_draws(data, priors, settings)
    with clock.paused():
        warm_up_for(data, priors)
    with clock.running():
        problem = Problem(
            data, priors, settings.sampler, kept_groups(data, settings), halt=clock.halt
        )
        with deferring_interrupts(clock):
            driver = Driver(problem, settings, clock, rng)
            del problem  # A surrogate that has been revised needn't be kept.
            yield driver
