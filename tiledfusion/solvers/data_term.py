"""One band's data term (κ/2)·‖Bu − y‖², kept as multipliers λ = κ·(y − Bu) on the MS grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.axes import Axes, Axis
from tiledfusion.geometry.taps import Taps
from tiledfusion.kernels import planes
from tiledfusion.kernels.filters import filter_across, filter_down
from tiledfusion.kernels.planes import LANES, Mask, Plane
from tiledfusion.kernels.solving import multipliers
from tiledfusion.kernels.solving.relaxation import BLOCK
from tiledfusion.solvers.operators import Separable

_TYPICAL_DEGREE = 2
_END = 8  # MS pixels that a border can affect
# In σ: a multiplier acts on pixels up to _TAIL away, and must follow those within _FRINGE. Were
# it frozen while they move, dark flat ground would drift unnoticed.
_FRINGE, _TAIL = 2.0, 2.9


@dataclass(frozen=True)
class Observation:
    """What the MS says of one band: Bu should equal `target` where `measured`."""

    axes: Axes
    sigma: float
    sampling: Separable
    target: Plane
    measured: Mask | None
    weight: float  # κ


@dataclass(frozen=True)
class _Gram:
    """A·Aᵀ along one axis, without its negligible diagonals."""

    taps: Taps
    diagonals: Plane
    floor: float  # its smallest eigenvalue, relative to its row sums


def _smallest_eigenvalue(diagonals: NDArray, outputs: NDArray) -> float:
    """The smallest eigenvalue of the banded matrix on `outputs`, relative to its row sums."""
    lags, reach = outputs[:, None] - outputs, len(diagonals) // 2
    matrix = diagonals[reach + np.clip(lags, -reach, reach), outputs] * (np.abs(lags) <= reach)
    scale = diagonals[:, outputs].sum(axis=0) ** -0.5
    return float(np.linalg.eigvalsh(matrix * np.outer(scale, scale))[0])


@lru_cache(maxsize=128)
def gram_of(taps: Taps) -> _Gram:
    full = taps.gram_diagonals(LANES - 1)
    kept = np.flatnonzero(full.max(axis=1) > 3e-4 * full.max())
    diagonals = full[kept[0] : kept[-1] + 1]
    count = full.shape[1]
    lags = np.arange(len(diagonals))[:, None] - len(diagonals) // 2
    outputs = np.arange(count)
    banded = Taps.from_entries(outputs, outputs + lags, diagonals, (count, count))
    middle = diagonals[:, count // 2]
    at_nyquist = float(middle @ (-1.0) ** lags[:, 0]) / middle.sum()
    # At a mirrored border two samples can nearly coincide, and are then hard to tell apart.
    at_ends = [_smallest_eigenvalue(diagonals, end) for end in (outputs[:_END], outputs[-_END:])]
    floor = max(min(at_nyquist, *at_ends), 0)
    return _Gram(banded, planes.copy_of(diagonals), floor)


def _broad_share(observation: Observation) -> float:
    """The largest share of a wave that survives a 7 × 7 mean and the data term together."""
    ratio = max(axis.ratio for axis in observation.axes)
    frequency = np.linspace(0, 1 / 7, 64)  # cycles a pan pixel
    blur = np.exp(-((2 * np.pi * observation.sigma * frequency) ** 2)) * (frequency < 0.5 / ratio)
    return float(np.max(np.sinc(7 * frequency) / (1 + observation.weight / ratio**2 * blur / 2)))


def _blocks_near(axis: Axis, distance: float) -> NDArray:
    """(step, MS pixel): the blocks within `distance` of it."""
    steps = np.linspace(-distance, distance, math.ceil(2 * distance / BLOCK) + 1)
    pixels = np.clip(np.rint(axis.ms_centres() + steps[:, None]), 0, axis.pan_size - 1)
    return pixels.astype(np.intp) // BLOCK


def dilate(flags: Mask, reach: int, axes: Sequence[int] = (0, 1)) -> Mask:
    """Grow the true regions of `flags` by `reach` cells along `axes`."""
    grown = flags.copy()
    for axis in [*axes] * reach:
        view, before = grown.swapaxes(0, axis), grown.copy().swapaxes(0, axis)
        view[1:] |= before[:-1]
        view[:-1] |= before[1:]
    return grown


def _any_in_run(mask: Mask) -> Mask:
    """For each run of 16 pixels in a row, whether any is set."""
    padded = np.zeros((len(mask), planes.vectors_in(mask.shape[1]) * LANES), bool)
    padded[:, : mask.shape[1]] = mask
    words = padded.view(np.uint64)  # two a run
    return (words[:, ::2] | words[:, 1::2]) != 0


class DataTerm:
    """One band's multipliers and their update; `solvers/sweeps.py` gives the equations."""

    def __init__(
        self, observation: Observation, inverse: Plane, wide: Plane, slot: int = 0
    ) -> None:
        """`inverse` is 1/D. `wide`, of MS rows by pan columns, receives each update's result.

        Terms that live at the same time need different `slot`s of the thread's memory.
        """
        self.observation = observation
        sampling = observation.sampling
        height, width = sampling.shape
        self.broad_share = _broad_share(observation)
        self._cells = planes.zeroed_scratch(f"cells {slot}", (height, multipliers.LAYERS, width))
        self._cells[:, multipliers.TARGET] = observation.target
        mean_inverse = sampling(inverse, out=self._cells[:, multipliers.MEAN_INVERSE])
        # Too large an ω here only slows the multipliers; too small a one can make them ring.
        rate = np.minimum(_TYPICAL_DEGREE * mean_inverse, 1)
        self._cells[:, multipliers.MEAN_MOMENTUM] = 2 / (1 + np.sqrt(1 - rate * rate))

        self._sampled, self._live = planes.zeros(sampling.shape), planes.zeros(sampling.shape)
        self._wide = wide[:height]
        self._dirty = np.zeros((height, planes.vectors_in(wide.shape[1])), bool)
        self._active = b""
        self._grams = gram_of(sampling.rows), gram_of(sampling.columns)
        self.reach_in_blocks = math.ceil((_FRINGE + _TAIL) * observation.sigma / BLOCK)
        tail = _TAIL * observation.sigma
        self._runs_read = math.ceil((sampling.columns.weights.shape[1] / 2 - tail) / BLOCK)
        self._blocks = [_blocks_near(axis, tail) for axis in observation.axes]

    def _restrict_to(self, active: Mask) -> None:
        """Find the MS pixels whose multipliers act only on `active` blocks, and the runs to do."""
        rows, columns = self._blocks
        by_column = np.logical_and.reduce(active.T[columns]).T.copy()  # (block row, MS column)
        live = np.logical_and.reduce(by_column[rows])
        if self.observation.measured is not None:
            live &= self.observation.measured
        self._live[...], self._active = live, active.tobytes()
        by_row = np.logical_and.reduce(active[rows])
        self._wanted = _any_in_run(live), dilate(by_row, self._runs_read, axes=[1])

    def update(self, current: Plane, active: Mask, limit: float) -> None:
        """Update the multipliers that act within `active` blocks; leave half of Bᵀδλ in `wide`."""
        if active.tobytes() != self._active:
            self._restrict_to(active)
        sampling, (wanted, wanted_wide) = self.observation.sampling, self._wanted
        filter_down(
            current, sampling.rows.starts, sampling.rows.weights, wanted_wide, 0, self._wide
        )
        filter_across(self._wide, *sampling.columns.by_vector, wanted, 0, self._sampled)

        down, across = self._grams
        height, width = sampling.shape
        working = planes.zeroed_scratch("multipliers", (height, 4, width))
        line, weighted, next_weighted, step = working.transpose(1, 0, 2)
        multipliers.update_multipliers(
            self._cells,
            self._sampled,
            self._live,
            wanted,
            down.taps.starts,
            down.taps.weights,
            across.diagonals,
            1 / self.observation.weight,
            0.8 * down.floor * across.floor,
            limit,
            line,
            weighted,
            next_weighted,
            step,
        )
        # Also where the last update wrote: δλ is 0 there now, so this clears it.
        filter_across(
            step, *sampling.columns.transposed.by_vector, wanted_wide | self._dirty, 0, self._wide
        )
        self._dirty = wanted_wide
