"""Pickling a sampler, whose records must still be changeable afterwards."""

import pickle
from typing import Any

import numpy as np


class SamplerPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, np.record):  # Kernels can change only one that views an array.
            return _only_record, (np.array([value]).tobytes(), value.dtype)
        return NotImplemented


def _only_record(content: bytes, dtype: np.dtype[Any]) -> Any:
    return np.frombuffer(bytearray(content), dtype)[0]
