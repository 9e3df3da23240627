"""The benchmark scene: the Giza pair, repeated periodically to any size."""

from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio.windows import Window

GIZA = Path(__file__).resolve().parents[2] / "shared" / "data" / "giza"
WATER_LEVEL = 0.1
_STRIP = 512


def _repeat(source: Path, period: int, size: int, metres: float, water: bool, path: Path) -> None:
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
            if water:
                strip[:, :, size // 2 :] = np.rint(strip[:, :, size // 2 :] * WATER_LEVEL)
            out.write(strip, window=Window(0, top, size, len(rows)))
    staging.replace(path)


def build(folder: Path, size: int, kind: str = "plain", giza: Path = GIZA) -> list[Path]:
    """The pan and MS files of a scene: "plain", "water" (half at a tenth of the level) or "jp2"."""
    folder.mkdir(parents=True, exist_ok=True)
    suffix = "jp2" if kind == "jp2" else "tif"
    paths = [folder / f"{name}-{size}-{kind}.{suffix}" for name in ("pan", "ms")]
    if all(path.exists() for path in paths):
        return paths
    if kind == "jp2":
        for plain, path in zip(build(folder, size, giza=giza), paths, strict=True):
            rasterio.shutil.copy(plain, path, driver="JP2OpenJPEG", quality=100, reversible=True)
    else:
        _repeat(giza / "pan.tif", 800, size, 0.5, kind == "water", paths[0])
        _repeat(giza / "ms.tif", 200, size // 4, 2.0, kind == "water", paths[1])
    return paths
