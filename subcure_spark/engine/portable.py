"""Pickles that load under NumPy 1 and NumPy 2, whichever wrote them. The driver and the executors may differ."""

import io
import pickle
from typing import Any

import numpy as np

_CORES = ("numpy.core", "numpy._core")
_OWN_CORE = _CORES[int(np.__version__.partition(".")[0]) > 1]


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        package, _, rest = module.rpartition(".")
        return super().find_class(f"{_OWN_CORE}.{rest}" if package in _CORES else module, name)


def loads(content: bytes | bytearray) -> Any:
    return _Unpickler(io.BytesIO(content)).load()
