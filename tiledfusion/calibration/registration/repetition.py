"""Detects an MS that was enlarged or reprojected by nearest neighbour.

Its samples come in runs of equal values. Only runs with a clear step at both ends are counted,
which leaves out water and other flat ground, whatever their share of the scene.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tiledfusion.scene.excerpt import Excerpt

Repeat = tuple[float, float]  # the MS rows, and columns, that one original sample covers
NO_REPEAT: Repeat = (1.0, 1.0)

_CLEAR_STEP = 4.5  # quanta; a band's quantum is the smallest step in it
_LEAST_RUNS = 100
_LEAST_VALUES = 24  # among the repeated samples: a drawn pattern has fewer
_LEAST_REPEAT = 1.01
_MOST_LINES = 256  # of one excerpt
_MOST_IN_ALL = 1024  # lines: from many small sites, as many samples as a whole image gives


def measure_repeat(excerpts: Sequence[Excerpt]) -> Repeat | None:
    """The mean run length down the rows and across the columns, or None if both are 1."""
    stacks = [np.stack(excerpt.ms) for excerpt in excerpts]
    rows, columns = _along_lines([stack.mT for stack in stacks]), _along_lines(stacks)
    return None if (rows, columns) == NO_REPEAT else (rows, columns)


def _along_lines(stacks: list[NDArray]) -> float:
    """Each stack is (band, line, position)."""
    # Lines are joined by a 0, which ends a run as nodata does.
    lines = min(_MOST_LINES, _MOST_IN_ALL // len(stacks))
    thinned = [stack[:, :: stack.shape[1] // lines + 1] for stack in stacks]
    padded = [np.pad(stack, ((0, 0), (0, 0), (0, 1))) for stack in thinned]
    samples = np.concatenate([stack.reshape(len(stack), -1) for stack in padded], axis=1)
    # Bands rarely tie together by chance, but they may have been resampled one by one.
    together, alone = _mean_run(samples), np.inf
    for band in samples:
        if (alone := min(alone, _mean_run(band[None]))) == 1:  # none has less
            break
    return round(together if together >= 0.9 * alone and together > 1 else alone, 2)


def _mean_run(samples: NDArray) -> float:
    """Of (band, position); 1 unless the runs are too many to be chance."""
    is_tie = (samples[:, 1:] == samples[:, :-1]).all(axis=0) & samples[:, 1:].any(axis=0)
    if np.count_nonzero(is_tie) < _LEAST_VALUES:
        return 1.0
    differences = np.abs(np.diff(samples))
    quanta = differences.min(axis=1, keepdims=True, where=differences > 0, initial=np.inf)
    with np.errstate(over="ignore"):
        steps = (differences / quanta).max(axis=0)
    # Nodata, collars and clipped highlights are equal for other reasons.
    floor, ceiling = samples.min(axis=1, keepdims=True), samples.max(axis=1, keepdims=True)
    usable = ((samples != 0) & (samples > floor) & (samples < ceiling)).any(axis=0)
    is_clear = (steps > _CLEAR_STEP) & usable[:-1] & usable[1:]

    edges = np.flatnonzero(steps)
    counted = is_clear[edges[:-1]] & is_clear[edges[1:]]
    lengths, ends = np.diff(edges)[counted], edges[1:][counted]
    if len(lengths) < _LEAST_RUNS:
        return 1.0
    # Resampling gives lengths one apart, or two where positions tie. Longer runs are flat ground.
    is_regular = lengths <= np.median(lengths) + 2
    repeated = ends[is_regular & (lengths > 1)]
    # Chance makes neighbours one quantum apart about twice as often as it makes them equal.
    is_near = (steps > 0) & (steps < 1.5)
    near_ties = np.count_nonzero(is_clear[:-2] & is_near[1:-1] & is_clear[2:])
    mean = float(lengths[is_regular].mean())
    is_real = (
        mean >= _LEAST_REPEAT
        and len(repeated) > 1.5 * near_ties
        and len(np.unique(samples[:, repeated].sum(axis=0))) >= _LEAST_VALUES
    )
    return mean if is_real else 1.0
