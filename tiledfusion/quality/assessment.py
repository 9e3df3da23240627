"""`assess`: quality indices of a whole image, tile by tile."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from tiledfusion.calibration.options import Known
from tiledfusion.calibration.record import Calibration
from tiledfusion.engine.blocks import compute_blocks
from tiledfusion.engine.overlap import summarise_tiles
from tiledfusion.engine.progress import progress_bar
from tiledfusion.errors import InputError
from tiledfusion.fusion import pansharpen as fusion
from tiledfusion.geometry import taps
from tiledfusion.geometry.window import Window
from tiledfusion.kernels.planes import Plane
from tiledfusion.methods.base import Method, lowpass_reach
from tiledfusion.methods.bth import Bth
from tiledfusion.methods.ratio import Cubic
from tiledfusion.methods.tile import Tile, masked_mean
from tiledfusion.quality import artefacts
from tiledfusion.quality.indices import Windows, q2n_blocks, spectral_angles, total
from tiledfusion.quality.pictures import rgb_positions
from tiledfusion.scene.float_nodata import could_be_data
from tiledfusion.scene.labelling.bands import band_names, bands_of
from tiledfusion.scene.pair import Scene
from tiledfusion.scene.raster import Image, Raster
from tiledfusion.solvers import operators

_TILE = 512
_LEAST_COUNTS = 16  # an image that stays below this is taken for reflectances, and not rounded

Slices = tuple[slice, slice]
# By quantity, an array whose last axis is (sum, count). "artefacts" holds a Tally instead.
Totals = dict[str, Any]


def assess(
    fused: Image,
    reference: Image | None = None,
    *,
    ratio: float = 4,
    pan: Image | None = None,
    ms: Image | None = None,
    calibration: Calibration | None = None,
    block: int = 8,
    progress: bool = False,
) -> dict[str, float]:
    """Measure a fused image's quality: against the truth, against its inputs, or both.

    Only pixels that are valid in every image count.

    Parameters
    ----------
    fused
        The image to judge.
    reference, ratio
        The true image, and the MS's pixel size over the pan's. They give rmse, ergas, sam
        (degrees), uiqi and q2n.
    pan, ms, calibration
        The inputs, and their shift and blur from `calibrate`, which are measured if left out.
        They give d_lambda, d_s, qnr, hqnr, halo, colour_noise, and in percent drift, black and
        smear. The last five leave out a border of 24 pixels, and are NaN where they have no
        meaning.
    block
        The side in pixels of the blocks of uiqi, q2n, d_lambda, d_s, qnr and hqnr. The NLVD
        paper uses 8; the field's pansharpening toolbox uses 32.
    progress
        Show a bar on standard error.

    Returns
    -------
    dict
        Each index by its name. The best value is 1 for uiqi, q2n, qnr and hqnr, and 0 for the rest.

    Examples
    --------
    >>> pan, ms = tf.open_scene("pan.tif", "ms.tif")
    >>> fused = tf.pansharpen(pan, ms)
    >>> indices = tf.assess(fused, pan=pan, ms=ms)
    >>> qnr, halo = indices["qnr"], indices["halo"]
    """
    if (pan is None) != (ms is None) or (reference is None and pan is None):
        raise InputError("Give a reference, or the pan and the MS, to assess against.")
    if not (isinstance(block, int | np.integer) and block >= 2 and ratio > 0):
        raise InputError(f"block must be 2 or more and ratio above 0, not {block!r} and {ratio!r}.")
    image = Raster.of(fused, "fused image")
    indices: dict[str, float] = {}
    if reference is not None:
        indices |= against_reference(
            image, Raster.of(reference, "reference"), ratio, block, progress
        )
    if pan is not None and ms is not None:
        scene = Scene.of(pan, ms)
        scene = scene.select(matching_bands(image, scene.ms))
        calibration = fusion.calibrated(scene, calibration, Known(None, None, None, local=False))
        indices |= against_inputs(image, scene, calibration, block, progress)
    return indices


def matching_bands(image: Raster, other: Raster) -> list[int]:
    """The other image's band for each of this one's: by name, or else in order."""
    names, other_names = band_names(image.array), band_names(other.array)
    are_numbers = all(name.isdigit() for name in names)
    are_unique = len(set(names)) == len(names)
    if are_unique and not are_numbers and set(names) <= set(other_names):
        return [other_names.index(name) for name in names]
    if len(names) != len(other_names):
        raise InputError(
            f"The {image.label} has {len(names)} bands "
            f"and the {other.label} has {len(other_names)}."
        )
    return list(range(len(names)))


def _slices_in(image: Raster, other: Raster) -> Slices:
    """The rows and columns of `other` that `image` covers."""
    shape = image.grid.shape
    corner = (0, 0) if shape == other.grid.shape else image.grid.corner_in(other.grid)
    if corner is None:
        raise InputError(
            f"The {image.label}, of {shape} pixels, is not on the grid of the "
            f"{other.label}, of {other.grid.shape}."
        )
    return Window.of(*shape, *corner).slices


def _with_shared_gaps(blocks: Sequence[NDArray], nodata: Sequence[float | None]) -> list[NDArray]:
    """The blocks in float64, with NaN wherever any band of any of them has nodata."""
    gaps = np.zeros(blocks[0].shape[1:], bool)
    for block, value in zip(blocks, nodata, strict=True):
        gaps |= ~could_be_data(block).all(axis=0)
        if value is not None:
            gaps |= (block == value).any(axis=0)
    images = [block.astype(float) for block in blocks]
    for image in images:
        image[:, gaps] = np.nan
    return images


def _sums(
    images: Sequence[da.Array],
    summarise: Callable[..., Totals],
    block: int,
    halo: int,
    progress: bool,
) -> Totals:
    """The sum over all tiles of what `summarise` returns for one."""
    tile_side = block * math.ceil(max(_TILE, halo) / block)  # so that no block spans two tiles
    tiles = summarise_tiles(images, summarise, tile_side, halo)
    sums: Totals = {}
    with progress_bar("assessing", tiles.npartitions, progress) as bar:
        for _, totals in compute_blocks(tiles, on_block=bar.update):
            for key, part in totals.item().items():
                sums[key] = sums[key] + part if key in sums else part
    _, valid_count = sums["pixels"]
    if not valid_count:
        raise InputError("No pixel is valid in all the images.")
    return sums


def _means(sums: Totals) -> dict[str, Any]:
    """Each sum over its count, or NaN where nothing was counted."""
    means = {}
    for key, totals in sums.items():
        summed, count = totals[..., 0], totals[..., 1]
        means[key] = summed / np.where(count, count, np.nan)
    return means


@dataclass(frozen=True)
class _ReferenceTotals:
    """Sums one tile's share of the indices that need a reference."""

    block: int
    nodata: tuple[float | None, float | None]
    roundings: tuple[bool, ...]  # Q2n is summed once for each: with rounding to counts, or without

    def __call__(self, fused: NDArray, reference: NDArray, core: Slices) -> Totals:
        haloed = _with_shared_gaps([fused, reference], self.nodata)
        fused, reference = (image[:, *core] for image in haloed)
        starting_in_core = tuple(slice(part.start, part.stop + self.block - 1) for part in core)
        uiqi = []
        for fused_band, true_band in zip(*haloed, strict=True):
            fused_windows = Windows(fused_band[starting_in_core], self.block, step=1)
            true_windows = Windows(true_band[starting_in_core], self.block, step=1)
            uiqi.append(total(fused_windows.quality(true_windows)))
        q2n = [
            total(q2n_blocks(reference, fused, self.block, as_counts))
            for as_counts in self.roundings
        ]
        return {
            "pixels": total(reference[0]),
            "level": np.array([total(band) for band in reference]),
            "above_reflectance": total(np.abs(reference) > _LEAST_COUNTS),
            "squared_error": np.array([total(band * band) for band in fused - reference]),
            "sam": total(spectral_angles(reference, fused)),
            "uiqi": np.array(uiqi),
            "q2n": np.array(q2n),
        }


def against_reference(
    image: Raster, reference: Raster, ratio: float, block: int, progress: bool = False
) -> dict[str, float]:
    """RMSE, ERGAS, SAM, UIQI and Q2n of `image`, which may be a window of the reference."""
    truth = reference.data[:, *_slices_in(image, reference)][matching_bands(image, reference)]
    # Whether floats are counts or reflectances is known only at the end.
    roundings = (False, True) if truth.dtype.kind == "f" else (True,)
    summarise = _ReferenceTotals(block, (image.nodata, reference.nodata), roundings)
    means = _means(_sums([image.data, truth], summarise, block, block, progress))
    are_counts = means["above_reflectance"] > 0
    relative_error = means["squared_error"] / np.where(means["level"], means["level"] ** 2, np.nan)
    return {
        "rmse": float(np.sqrt(means["squared_error"]).mean()),
        "ergas": float(100 / ratio * np.sqrt(relative_error.mean())),
        "sam": float(means["sam"]),
        "uiqi": float(means["uiqi"].mean()),
        "q2n": float(means["q2n"][-1 if are_counts else 0]),
    }


@dataclass(frozen=True)
class _Lowpass(Method):
    """For each band, the pan as that band would see it: blurred, sampled and interpolated."""

    name = "lowpass"

    def reach(self, ratio: float, sigma: float) -> float:
        return lowpass_reach(ratio, sigma)

    def fuse(self, tile: Tile, fitted: None) -> Iterator[Plane]:
        return map(tile.lowpass, tile.bands)


@dataclass(frozen=True)
class _InputTotals:
    """Sums one tile's share of the indices that need only the pan and the MS."""

    block: int
    nodata: tuple[float | None, ...]
    sigmas: list[float]
    as_counts: bool
    rgb: list[int]

    def _blurred(self, fused: NDArray) -> NDArray:
        valid = ~np.isnan(fused[0])
        mask = None if valid.all() else valid
        bands = np.nan_to_num(fused).astype(np.float32)
        blurred = []
        for band, sigma in zip(bands, self.sigmas, strict=True):
            blur = operators.gaussian_blur(valid.shape, sigma, taps.GAUSSIAN_REACH, taps.replicate)
            blurred.append(masked_mean(blur, band, mask))
        return np.array(blurred, float)

    def __call__(self, *arguments: Any) -> Totals:
        *blocks, core = arguments
        images = _with_shared_gaps(blocks, self.nodata)
        *images, bth = images
        fused, pan, upsampled, _ = images
        fused_windows, (pan_windows,), upsampled_windows, lowpass_windows = (
            [Windows(band[core], self.block, self.block) for band in image] for image in images
        )
        # D_λ compares the likeness between bands after fusion with that before. A single band has
        # no pairs, so the same stand-in goes on both sides, which makes D_λ zero.
        stand_in = [(pan_windows, pan_windows)]
        spectral = [
            _quality_totals(list(combinations(fused_windows, 2)) or stand_in),
            _quality_totals(list(combinations(upsampled_windows, 2)) or stand_in),
        ]
        # D_s does the same for the likeness of each band to the pan.
        spatial = [
            _quality_totals((band, pan_windows) for band in fused_windows),
            _quality_totals(zip(upsampled_windows, lowpass_windows, strict=True)),
        ]
        blurred = self._blurred(fused)[:, *core]
        return {
            "pixels": total(pan[0][core]),
            "spectral": np.array(spectral),
            "spatial": np.array(spatial),
            "q2n": total(q2n_blocks(upsampled[:, *core], blurred, self.block, self.as_counts)),
            "artefacts": artefacts.tally(fused, pan, upsampled, bth, self.rgb, core),
        }


def _quality_totals(pairs: Iterable[tuple[Windows, Windows]]) -> list[NDArray]:
    return [total(first.quality(second)) for first, second in pairs]


def _distortion(qualities: NDArray) -> float:
    """The mean change that fusion made to the pairs' universal index."""
    after, before = qualities
    return float(np.abs(after - before).mean())


def against_inputs(
    image: Raster, scene: Scene, calibration: Calibration, block: int, progress: bool = False
) -> dict[str, float]:
    """D_λ, D_s, QNR, HQNR and the artefacts of `image`, which may be a window of the scene."""
    slices = _slices_in(image, scene.pan)
    upsampled = fusion.fuse_scene(scene, Cubic(), calibration).data
    lowpass = fusion.fuse_scene(scene, _Lowpass(), calibration).data
    sigmas = [band.sigma for band in calibration.bands]
    as_counts = max(band.peak or calibration.peak for band in calibration.bands) > _LEAST_COUNTS
    rgb = rgb_positions(bands_of(scene.ms.array), bands_of(image.array)) if len(sigmas) > 2 else []
    nodata = (image.nodata, scene.pan.nodata, None, None, None)
    summarise = _InputTotals(block, nodata, sigmas, as_counts, rgb)
    bth = fusion.fuse_scene(scene, Bth(), calibration).data
    images = [image.data, *(each[:, *slices] for each in (scene.pan.data, upsampled, lowpass, bth))]
    halo = max(block, math.ceil(taps.GAUSSIAN_REACH * max(sigmas)), artefacts.REACH)
    sums = _sums(images, summarise, block, halo, progress)
    figures = sums.pop("artefacts").figures()
    means = _means(sums)
    d_lambda, d_s = _distortion(means["spectral"]), _distortion(means["spatial"])
    return {
        "d_lambda": d_lambda,
        "d_s": d_s,
        "qnr": (1 - d_lambda) * (1 - d_s),
        "hqnr": float(means["q2n"]) * (1 - d_s),
        **figures,
    }
