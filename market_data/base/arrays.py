"""Names for the arrays that pass between modules, and their numbers as Python's own."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Complexes = NDArray[np.complex128]

SAME_TIME = 1e-9
"""Two times in years that are closer than this are one date."""


def plain(given: Any) -> Any:
    """With NumPy's numbers and arrays, however deep in tables and lists, as Python's numbers and lists."""
    if type(given) is dict:
        return {key: plain(value) for key, value in given.items()}
    if type(given) in (list, tuple):
        return type(given)(map(plain, given))
    if isinstance(given, np.ndarray):
        return [plain(each) for each in given] if given.ndim else plain(given[()])
    if isinstance(given, np.floating):
        return float(str(given))  # as it prints, so that a float32 of 0.1 stays 0.1
    return given.item() if isinstance(given, np.generic) and given.dtype.kind in "biuU" else given
