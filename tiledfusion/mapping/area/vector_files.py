"""The shapes in a shapefile, a GeoPackage or a KML file, which may be zipped."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

import shapely

from tiledfusion.errors import InputError, notify
from tiledfusion.files import first_cause
from tiledfusion.redaction import redacted
from tiledfusion.storage.reading import Link, read_whole

_FORMATS = (".shp", ".gpkg", ".kml")
_ARCHIVES = (".zip", ".kmz", ".shz")
_SHAPEFILE_PARTS = (".shx", ".prj", ".dbf")


def _suffix(name: Path | str) -> str:
    return PurePosixPath(redacted(str(name))).suffix.lower()


def is_vector_file(name: Path | str) -> bool:
    return _suffix(name) in (*_FORMATS, *_ARCHIVES, *_SHAPEFILE_PARTS)


@contextmanager
def _on_disk(name: Path | str) -> Iterator[Path]:
    """An address is fetched here, since pyogrio's own GDAL would not have our credentials."""
    if isinstance(name, Path):
        yield name.absolute()
        return
    with TemporaryDirectory() as folder:
        path = Path(folder, f"area{_suffix(name)}")
        path.write_bytes(read_whole(name))
        link = Link.parse(name)
        key = link.address.key
        for suffix in _SHAPEFILE_PARTS if path.suffix == ".shp" else ():
            part = link.at(key[: -len(suffix)] + (suffix.upper() if key[-1] == "P" else suffix))
            path.with_suffix(suffix).write_bytes(read_whole(part.url))
        yield path


def _datasets(path: Path, label: str) -> list[str]:
    """GDAL's names for the file, or for those in an archive at any depth."""
    if path.suffix.lower() not in _ARCHIVES:
        with path.open("rb") as file:
            _check_length(path.name, file.read(28), path.stat().st_size, label)
        _check_index(path.name, [file.name for file in path.parent.iterdir()], label)
        return [str(path)]
    with zipfile.ZipFile(path) as archive:
        members = [
            name
            for name in sorted(archive.namelist())
            # macOS adds a "._" file of attributes for each real one.
            if _suffix(name) in _FORMATS and not PurePosixPath(name).name.startswith("._")
        ]
        for name in members:
            content = archive.read(name)  # which also tests its checksum
            _check_length(name, content, len(content), label)
            _check_index(name, archive.namelist(), label)
    if not members:
        raise InputError(f"{label} holds no shapefile, GeoPackage or KML file.")
    return [f"/vsizip/{{{path}}}/{name}" for name in members]


def _check_length(name: str, start: bytes, size: int, label: str) -> None:
    """GDAL reads the lost shapes of a cut shapefile as empty. Its header counts 16-bit words."""
    if _suffix(name) == ".shp" and size < 2 * int.from_bytes(start[24:28], "big"):
        raise InputError(f"{label} is cut short, or is no shapefile. Copy it again.")


def _check_index(name: str, neighbours: list[str], label: str) -> None:
    index = f"{name[: -len('.shp')]}.shx"
    if _suffix(name) == ".shp" and index.lower() not in map(str.lower, neighbours):
        raise InputError(
            f"{label} lacks {index}. A shapefile is several files: keep its .shx and .prj beside "
            "the .shp."
        )


def _collection(shapes: Any, crs: str | None, label: str) -> dict[str, Any]:
    if crs is None:
        if abs(shapely.total_bounds(shapes)).max() > 360:
            raise InputError(
                f"{label} states no CRS, and is not in degrees. Save it with its CRS, which for "
                "a shapefile is in the .prj file beside it."
            )
        notify(f"{label} states no CRS, so it is taken as longitude and latitude.")
    geometries = [shapely.geometry.mapping(shape) for shape in shapes]
    return {"type": "GeometryCollection", "geometries": geometries, "crs": crs}


def read(name: Path | str, label: str) -> list[dict[str, Any]]:
    """Each layer as GeoJSON with a `crs` member. A `name` that is text is an address."""
    if _suffix(name) in _SHAPEFILE_PARTS:
        raise InputError(f"{label} is a part of a shapefile. Give its .shp file.")
    try:
        import pyogrio
    except ImportError as error:
        raise InputError(
            f'{label} can be read only with pyogrio: pip install "tiledfusion[vector]". '
            "GeoJSON needs nothing more."
        ) from error

    failures = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError)
    layers, with_area = [], []
    try:
        with _on_disk(name) as path:
            for dataset in _datasets(path, label):
                for index, (layer, kind) in enumerate(pyogrio.list_layers(dataset)):
                    if kind is None:  # a plain table, such as QGIS's styles
                        continue
                    facts, _, wkb, _ = pyogrio.raw.read(dataset, index, columns=[], force_2d=True)
                    shapes = shapely.from_wkb(wkb)
                    shapes = shapes[shapely.get_num_coordinates(shapes) > 0]
                    if shapes.size:
                        layers.append(_collection(shapes, facts["crs"], label))
                    if (shapely.get_dimensions(shapes) == 2).any():
                        with_area.append(layer)
    except (OSError, zipfile.BadZipFile, shapely.errors.GEOSException, *failures) as error:
        raise InputError(f"{label} cannot be read: {first_cause(error)}.") from error
    if len(with_area) > 1:
        notify(f"{label} has several layers of polygons, and all count: {', '.join(with_area)}.")
    return layers
