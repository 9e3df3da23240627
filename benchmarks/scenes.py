"""The benchmark scene: the Giza pair, repeated periodically to any size."""

from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio.windows import Window

GIZA = Path(__file__).resolve().parents[2] / "shared" / "data" / "giza"
DARK_LEVEL = 0.1
WATER_NOISE = 2  # DN
_STRIP = 512


def _repeat(source: Path, period: int, size: int, metres: float, kind: str, path: Path) -> None:
    with rasterio.open(source) as dataset:
        pattern = dataset.read(window=Window(0, 0, period, period))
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
            out.write(strip, window=Window(0, top, size, len(rows)))
    staging.replace(path)


def build(folder: Path, size: int, kind: str = "plain", giza: Path = GIZA) -> list[Path]:
    """The pan and MS files of a scene: "plain", "jp2", or with half of it at a tenth of the level.

    That half keeps its texture in "dark", and is flat but for noise in "water".
    """
    folder.mkdir(parents=True, exist_ok=True)
    suffix = "jp2" if kind == "jp2" else "tif"
    paths = [folder / f"{name}-{size}-{kind}.{suffix}" for name in ("pan", "ms")]
    if all(path.exists() for path in paths):
        return paths
    if kind == "jp2":
        for plain, path in zip(build(folder, size, giza=giza), paths, strict=True):
            rasterio.shutil.copy(plain, path, driver="JP2OpenJPEG", quality=100, reversible=True)
    else:
        _repeat(giza / "pan.tif", 800, size, 0.5, kind, paths[0])
        _repeat(giza / "ms.tif", 200, size // 4, 2.0, kind, paths[1])
    return paths
