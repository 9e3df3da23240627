"""Where the metadata puts the MS on the pan grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tiledfusion.errors import InputError, notify
from tiledfusion.geometry.axes import Axes, Axis
from tiledfusion.geometry.fields import Field
from tiledfusion.geometry.grid import Grid, matrix_of
from tiledfusion.geometry.ties import Ties, shared_model, tie_points

# Pan pixels, over the whole scene.
_MOST_SKEW = 0.1
_MOST_RMS_MISFIT = 8
_MOST_SNAP = 0.5
_MOST_UNFOLLOWED_MISFIT = 1.0  # below this, resampling aliased bands costs more than it mends

# Tie points a side.
_FIT_NODES = 5
_FIELD_NODES = 33

_WARP_HINT = "Put the MS on the pan's axes first: gdalwarp -r cubic -t_srs {} MS.tif warped.tif"


@dataclass(frozen=True)
class Alignment:
    """An MS grid, and its axes on the pan. A reversed MS axis has a negative ratio."""

    axes: Axes
    grid: Grid
    # From that grid to each band's pixels. Empty if the bands lie on it as they are.
    fields: tuple[Field, ...] = ()


def align(pan: Grid, bands: Sequence[Grid]) -> Alignment:
    """By the best georeferencing that the pan shares with the bands, which have a grid each."""
    ms = bands[0]
    model = shared_model(pan, bands)
    units_may_differ = bool(pan.crs) != bool(ms.crs)
    if pan.is_mapped and ms.is_mapped and not (units_may_differ and model):
        return Alignment(_by_transforms(pan, ms), ms)
    if model is not None:
        return _by_ties(pan, bands, model)
    if pan.transform and ms.is_mapped and ms.crs is None:  # coordinates in pan pixels
        return Alignment(_by_transforms(pan, ms), ms)
    return Alignment(_by_corners(pan, ms), ms)


def _by_transforms(pan: Grid, ms: Grid) -> Axes:
    assert pan.transform is not None and ms.transform is not None
    hint = _WARP_HINT.format(pan.crs.to_string() if pan.crs and pan.crs.to_epsg() else "PAN_CRS")
    if pan.crs and ms.crs and pan.crs != ms.crs:
        raise InputError(
            f"The pan and the MS have different CRSs ({pan.describe()}; {ms.describe()}). {hint}"
        )
    (a, b, c), (d, e, f), _ = np.linalg.solve(matrix_of(pan.transform), matrix_of(ms.transform))
    if max(abs(b) * ms.shape[0], abs(d) * ms.shape[1]) > _MOST_SKEW:
        raise InputError(
            f"The MS grid is rotated against the pan's by {np.degrees(np.arctan2(d, a)):.3g}°. "
            f"{hint}, and a rotated pan likewise."
        )
    axes = []
    for ratio, corner, pan_size, ms_size in zip((e, a), (f, c), pan.shape, ms.shape, strict=True):
        origin = float(corner + (ratio - 1) / 2)
        axes.append(Axis(round(float(ratio), 9), round(origin, 6), pan_size, ms_size))
    return axes[0], axes[1]


def _by_ties(pan: Grid, bands: Sequence[Grid], model: str) -> Alignment:
    fits = [
        (_fitted_axes(ties, pan, band, model), band)
        for ties, band in zip(tie_points(pan, bands, model, _FIT_NODES), bands, strict=True)
    ]
    # The middle band's grid serves all of them, whatever order they came in.
    fits.sort(key=lambda fit: [(axis.origin, axis.ratio) for axis in fit[0]])
    axes, grid = fits[len(fits) // 2]
    if any(axis.ratio > 0 and not axis.covered() for axis in axes):
        return Alignment(axes, grid)  # they do not overlap, which the caller reports

    all_ties = tie_points(pan, bands, model, _FIELD_NODES)
    misfit = max(np.abs(ties.misfit(axes)).max() for ties in all_ties)
    if misfit <= _MOST_UNFOLLOWED_MISFIT:
        return Alignment(axes, grid)
    notify(
        f"The {model} put the MS up to {misfit:.1f} pan pixels off one regular grid, so it is "
        "resampled to follow them."
    )
    return _following(all_ties, axes, grid)


def _fitted_axes(ties: Ties, pan: Grid, ms: Grid, model: str) -> Axes:
    axes = []
    for index in range(2):
        fine, coarse = ties.pan[index].ravel(), ties.ms[index].ravel()
        ratio = float(np.polyfit(coarse - coarse.mean(), fine, 1)[0])
        if abs(ratio - round(ratio)) * np.ptp(coarse) < _MOST_SNAP:
            ratio = float(round(ratio))
        origins = fine - ratio * coarse
        axis = Axis(ratio, round(float(origins.mean()), 3), pan.shape[index], ms.shape[index])
        if not ratio or (ratio > 0 and axis.covered() and origins.std() > _MOST_RMS_MISFIT):
            command = "gdalwarp -rpc" if model == "RPCs" else "gdalwarp"
            raise InputError(
                f"The {model} of the pan and the MS describe different views. Pair images of one "
                f"acquisition, or orthorectify both with `{command}`."
            )
        axes.append(axis)
    return axes[0], axes[1]


def _covering_the_pan(axis: Axis) -> tuple[Axis, int]:
    """The axis cut or extended to the pan, and running its way; and its outer edge in the old."""
    ends = (np.array([0, axis.pan_size - 1]) - axis.origin) / axis.ratio
    first, last = np.rint(ends).astype(int).tolist()
    origin = axis.origin + axis.ratio * first
    covering = Axis(abs(axis.ratio), origin, axis.pan_size, abs(last - first) + 1)
    return covering, first if axis.ratio > 0 else first + 1


def _following(all_ties: Sequence[Ties], axes: Axes, grid: Grid) -> Alignment:
    """`grid`, cut or extended to cover the pan, with the way from it to each band."""
    (rows, top), (columns, left) = map(_covering_the_pan, axes)
    nodes = [
        (np.linspace(0, axis.pan_size, _FIELD_NODES) - axis.origin) / axis.ratio
        for axis in (rows, columns)
    ]
    ratios = np.reshape([rows.ratio, columns.ratio], (2, 1, 1))
    fields = tuple(
        Field(nodes[0], nodes[1], ties.misfit((rows, columns)) / ratios) for ties in all_ties
    )
    steps = (np.sign(axes[0].ratio), np.sign(axes[1].ratio))
    new_grid = grid.resampled((rows.ms_size, columns.ms_size), (top, left), steps)
    return Alignment((rows, columns), new_grid, fields)


def _by_corners(pan: Grid, ms: Grid) -> Axes:
    fine, coarse = np.array(pan.shape), np.array(ms.shape)
    ratio = fine.sum() / coarse.sum()
    whole = max(round(ratio), 1)
    if np.abs(fine - whole * coarse).max() <= whole:
        ratios = [float(whole)] * 2
    elif ratio < 1 or np.abs(fine - ratio * coarse).max() <= ratio / 2:
        ratios = (fine / coarse).tolist()
    else:
        raise InputError(
            f"The pan and the MS share no georeferencing, and their sizes ({fine[0]} × {fine[1]} "
            f"and {coarse[0]} × {coarse[1]}) fit no ratio of resolutions. Georeference both, or "
            "crop them to the same ground."
        )
    if min(ratios) > 1:
        notify("The pan and the MS share no georeferencing: their corners are assumed aligned.")
    rows, columns = map(Axis.sharing_corner, ratios, pan.shape, ms.shape)
    return rows, columns
