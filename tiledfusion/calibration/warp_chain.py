"""The paper's chain (section 3.3, steps i and iv), for bands that no single shift aligns.

The pan, which has little aliasing, is warped to the band; the fused band is warped back. The
band's constant shift stays in the sampling operator, so only the remainder is resampled.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from affine import Affine

from tiledfusion.calibration.record import BandCalibration, Calibration
from tiledfusion.geometry.fields import Field, Warp
from tiledfusion.geometry.grid import matrix_of
from tiledfusion.geometry.window import Window
from tiledfusion.kernels import planes
from tiledfusion.kernels.pixels import grow
from tiledfusion.kernels.planes import Mask, Plane
from tiledfusion.kernels.sampling import displacing, warping
from tiledfusion.kernels.sampling.displacing import Moves
from tiledfusion.scene.excerpt import Excerpt

REACH = warping.LOBES  # pan pixels, for one warp

Masked = tuple[Plane, Mask | None]  # an image, and where it is valid


def _mean_warp(calibration: Calibration, bands: Sequence[BandCalibration]) -> Warp | None:
    if calibration.shape and any(band.affine for band in bands):
        matrices = [matrix_of(Affine(*band.affine)) if band.affine else np.eye(3) for band in bands]
        return Warp.of_affine(np.mean(matrices, axis=0), calibration.shape)
    drifts = [band.drift for band in bands if band.drift]
    if calibration.nodes and drifts:
        return Warp.of_drift(calibration.nodes, np.sum(drifts, axis=0) / len(bands))
    return None


def warps_of(calibration: Calibration) -> list[Warp | None]:
    return [_mean_warp(calibration, [band]) for band in calibration.bands]


def shared_warp(calibration: Calibration) -> Warp | None:
    """The geometry in which methods that couple the bands work: the bands' mean."""
    return _mean_warp(calibration, calibration.bands)


def _resample_all(images: Sequence[Masked], moves: Moves) -> list[Plane]:
    """Together, since working out the taps is a third of the work."""
    shape = images[0][0].shape
    rows, columns = (np.pad(np.arange(size), REACH, "symmetric") + REACH for size in shape)
    bordered = planes.scratch("bordered", (len(rows), len(images), len(columns)))
    for layer, (image, valid) in enumerate(images):
        inner = bordered[REACH:-REACH, layer, REACH:-REACH]
        inner[...] = image
        if valid is not None:
            inner[~valid] = 0
            grow(inner, valid, 2 * REACH)
    ends = np.r_[:REACH, -REACH:0]
    bordered[..., ends] = bordered[..., columns[ends]]
    bordered[ends] = bordered[rows[ends]]
    out = planes.empty((moves.shape[0], len(images), moves.shape[1]))
    displacing.resample(bordered, *moves, displacing.POLYNOMIALS, out)
    return list(out.swapaxes(0, 1))


def _resample(image: Plane, valid: Mask | None, moves: Moves) -> Plane:
    return _resample_all([(image, valid)], moves)[0]


def _moves(field: Field, window: Window, source: Window) -> Moves:
    """Takes the pixels of `window` to where the field puts them in an image of `source`."""
    lines, above, shares = field.lines(*(np.array(part, float) for part in window))
    corner = [part.start - whole.start for part, whole in zip(window, source, strict=True)]
    lines += np.reshape(corner, (2, 1, 1))
    return Moves(planes.copy_of(lines.swapaxes(0, 1)), above, shares.astype(np.float32))


def _nearest(mask: Mask, moves: Moves, extends: bool = True) -> Mask:
    out = np.empty(moves.shape, bool)
    displacing.nearest(np.ascontiguousarray(mask), *moves, extends, out)
    return out


def _band_window(excerpt: Excerpt, warp: Warp, reach: int) -> Window:
    """At the scene's edge it goes on for `reach`, so that the border is no tile's own."""
    covered = Window(excerpt.axes[0].covered(), excerpt.axes[1].covered())
    rows, columns = (
        range(
            moved.start - reach * (source.start == whole.start),
            moved.stop + reach * (source.stop == whole.stop),
        )
        for moved, source, whole in zip(
            warp.to_band.image_of(excerpt.pan_window), excerpt.pan_window, covered, strict=True
        )
    )
    return Window(rows, columns).overlap(warp.to_band.image_of(covered))


def in_band_geometry(excerpt: Excerpt, warp: Warp, reach: int = 0) -> Excerpt:
    """Step i, for a method with this reach. Past the pan's edge the warp finds the edge's value."""
    window = _band_window(excerpt, warp, reach)
    moves = _moves(warp.to_pan, window, excerpt.pan_window)
    pan = _resample(excerpt.pan, excerpt.pan_valid, moves)
    valid = None if excerpt.pan_valid is None else _nearest(excerpt.pan_valid, moves)
    if valid is not None:
        pan *= valid
    return replace(excerpt, pan=pan, pan_valid=valid, pan_window=window)


def with_pan_warped(excerpt: Excerpt, warp: Warp) -> Excerpt:
    """Step i on the excerpt's window, for measuring: what comes from outside it is not valid."""
    moves = _moves(warp.to_pan, excerpt.pan_window, excerpt.pan_window)
    known = np.ones(excerpt.pan.shape, bool) if excerpt.pan_valid is None else excerpt.pan_valid
    valid = _nearest(known, moves, extends=False)
    pan = _resample(excerpt.pan, excerpt.pan_valid, moves)
    pan *= valid
    return replace(excerpt, pan=pan, pan_valid=valid)


def _reached(valid: Mask, moves: Moves) -> Mask:
    reached = planes.copy_of(valid)
    grow(reached, valid, REACH)
    return _nearest(reached > 0, moves)


def in_pan_geometry(
    fused: Sequence[Masked], source: Window, warp: Warp, window: Window
) -> list[Masked]:
    """Step iv: `window` of the pan grid from bands that were fused on `source`."""
    moves = _moves(warp.to_band, window, source)
    return [
        (image, None if valid is None else _reached(valid, moves))
        for image, (_, valid) in zip(_resample_all(fused, moves), fused, strict=True)
    ]


def coregistered(
    excerpt: Excerpt, band: int, shift: tuple[float, float], band_warp: Warp | None, shared: Warp
) -> Plane:
    """A band resampled from its own geometry to the shared one, which is seldom far."""
    axes = [axis.shifted(offset) for axis, offset in zip(excerpt.axes, shift, strict=True)]
    source = excerpt.ms_window
    positions = shared.to_pan.moved(
        *(axis.ms_centres()[part] for axis, part in zip(axes, source, strict=True))
    )
    if band_warp:
        field = band_warp.to_band
        displacing.displace(field.rows, field.columns, field.values, positions)
    height, width = positions.shape[1:]
    lines = planes.zeros((height + 1, 2, width))
    for k, own in enumerate(np.ogrid[:height, :width]):
        lines[:-1, k] = (positions[k] - axes[k].origin) / axes[k].ratio - (own + source[k].start)
    moves = Moves(lines, np.arange(height), np.zeros(height, np.float32))
    present = excerpt.present[band]
    samples = _resample(excerpt.ms[band], present, moves)
    return samples if present is None else samples * present
