"""The nonlocal graph of a pan tile."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tiledfusion.kernels import planes
from tiledfusion.kernels.pixels import grow
from tiledfusion.kernels.planes import LANES, Mask, Plane
from tiledfusion.kernels.solving.relaxation import neighbour_sums
from tiledfusion.kernels.solving.weights import (
    LINKS,
    PAIR_RING,
    PATCH_RADIUS,
    RING,
    SEARCH_RADIUS,
    nonlocal_weights,
)

REACH = SEARCH_RADIUS + PATCH_RADIUS
GREY_LEVELS = 255  # h is given on the paper's 8-bit scale


class PatchImage(NamedTuple):
    """The pan as the kernels compare it. The thread's next patches overwrite it."""

    pan: Plane
    valid: Plane
    has_gaps: bool
    rate: float  # a weight halves with each 1/rate of the patches' squared difference

    @classmethod
    def of(cls, pan: Plane, valid: Mask | None, h: float, peak: float) -> "PatchImage":
        """`h`, in 255ths of `peak`, says how alike two patches must be to link."""
        # A power of two changes no digit: the distances of integer images stay exact.
        unit = 2.0 ** math.frexp(peak)[1]
        scaled, inside = (planes.scratch(name, pan.shape) for name in ("scaled", "inside"))
        np.multiply(pan, 1 / unit, out=scaled)
        inside[...] = True if valid is None else valid
        if valid is not None:
            grow(scaled, valid, PATCH_RADIUS)
        framed = planes.with_margin(scaled, PATCH_RADIUS)
        framed[0], framed[-1] = framed[1], framed[-2]
        framed[:, 0], framed[:, -1] = framed[:, 1], framed[:, -2]
        rate = (GREY_LEVELS * unit / peak / h) ** 2 / math.log(2)
        return cls(scaled, inside, valid is not None, rate)


@dataclass(frozen=True)
class Graph:
    """W(p,q) = w(p,q) + w(q,p) between valid pixels. The thread's next graph overwrites it."""

    links: tuple[NDArray, NDArray, NDArray]  # as `kernels.solving.weights` lists them
    degree: Plane  # the sum of each pixel's weights
    breadth: Plane  # each pixel's effective number of neighbours
    valid: Plane

    @classmethod
    def of(cls, pan: Plane, valid: Mask | None, h: float, peak: float) -> "Graph":
        """Link pixels whose pan patches are alike. `h`, in 255ths of `peak`, says how alike."""
        height, width = pan.shape
        patches = PatchImage.of(pan, valid, h, peak)
        runs = planes.vectors_in(width)
        most = height * runs * 2 * LINKS
        links = (
            planes.scratch_memory("weights", most * LANES // 2).view(np.uint16).reshape(-1, LANES),
            planes.scratch_memory("kinds", most // 4 + 1).view(np.uint8),
            np.zeros((height + 1, runs + 1), np.int64),  # with a row to look ahead to
        )
        degree, breadth = (planes.scratch(name, pan.shape) for name in ("degree", "breadth"))
        working_space = (
            planes.scratch("ring", (RING, LINKS, width)),
            planes.scratch("pairs", (PAIR_RING, LINKS, width)),
            planes.empty((1, width + 2)),
        )
        nonlocal_weights(*patches, *working_space, links, degree, breadth)
        return cls(links, degree, breadth, patches.valid)

    def neighbour_sums(self, images: Plane) -> Plane:
        """W·u for each image of a (row, band, column) stack."""
        padded, out = planes.copy_of(images), planes.empty(images.shape)
        neighbour_sums(self.links, padded, out)
        return out

    def restricted_to(self, valid: Mask | None) -> tuple[Plane, Plane]:
        """A band's validity as a plane, and each pixel's links to that band's valid pixels."""
        if valid is None or np.array_equal(valid, self.valid):
            return self.valid, self.degree
        inside = planes.copy_of(valid)
        return inside, self.neighbour_sums(inside[:, None])[:, 0]
