"""One band's data term (κ/2)·‖Bu − y‖², kept as multipliers λ = κ·(y − Bu) on the MS grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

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
    in_groups: NDArray  # its weights, with zeros to fill the kernel's last group
    diagonals: Plane  # in whole groups too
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
    group = multipliers.TAPS_AT_ONCE
    in_groups = np.pad(banded.weights, ((0, 0), (0, -banded.weights.shape[1] % group)))
    spare = -len(diagonals) % group
    centred = np.pad(diagonals, ((spare - spare // 2, spare // 2), (0, 0)))
    return _Gram(banded, in_groups, planes.copy_of(centred), floor)


def _broad_share(observation: Observation) -> float:
    """The largest share of a wave that survives a 7 × 7 mean and the data term together."""
    ratio = max(axis.ratio for axis in observation.axes)
    frequency = np.linspace(0, 1 / 7, 64)  # cycles a pan pixel
    blur = np.exp(-((2 * np.pi * observation.sigma * frequency) ** 2)) * (frequency < 0.5 / ratio)
    return float(np.max(np.sinc(7 * frequency) / (1 + observation.weight / ratio**2 * blur / 2)))


def _blocks_near(axis: Axis, distance: float) -> NDArray:
    """For each MS pixel, the first and last block within `distance` of it."""
    ends = np.rint(axis.ms_centres()[:, None] + [-distance, distance])
    return np.clip(ends, 0, axis.pan_size - 1).astype(np.int64) // BLOCK


class WorkingSpace(NamedTuple):
    """Scratch memory that the updates of several terms share."""

    layers: Plane
    used: Mask  # the runs that are not 0

    @classmethod
    def of(cls, observations: Sequence[Observation]) -> "WorkingSpace":
        height, width = np.max([each.sampling.shape for each in observations], axis=0).tolist()
        height += multipliers.TAPS_AT_ONCE  # the zeros that fill a group of taps read these rows
        layers = planes.zeroed_scratch("multipliers", (height, multipliers.WORKING_LAYERS, width))
        return cls(layers, np.zeros((height, planes.vectors_in(width)), bool))


class DataTerm:
    """One band's multipliers and their update; `solvers/sweeps.py` gives the equations."""

    def __init__(
        self,
        observation: Observation,
        inverse: Plane,
        wide: Plane,
        working: WorkingSpace,
        slot: int = 0,
    ) -> None:
        """`inverse` is 1/D. `wide`, of MS rows by pan columns, receives each update's result.

        Terms that live at the same time can share their `working` space, but need different
        `slot`s of the thread's memory.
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

        measured = observation.measured
        self._cells[:, multipliers.MEASURED] = True if measured is None else measured

        self._working = working
        self._sampled, self._lines = planes.zeros(sampling.shape), planes.zeros((2, width))
        self._wide = wide[:height]
        self._dirty = np.zeros((height, planes.vectors_in(wide.shape[1])), bool)
        self._grams = gram_of(sampling.rows), gram_of(sampling.columns)
        self.reach_in_blocks = math.ceil((_FRINGE + _TAIL) * observation.sigma / BLOCK)
        tail = _TAIL * observation.sigma
        self._runs_read = math.ceil((sampling.columns.weights.shape[1] / 2 - tail) / BLOCK)
        self._blocks = [_blocks_near(axis, tail) for axis in observation.axes]

    def update(self, current: Plane, active: Mask, limit: float) -> None:
        """Update the multipliers that act within `active` blocks; leave half of Bᵀδλ in `wide`."""
        sampling, cells = self.observation.sampling, self._cells
        wanted = np.empty((len(cells), planes.vectors_in(cells.shape[2])), bool)
        wanted_wide = np.empty_like(self._dirty)
        multipliers.find_live(
            active, *self._blocks, self._runs_read, cells, wanted, wanted_wide, self._lines
        )
        filter_down(
            current, sampling.rows.starts, sampling.rows.weights, wanted_wide, 0, self._wide
        )
        filter_across(self._wide, *sampling.columns.by_vector, wanted, 0, self._sampled)

        down, across = self._grams
        multipliers.update_multipliers(
            cells,
            self._sampled,
            wanted,
            down.taps.starts,
            down.in_groups,
            across.diagonals,
            1 / self.observation.weight,
            0.8 * down.floor * across.floor,
            limit,
            self._lines,
            *self._working,
        )
        # Also where the last update wrote: δλ is 0 there now, so this clears it.
        step = self._working.layers[: len(cells), multipliers.STEP, : cells.shape[2]]
        written = wanted_wide | self._dirty
        filter_across(step, *sampling.columns.transposed.by_vector, written, 0, self._wide)
        self._dirty = wanted_wide
