"""Opens a Zarr store that `write` made, with the dates, RPCs and tags that GDAL misses in it."""

import os
import tempfile
from pathlib import Path

import xarray as xr

from tiledfusion.readers.opening import open_image
from tiledfusion.scene.labelling.value_labels import vouched_for
from tiledfusion.scene.raster import SOURCE_FILES
from tiledfusion.storage.address import Address, is_address
from tiledfusion.writers.formats import ZARR_ARRAY
from tiledfusion.writers.workspace.store import location_of, store_of


def is_our_store(path: str | os.PathLike) -> bool:
    name = os.fspath(path)
    if not is_address(name):
        return os.path.exists(Path(name).expanduser() / ZARR_ARRAY / ".zarray")  # noqa: PTH110
    address = Address.parse(name)
    if address.is_web or "?" in name or address.suffix.lower() != ".zarr":
        return False
    open_image(name)  # a reader's errors, rather than a writer's
    return store_of(address).size(address / ZARR_ARRAY / ".zarray") is not None


def open_store(path: str | os.PathLike) -> xr.DataArray:
    name = os.fspath(path)
    if is_address(name):
        return _in_bucket(name)
    store = Path(name).expanduser().absolute()
    array = xr.open_zarr(store, decode_coords="all")[ZARR_ARRAY]
    array.encoding["source"] = str(store)
    return array


def _in_bucket(name: str) -> xr.DataArray:
    """The labels are copied to this machine. The pixels are read as any raster's in a bucket."""
    pixels = open_image(name).to_array()
    root = location_of(name)
    store = store_of(root)
    keys = [".zgroup", f"{ZARR_ARRAY}/.zarray", f"{ZARR_ARRAY}/.zattrs"]
    for label in store.names_in(root):
        if label != ZARR_ARRAY and not label.startswith("."):
            keys += [f"{label}/{file}" for file in store.names_in(root / label)]
    with tempfile.TemporaryDirectory() as folder:
        for key in keys:
            Path(folder, key).parent.mkdir(exist_ok=True)
            Path(folder, key).write_bytes(store.read(root / key))
        dataset = xr.open_zarr(folder, consolidated=False, decode_cf=False)
        dataset[ZARR_ARRAY] = dataset[ZARR_ARRAY].variable.copy(data=pixels.data)
        for label in set(dataset.variables) - {ZARR_ARRAY}:
            dataset.variables[label].load()
    array = xr.decode_cf(dataset, decode_coords="all")[ZARR_ARRAY]
    array.encoding |= {key: pixels.encoding[key] for key in ("source", SOURCE_FILES)}
    return vouched_for(array)
