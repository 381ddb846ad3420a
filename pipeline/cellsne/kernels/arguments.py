"""Arrays in the one form for which kernels are compiled."""

import numpy as np


def typed(array: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """Contiguous and writable, since Numba would compile again for any other kind of array."""
    if array.dtype == dtype and array.flags.carray:
        return array
    return np.require(array, dtype, ("C", "W", "A"))
