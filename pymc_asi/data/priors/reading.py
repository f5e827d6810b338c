"""The priors that `fit` and `enumerate_models` take."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from pymc_asi.data.priors.constraints import read_constraints
from pymc_asi.data.priors.densities import (
    Positive,
    read_positive,
    tabulate,
)
from pymc_asi.data.priors.dilution import log_dilution
from pymc_asi.data.priors.inclusion import read_h, with_default_h
from pymc_asi.data.priors.random import read_sds
from pymc_asi.data.priors.slabs import read_slab, warn_if_saturable
from pymc_asi.data.regression import Data
from pymc_asi.engine import Prior, Slab
from pymc_asi.families.base import DefaultPrior, taking


@dataclass(frozen=True)
class PriorChoice:
    """The prior as the user gave it. `further` has those of a family's parameters, by name."""

    g: Any = None
    h: Any = None
    expected_size: float | None = None
    slab: Slab = Slab()
    requires: Any = None
    max_size: int | None = None
    further: Mapping[str, Any] = field(default_factory=dict)
    random_sd: Any = None


@dataclass(frozen=True)
class Priors:
    models: Prior
    further: dict[str, Positive]  # The family's, and then the sds of any random effects.
    description: dict[str, str]


def read_priors(choice: PriorChoice, data: Data) -> Priors:
    if data.constant.all():
        raise ValueError("Every column of `X` is constant, so there is nothing to select.")
    slab, description = read_slab(choice.slab, choice.g, data)
    log_odds, beta, description["h"] = read_h(choice.h, choice.expected_size, data)
    if choice.h is None:
        log_odds += log_dilution(data)
    diluted = choice.h is None and bool(log_odds.any())
    log_odds[data.constant] = -np.inf
    constraints = read_constraints(
        data.lower_terms, choice.requires, choice.max_size, data.layout, log_odds
    )
    models = Prior(log_odds, slab, beta, constraints)
    if choice.h is None and choice.expected_size is None:
        models, description["h"] = with_default_h(models)
    if diluted:
        description["h"] += ", diluted in blocks of near copies"
    further = read_further(choice, data)
    description |= {name: each.description for name, each in further.items()}
    warn_if_saturable(slab, constraints.most, data)
    if constraints.bind:
        given = {
            "heredity": data.lower_terms,
            "requires": choice.requires,
            f"max_size={choice.max_size}": choice.max_size,
        }
        description["constraints"] = ", ".join(name for name, value in given.items() if value)
    return Priors(models, further, description)


def read_further(choice: PriorChoice, data: Data) -> dict[str, Positive]:
    return _of_the_family(choice.further, data) | read_sds(choice.random_sd, data)


def _of_the_family(given: Mapping[str, Any], data: Data) -> dict[str, Positive]:
    family = data.family
    for name in (name for name in given if given[name] is not None):
        if name not in family.parameters:
            meant = taking(lambda each, name=name: name in each.parameters)  # type: ignore[misc]
            raise ValueError(f"`{name}` applies only to {meant}.")
    further = {
        name: _within(default.limits, name, _read(given.get(name), name, default))
        for name, default in family.parameters.items()
        if default is not None and not data.conjugate
    }
    if further:
        family.require_proper(data.response, {name: each.least for name, each in further.items()})
    return further


def _read(given: Any, name: str, default: DefaultPrior) -> Positive:
    return _tabulated(default) if given is None else read_positive(given, name)


def _within(limits: tuple[float, float] | None, name: str, prior: Positive) -> Positive:
    """A distribution is cut off there, and a number is left alone."""
    if limits is None or prior.table is None:
        return prior
    nodes, densities = prior.table
    low, high = np.log(limits)
    table = np.array([nodes, np.where((low <= nodes) & (nodes <= high), densities, -np.inf)])
    if np.isfinite(table[1]).sum() < 2:
        raise ValueError(
            f"The prior of `{name}` must have mass from {limits[0]:g} to {limits[1]:g}."
        )
    cut = f" from {limits[0]:g}" if prior.least < limits[0] else ""
    return prior._replace(table=table, description=prior.description + cut)


@cache
def _tabulated(default: DefaultPrior) -> Positive:
    return Positive(1.0, tabulate(default.log_density), default.description)
