"""Percentiles of many values that hold no NaN.

NumPy's own ask its partition for several ranks at once, which it cannot do with vectors. Asked for
one, it is five times as fast.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def _at_rank(values: NDArray, rank: int, share: float) -> float:
    """`share` of the way from the value of this rank, counted from 0, to the next."""
    parted = np.partition(values, rank, axis=None)
    below = float(parted[rank])
    return below + share * (float(parted[rank + 1 :].min()) - below) if share else below


def percentile(values: NDArray, percent: float) -> float:
    """As `np.percentile`, of all the values."""
    rank, share = divmod((values.size - 1) * percent / 100, 1)
    return _at_rank(values, int(rank), share)


def high_percentile(parts: Sequence[NDArray], percent: float) -> float:
    """That of all the parts' values. Only each part's highest are put together."""
    size = sum(part.size for part in parts)
    rank, share = divmod((size - 1) * percent / 100, 1)
    needed = size - int(rank)
    highest = [
        np.partition(part, -needed, axis=None)[-needed:].copy() if part.size > needed else part
        for part in parts
    ]
    values = np.concatenate(highest, axis=None)
    return _at_rank(values, values.size - needed, share)


def median(values: NDArray) -> float:
    return percentile(values, 50)
