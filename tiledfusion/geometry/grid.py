"""Where an image lies on the ground."""

from dataclasses import dataclass, replace

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.rpc import RPC

from tiledfusion.geometry.control_points import ControlPoints
from tiledfusion.geometry.window import Window

# No image is this many pixels long, and no UTM easting is this few metres.
_MOST_PIXEL_OFFSET = 150_000


def matrix_of(transform: Affine) -> NDArray[np.float64]:
    return np.reshape([*tuple(transform)[:6], 0, 0, 1], (3, 3)).astype(np.float64)


def compose(outer: Affine, inner: Affine) -> Affine:
    # Through NumPy, since affine 2 has no `@` and affine 3 deprecates `*`.
    return Affine(*(matrix_of(outer) @ matrix_of(inner))[:2].ravel().tolist())


def is_rotated(transform: Affine) -> bool:
    return bool(transform.b or transform.d)


def _counts_pixels(transform: Affine) -> bool:
    """Whether a transform without a CRS is in pan pixels, like a sensor-level world file."""
    has_whole_steps = float(transform.a).is_integer() and float(transform.e).is_integer()
    is_near_origin = max(abs(transform.c), abs(transform.f)) < _MOST_PIXEL_OFFSET
    return has_whole_steps and is_near_origin and not is_rotated(transform)


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, int]
    transform: Affine | None = None  # from (column, row), counted from the outer corner
    crs: CRS | None = None
    rpcs: RPC | None = None
    gcps: ControlPoints | None = None
    # The file states this transform, so it is kept even if it only moves the pixels' numbers.
    has_origin: bool = False

    def without_placeholders(self) -> "Grid":
        """Without a transform that says less than the RPCs or GCPs, or GCPs that a map outdoes."""
        if self.transform is None or not (self.rpcs or self.gcps):
            return self
        if self.crs is not None:
            return replace(self, gcps=None)
        if self.gcps or _counts_pixels(self.transform):
            return replace(self, transform=None, has_origin=False)
        return self

    @property
    def stated_transform(self) -> Affine | None:
        """The transform that a file of this image should hold."""
        return self.transform if self.is_mapped or self.has_origin else None

    @property
    def is_mapped(self) -> bool:
        """Whether the transform says more than the pixel's number."""
        if self.transform is None:
            return False
        scales = (self.transform.a, self.transform.e)
        return self.crs is not None or is_rotated(self.transform) or scales != (1, 1)

    def resampled(
        self, shape: tuple[int, int], corner: tuple[float, float], step: tuple[float, float]
    ) -> "Grid":
        """The grid whose outer corner is at (row, column) `corner`, with pixels `step` as large."""
        transform, rpcs = self.transform, self.rpcs
        if transform is not None:
            transform = compose(transform, Affine(step[1], 0, corner[1], 0, step[0], corner[0]))
        if rpcs is not None:
            terms = rpcs.to_dict()
            for axis, start, size in zip(("line", "samp"), corner, step, strict=True):
                # RPCs count from the first pixel's centre.
                terms[f"{axis}_off"] = (terms[f"{axis}_off"] - start - (size - 1) / 2) / size
                terms[f"{axis}_scale"] /= size
            rpcs = RPC(**terms)
        gcps = self.gcps and self.gcps.resampled(corner, step)
        return replace(self, shape=shape, transform=transform, rpcs=rpcs, gcps=gcps)

    def window(self, window: Window) -> "Grid":
        return self.resampled(window.shape, window.corner, (1, 1))

    def corner_in(self, whole: "Grid") -> tuple[int, int] | None:
        """The (row, column) at which this grid is a window of `whole`, if it is one."""
        if self.transform and whole.transform and self.is_mapped and whole.is_mapped:
            relative = np.linalg.solve(matrix_of(whole.transform), matrix_of(self.transform))
            if not np.allclose(relative[:2, :2], np.eye(2), atol=1e-5):
                return None
            corner = relative[1::-1, 2]
        elif self.rpcs and whole.rpcs:
            corner = np.array(
                [whole.rpcs.line_off - self.rpcs.line_off, whole.rpcs.samp_off - self.rpcs.samp_off]
            )
        elif self.gcps and whole.gcps and self.gcps.points[0][2:] == whole.gcps.points[0][2:]:
            corner = np.subtract(whole.gcps.points[0][:2], self.gcps.points[0][:2])
        else:
            return None
        row, column = np.rint(corner).astype(int).tolist()
        is_inside = min(row, column) >= 0 and all(np.add((row, column), self.shape) <= whole.shape)
        is_on_whole_pixels = np.allclose(corner, (row, column), rtol=0, atol=0.01)
        return (row, column) if is_inside and is_on_whole_pixels else None

    @property
    def identity(self) -> str:
        """All that places it, as text that is the same in every process."""
        transform = self.transform and tuple(self.transform)
        rpcs = self.rpcs and self.rpcs.to_dict()
        gcps = self.gcps and (self.gcps.points, str(self.gcps.crs))
        return repr((self.shape, transform, str(self.crs), rpcs, gcps))

    def describe(self) -> str:
        parts = [self.crs.to_string()[:60]] if self.crs else []
        if self.transform is not None and self.is_mapped:
            parts.append(f"pixels of {np.hypot(self.transform.a, self.transform.d):.6g}")
        if self.rpcs:
            parts.append("RPCs")
        if self.gcps:
            parts.append(f"{len(self.gcps.points)} GCPs")
        return ", ".join(parts) or "no georeferencing"
