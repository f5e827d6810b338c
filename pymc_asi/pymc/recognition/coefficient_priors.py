"""The priors of hand-written coefficients: their like in a normal, and draws of the idle ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from pytensor.tensor import TensorVariable
from scipy.linalg import LinAlgError, cho_factor, lapack
from scipy.special import betaln

from pymc_asi.arrays import Floats, Ints
from pymc_asi.pymc.common.graph import is_drawn_from, parameters

LOG_ROOT_TAU = 0.5 * np.log(2.0 * np.pi)


class Standard(NamedTuple):
    """A distribution with location 0 and scale 1. Both functions also take Student's ν."""

    draw: Callable[[Generator, int, Floats], Floats]
    log_density: Callable[[Floats, Floats], Floats]
    width: float  # The standard deviation of the normal that takes its place.


STANDARDS = {
    "normal": Standard(
        lambda rng, size, _: rng.standard_normal(size),
        lambda x, _: -0.5 * x * x - LOG_ROOT_TAU,
        1.0,
    ),
    "laplace": Standard(
        lambda rng, size, _: rng.laplace(size=size), lambda x, _: -np.abs(x) - np.log(2.0), 1.2
    ),
    "logistic": Standard(
        lambda rng, size, _: rng.logistic(size=size), lambda x, _: -x - 2 * np.logaddexp(0, -x), 1.7
    ),
    "t": Standard(
        lambda rng, size, nu: rng.standard_t(nu, size),
        lambda x, nu: -0.5 * ((nu + 1) * np.log1p(x * x / nu) + np.log(nu)) - betaln(0.5, nu / 2),
        1.3,
    ),
}
KNOWN = "Normal, Laplace, Logistic, StudentT, Cauchy or MvNormal"


def describe_prior(variable: TensorVariable) -> tuple[str, dict[str, TensorVariable]] | None:
    """Its kind, and its parameters by name."""
    if is_drawn_from(variable, pm.MvNormal):
        location, covariance = parameters(variable)
        if not all(covariance.type.broadcastable[:-2]):
            return None
        covariance = covariance.reshape(covariance.shape[-2:], ndim=2)
        scale = pt.sqrt(pt.diagonal(covariance))
        return "correlated", {"location": location, "scale": scale, "covariance": covariance}
    for distribution, kind, names in (
        (pm.Normal, "normal", ("location", "scale")),
        (pm.Laplace, "laplace", ("location", "scale")),
        (pm.Logistic, "logistic", ("location", "scale")),
        (pm.Cauchy, "t", ("location", "scale")),
        (pm.StudentT, "t", ("nu", "location", "scale")),
    ):
        if is_drawn_from(variable, distribution):
            given = dict(zip(names, parameters(variable), strict=True))
            return kind, {"nu": pt.as_tensor(1.0)} | given
    return None


class Independent:
    def __init__(self, kind: str, location: Floats, scale: Floats, nu: Floats) -> None:
        self.kind = kind
        self.location = location
        self.scale = scale
        self.nu = nu

    @property
    def standard(self) -> Standard:
        return STANDARDS[self.kind]

    def draw(self, rng: Generator) -> Floats:
        return self.location + self.scale * self.standard.draw(rng, len(self.scale), self.nu)

    def log_densities(self, values: Floats) -> Floats:
        standard = (values - self.location) / self.scale
        return self.standard.log_density(standard, self.nu) - np.log(self.scale)

    def log_density(self, values: Floats) -> float:
        return float(self.log_densities(values).sum())

    def complete(self, values: Floats, which: Ints, given: Floats) -> Floats:
        """Put in the `given` ones. The rest keep their deviations from their conditional means."""
        out = values.copy()
        out[which] = given
        return out


class Correlated:
    def __init__(self, location: Floats, covariance: Floats, earlier: "Correlated | None") -> None:
        self.location = location
        self.covariance = covariance
        ratio = 1.0 if earlier is None else covariance[0, 0] / earlier.covariance[0, 0]
        if (
            earlier is not None
            and np.abs(covariance - ratio * earlier.covariance).max() < 1e-13 * covariance[0, 0]
        ):
            self.factor: Floats = np.sqrt(ratio) * earlier.factor
        else:
            self.factor = np.asfortranarray(np.tril(cho_factor(covariance, lower=True)[0]))

    def draw(self, rng: Generator) -> Floats:
        return self.location + self.factor @ rng.standard_normal(len(self.location))

    def log_density(self, values: Floats) -> float:
        standard = lapack.dtrtrs(self.factor, values - self.location, lower=1)[0]
        volume = (np.log(self.factor.diagonal()) + LOG_ROOT_TAU).sum()
        return float(-0.5 * standard @ standard - volume)

    def complete(self, values: Floats, which: Ints, given: Floats) -> Floats:
        if not len(which):
            return values.copy()
        pull = lapack.dpotrs(self._factor(which), given - values[which], lower=1)[0]
        out = values + pull @ self.covariance[which]
        out[which] = given
        return out

    def _factor(self, which: Ints) -> Floats:
        factor, failure = lapack.dpotrf(self.covariance[which[:, None], which], lower=1)
        if failure:
            raise LinAlgError("The coefficients' prior covariance is singular.")
        return factor  # type: ignore[no-any-return]
