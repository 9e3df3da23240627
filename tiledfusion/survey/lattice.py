"""Where a survey looks, so that it sees all parts of an image and decodes few of its blocks."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.survey.account import CELL

BUDGET = 384 << 20  # bytes of decoded blocks: 13 × 13 of 512² pixels, in four 16-bit bands
PLACES_A_SIDE = 128
# Land that is 1% of a scene and compact is over a 13th of its side across, in every direction.
_MOST_BLOCKS_A_SIDE = 16
_FEWEST_BLOCKS_A_SIDE = 4  # whatever they cost: a calibration's sample decodes as many
_SHORTEST_BLOCK = CELL * PLACES_A_SIDE // _MOST_BLOCKS_A_SIDE  # strips are taken so many rows deep


@dataclass(frozen=True, eq=False)
class Lines:
    """The rows, or the columns, that are looked at."""

    starts: NDArray  # of each place
    length: int  # of a place

    @classmethod
    def over(cls, spans: list[range]) -> "Lines":
        """Spread evenly over the spans, as if those lay side by side."""
        length = min(CELL, max(map(len, spans)))
        slots = [start for span in spans for start in span[: len(span) - length + 1 : length]]
        return cls(np.array(slots)[_evenly(min(PLACES_A_SIDE, len(slots)), len(slots))], length)

    @property
    def centres(self) -> NDArray:
        return self.starts + self.length // 2

    def within(self, span: range) -> NDArray:
        """Those in `span`, counted from its start."""
        lines = (self.starts[:, None] + np.arange(self.length)).ravel()
        return lines[(lines >= span.start) & (lines < span.stop)] - span.start


def _evenly(count: int, total: int) -> NDArray:
    return ((np.arange(count) + 0.5) * total / count).astype(int)


def affordable_blocks(
    shape: tuple[int, int], block: tuple[int, int], pixel_bytes: int
) -> list[list[range]]:
    """The rows and the columns of evenly spread blocks that together keep to the budget."""
    axes = []
    for size, side in zip(shape, block, strict=True):
        step = side * math.ceil(_SHORTEST_BLOCK / side)
        axes.append([range(start, min(start + step, size)) for start in range(0, size, step)])
    for count in range(_MOST_BLOCKS_A_SIDE, _FEWEST_BLOCKS_A_SIDE - 1, -1):
        # As far apart down as across, so that a long scene gets more of them along it.
        pitch = math.sqrt(shape[0] * shape[1]) / count
        chosen = [
            [spans[i] for i in _evenly(min(math.ceil(size / pitch - 1e-9), len(spans)), len(spans))]
            for size, spans in zip(shape, axes, strict=True)
        ]
        if math.prod(sum(map(len, spans)) for spans in chosen) * pixel_bytes <= BUDGET:
            break
    return chosen
