"""The files beside an image that GDAL reads with it, and trusts more than the image itself."""

from pathlib import PurePosixPath

from rasterio.drivers import raster_driver_extensions

from tiledfusion.errors import InputError, notify
from tiledfusion.writers.stac_files import describing
from tiledfusion.writers.workspace.store import Location, store_of

# Statistics, overviews and masks, as in out.tif.ovr. They can belong to no other image.
_AFTER_NAME = (".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml")
# Georeferencing, as in out.RPB. It serves every image of that stem.
_AFTER_STEM = (".rpb", ".rpc", "_rpc.txt", ".rpc.txt", ".aux", ".tab", ".wld")


def _stem(output: Location) -> str:
    return PurePosixPath(output.name).stem


def _existing(output: Location, start: str, endings: tuple[str, ...]) -> list[Location]:
    """GDAL matches a sidecar's name in any letter case."""
    names = {(start + ending).lower() for ending in endings}
    store = store_of(output)
    found = sorted(store.names_in(output.parent, start))
    paths = [output.with_name(name) for name in found if name.lower() in names]
    return [path for path in paths if path != output and store.size(path) is not None]


def _of_name(output: Location) -> list[Location]:
    found = _existing(output, output.name, _AFTER_NAME)
    return [path for path in found if path.name.startswith(output.name)]


def _of_stem(output: Location) -> list[Location]:
    suffix = output.suffix
    if suffix.lower() == ".zarr":
        return []
    world_files = (f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w") if suffix else ()
    return _existing(output, _stem(output), _AFTER_STEM + world_files)


def sidecars_of(output: Location) -> list[Location]:
    """The files that GDAL would lay over a new image of this name, or that would describe it."""
    return _of_name(output) + _of_stem(output) + describing(output)


def check_not_shared(output: Location) -> None:
    """Refuse a name under which the output would take another image's georeferencing."""
    if shared := _of_stem(output):
        suffixes = tuple(f".{suffix}" for suffix in raster_driver_extensions() if suffix != "xml")
        if owners := _existing(output, _stem(output), suffixes):
            raise InputError(
                f"GDAL would take the georeferencing of {output} from {shared[0].name}, which "
                f"belongs to {owners[0].name}. Choose another name."
            )


def clear(output: Location, is_replaced: bool) -> None:
    """Remove the sidecars. Georeferencing that had no image to be replaced with is set aside."""
    store = store_of(output)
    store.remove([*describing(output), *_of_name(output)])
    for path in _of_stem(output):
        if is_replaced:
            store.remove([path])
            continue
        aside = path.with_name(f"{path.name}.old")
        while store.exists(aside):
            aside = aside.with_name(f"{aside.name}.old")
        store.move(path, aside)
        notify(
            f"{path.name} is renamed to {aside.name}, or GDAL would take it for the "
            f"georeferencing of {output.name}."
        )


def bring_along(finished: Location, output: Location) -> None:
    """Give the output the sidecars that were written with it."""
    for path in _of_name(finished):
        ending = path.name.removeprefix(finished.name)
        store_of(output).move(path, output.with_name(output.name + ending))
