"""Where the metadata puts the MS on the pan grid."""

import numpy as np
from numpy.typing import NDArray
from rasterio.transform import RPCTransformer

from tiledfusion.errors import InputError, notify
from tiledfusion.geometry.axes import Axes, Axis
from tiledfusion.geometry.grid import Grid, matrix_of

# Pan pixels, over the whole scene.
_MOST_SKEW = 0.1
_MOST_RPC_MISFIT = 8
_MOST_RPC_SNAP = 0.5

_WARP_HINT = "Put the MS on the pan's axes first: gdalwarp -r cubic -t_srs {} MS.tif warped.tif"


def align(pan: Grid, ms: Grid) -> Axes:
    """One axis for the rows and one for the columns. A reversed MS axis has a negative ratio."""
    if pan.is_mapped and ms.is_mapped:
        return _by_transforms(pan, ms)
    if pan.rpcs and ms.rpcs:
        return _by_rpcs(pan, ms)
    if pan.transform and ms.is_mapped and ms.crs is None:  # coordinates in pan pixels
        return _by_transforms(pan, ms)
    return _by_corners(pan, ms)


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
    rows, columns = (
        Axis(round(float(ratio), 9), round(float(corner + (ratio - 1) / 2), 6), *sizes)
        for ratio, corner, *sizes in zip((e, a), (f, c), pan.shape, ms.shape, strict=True)
    )
    return rows, columns


def _project(grid: Grid, ground: NDArray) -> NDArray:
    """(row, column) of each (longitude, latitude, height), with pixel centres on integers."""
    with RPCTransformer(grid.rpcs) as transformer:
        return np.array(transformer.rowcol(*ground, op=lambda value: value)) - 0.5


def _by_rpcs(pan: Grid, ms: Grid) -> Axes:
    assert pan.rpcs is not None
    points = np.meshgrid(*(np.linspace(0, size, 5) for size in pan.shape))
    heights = np.full(points[0].size, pan.rpcs.height_off)
    with RPCTransformer(pan.rpcs) as transformer:
        ground = np.array([*transformer.xy(*(p.ravel() for p in points), zs=heights), heights])
    if not np.isfinite(ground).all():
        raise InputError("The pan's RPCs cannot be inverted over the image: are they its own?")

    axes = []
    for axis, (fine, coarse) in enumerate(
        zip(*(_project(g, ground) for g in (pan, ms)), strict=True)
    ):
        ratio = float(np.polyfit(coarse - coarse.mean(), fine, 1)[0])
        if abs(ratio - round(ratio)) * np.ptp(coarse) < _MOST_RPC_SNAP:
            ratio = float(round(ratio))
        origins = fine - ratio * coarse
        axes.append(Axis(ratio, round(float(origins.mean()), 3), pan.shape[axis], ms.shape[axis]))
        if ratio > 0 and axes[-1].covered() and origins.std() > _MOST_RPC_MISFIT:
            raise InputError(
                "The RPCs of the pan and the MS describe different views. Pair images of one "
                "acquisition, or orthorectify both with `gdalwarp -rpc`."
            )
    return axes[0], axes[1]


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
            f"and {coarse[0]} × {coarse[1]}) fit no ratio. Georeference both, or crop them to the "
            "same ground."
        )
    if min(ratios) > 1:
        notify("The pan and the MS share no georeferencing: their corners are assumed aligned.")
    rows, columns = map(Axis.sharing_corner, ratios, pan.shape, ms.shape)
    return rows, columns
