"""Opens files and vendors' products as lazy DataArrays."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from tiledfusion.errors import InputError
from tiledfusion.readers.gdal_io import vsi_plugin
from tiledfusion.readers.gdal_io.names import is_virtual
from tiledfusion.readers.rasters.source import Source, named_after_file, open_file, stack
from tiledfusion.readers.vendors import orders
from tiledfusion.readers.vendors.delivery import Delivery, Member, is_archive
from tiledfusion.readers.vendors.metadata import decode
from tiledfusion.readers.vendors.orders import Acquisition, Listing
from tiledfusion.readers.vendors.registry import VENDORS, is_metadata, metadata_names, product_names
from tiledfusion.readers.vendors.remote_delivery import RemoteDelivery, is_prefix, member_at
from tiledfusion.readers.vendors.stac import listing as stac
from tiledfusion.readers.vendors.stac.documents import is_stac_name
from tiledfusion.readers.vendors.stac.hrefs import path_of
from tiledfusion.scene.labelling.naming import with_band_names
from tiledfusion.scene.labelling.readable import with_readable_facts
from tiledfusion.scene.pair import check_roles
from tiledfusion.storage.address import Address, is_address
from tiledfusion.storage.reading import Link

_IMAGES = (".tif", ".tiff", ".jp2", ".ntf", ".vrt", ".zarr")
_PACKED = (".zip", ".tar", ".tgz", ".gz", ".bz2", ".xz", ".7z", ".rar")
_BATCH_REPORT = re.compile(r"batch(-\d+-of-\d+)?\.json")
_NAME_ONE = "Give it alone, or name one of them. Any other file needs its option, such as --dem."


class NoDelivery(InputError):
    """A folder or an archive can be read, and holds no vendor's product."""


def open_scene(
    *paths: str | os.PathLike | Any,
    nodata: float | None = None,
    acquisition: int | str | None = None,
    band_names: str | Sequence[str] | None = None,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Open a scene's panchromatic (pan) and multispectral (MS) images as xarray DataArrays.

    Parameters
    ----------
    *paths
        A product: its folder, zip or tar, its volume or MTL file, or the metadata files of its two
        images. Or the pan and then one or more MS files, in any format that GDAL reads. Or a STAC
        item: its file, its address, a dict or a ``pystac.Item``.
    nodata
        The value that marks nodata, in place of the files' own.
    acquisition
        In an order that has several: its number from 1, or part of its name.
    band_names
        A name for each band of an MS whose files have none, such as "blue,green,red,nir".

    Returns
    -------
    pan, ms
        Lazy (band, y, x) arrays, backed by dask. Each has its own resolution, its georeferencing
        and its band names. A product's also have the scalar coordinates ``time``, ``satellite``,
        ``sun_elevation``, ``sun_azimuth`` and ``off_nadir``.

    Raises
    ------
    InputError
        If a file is missing or damaged, or the paths do not give one pan and one MS.

    Examples
    --------
    >>> pan, ms = tf.open_scene("order.zip")
    >>> pan, ms = tf.open_scene("stereo_order/", acquisition=2)
    >>> pan, ms = tf.open_scene("pan.tif", "red.tif", "green.tif", "blue.tif", nodata=0)
    """
    item = stac.as_json(paths[0]) if len(paths) == 1 else None
    names = [_checked(path) for path in paths] if item is None else []
    if item is not None:
        found = orders.acquisitions(stac.list_given(item))
        pan, ms = orders.choose(found, acquisition, "The collection", for_all="").open()
    elif names and all(map(_is_product, names)):
        pan, ms = _chosen(names, acquisition).open()
    elif len(names) < 2:
        if names and len(open_file(names[0]).bands) > 1:
            raise InputError(
                f"{names[0]} is an MS or an already sharpened image. Give a pan and then the MS. "
                f"{orders.CONVERT_ADVICE}"
            )
        advice = f" {names[0]} has one band. {orders.CONVERT_ADVICE}" if names else ""
        raise InputError(f"Give a product, or a pan and then one or more MS files.{advice}")
    else:
        pan, *bands = map(open_image, names)
        ms = stack(bands if len(bands) == 1 else list(map(named_after_file, bands)))
    check_roles(len(pan.bands), len(ms.bands), f"pan ({pan.label})", f"MS ({ms.label})")
    pan_array, ms_array = (image.with_nodata(nodata).to_array() for image in (pan, ms))
    ms_array = with_band_names(ms_array, band_names, f"MS ({ms.label})")
    # The pan may be seconds apart from the MS, but cubes of the two must have the same dates.
    return with_readable_facts(pan_array, taken_as=ms_array), with_readable_facts(ms_array)


def _chosen(names: list[str], acquisition: int | str | None) -> Acquisition:
    may_be_id = isinstance(acquisition, str) and not orders.is_number(acquisition)
    if may_be_id and len(names) == 1 and is_stac_name(names[0]):
        file = _located(names[0])
        if isinstance(file, Member) and (images := stac.list_by_id(file, str(acquisition))):
            return orders.acquisitions(images)[0]
    return orders.choose(list_acquisitions(*names), acquisition, " with ".join(names))


def list_acquisitions(*paths: str | os.PathLike) -> list[Acquisition]:
    """List an order's acquisitions from its metadata, in the order that `acquisition=N` counts.

    Those that cannot be used come last, each with its `problem`. No image file is opened, so a
    missing or damaged tile shows only in `Acquisition.open`.

    Raises
    ------
    InputError
        If a path cannot be read, or holds no delivery at all.
    """
    by_path = [_listings(_checked(path)) for path in paths]
    unique = {(item.path, item.title, item.kind): item for items in by_path for item in items}
    are_named_singly = all(len(listings) == 1 for listings in by_path)
    return orders.acquisitions(list(unique.values()), are_named_singly)


def items_in_folder(name: str) -> list[Acquisition]:
    """Those that `list_acquisitions` leaves out, if the folder holds a vendor's delivery too."""
    folder = _located(_checked(name))
    return orders.acquisitions(
        stac.list_found(folder.members if isinstance(folder, Delivery) else [])
    )


def files_in(name: str) -> list[str]:
    """The files in a folder and its subfolders; none if `name` is no folder."""
    if is_address(name):
        link = Link.parse(name)
        members = RemoteDelivery(link.address, link).members if is_prefix(link.address) else []
        return list(map(str, members))
    path = Path(_checked(name))
    return [str(member) for member in Delivery(path).members] if path.is_dir() else []


def read_text(name: str) -> str:
    """A small text file, in whichever encoding it was saved."""
    return decode(_in_its_folder(_checked(name)).read())


def open_image(path: str | os.PathLike, advice: str = _NAME_ONE) -> Source:
    """Open a raster file, or a product with exactly one image. `advice` is for one with more."""
    name = _checked(path)
    if _is_raster(name):
        return open_file(name)
    listings = _listings(name)
    listings = [listing for listing in listings if not listing.problem] or listings[:1]
    if len(listings) > 1:
        raise InputError(f"{name} has {len(listings)} images. {advice}")
    return listings[0].open()


def open_lone_image(
    path: str | os.PathLike, acquisition: int | str | None, wants_pan: bool
) -> Source:
    """Open a raster file, or the image of a product that needs no fusing, such as its pan."""
    name = _checked(path)
    if _is_raster(name):
        return open_file(name)
    return orders.lone_image(list_acquisitions(name), acquisition, name, wants_pan).open()


def _is_raster(name: str) -> bool:
    return not _is_product(name) or os.path.exists(f"{name}/.zgroup")  # noqa: PTH110


def _checked(path: str | os.PathLike) -> str:
    """Make a path absolute, since workers have other working folders.

    URLs and GDAL's virtual paths are returned unchanged.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give paths, or one STAC item alone, and not a {type(path).__name__}.")
    name = os.fspath(path)
    if is_address(name):
        return name
    if is_stac_name(name):
        name = path_of(name)
    if Path(name).expanduser().exists():
        return str(Path(name).expanduser().absolute())
    if is_virtual(name) or ":" in name[2:]:
        return name
    raise InputError(f"{name} does not exist.")


def _is_remote_product(name: str) -> bool:
    address = Address.parse(name)
    if is_archive(address) or is_metadata(address.name) or is_stac_name(name):
        return True
    if address.suffix.lower() in _IMAGES:
        return False
    if address.is_web and name.partition("?")[0].endswith("/"):
        return True  # to be told that it cannot be listed
    return (not address.suffix or vsi_plugin.is_reachable(name)) and is_prefix(address)


def _is_product(name: str) -> bool:
    if is_address(name):
        return _is_remote_product(name)
    path = Path(name)
    is_known = is_archive(path) or is_metadata(name) or is_stac_name(name)
    return path.is_dir() or (path.is_file() and is_known)


def _listed_in_file(member: Member) -> list[Listing]:
    if member.basename.lower().endswith(_IMAGES):
        raise InputError(
            f"{member} is an image, and not an order. Give the order's folder. For a batch of "
            "plain rasters, give a .txt or .csv file with a pan and its MS on each line."
        )
    if member.basename.lower().endswith(".toml"):
        raise InputError(f"{member} is no order. Give a file of options to --config.")
    if not (is_metadata(member.basename) or is_stac_name(str(member))):
        raise InputError(f"{member} is no order, nor its {metadata_names()} file.")
    return next(vendor for vendor in reversed(VENDORS) if vendor.claims(member)).list_file(member)


def _in_its_folder(name: str) -> Member:
    file = member_at(name)
    if isinstance(file.delivery, RemoteDelivery):
        file.delivery.check_readable()
    return file


def _located(name: str) -> Delivery | Member:
    """A whole delivery, or a metadata file in its folder."""
    if not is_address(name):
        path = Path(name)
        return Delivery(path) if path.is_dir() or is_archive(path) else _in_its_folder(name)
    link = Link.parse(name)
    address = link.address
    if is_stac_name(name):
        return member_at(name)
    if is_metadata(address.name):
        return _in_its_folder(name)
    if address.is_web and not is_archive(address):
        raise InputError(
            f"A web server cannot list {address}. Give the link to the delivery's zip or tar, or "
            "those to the metadata files of its pan and its MS."
        )
    return RemoteDelivery(address, link)


def _listed_among(files: list[Member], yields_to_others: bool) -> list[Listing]:
    vendors = [vendor for vendor in VENDORS if vendor.yields_to_others == yields_to_others]
    return [image for vendor in vendors for image in vendor.list_delivery(files)]


def _listings(name: str) -> list[Listing]:
    members, located = [], _located(name)
    if isinstance(located, Member):
        path, listings = str(located), _listed_in_file(located)
    else:
        members = located.members
        path = str(located.root)
        listings = _listed_among(members, False) or _listed_among(members, True)
    if listings:
        return listings
    if archives := [member.name for member in members if member.name.lower().endswith(_PACKED)]:
        names = ", ".join(archives[:3]) + ", ..." * (len(archives) > 3)
        can_give = members[0].delivery.is_folder and is_archive(Path(archives[0]))
        raise NoDelivery(
            f"{path} holds no delivery, only {len(archives)} archive{'s' * (len(archives) > 1)} "
            f"({names}). {'Give' if can_give else 'Unpack it, and give'} the one with the scene."
        )
    if any(_BATCH_REPORT.fullmatch(member.name) for member in members):
        raise NoDelivery(
            f"{path} holds the outputs of a batch, and no order. Give the orders as the input, and "
            "the folder for the results to -o."
        )
    raise NoDelivery(
        f"{path} is no {product_names()} delivery: it has no {metadata_names()} file "
        "of a pan or an MS. For other images give the pan file and then the MS files."
    )
