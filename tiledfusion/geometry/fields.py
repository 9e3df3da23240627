"""Displacements that vary over the pan grid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.window import Window

Floats = NDArray[np.float64]


def _neighbours(nodes: Floats, positions: Floats) -> tuple[NDArray, Floats]:
    """The node before each position, and the share of the one after; linear beyond the ends."""
    before = np.clip(np.searchsorted(nodes, positions) - 1, 0, len(nodes) - 2)
    return before, (positions - nodes[before]) / (nodes[before + 1] - nodes[before])


@dataclass(frozen=True, eq=False)
class Field:
    """Moves pan position p to p + (dy, dx), bilinear between nodes (two an axis at least)."""

    rows: Floats
    columns: Floats
    values: Floats  # (dy or dx, row, column)

    @classmethod
    def of_affine(cls, matrix: NDArray, shape: tuple[int, int]) -> "Field":
        """From a 3 × 3 matrix on (column, row, 1). Bilinear interpolation of it is exact."""
        rows, columns = (np.array([0.0, size]) for size in shape)
        x, y = np.meshgrid(columns, rows)
        moved_x, moved_y, _ = np.tensordot(matrix, [x, y, np.ones_like(x)], 1)
        return cls(rows, columns, np.array([moved_y - y, moved_x - x]))

    @property
    def largest(self) -> float:
        return float(np.abs(self.values).max())

    def lines(self, rows: Floats, columns: Floats) -> tuple[Floats, NDArray, Floats]:
        """The displacements at `columns` on the rows of nodes round `rows`.

        With them, for each of `rows`, the line above it and the share of the one below.
        """
        above, down = _neighbours(self.rows, rows)
        left, right = _neighbours(self.columns, columns)
        values = self.values[:, above.min() : above.max() + 2]
        lines = values[:, :, left] * (1 - right) + values[:, :, left + 1] * right
        return lines, above - above.min(), down

    def displacements(self, rows: Floats, columns: Floats) -> Floats:
        """At each point of a grid, as (dy or dx, row, column)."""
        lines, above, share = self.lines(rows, columns)
        return lines.take(above, 1) + np.diff(lines, axis=1).take(above, 1) * share[:, None]

    def moved(self, rows: Floats, columns: Floats) -> Floats:
        """Where each point of a grid goes, as (y or x, row, column)."""
        positions = self.displacements(rows, columns)
        positions[0] += rows[:, None]
        positions[1] += columns
        return positions

    def image_of(self, window: Window) -> Window:
        """The smallest window that holds the moved `window`."""
        outline = [np.linspace(part.start, part.stop - 1, 33) for part in window]
        return Window(
            *(
                range(int(np.floor(axis.min() + 0.5)), int(np.floor(axis.max() + 0.5)) + 1)
                for axis in self.moved(*outline)
            )
        )

    def _at(self, y: Floats, x: Floats) -> Floats:
        (i, down), (j, right) = _neighbours(self.rows, y), _neighbours(self.columns, x)
        upper = self.values[:, i, j] * (1 - right) + self.values[:, i, j + 1] * right
        lower = self.values[:, i + 1, j] * (1 - right) + self.values[:, i + 1, j + 1] * right
        return upper * (1 - down) + lower * down

    def inverse(self) -> "Field":
        """By fixed-point iteration, so only for a field whose slopes are well below 1."""
        x, y = np.meshgrid(self.columns, self.rows)
        back = -self.values
        for _ in range(8):
            back = -self._at(y + back[0], x + back[1])
        return Field(self.rows, self.columns, back)


@dataclass(frozen=True)
class Warp:
    """Between a band's own geometry and the pan's."""

    to_pan: Field
    to_band: Field

    @classmethod
    def of_affine(cls, matrix: Floats, shape: tuple[int, int]) -> "Warp":
        return cls(Field.of_affine(matrix, shape), Field.of_affine(np.linalg.inv(matrix), shape))

    @classmethod
    def of_drift(cls, nodes: list, drift: Floats) -> "Warp":
        # A drift is measured at pan positions, so it is the way to the band that is exact.
        to_band = Field(np.array(nodes[0]), np.array(nodes[1]), -drift)
        return cls(to_band.inverse(), to_band)

    @property
    def largest(self) -> float:
        return max(self.to_pan.largest, self.to_band.largest)
