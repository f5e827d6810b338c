"""Between the user's coefficients and their effects, while the rest of the model stands.

The coefficients lie end to end in slots. The effects are columns of the engine, in the order of
their indicators. Any that none switches come last, as one more predictor.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pymc as pm

from pymc_asi.arrays import Floats, Ints
from pymc_asi.pymc.common.packing import Packing
from pymc_asi.pymc.recognition.coefficient_priors import (
    STANDARDS,
    Correlated,
    Independent,
    describe_prior,
)
from pymc_asi.pymc.recognition.form import Form

LEAST_MULTIPLIER = 1e-100
# By slot. The prior is that with the indicators all at 0, and then all at 1.
ROWS = (
    *("shift", "multiplier", "spike multiplier"),
    *(f"{part} {state}" for state in (0, 1) for part in ("location", "scale", "nu")),
)


class Effects:
    """Each slot is active or idle. Idle ones keep their values, which their prior renews."""

    def __init__(self, model: pm.Model, form: Form) -> None:
        packing = Packing(model, form.coefficient_variables, "float64")
        self.n_slots = packing.size
        gammas = Packing(model, form.indicators, "int8")
        self.p = gammas.size
        slots = np.arange(self.n_slots)
        columns = []
        for block in form.blocks:
            slab, spike = (slots[packing.slices[block.coefficient_variables[at]]] for at in (0, -1))
            owners = np.full(len(slab), self.p)
            for gamma, places in block.switches.items():
                owners[places >= 0] = gammas.slices[gamma].start + places[places >= 0]
            columns.append([owners, slab, spike, (owners < self.p) & (block.spike is not None)])
        table = np.hstack(columns)
        self.order = np.argsort(table[0], kind="stable")  # Of the blocks' entries, end to end.
        self.owners, self.slab_slots, self.spike_slots, spiked = table.take(self.order, axis=1)
        self.spiked = np.flatnonzero(spiked)
        self.widths = np.bincount(self.owners)
        self.starts = np.append(0, np.cumsum(self.widths))
        self._table = np.zeros((len(ROWS), self.n_slots))
        self._cells = {
            f"{each.name}.{name}": (row, where, packing.shapes[each])
            for each, where in packing.slices.items()
            for row, name in enumerate(ROWS)
        }
        self._sort_priors(form, packing)

    def _sort_priors(self, form: Form, packing: Packing) -> None:
        kinds = np.empty(self.n_slots, object)
        self._idle_state = np.zeros(self.n_slots, int)
        can_idle = np.zeros(self.n_slots, bool)
        self._dense: dict[str, tuple[slice, int]] = {}
        self.mixed = {b.slab.name: packing.slices[b.slab] for b in form.blocks if b.mixed}
        for block in form.blocks:
            for state, each in enumerate(block.coefficient_variables):
                where = packing.slices[each]
                kind = describe_prior(each)[0]  # type: ignore[index]
                kinds[where] = kind
                self._idle_state[where] = state
                if block.spike is not block.slab and (block.mixed or kind == "correlated"):
                    self._dense[each.name] = where, state
                elif block.spike is not block.slab:
                    can_idle[where] = True
        self._independent = {
            kind: np.flatnonzero(can_idle & (kinds == kind)) for kind in set(kinds[can_idle])
        }
        self._independent = dict(sorted(self._independent.items()))
        self._widths = np.array([STANDARDS.get(kind, STANDARDS["normal"]).width for kind in kinds])
        self.heavy = self._widths[self.slab_slots] > 1.0
        self._correlated: dict[str, Correlated] = {}
        self.unmixing: dict[str, tuple[Floats, Floats, Floats]] = {}

    def update(self, values: Mapping[str, np.ndarray], changed: Collection[str]) -> None:
        for name in changed:
            if name in self._cells:
                row, where, shape = self._cells[name]
                self._table[row, where].reshape(shape)[...] = values[name]
        table = self._table
        slab = self.slab_slots
        spike = self.spike_slots[self.spiked]
        priors = table[3:].reshape(2, 3, -1)
        self.shift = table[0, slab]
        self.is_live = np.abs(table[1, slab]) > LEAST_MULTIPLIER
        self.multiplier = np.where(self.is_live, table[1, slab], LEAST_MULTIPLIER)
        self.slab_mean = self.shift + self.multiplier * priors[1, 0, slab]
        self.slab_sd = np.abs(self.multiplier) * self._widths[slab] * priors[1, 1, slab]
        self.spike_mean, self.spike_sd = np.zeros((2, len(slab)))
        # What a 1 adds to the log of the change of scale from effects to coefficients.
        self.log_jacobian = -np.log(np.abs(self.multiplier))
        self.spike_multiplier = np.zeros(0)
        if len(spike):
            given = table[2, slab[self.spiked]]
            multiplier = np.where(np.abs(given) > LEAST_MULTIPLIER, given, LEAST_MULTIPLIER)
            self.spike_multiplier = multiplier
            self.spike_mean[self.spiked] = multiplier * priors[0, 0, spike]
            self.spike_sd[self.spiked] = (
                np.abs(multiplier) * self._widths[spike] * priors[0, 1, spike]
            )
            self.log_jacobian[self.spiked] += np.log(np.abs(multiplier))
        idle = np.where(self._idle_state, priors[1], priors[0])
        self.idle_priors: list[tuple[Ints | slice, Independent | Correlated]] = [
            (at, Independent(kind, *idle[:, at])) for kind, at in self._independent.items()
        ]
        for name, (where, state) in self._dense.items():
            if not {f"{name}.covariance {state}", f"{name}.location {state}"}.isdisjoint(changed):
                covariance = np.asarray(values[f"{name}.covariance {state}"], np.float64)
                self._correlated[name] = Correlated(
                    idle[0, where], covariance, self._correlated.get(name)
                )
            self.idle_priors.append((where, self._correlated[name]))
        for name in self.mixed:
            if not {f"{name}.mixing", f"{name}.origin"}.isdisjoint(changed):
                mixing = values[f"{name}.mixing"].astype(np.float64)
                self.unmixing[name] = values[f"{name}.origin"], mixing, np.linalg.inv(mixing)

    # A mixed block's slots hold its effects, and only the model sees its own variable.

    def to_slots(self, coefficients: Floats) -> Floats:
        slots = coefficients.copy()
        for name, where in self.mixed.items():
            origin, mixing, _ = self.unmixing[name]
            slots[where] = origin + mixing @ slots[where]
        return slots

    def to_coefficients(self, slots: Floats) -> Floats:
        slots = slots.copy() if self.mixed else slots
        for name, where in self.mixed.items():
            origin, _, inverse = self.unmixing[name]
            slots[where] = inverse @ (slots[where] - origin)
        return slots

    def all_in(self, effects: Floats) -> Floats:
        """The coefficients that give these effects, with every indicator at 1."""
        slots = np.zeros(self.n_slots)
        slots[self.slab_slots] = (effects - self.shift) / self.multiplier
        return self.to_coefficients(slots)

    def pull(self, gradient: Floats) -> Floats:
        """From a gradient in the coefficients to that in the effects, with every indicator at 1."""
        for name, where in self.mixed.items():
            gradient[where] = gradient[where] @ self.unmixing[name][2]
        return gradient[self.slab_slots] / self.multiplier

    def is_in(self, gamma: np.ndarray) -> np.ndarray:
        """By column."""
        return np.concatenate([gamma, [1]])[self.owners] != 0

    def columns_of(self, members: Ints) -> Ints:
        if len(self.starts) > len(self.owners):
            return members
        widths = self.widths[members]
        return np.arange(widths.sum()) + np.repeat(
            self.starts[members + 1] - np.cumsum(widths), widths
        )

    def read(self, gamma: np.ndarray, slots: Floats) -> Floats:
        outside = np.zeros(len(self.owners))
        if len(self.spiked):
            outside[self.spiked] = self.spike_multiplier * slots[self.spike_slots[self.spiked]]
        return np.where(
            self.is_in(gamma), self.shift + self.multiplier * slots[self.slab_slots], outside
        )
