"""The cells of a sample that have any detail, and what is typical of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.methods.robust import gains
from tiledfusion.methods.robust.samples import DETAIL, FLAT, View
from tiledfusion.survey.ranks import percentile

_GROUND = 1 / 3  # the quantile, by texture, that stands for the ground
_ENOUGH = 25_000  # cells: they give its rank within half a percent


@dataclass(frozen=True)
class Textured:
    """One band's cells that have any detail, from all sites, in one row."""

    pan: NDArray
    band: NDArray
    pan_detail: NDArray  # its size
    band_detail: NDArray

    @classmethod
    def of(cls, views: Sequence[View]) -> "Textured":
        """Leaves out a collar that is not marked as nodata, and what is saturated."""
        sites = []
        for view in views:
            varies = np.abs(view.cells.detail(view.pan, gains.FINEST)) > FLAT * np.abs(view.pan)
            cells = view.cells.only(view.unclipped).only(varies)
            images = [view.pan, view.band.samples]
            images += [np.abs(view.cells.detail(image, DETAIL)) for image in images]
            sites.append([cells.values(image) for image in images])
        return cls(*map(np.concatenate, zip(*sites, strict=True)))

    @property
    def weights(self) -> NDArray:
        """Weighted by their detail, cells of water and of smooth cloud count for little."""
        return np.minimum(self.pan_detail, percentile(self.pan_detail, 98))


def ground_quantile(values: NDArray, weights: NDArray) -> float:
    step = max(values.size // _ENOUGH | 1, 3)
    values, weights = values[::step], weights[::step]
    order = np.argsort(values)
    totals = np.cumsum(weights[order], dtype=float)
    return float(values[order[np.searchsorted(totals, _GROUND * totals[-1])]])
