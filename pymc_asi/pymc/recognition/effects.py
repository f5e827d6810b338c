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
        self.slots = Packing(model, form.coefficient_variables, "float64")
        gammas = Packing(model, form.indicators, "int8")
        self.p = gammas.size
        slots = np.arange(self.slots.size)
        columns = []
        for block in form.blocks:
            slab, spike = (
                slots[self.slots.slices[block.coefficient_variables[at]]] for at in (0, -1)
            )
            owners = np.full(len(slab), self.p)
            for gamma, places in block.switches.items():
                owners[places >= 0] = gammas.slices[gamma].start + places[places >= 0]
            columns.append([owners, slab, spike, (owners < self.p) & (block.spike is not None)])
        table = np.hstack(columns)
        self.order = np.argsort(table[0], kind="stable")  # Of the blocks' entries, end to end.
        self.owners, self._slab, self._spike, spiked = table[:, self.order]
        self.spiked = np.flatnonzero(spiked)
        self.widths = np.bincount(self.owners)
        self.starts = np.append(0, np.cumsum(self.widths))
        self._table = np.zeros((len(ROWS), self.slots.size))
        self._cells = {
            f"{each.name}.{name}": self._table[row, where].reshape(self.slots.shapes[each])
            for each, where in self.slots.slices.items()
            for row, name in enumerate(ROWS)
        }
        self._sort_priors(form)

    def _sort_priors(self, form: Form) -> None:
        kinds = np.empty(self.slots.size, object)
        self._idle_state = np.zeros(self.slots.size, int)
        can_idle = np.zeros(self.slots.size, bool)
        self._dense: dict[str, tuple[slice, int]] = {}
        self._mixed = {b.slab.name: self.slots.slices[b.slab] for b in form.blocks if b.mixed}
        for block in form.blocks:
            for state, each in enumerate(block.coefficient_variables):
                where = self.slots.slices[each]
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
        self.heavy = self._widths[self._slab] > 1.0
        self._correlated: dict[str, Correlated] = {}
        self._unmixing: dict[str, tuple[Floats, Floats, Floats]] = {}

    def update(self, values: Mapping[str, np.ndarray], changed: Collection[str]) -> None:
        for name in changed:
            if name in self._cells:
                self._cells[name][...] = values[name]
        table = self._table
        slab = self._slab
        spike = self._spike[self.spiked]
        priors = table[3:].reshape(2, 3, -1)
        self.shift = table[0, slab]
        self.is_live = np.abs(table[1, slab]) > LEAST_MULTIPLIER
        self.multiplier = np.where(self.is_live, table[1, slab], LEAST_MULTIPLIER)
        self.slab_mean = self.shift + self.multiplier * priors[1, 0, slab]
        self.slab_sd = np.abs(self.multiplier) * self._widths[slab] * priors[1, 1, slab]
        self.spike_mean, self.spike_sd = np.zeros((2, len(slab)))
        # What a 1 adds to the log of the change of scale from effects to coefficients.
        self.log_jacobian = -np.log(np.abs(self.multiplier))
        if len(spike):
            given = table[2, slab[self.spiked]]
            self._spike_multiplier = multiplier = np.where(
                np.abs(given) > LEAST_MULTIPLIER, given, LEAST_MULTIPLIER
            )
            self.spike_mean[self.spiked] = multiplier * priors[0, 0, spike]
            self.spike_sd[self.spiked] = (
                np.abs(multiplier) * self._widths[spike] * priors[0, 1, spike]
            )
            self.log_jacobian[self.spiked] += np.log(np.abs(multiplier))
        idle = np.where(self._idle_state, priors[1], priors[0])
        self._priors: list[tuple[Ints | slice, Independent | Correlated]] = [
            (at, Independent(kind, *idle[:, at])) for kind, at in self._independent.items()
        ]
        for name, (where, state) in self._dense.items():
            if not {f"{name}.covariance {state}", f"{name}.location {state}"}.isdisjoint(changed):
                covariance = np.asarray(values[f"{name}.covariance {state}"], np.float64)
                self._correlated[name] = Correlated(
                    idle[0, where], covariance, self._correlated.get(name)
                )
            self._priors.append((where, self._correlated[name]))
        for name in self._mixed:
            if not {f"{name}.mixing", f"{name}.origin"}.isdisjoint(changed):
                mixing = values[f"{name}.mixing"].astype(np.float64)
                self._unmixing[name] = values[f"{name}.origin"], mixing, np.linalg.inv(mixing)

    # A mixed block's slots hold its effects, and only the model sees its own variable.

    def to_slots(self, coefficients: Floats) -> Floats:
        slots = coefficients.copy()
        for name, where in self._mixed.items():
            origin, mixing, _ = self._unmixing[name]
            slots[where] = origin + mixing @ slots[where]
        return slots

    def to_coefficients(self, slots: Floats) -> Floats:
        slots = slots.copy() if self._mixed else slots
        for name, where in self._mixed.items():
            origin, _, inverse = self._unmixing[name]
            slots[where] = inverse @ (slots[where] - origin)
        return slots

    def all_in(self, effects: Floats) -> Floats:
        """The coefficients that give these effects, with every indicator at 1."""
        slots = np.zeros(self.slots.size)
        slots[self._slab] = (effects - self.shift) / self.multiplier
        return self.to_coefficients(slots)

    def pull(self, gradient: Floats) -> Floats:
        """From a gradient in the coefficients to that in the effects, with every indicator at 1."""
        for name, where in self._mixed.items():
            gradient[where] = gradient[where] @ self._unmixing[name][2]
        return gradient[self._slab] / self.multiplier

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
            outside[self.spiked] = self._spike_multiplier * slots[self._spike[self.spiked]]
        return np.where(
            self.is_in(gamma), self.shift + self.multiplier * slots[self._slab], outside
        )

    def _active(self, columns: Ints) -> np.ndarray:
        active = np.zeros(self.slots.size, bool)
        if len(self.spiked):
            active[self._spike[self.spiked]] = True
            active[self._spike[columns]] = False
        active[self._slab[columns]] = True
        return active

    def redraw_idle(
        self, columns: Ints, slots: Floats, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        """Returns a proposal, and the log ratio of the way back to the way there."""
        proposed = slots.copy()
        log_ratio = 0.0
        active = self._active(columns)
        for where, prior in self._priors:
            old = slots[where]
            kept = active[where].nonzero()[0]
            proposed[where] = new = prior.complete(prior.draw(rng), kept, old[kept])
            log_ratio += prior.log_density(old) - prior.log_density(new)
        return proposed, log_ratio

    @property
    def has_idle(self) -> bool:
        return bool(self._priors)

    def draw_pseudo_priors(self, columns: Ints, slots: Floats, rng: np.random.Generator) -> None:
        """Beside each active slot stands a draw from its prior, for when it falls idle."""
        self._pseudo = slots.copy()
        hidden = np.zeros(len(slots))
        active = self._active(columns)
        for where, prior in self._priors:
            new = active[where].nonzero()[0]
            self._pseudo[where] = drawn = prior.complete(slots[where], new, prior.draw(rng)[new])
            if isinstance(prior, Independent):
                hidden[where] = prior.log_densities(drawn)
        self._hidden = hidden[self._slab]
        self._hidden[self.spiked] -= hidden[self._spike[self.spiked]]

    def write(self, columns: Ints, effects: Floats) -> tuple[Floats, float]:
        """The coefficients, and the log density of the pseudo-prior draws that they hide."""
        slots = self._pseudo.copy()
        total = self._hidden[columns].sum()
        if len(self.spiked):
            slots[self._spike[self.spiked]] = effects[self.spiked] / self._spike_multiplier
            slots[self._spike[columns]] = self._pseudo[self._spike[columns]]
        slots[self._slab[columns]] = ((effects - self.shift) / self.multiplier)[columns]
        for name, prior in self._correlated.items():
            where = self._dense[name][0]
            pseudo = self._pseudo[where]
            active = self._active(columns)[where].nonzero()[0]
            slots[where] = prior.complete(pseudo, active, slots[where][active])
            total += prior.log_density(pseudo, active)
        return self.to_coefficients(slots), total
