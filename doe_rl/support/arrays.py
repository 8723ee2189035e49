"""Array type names. Shapes go in docstrings, with these letters:

B episodes, T rows (readings), N decisions, A actions, I inputs, O outputs, S state variables,
M model parameters, P unknown parameters, D directions of differentiation.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def as_floats(values: ArrayLike) -> Floats:
    """A fresh, writable, C-ordered array: the one layout that kernels are compiled for."""
    return np.array(values, dtype=np.float64, order="C")
