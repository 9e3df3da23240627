"""From an image's pixels, down to the terrain, and into a reference."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.window import Window
from tiledfusion.mapping.ground.frames import Frame, degrees
from tiledfusion.mapping.ground.sensor_model import Placement
from tiledfusion.mapping.ortho.positions import Lattice
from tiledfusion.mapping.terrain.terrain import Terrain

_HALVINGS = 16  # of the range of heights: 3,000 m become 5 cm
_NODES_A_SIDE = 96  # of a site's lattice: about 10 m apart for pixels of 0.5 m


@dataclass(frozen=True, eq=False)
class Sight:
    """Pixels are (row or column, point), with centres on integers."""

    image: Placement
    terrain: Terrain | None
    reference: Placement

    @property
    def _degrees(self) -> Frame:
        return degrees(np.nan_to_num(self.image.to_ground(self.image.centre, degrees())[0, 0]))

    def ground(self, pixels: NDArray) -> tuple[NDArray, NDArray]:
        """(longitude or latitude, point), and the heights: where each line of sight ends."""
        frame = self._degrees
        lowest, highest = self.terrain.height_range if self.terrain else (0.0, 0.0)
        bottom = self.image.to_ground(pixels, frame, lowest)
        if self.terrain is None or lowest == highest:
            return bottom, np.full(pixels.shape[1], lowest)
        rise = self.image.to_ground(pixels, frame, highest) - bottom
        share = np.full(pixels.shape[1], 0.5)
        for halving in range(_HALVINGS):
            surface = self.terrain.heights(*np.nan_to_num(bottom + share * rise))
            share += np.sign(surface - lowest - share * (highest - lowest)) / 2 ** (halving + 2)
        heights = lowest + share * (highest - lowest)
        return self.image.to_ground(pixels, frame, heights), heights

    def in_reference(self, pixels: NDArray) -> NDArray:
        places, heights = self.ground(pixels)
        return self.reference.to_pixels(places, self._degrees, heights)

    def pixel_sizes(self, pixel: NDArray) -> tuple[float, float]:
        """The side of the image's pixel near this one: in metres, and in the reference's pixels."""
        corners = np.reshape(pixel, (2, 1)) + np.array([[0, 16, 0], [0, 0, 16]])
        frame, height = self._degrees, self.ground(corners[:, :1])[1][0]
        places = self.image.to_ground(corners, frame, height)
        metres = places * frame.metres_per_unit * [[np.cos(np.radians(places[1, 0]))], [1]]

        def side(points: NDArray) -> float:
            (a, b), (c, d) = (points[:, 1:] - points[:, :1]) / 16
            return float(np.sqrt(abs(a * d - b * c)))

        return side(metres), side(self.reference.to_pixels(places, frame, height))

    def lattice(self, window: Window) -> Lattice:
        """The reference's pixels under a window, by half pixels from the image's outer corner.

        The middle of any block of pixels is then a whole number.
        """
        halves = Window(*(range(2 * span.start, 2 * span.stop) for span in window))
        step = max(max(halves.shape) // _NODES_A_SIDE, 2)
        return Lattice.over(
            halves, step, halves.corner, lambda *at: self.in_reference(np.array(at) / 2 - 0.5)
        )
