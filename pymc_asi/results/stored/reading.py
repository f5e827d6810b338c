"""One view of a result, whether from `fit`, `fine_map` or `pm.sample`."""

import json
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_asi.arrays import Floats, Ints
from pymc_asi.checks.notices import MismatchWarning, warn
from pymc_asi.compat import Result, groups_of
from pymc_asi.data.layout import Layout
from pymc_asi.families import family_of_result
from pymc_asi.families.base import Family
from pymc_asi.results.convergence.agreement import (
    WARNED_R_HAT,
    high_r_hats,
    high_slope_r_hats,
    some_effects,
)
from pymc_asi.results.convergence.estimates import (
    USUAL_TOLERANCE,
    ConvergenceWarning,
    Estimates,
    estimate_from_draws,
    verdict,
)
from pymc_asi.results.stored.assembly import (
    CLASS,
    members_from_indicators,
    spread_out,
    stored_names,
)
from pymc_asi.results.stored.format import (
    FORMAT_STATISTIC,
    GROUP,
    PATH_STATISTIC,
    TOTAL_LOG_LIKELIHOOD,
    require_known_format,
)
from pymc_asi.results.stored.indicators import Names, indicator_names, labels_of
from pymc_asi.results.stored.slices import SAMPLE, tidied, with_sample_dims
from pymc_asi.results.stored.statistics import advice_for, shares_of, unproven, without_prefixes


class Selection:
    """The indicators of a result. `stored` is its selection group, if it has one for them."""

    def __init__(self, idata: Result, var_name: Names = None) -> None:
        self.groups = groups_of(idata)
        for name in {"posterior", "sample_stats"} & set(self.groups):
            self.groups[name] = with_sample_dims(self.groups[name])
        if "posterior" not in self.groups:
            raise ValueError("`idata` has no posterior group. Pass what `pm.sample` returned.")
        statistics = without_prefixes(self.groups.get("sample_stats", xr.Dataset()))
        self.statistics = statistics
        if FORMAT_STATISTIC in statistics:
            require_known_format(int(statistics[FORMAT_STATISTIC].max()))
        stored = self.groups.get(GROUP)
        if stored is not None:
            require_known_format(int(stored.attrs["format_version"]))
        wanted = [var_name] if isinstance(var_name, str) else list(var_name or ())
        self.stored: xr.Dataset | None = None
        self.whole = False  # The stored estimates are of these draws' run, and no other.
        if stored is not None and wanted in ([], own := _stored_variables(stored)):
            (self.stored, self.whole) = tidied(stored)
            self.variables = own
        else:
            self.variables = indicator_names(self.groups["posterior"], statistics, wanted)

    @cached_property
    def _gammas(self) -> list[xr.DataArray]:
        return [self.groups["posterior"][name].transpose(*SAMPLE, ...) for name in self.variables]

    @cached_property
    def names(self) -> pd.Index:
        """As the user gave them."""
        return self.labels if self.stored is None else self.layout.shown(self.labels)

    @cached_property
    def labels(self) -> pd.Index:
        """As coordinates have them."""
        if self.stored is not None:
            return pd.Index(self.stored["predictor"].values.tolist(), name="predictor")
        return labels_of(self._gammas)

    def flat_gamma(self) -> np.ndarray:
        parts = [each.values.reshape(*each.shape[:2], -1) for each in self._gammas]
        return np.concatenate(parts, axis=2) if parts[1:] else parts[0]

    @cached_property
    def estimates(self) -> Estimates:
        if self.whole:
            return Estimates(*(self.recovered[name].values for name in Estimates._fields))
        if self.stored is not None and not self._has_stored_order():
            return self._of_the_draws()
        doubted = np.concatenate([unproven(each, self.statistics) for each in self._gammas])
        unmoved = np.ptp(self.flat_gamma().astype(np.int8), axis=(0, 1)) == 0
        return estimate_from_draws(self.shares(), doubted & unmoved)

    def shares(self) -> np.ndarray:
        """By chain, draw and indicator: of the draw's moves, those after which it was 1."""
        return np.concatenate([shares_of(each, self.statistics) for each in self._gammas], axis=2)

    def _has_stored_order(self) -> bool:
        """Whether the posterior has a step's draws, and they are the stored ones."""
        posterior = self.groups["posterior"]
        if PATH_STATISTIC not in self.statistics or not set(self.variables) <= set(posterior):
            return False
        drawn = members_from_indicators(self.flat_gamma())
        return np.array_equal(drawn, self.members[..., : drawn.shape[2]])

    def _of_the_draws(self) -> Estimates:
        indicators = self.indicators()
        shape = self.members.shape[:2]
        drawn = np.flatnonzero(np.diff(indicators.indptr))
        p = indicators.shape[1]
        whole = Estimates(
            np.zeros((shape[0], p)), np.full(p, 1.0 / indicators.shape[0]), np.ones(p)
        )
        if len(drawn):
            part = estimate_from_draws(
                indicators[:, drawn].astype(np.int8).toarray().reshape(*shape, -1)
            )
            whole.chain_pip[:, drawn], whole.mcse[drawn], whole.r_hat[drawn] = part
        return whole

    @property
    def pip(self) -> Floats:
        return self.recovered["pip"].values if self.whole else self.estimates.pip

    @cached_property
    def members(self) -> Ints:
        """By chain, draw and slot, padded with -1."""
        if self.stored is None:
            return members_from_indicators(self.flat_gamma())
        return self.stored["members"].values

    def indicators(self) -> sparse.csc_array:
        """A row for each draw of each chain, and a column for each predictor."""
        return spread_out(self.members, np.ones(self.members.shape), len(self.names))

    def warn_if_unreliable(self) -> None:
        for message, category in self.complaints():
            warn(message, category)

    def complaints(self) -> list[tuple[str, type[Warning]]]:
        notes: dict[Any, Any] = {} if self.stored is None else self.stored.attrs
        tolerance = notes["tolerance"] if self.whole else USUAL_TOLERANCE
        advice = notes.get("advice", advice_for(self.statistics))
        stopped = notes.get("stopped", "")
        r_hats = self._high_r_hats()
        found = [
            (notes.get("doubts", ""), MismatchWarning),
            (
                verdict(self.estimates, self._entry_names(), tolerance, advice, stopped, r_hats),
                ConvergenceWarning,
            ),
        ]
        return [each for each in found if each[0]]

    def _entry_names(self) -> pd.Index:
        """For a warning. In a PyMC model, a bare position wouldn't say which variable is meant."""
        is_ours = self.stored is not None and "method" in self.stored.attrs
        if is_ours or self.names.inferred_type != "integer":
            return self.names
        return pd.Index([f"{self.variables[0]}[{each}]" for each in self.names])

    def _high_r_hats(self) -> dict[str, float]:
        """Of all but the indicators. The stored slopes stand for their dense copy."""
        posterior = self.groups["posterior"]
        stored = self.stored
        notes: dict[Any, Any] = {} if stored is None else stored.attrs
        skipped = ["beta"] if "beta" in json.loads(notes.get("dense_variables", "[]")) else []
        skipped += ["intercept", "beta_always", "cutpoints"] if notes.get("unbounded") else []
        variables = {
            str(name): each.transpose(*SAMPLE, ...).values
            for name, each in posterior.items()
            if each.dtype.kind == "f" and name not in skipped and set(SAMPLE) <= set(each.dims)
        }
        if "random" in notes and "random_effect" in variables:
            variables["random_effect"] = some_effects(variables["random_effect"], 2)
        if TOTAL_LOG_LIKELIHOOD in self.statistics:
            variables["the log likelihood"] = self.statistics[TOTAL_LOG_LIKELIHOOD].values
        found = high_r_hats(variables, WARNED_R_HAT)
        if stored is None:
            return found
        for slopes in self.by_class("slopes"):
            high = high_slope_r_hats(self.recovered["columns"].values, slopes, WARNED_R_HAT)
            for column, r_hat in high.items():
                found[f"beta[{self.layout.column_names[self.layout.order[column]]}]"] = r_hat
        return found

    @property
    def recovered(self) -> xr.Dataset:
        if self.stored is None:
            raise ValueError(
                "This result has no coefficients yet. Add them with "
                "`idata = pymc_asi.recover(idata, model=model)`."
            )
        return self.stored

    @cached_property
    def layout(self) -> Layout:
        return Layout.from_json(self.recovered.attrs["layout"])

    @cached_property
    def always_layout(self) -> Layout:
        return Layout.from_json(self.recovered.attrs["always_layout"])

    @cached_property
    def family(self) -> Family:
        return family_of_result(
            self.recovered.attrs["family"], self.recovered.attrs.get("link", "")
        )

    @property
    def parameters(self) -> dict[str, xr.DataArray]:
        """The family's further ones."""
        pairs = zip(self.family.parameters, stored_names(self.family), strict=False)
        return {name: self.recovered[key] for name, key in pairs}

    @cached_property
    def used(self) -> Ints:
        """Of `layout.order`, the columns that some draw has."""
        columns = self.recovered["columns"].values
        return np.flatnonzero(np.bincount(columns[columns >= 0]))

    def slopes(self) -> list[sparse.csc_array]:
        """For each class, or just one: by draw, and by column of `layout.order`."""
        columns = self.recovered["columns"].values
        width = len(self.layout.order)
        return [spread_out(columns, each, width) for each in self.by_class("slopes")]

    def coefficients(self) -> list[sparse.csr_array]:
        """For each class, or just one: by draw, and by the user's columns in input order."""
        layout = self.layout
        forced = np.flatnonzero(layout.owners < 0)
        found = []
        for at, slopes in enumerate(self.slopes()):
            parts = [slopes]
            if len(forced):
                always = self.by_class("always_slopes")[at].reshape(slopes.shape[0], -1)
                parts.append(sparse.csc_array(always[:, : len(forced)]))
            whole = sparse.hstack(parts, "csc")[:, np.argsort(np.append(layout.order, forced))]
            found.append(whole.tocsr())
        return found

    def by_class(self, name: str) -> np.ndarray:
        """A stored variable, with a first axis of classes, or of length 1."""
        values = self.recovered[name]
        return np.moveaxis(values.values, -1, 0) if CLASS in values.dims else values.values[None]


def _stored_variables(stored: xr.Dataset) -> list[str]:
    return json.loads(stored.attrs.get("indicators", "[]")) or [stored.attrs["indicator"]]
