"""The benchmark scene: the Giza pair, repeated periodically to any size."""

import math
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import support.scenes
from affine import Affine
from rasterio.enums import Resampling
from rasterio.errors import NotGeoreferencedWarning
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window
from scipy import ndimage
from support import products

import tiledfusion as tf
from tiledfusion.geometry.grid import Grid
from tiledfusion.quality.landscape import landscape
from tiledfusion.quality.simulation import simulate
from tiledfusion.scene.raster import Raster

GIZA = Path(__file__).resolve().parents[2] / "shared" / "data" / "giza"
DARK_LEVEL = 0.1
WATER_NOISE = 2  # DN
CLOUDY_LEVEL, CLOUD = 0.3, 3500  # the ground's share of its level, and the clouds in DN
RELIEF = 60  # metres: the hills' standard deviation
_STRIP = 512
_BUNDLE_PERIOD = 768  # pan pixels: it divides a file's side, so that whole files are alike
_CLOUD_POST = 16  # metres
_ARCSECOND = 1 / 3600
_HILL_SIGMA = 10  # posts, for hills about a kilometre across
_METRES_A_DEGREE = 111_000


def _cloud_cover(rows: np.ndarray, size: int, metres: float) -> np.ndarray:
    """From 0 to 1, over a third of the ground. It is the same sky for the pan and the MS."""
    posts = math.ceil(size * metres / _CLOUD_POST) + 2
    sky = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(posts, posts)), 4)
    sky = (sky - np.quantile(sky, 2 / 3)) / sky.std()
    places = [(pixels + 0.5) * metres / _CLOUD_POST for pixels in (rows, np.arange(size))]
    thickness = ndimage.map_coordinates(sky, np.meshgrid(*places, indexing="ij"), order=1)
    return np.clip(0.5 + 3 * thickness, 0, 1)


def _repeat(source: Path, period: int, size: int, metres: float, kind: str, path: Path) -> None:
    with rasterio.open(source) as dataset:
        pattern, rpcs = dataset.read(window=Window(0, 0, period, period)), dataset.rpcs
    if kind == "eight" and len(pattern) > 1:
        between = (pattern + np.roll(pattern, 1, axis=0)) // 2
        pattern = np.concatenate([pattern, between])
    staging = path.with_suffix(".building.tif")
    profile = {
        "driver": "GTiff",
        "width": size,
        "height": size,
        "count": len(pattern),
        "dtype": pattern.dtype,
        "crs": "EPSG:32636",
        "transform": Affine(metres, 0, 320_000, 0, -metres, 3_320_000),
        "tiled": True,
        "blockxsize": 512,
        "blockysize": 512,
        "bigtiff": "IF_SAFER",
    }
    if kind == "sensor":
        profile.update(crs=None, transform=None, rpcs=rpcs)
    with rasterio.Env(GDAL_CACHEMAX=64 << 20), rasterio.open(staging, "w", **profile) as out:
        for top in range(0, size, _STRIP):
            rows = np.arange(top, min(top + _STRIP, size))
            strip = pattern[:, rows % period][:, :, np.arange(size) % period]
            half = strip[:, :, size // 2 :]
            if kind == "dark":
                half[...] = np.rint(half * DARK_LEVEL)
            elif kind == "water":
                level = DARK_LEVEL * pattern.mean(axis=(1, 2), keepdims=True)
                half[...] = np.rint(
                    np.random.default_rng(top).normal(level, WATER_NOISE, half.shape)
                )
            elif kind == "cloudy":
                cover = _cloud_cover(rows, size, metres)
                strip[...] = np.rint(strip * CLOUDY_LEVEL * (1 - cover) + CLOUD * cover)
            out.write(strip, window=Window(0, top, size, len(rows)))
    staging.replace(path)


def build(folder: Path, size: int, kind: str = "plain", giza: Path = GIZA) -> list[Path]:
    """The pan and MS files of a scene: "plain", "jp2", "eight" (bands), "cloudy", or as below.

    "sensor" has RPCs in place of a map grid. In "dark" and "water", half of the scene is at a tenth
    of the level: it keeps its texture in the first, and is flat but for noise in the second.
    Without `giza`, a generated pair is repeated.
    """
    folder.mkdir(parents=True, exist_ok=True)
    suffix = "jp2" if kind == "jp2" else "tif"
    paths = [folder / f"{name}-{size}-{kind}.{suffix}" for name in ("pan", "ms")]
    if all(path.exists() for path in paths):
        return paths
    if not giza.is_dir():
        giza = _generated_pair(folder / "generated")
    if kind == "jp2":
        for plain, path in zip(build(folder, size, giza=giza), paths, strict=True):
            rasterio.shutil.copy(plain, path, driver="JP2OpenJPEG", quality=100, reversible=True)
    else:
        _repeat(giza / "pan.tif", 800, size, 0.5, kind, paths[0])
        _repeat(giza / "ms.tif", 200, size // 4, 2.0, kind, paths[1])
    return paths


def _linked_repeats(pattern: np.ndarray) -> Callable[..., None]:
    """Saves the pattern in the shape of the pixels that it is given. Each shape is encoded once."""
    saved: dict[tuple[int, ...], Path] = {}

    def save(path: Path, pixels: np.ndarray, **options: Any) -> None:
        if pixels.shape in saved:
            path.hardlink_to(saved[pixels.shape])
            return
        rows, columns = (np.arange(size) % pattern.shape[1] for size in pixels.shape[1:])
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            support.scenes.save(path, pattern[:, rows][:, :, columns], **options)
        saved[pixels.shape] = path

    return save


def bundle(folder: Path, size: int, giza: Path = GIZA) -> Path:
    """A sensor-level Pléiades delivery: DIMAP, RPCs, and each image in files of JPEG 2000."""
    root = folder / f"bundle-{size}"
    if (volume := root / "VOL_PHR.XML").exists():
        return volume
    if not giza.is_dir():
        giza = _generated_pair(folder / "generated")
    shutil.rmtree(root, ignore_errors=True)
    # One model for both images: Giza's two part beyond its crop, the more the larger the scene.
    grid, images = Grid((size, size), rpcs=_model_of(giza / "pan.tif")[0]), []
    for kind, name, ratio, side in (("P", "pan", 1, 6144), ("MS", "ms", 4, 3072)):
        period = _BUNDLE_PERIOD // ratio
        with rasterio.open(giza / f"{name}.tif") as dataset:
            pattern = dataset.read(window=Window(0, 0, period, period))
        shaped = np.broadcast_to(0, (len(pattern), size // ratio, size // ratio))
        rpcs = grid.resampled(shaped.shape[1:], (0, 0), (ratio, ratio)).rpcs
        options = {"suffix": "JP2", "side": side, "rpcs": rpcs, "save": _linked_repeats(pattern)}
        images.append(products.dimap_image(root / f"IMG_{kind}", kind, shaped, **options))
    return products.volume(volume, *images)


def _oblique_rpcs() -> RPC:
    """Pixels of 0.5 m, turned 12° from north, and seen 17° from the vertical."""
    cos, sin = math.cos(math.radians(12)), math.sin(math.radians(12))
    half, latitude = 20_000, 30.0
    degrees = half * 0.5 / _METRES_A_DEGREE
    offsets = {"line_off": half, "samp_off": half, "lat_off": latitude, "long_off": 31.2}
    return RPC(
        **offsets,
        line_scale=half,
        samp_scale=half,
        lat_scale=degrees,
        long_scale=degrees / math.cos(math.radians(latitude)),
        height_off=140,
        height_scale=500,
        line_num_coeff=[0, -sin, -cos, 0.009, 1e-3, *[0] * 15],
        samp_num_coeff=[0, cos, -sin, 0.012, 1e-3, *[0] * 15],
        line_den_coeff=[1, *[0] * 19],
        samp_den_coeff=[1, *[0] * 19],
    )


def _generated_pair(folder: Path) -> Path:
    """A folder like Giza's, from the demo's landscape."""
    folder.mkdir(exist_ok=True)
    pair = simulate(Raster.of(landscape(800), "landscape"), noise=4)
    pan_grid = Grid((800, 800), rpcs=_oblique_rpcs())
    for name, image, ratio in (("pan", pair.pan, 1), ("ms", pair.ms, 4)):
        path = tf.write(image, folder / f"{name}.tif", dtype="uint16", overwrite=True)
        with rasterio.open(path, "r+") as dataset:
            dataset.rpcs = pan_grid.resampled(image.shape[1:], (0, 0), (ratio, ratio)).rpcs
    return folder


def _model_of(pan: Path) -> tuple[RPC, tuple[int, int]]:
    """The RPCs and the shape of a pan, which may be given by its bundle."""
    if pan.suffix == ".XML":
        grid = Raster.of(tf.open_scene(pan)[0], "pan").grid
        return grid.rpcs, grid.shape
    with rasterio.open(pan) as dataset:
        return dataset.rpcs, dataset.shape


def _corners_of(pan: Path) -> tuple[list[float], list[float]]:
    """A sensor-level scene's longitudes and latitudes."""
    rpcs, (height, width) = _model_of(pan)
    with RPCTransformer(rpcs) as transformer:
        return transformer.xy([0, 0, height, height], [0, width, 0, width], [rpcs.height_off] * 4)


def hills_under(pan: Path) -> Path:
    """A DEM of one arcsecond round a sensor-level scene, in metres above the ellipsoid."""
    rpcs, (_, width) = _model_of(pan)
    lon, lat = _corners_of(pan)
    margin = 0.02  # degrees: all of the map's box, and the hills' lean
    west, north = min(lon) - margin, max(lat) + margin
    shape = [math.ceil((np.ptp(side) + 2 * margin) / _ARCSECOND) for side in (lat, lon)]
    hills = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), _HILL_SIGMA)
    heights = rpcs.height_off + RELIEF * (hills - hills.mean()) / hills.std()

    path = pan.with_name(f"dem-{width}.tif")
    place = {"crs": "EPSG:4326", "transform": Affine(_ARCSECOND, 0, west, 0, -_ARCSECOND, north)}
    with rasterio.open(path, "w", "GTiff", *shape[::-1], 1, dtype="float32", **place) as out:
        out.write(heights, 1)
    return path


def as_fine_as(pan: Path, dem: Path) -> Path:
    """The part of `dem` round a sensor-level scene, with a post every half metre."""
    lon, lat = _corners_of(pan)
    margin, step = 0.002, 0.5 / _METRES_A_DEGREE  # degrees
    height, width = (math.ceil((np.ptp(side) + 2 * margin) / step) for side in (lat, lon))
    transform = Affine(step, 0, min(lon) - margin, 0, -step, max(lat) + margin)
    grid = {"transform": transform, "height": height, "width": width}
    path = dem.with_name(f"fine-{dem.name}")
    with (
        rasterio.open(dem) as coarse,
        WarpedVRT(coarse, resampling=Resampling.bilinear, **grid) as fine,
    ):
        rasterio.shutil.copy(fine, path, driver="GTiff", tiled=True, bigtiff="IF_SAFER")
    return path
