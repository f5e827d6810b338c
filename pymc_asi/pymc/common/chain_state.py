"""What one chain has added to a step's updaters, so that it can be saved and restored."""

import copy
import io
import pickle
from typing import Any

import numpy as np

from pymc_asi.pickling import SamplerPickler
from pymc_asi.pymc.common.updater import Updater


def new_chain(updaters: list[Updater]) -> list[Updater]:
    """A chain works on copies, which share the model and the compiled functions."""
    return [copy.copy(each) for each in updaters]


def saved(chain: Any, updaters: list[Updater], rng: np.random.Generator | None) -> bytes:
    """With references in place of the shared parts, and of the generator that PyMC saves."""
    places = {
        id(part): place
        for place, part in enumerate(_shared(updaters, rng))
        if not isinstance(part, int | str | None)
    }

    class Saver(SamplerPickler):
        def persistent_id(self, value: Any) -> int | None:
            return places.get(id(value))

    buffer = io.BytesIO()
    Saver(buffer, pickle.HIGHEST_PROTOCOL).dump(chain)
    return buffer.getvalue()


def restored(state: bytes, updaters: list[Updater], rng: np.random.Generator | None) -> Any:
    """For these updaters, or for those of any other step of the same model."""
    parts = _shared(updaters, rng)

    class Restorer(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return parts[place]

    return Restorer(io.BytesIO(state)).load()


def _shared(updaters: list[Updater], rng: np.random.Generator | None) -> list[Any]:
    return [rng, *(part for updater in updaters for part in vars(updater).values())]
