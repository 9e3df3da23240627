"""Batches of small, equal windows, on which the pan and the bands are compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from tiledfusion.caching import cached_property
from tiledfusion.calibration.registration.repetition import Repeat
from tiledfusion.geometry.window import Window
from tiledfusion.kernels.planes import Mask, Plane
from tiledfusion.scene.excerpt import Excerpt, crop

Place = tuple[Excerpt, Window]

_NEIGHBOURHOOD = 512  # pan pixels; each gives its best patch before any gives its second


def unit_of(image: NDArray) -> np.float32:
    """What to divide by, so that the results do not depend on the image's units."""
    return np.float32(max(image.max(), -image.min()) or 1)


def _centred(parts: Sequence[tuple[Plane, Mask | None]], limit: float) -> tuple[NDArray, NDArray]:
    """Each image less its mean, 0 where it is invalid or saturated; and where it is neither."""
    stack = np.stack([image for image, _ in parts])
    usable = stack < limit
    for patch_usable, (_, mask) in zip(usable, parts, strict=True):
        if mask is not None:
            patch_usable &= mask
    means = stack.mean(axis=(1, 2), keepdims=True)
    gapped = np.flatnonzero(~usable.all(axis=(1, 2)))
    for patch in gapped:
        means[patch] = stack[patch][usable[patch]].sum() / max(usable[patch].sum(), 1)
    stack -= means
    stack[gapped] *= usable[gapped]
    return stack, usable


@dataclass(frozen=True)
class Patches:
    pan: NDArray  # (patch, row, column)
    pan_usable: NDArray
    ms: list[NDArray]  # for each band, (patch, MS row, MS column)
    ms_usable: list[NDArray]
    centres: list[NDArray]  # the metadata's position of each MS row, and column, by patch
    ratios: tuple[float, float]
    repeat: Repeat

    @classmethod
    def of(
        cls,
        places: Sequence[Place],
        saturation: Sequence[float],
        repeat: Repeat,
        shift: Sequence[float] = (0, 0),
    ) -> "Patches":
        """`saturation` is the pan's, then each band's. The MS is cut where `shift` puts it."""
        axes, shape = places[0][0].axes, places[0][1].shape
        counts = [
            min(max(int(shape[i] / axes[i].ratio), 1), *(len(e.ms_window[i]) for e, _ in places))
            for i in range(2)
        ]
        images: list[list] = [[] for _ in saturation]
        centres: tuple[list, list] = ([], [])
        for excerpt, window in places:
            cells = []
            for i, (axis, available) in enumerate(zip(axes, excerpt.ms_window, strict=True)):
                first = int(np.ceil((window[i].start - 0.5 - axis.origin - shift[i]) / axis.ratio))
                first = min(max(first, available.start), available.stop - counts[i])
                cells.append(range(first, first + counts[i]))
                centres[i].append(axis.ratio * np.array(cells[i]) + axis.origin - window[i].start)
            cut = window.within(excerpt.pan_window)
            images[0].append((excerpt.pan[cut], crop(excerpt.pan_valid, cut)))
            cut = Window(*cells).within(excerpt.ms_window)
            for parts, band, present in zip(images[1:], excerpt.ms, excerpt.present, strict=True):
                parts.append((band[cut], crop(present, cut)))
        (pan, *ms), (pan_usable, *ms_usable) = zip(*map(_centred, images, saturation), strict=True)
        ratios = (axes[0].ratio, axes[1].ratio)
        return cls(pan, pan_usable, ms, ms_usable, list(map(np.array, centres)), ratios, repeat)

    @cached_property
    def unit_pan(self) -> NDArray:
        return self.pan / unit_of(self.pan)

    @cached_property
    def with_gaps(self) -> NDArray:
        """The numbers of the patches whose pan is not all usable."""
        return np.flatnonzero(~self.pan_usable.all(axis=(1, 2)))

    @property
    def ratio(self) -> float:
        """The size of an original sample, in pan pixels."""
        return max(self.ratios[0] * self.repeat[0], self.ratios[1] * self.repeat[1])


def _texture(excerpt: Excerpt, window: Window, saturation: float) -> float:
    """A typical step between usable pixels an MS pixel apart, which few edges cannot dominate."""
    step = max(round(excerpt.axes[0].ratio), 1)
    pan = excerpt.pan[window.within(excerpt.pan_window)][::step, ::step]
    usable = (pan < saturation) & (pan != 0)
    in_some_band = np.zeros_like(usable)
    for band in range(len(excerpt.ms)):
        present = excerpt.present_on(band, window)
        in_some_band |= True if present is None else present[::step, ::step]
    usable &= in_some_band
    steps = np.abs(pan[1:, 1:] - pan[:-1, :-1]) * (usable[1:, 1:] & usable[:-1, :-1])
    return float(np.sqrt(steps).mean() ** 2) if steps.size else 0.0


def textured_places(
    excerpts: Sequence[Excerpt], side: int, most: int, saturation: float
) -> list[tuple[Place, float]]:
    """Up to `most` windows of about `side` pixels with their texture, spread over the sample."""
    # Laid out in the valid box, so that a collar round an image does not move them.
    boxes = [excerpts[0].valid_box] if len(excerpts) == 1 else [e.pan_window for e in excerpts]
    lengths = np.max([box.shape for box in boxes], axis=0)
    height, width = (lengths // np.maximum(lengths // side, 1)).tolist()
    groups: dict[tuple, list[tuple[Place, float]]] = {}
    for site, (excerpt, (rows, columns)) in enumerate(zip(excerpts, boxes, strict=True)):
        tops, lefts = (
            range(0, len(rows) - height + 1, height),
            range(0, len(columns) - width + 1, width),
        )
        for top, left in product(tops, lefts):
            window = Window(rows[top : top + height], columns[left : left + width])
            group = groups.setdefault((site, top // _NEIGHBOURHOOD, left // _NEIGHBOURHOOD), [])
            group.append(((excerpt, window), _texture(excerpt, window, saturation)))

    best = max((texture for group in groups.values() for _, texture in group), default=0)
    ranked = [
        (texture < best / 8, rank, -texture, place)
        for group in groups.values()
        for rank, (place, texture) in enumerate(sorted(group, key=lambda pair: -pair[1]))
        if texture > 0
    ]
    ranked.sort(key=lambda entry: entry[:3])
    return [(place, -texture) for _, _, texture, place in ranked[:most]]
