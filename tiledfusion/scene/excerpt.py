"""Pixels read from one place of a scene, with nodata turned into masks."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.axes import Axes
from tiledfusion.geometry.window import Window
from tiledfusion.kernels import planes
from tiledfusion.kernels.planes import Mask, Plane
from tiledfusion.scene.float_nodata import could_be_data


@dataclass(frozen=True)
class Layout:
    """What a task needs to know of the whole scene to read its blocks."""

    axes: Axes
    pan_nodata: float | None
    ms_nodata: float | None

    @property
    def covered(self) -> Window:
        """The part of the pan that the MS lies over."""
        return Window(*(axis.covered() for axis in self.axes))


def valid_pixels(image: NDArray, nodata: float | None) -> Mask | None:
    """Where the image could be data and is not `nodata`; None if that is everywhere."""
    valid = could_be_data(image) if image.dtype.kind == "f" else None
    if nodata is not None:
        # A comparison in the image's own type is several times faster than one in float64.
        differs = image != (int(nodata) if float(nodata).is_integer() and valid is None else nodata)
        valid = differs if valid is None else valid & differs
    return None if valid is None or valid.all() else np.ascontiguousarray(valid)


def is_empty(image: NDArray, nodata: float | None) -> bool:
    """Whether no pixel is valid."""
    if not image.size:
        return True
    # The usual case, without a pass over it all.
    if valid_pixels(image[..., :1, :1], nodata) is None:
        return False
    valid = valid_pixels(image, nodata)
    return valid is not None and not valid.any()


def crop(mask: Mask | None, slices: tuple[slice, slice]) -> Mask | None:
    """Part of a mask; None if all of that part is valid."""
    return None if mask is None or mask[slices].all() else np.ascontiguousarray(mask[slices])


def both(first: Mask | None, second: Mask | None) -> Mask | None:
    """Where two masks are both valid."""
    if first is None or second is None:
        return second if first is None else first
    return first & second


def _zero_filled(image: NDArray, valid: Mask | None) -> Plane:
    return planes.copy_of(image if valid is None else np.where(valid, image, 0))


@dataclass(frozen=True)
class Excerpt:
    """Images are 0 on nodata, and a mask is None where everything is valid."""

    axes: Axes  # of the whole scene
    pan: Plane
    pan_valid: Mask | None
    pan_window: Window
    ms: list[Plane]
    present: list[Mask | None]  # for each band, the MS pixels that have a value
    ms_window: Window
    is_counts: bool  # the MS came as integers
    # Pan pixels at the start and the end of each axis whose MS samples are not to be used.
    unsampled: tuple[tuple[int, int], ...] = ((0, 0), (0, 0))

    @classmethod
    def of(
        cls, layout: Layout, pan: NDArray, pan_window: Window, ms: NDArray, ms_window: Window
    ) -> "Excerpt":
        """Drops the MS's padding, and the pan that the MS does not cover."""
        rows, columns = layout.axes
        covered = pan_window.overlap(layout.covered)
        unpadded = ms_window.overlap(Window.of(rows.ms_size, columns.ms_size))
        pan, ms = pan[covered.within(pan_window)], ms[:, *unpadded.within(ms_window)]
        pan_valid = valid_pixels(pan, layout.pan_nodata)
        present = [valid_pixels(band, layout.ms_nodata) for band in ms]
        bands = list(map(_zero_filled, ms, present))
        pan, is_counts = _zero_filled(pan, pan_valid), ms.dtype.kind != "f"
        return cls(layout.axes, pan, pan_valid, covered, bands, present, unpadded, is_counts)

    def cropped(self, window: Window) -> "Excerpt":
        """With part of the pan, and all of the MS."""
        if window == self.pan_window:
            return self
        part = window.within(self.pan_window)
        pan, valid = planes.copy_of(self.pan[part]), crop(self.pan_valid, part)
        return replace(self, pan=pan, pan_valid=valid, pan_window=window)

    @property
    def valid_box(self) -> Window:
        """The rows and columns in which the pan has a value."""
        if self.pan_valid is None or not self.pan_valid.any():
            return self.pan_window
        rows, columns = (np.flatnonzero(self.pan_valid.any(axis=axis)) for axis in (1, 0))
        all_rows, all_columns = self.pan_window
        return Window(all_rows[rows[0] : rows[-1] + 1], all_columns[columns[0] : columns[-1] + 1])

    @property
    def has_values(self) -> bool:
        masks = map(self.valid, range(len(self.ms)))
        return any(mask is None or mask.any() for mask in masks)

    def present_on(self, band: int, window: Window) -> Mask | None:
        """Whether the MS pixel that the metadata puts over each pan position has a value."""
        present = self.present[band]
        if present is None:
            return None
        rows, columns = (
            np.clip(axis.nearest_ms(pan_span) - ms_span.start, 0, len(ms_span) - 1)
            for axis, pan_span, ms_span in zip(self.axes, window, self.ms_window, strict=True)
        )
        return present.take(columns, axis=1).take(rows, axis=0)

    def valid(self, band: int) -> Mask | None:
        """Where a band of the result gets a value."""
        return both(self.pan_valid, self.present_on(band, self.pan_window))
