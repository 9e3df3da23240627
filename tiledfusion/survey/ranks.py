"""Percentiles of many values that hold no NaN.

NumPy's own ask its partition for several ranks at once, which it cannot do with vectors. Asked for
one, it is five times as fast.
"""

import numpy as np
from numpy.typing import NDArray


def percentile(values: NDArray, percent: float) -> float:
    """As `np.percentile`, of all the values."""
    rank, share = divmod((values.size - 1) * percent / 100, 1)
    parted = np.partition(values, int(rank), axis=None)
    below = float(parted[int(rank)])
    return below + share * (float(parted[int(rank) + 1 :].min()) - below) if share else below


def median(values: NDArray) -> float:
    return percentile(values, 50)
