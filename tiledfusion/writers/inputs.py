"""From the names that an image is read by to the local files and stores behind them."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from rasterio.errors import RasterioError

from tiledfusion.graphs.origins import paths_in_graph
from tiledfusion.readers.gdal_io.names import paths_on_disk
from tiledfusion.readers.rasters.pixels import open_quietly
from tiledfusion.scene.raster import Raster


def names_read_by(rasters: Iterable[Raster]) -> Iterator[str]:
    """What the encodings say, and what the dask graphs hold. Lazy: a large graph takes time."""
    for raster in rasters:
        yield from raster.files
        yield from paths_in_graph(raster.data)


def _files_behind(path: Path) -> list[str]:
    """The sources of a VRT."""
    if path.suffix.lower() != ".vrt":
        return []
    try:
        with open_quietly(path) as dataset:
            return dataset.files
    except RasterioError:  # then nothing is read through it
        return []


def local_paths(names: Iterable[str]) -> set[Path]:
    """Absolute, with links followed."""
    found: set[Path] = set()
    waiting = set(names)
    while waiting:
        for path in paths_on_disk(waiting.pop()):
            if path.resolve() not in found:
                found.add(path.resolve())
                waiting.update(_files_behind(path))
    return found


def with_sources(names: Iterable[str]) -> Iterator[str]:
    """The names, and those that local VRTs among them point to. Lazy, as `names_read_by` is."""
    given = set(names)
    yield from given
    for path in local_paths(given):
        yield from _files_behind(path)
