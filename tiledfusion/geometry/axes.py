"""Where the MS pixels lie on the pan grid, along one axis."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.window import Window

# A pan that overhangs the MS by up to this many MS pixels is fused to its edge.
OVERHANG = 2
_TIE = 1e-6  # settles a pan pixel centred on an MS pixel's edge the same way in every tile


@dataclass(frozen=True)
class Axis:
    """MS pixel m is centred on pan position `ratio·m + origin`. Pixel centres are integers."""

    ratio: float
    origin: float
    pan_size: int
    ms_size: int

    @classmethod
    def sharing_corner(cls, ratio: float, pan_size: int, ms_size: int) -> "Axis":
        return cls(ratio, (ratio - 1) / 2, pan_size, ms_size)

    def ms_centres(self) -> NDArray[np.float64]:
        """The pan position of each MS pixel."""
        return self.ratio * np.arange(self.ms_size) + self.origin

    def pan_centres(self) -> NDArray[np.float64]:
        """The MS position of each pan pixel."""
        return (np.arange(self.pan_size) - self.origin) / self.ratio

    def shifted(self, shift: float) -> "Axis":
        return Axis(self.ratio, self.origin + shift, self.pan_size, self.ms_size)

    def forwards(self) -> "Axis":
        """With the MS pixels counted from the other end, if they run against the pan's."""
        if self.ratio > 0:
            return self
        last = self.origin + self.ratio * (self.ms_size - 1)
        return Axis(-self.ratio, last, self.pan_size, self.ms_size)

    def window(self, pan: range, ms: range) -> "Axis":
        # Rounded so that tiles with the same phase compare equal, and share their tap tables.
        origin = round(self.origin + self.ratio * ms.start - pan.start, 9)
        return Axis(self.ratio, origin, len(pan), len(ms))

    def ms_under(self, pan: range, margin: float = 0) -> range:
        """The MS pixels that overlap a pan range widened by `margin`, or else the nearest one."""
        reach = margin + (self.ratio + 1) / 2
        first = math.ceil((pan.start - reach - self.origin) / self.ratio - _TIE)
        last = math.floor((pan.stop - 1 + reach - self.origin) / self.ratio + _TIE)
        first = min(max(first, 0), self.ms_size - 1)
        return range(first, min(max(last, first), self.ms_size - 1) + 1)

    def nearest_ms(self, pan: range) -> NDArray[np.int64]:
        """The MS pixel that holds each pan pixel, or the edge pixel."""
        positions = (np.arange(pan.start, pan.stop) - self.origin) / self.ratio
        return np.clip(np.floor(positions + 0.5 + _TIE), 0, self.ms_size - 1).astype(np.int64)

    def covered(self) -> range:
        """The pan pixels that get a value."""
        first = math.ceil(self.origin - self.ratio / 2 - _TIE)
        stop = math.ceil(self.origin + self.ratio * (self.ms_size - 0.5) - _TIE)
        if stop <= 0 or first >= self.pan_size:
            return range(0)
        allowance = OVERHANG * self.ratio
        return range(
            0 if first <= allowance else first,
            self.pan_size if self.pan_size - stop <= allowance else stop,
        )


Axes = tuple[Axis, Axis]


def cells_under(axes: Axes, pan: Window, margin: float = 0) -> Window:
    """The MS pixels that overlap a window of the pan, widened by `margin` pan pixels."""
    return Window(axes[0].ms_under(pan.rows, margin), axes[1].ms_under(pan.columns, margin))
