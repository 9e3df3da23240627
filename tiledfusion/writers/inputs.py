"""From the names that an image is read by to the local files and stores behind them."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import unquote

from rasterio.errors import RasterioError

from tiledfusion.graphs.origins import paths_in_graph
from tiledfusion.readers.rasters.pixels import open_quietly
from tiledfusion.scene.raster import Raster

# What surrounds a path in /vsizip/{a.zip}/b, zip://a.zip!b, NETCDF:"a.nc":b, vrt://a.tif?bands=1
# and /vsisubfile/0_9,a.tif.
_WRAPPING = re.compile(r'/vsi[a-z0-9]+[/?]|[a-z+]+://|file=|[{}"!?&,:]')
_REMOTE = re.compile(r"https?://|s3://|gs://|az://|/vsi(curl|s3|gs|az)")


def names_read_by(rasters: Iterable[Raster]) -> Iterator[str]:
    """What the encodings say, and what the dask graphs hold. Lazy: a large graph takes time."""
    for raster in rasters:
        yield from raster.files
        yield from paths_in_graph(raster.data)


def _on_disk(name: str) -> Iterator[Path]:
    """The file or store of this name, or the archive or container that the name points into."""
    # The name may be any text, and Path's own tests raise on one that is too long.
    if os.path.exists(name):  # noqa: PTH110
        yield Path(name)
    elif not _REMOTE.search(name):
        bare = re.sub(r"^(/vsi[a-z0-9]+/)+", "", name)  # a path may hold a comma or a colon
        parts = {bare, *_WRAPPING.split(name), *_WRAPPING.split(unquote(name))}
        for path in map(Path, filter(None, parts)):
            if os.path.isdir(path):  # noqa: PTH112
                yield path
            yield from filter(os.path.isfile, (path, *path.parents))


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
        for path in _on_disk(waiting.pop()):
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
