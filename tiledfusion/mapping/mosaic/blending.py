"""One task: from chunks of the maps under a tile to that tile of the mosaic."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from tiledfusion.caching import cached_property
from tiledfusion.geometry.window import Window
from tiledfusion.kernels.distances import distances_to
from tiledfusion.mapping.mosaic.layers import Cutout, Layer, MapPixels, filled, hull
from tiledfusion.scene.data_types import Storage
from tiledfusion.scene.excerpt import valid_pixels

# Pixels. A narrower gap is no edge of its map. Landsat 7's scan gaps are up to 28 pan pixels wide.
_WIDEST_GAP = 32


def _in_any_square(mask: NDArray) -> NDArray:
    """For each square one pixel wider than the widest gap, whether it holds a marked pixel."""
    for _ in range(2):
        side = 1
        while side <= _WIDEST_GAP:
            step = min(side, _WIDEST_GAP + 1 - side)
            mask, side = mask[step:] | mask[:-step], side + step
        mask = mask.T
    return mask


def _beyond_edge(valid: NDArray) -> NDArray:
    """The nodata that is no narrow gap or small hole. It lacks `_WIDEST_GAP` on each side."""
    return _in_any_square(~_in_any_square(valid))


class _Footprint:
    """Where one map has all its bands in a zone, and where it ends round that zone."""

    def __init__(self, pixels: MapPixels, zone: Window, feather: int):
        around = zone.widened(_reach(feather))
        self._around, self._feather = pixels.valid_in(around), feather
        self.valid = self._around[zone.within(around)]

    @cached_property
    def _beyond(self) -> NDArray:
        return _beyond_edge(self._around)

    def _ramp(self, other: "_Footprint") -> NDArray | np.float32:
        """From 0 at the edge beyond which `other` goes on, to 1 at the feather's width from it."""
        feather = self._feather
        if not feather or not (taken_over := self._beyond & ~other._beyond).any():
            return np.float32(1)
        distances = distances_to(taken_over, feather + 1)[feather:-feather, feather:-feather]
        return np.clip((distances - 0.5) / feather, 0.5 / feather, 1)  # edges lie between pixels

    def opacity_over(self, lower: Sequence["_Footprint"]) -> NDArray:
        """It is 1 again at a lower map's own edge, which would show through in a narrow overlap.

        Only maps that lie at a pixel bear on it, so a tile needs no others.
        """
        opacity = self.valid.astype(np.float32)
        for other in lower:
            if (is_shared := self.valid & other.valid).any():
                own = self._ramp(other)
                if np.any(own < 1):
                    share = own / (own + (1 - own) * other._ramp(self))
                    np.minimum(opacity, share, out=opacity, where=is_shared)
        return opacity


def _reach(feather: int) -> int:
    """How far from a pixel the maps' edges bear on it."""
    return feather and feather + _WIDEST_GAP


@dataclass(frozen=True, eq=False)
class MosaicTile:
    window: Window  # on the lattice
    cutouts: list[Cutout]  # from the top down
    lines: NDArray  # (cutout, gain or offset, band), in the type that is computed in
    feather: int
    storage: Storage

    @classmethod
    def of(
        cls, window: Window, layers: Sequence[Layer], lines: NDArray, feather: int, storage: Storage
    ) -> "MosaicTile":
        """`lines` has a row for every layer."""
        under = [layer for layer in layers if all(layer.window.overlap(window))]
        parts = [layer.window.overlap(window) for layer in under]
        shared = [part for a, b in combinations(parts, 2) if all(part := a.overlap(b))]
        needed = [window, hull(shared).widened(_reach(feather))] if shared else [window]
        cutouts = [layer.cutout(*needed) for layer in under]
        return cls(window, cutouts, lines[[layer.number for layer in under]], feather, storage)

    @np.errstate(over="ignore")  # of a nodata value near the largest float
    def __call__(self, *chunks: NDArray) -> NDArray:
        shape = (self.lines.shape[2], *self.window.shape)
        if not chunks:
            return self.storage.blank(shape)
        maps = filled(self.cutouts, chunks)
        values = np.full(shape, np.nan, self.lines.dtype)
        depth = np.zeros(shape[1:], np.uint16)  # how many maps have data in some band
        for pixels, (gains, offsets) in zip(maps[::-1], self.lines[::-1], strict=True):
            for place, part in pixels.parts_in(self.window):
                valid = valid_pixels(part, pixels.nodata)
                if valid is None or valid.any():
                    balanced = part * gains[:, None, None]
                    balanced += offsets[:, None, None]
                    np.copyto(values[:, *place], balanced, where=True if valid is None else valid)
                    depth[place] += True if valid is None else valid.any(axis=0)
        if (is_shared := depth > 1).any():
            self._blend(maps, is_shared, values)
        out = np.empty(shape, self.storage.dtype)
        for band, stored in zip(values, out, strict=True):
            self.storage.put(band, stored)
        return out

    def _blend(self, maps: list[MapPixels], is_shared: NDArray, values: NDArray) -> None:
        """Where several maps lie, mix those that have all bands. Each hides its opacity's share."""
        rows, columns = (np.flatnonzero(is_shared.any(axis=axis)) for axis in (1, 0))
        box = Window(range(rows[0], rows[-1] + 1), range(columns[0], columns[-1] + 1))
        zone = box.moved(*self.window.corner)
        footprints = [_Footprint(pixels, zone, self.feather) for pixels in maps]
        unhidden = np.ones(zone.shape, np.float32)
        mixed = np.zeros((len(values), *zone.shape), values.dtype)
        for level, (pixels, line) in enumerate(zip(maps, self.lines, strict=True)):
            if (shows := footprints[level].valid & (unhidden > 0)).any():
                share = unhidden * footprints[level].opacity_over(footprints[level + 1 :])
                unhidden -= share
                bands = pixels.values_in(zone)
                for sums, band, gain, offset in zip(mixed, bands, *line, strict=True):
                    sums += (np.where(shows, band, 0) * gain + offset) * share
        np.copyto(values[:, *box.slices], mixed, where=unhidden < 1)
