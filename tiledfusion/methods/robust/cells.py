"""Local means and regressions on an MS grid that may have gaps."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from tiledfusion.caching import cached_property
from tiledfusion.kernels.planes import Mask, Plane, Shape
from tiledfusion.solvers.operators import blurred

_LEAST_SUPPORT = 1e-3  # a mean fades to 0 as less than this of its window is known


def at_least(image: NDArray, low: float) -> Plane:
    """NumPy clips three times as fast as it takes the maximum with a number."""
    return image.clip(low, np.inf)


def outweighs(evidence: Plane, rival: Plane | float) -> Plane:
    """e²/(e² + r²) of two variances: a smooth step from 0 to 1, which is ½ where they are equal."""
    share = evidence / (evidence + (rival + np.float32(1e-30)))
    square = np.square(share)
    return square / (square + np.square(1 - share))


@dataclass(frozen=True, eq=False)
class Cells:
    """The pixels of an MS grid. Lengths are in the sensor's own pixels, which may span several."""

    shape: Shape
    known: Mask | None  # None if all are
    repeat: tuple[float, float]  # grid rows, and columns, in one of the sensor's pixels
    _inverse_supports: dict[tuple[float, float], Plane] = field(default_factory=dict, repr=False)

    def only(self, mask: Mask | None) -> "Cells":
        """The cells that are also in `mask`."""
        if mask is None:
            return self
        return Cells(self.shape, mask if self.known is None else mask & self.known, self.repeat)

    @cached_property
    def _ones(self) -> Plane:
        """`known` as numbers, which multiply several times as fast as booleans."""
        return np.asarray(self.known, np.float32)

    def masked(self, image: Plane) -> Plane:
        return image if self.known is None else image * self._ones

    def values(self, image: Plane) -> NDArray:
        """Those of the known cells, in one row."""
        return image.ravel() if self.known is None else image[self.known]

    def mean(self, image: Plane, sigma: float | tuple[float, float]) -> Plane:
        """The Gaussian mean of the known cells round each cell; `sigma` may differ by axis."""
        sigmas = sigma if isinstance(sigma, tuple) else (sigma, sigma)
        in_cells = (sigmas[0] * self.repeat[0], sigmas[1] * self.repeat[1])
        if self.known is None:
            return blurred(image, in_cells)
        if sigmas not in self._inverse_supports:
            support = blurred(self._ones, in_cells)
            self._inverse_supports[sigmas] = np.reciprocal(at_least(support, _LEAST_SUPPORT))
        return blurred(image * self._ones, in_cells) * self._inverse_supports[sigmas]

    def detail(self, image: Plane, sigma: float) -> Plane:
        """The image less its local mean; 0 on the cells that are not known."""
        if self.known is None:
            return blurred(image, (sigma * self.repeat[0], sigma * self.repeat[1]), as_detail=True)
        return self.masked(image - self.mean(image, sigma))


@dataclass(frozen=True)
class Regression:
    """Local regressions on one image x. Where x² is below `doubt`, they keep what they expect."""

    cells: Cells
    x: Plane
    doubt: Plane
    sigma: float  # of the window

    @cached_property
    def _power(self) -> Plane:
        return self.cells.mean(np.square(self.x), self.sigma) + self.doubt

    def slope(self, y: Plane, expected: Plane) -> Plane:
        """The local slope of y on x."""
        surprise = self.cells.mean((y - expected * self.x) * self.x, self.sigma)
        return surprise / self._power + expected
