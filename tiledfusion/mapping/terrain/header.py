"""What a file of heights says of itself. No pixel is read, and no file that it refers to."""

import os
import posixpath
from dataclasses import dataclass, replace
from xml.etree import ElementTree

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.env import get_gdal_config
from rasterio.io import DatasetReader
from rasterio.session import DummySession

from tiledfusion.errors import InputError
from tiledfusion.files import digest
from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.window import Window
from tiledfusion.mapping.terrain.meaning import Meaning
from tiledfusion.readers.gdal_io import libgdal, vsi_plugin
from tiledfusion.readers.gdal_io.geokeys import says_ellipsoidal
from tiledfusion.readers.gdal_io.names import address_in, is_virtual, made_absolute
from tiledfusion.readers.rasters.pixels import Piece, open_quietly, reading
from tiledfusion.readers.rasters.source import Source, open_file
from tiledfusion.readers.rasters.versions import versions_of
from tiledfusion.redaction import redacted
from tiledfusion.scene.labelling.bands import BandInfo
from tiledfusion.scene.limits import MOST_PIXELS_A_SIDE

_CHANGES_OF_VALUES = ("ScaleRatio", "ScaleOffset", "Exponent", "LUT")


@dataclass(frozen=True)
class VrtMember:
    """A source of a VRT. Rectangles are (left, top, width, height) in pixels."""

    path: str
    taken: tuple[float, ...] | None  # of the source
    place: tuple[float, ...]  # in the VRT
    is_plain: bool  # the VRT shows its first band's values as they are
    is_masked: bool  # the VRT leaves out its voids

    @property
    def window(self) -> Window:
        """The VRT's pixels that it fills."""
        left, top, width, height = self.place
        return Window(
            range(round(top), round(top + height)), range(round(left), round(left + width))
        )


@dataclass(frozen=True, eq=False)
class Header:
    path: str
    grid: Grid  # its CRS has the vertical part, if there is one
    band: BandInfo
    has_ellipsoid_key: bool
    dtypes: tuple[str, ...]
    piece: Piece  # the first band
    members: tuple[VrtMember, ...]

    @classmethod
    def of(cls, path: str) -> "Header":
        name, is_relayed = made_absolute(path), vsi_plugin.is_suited(path)
        settings = {"GTIFF_REPORT_COMPD_CS": "YES"}  # or GDAL hides a GeoTIFF 1.0's vertical CRS
        if not is_virtual(name) and get_gdal_config("GDAL_DISABLE_READDIR_ON_OPEN") is None:
            settings["GDAL_DISABLE_READDIR_ON_OPEN"] = "TRUE"  # or each tile lists the folder
        if not is_relayed and (address := address_in(name)):
            libgdal.forget(address)
        try:
            with (
                reading(name, None, is_relayed) as visit,
                rasterio.Env(session=DummySession(), **settings),
                open_quietly(visit.gdal_name if visit else name) as dataset,
            ):
                if dataset.count:
                    return cls._described(dataset, path, name, visit)
        except (*libgdal.GDAL_ERRORS, OSError):
            pass  # the full reader names the cause
        open_file(path)
        raise InputError(f"Cannot read {path}: it changed while it was opened.")

    @classmethod
    def _described(
        cls, dataset: DatasetReader, path: str, name: str, visit: vsi_plugin.Visit | None
    ) -> "Header":
        transform = None if dataset.transform.is_identity else dataset.transform
        scale, offset, unit = dataset.scales[0], dataset.offsets[0], dataset.units[0] or ""
        has_alpha = dataset.count == 2 and dataset.colorinterp[1] == ColorInterp.alpha
        address = None if visit else address_in(name)
        piece = Piece(
            path=name,
            drivers=None,
            indexes=(1,),
            window=Window.of(*dataset.shape),
            block=dataset.block_shapes[0],
            nodata=dataset.nodata,
            alpha=2 if has_alpha else None,
            has_mask=dataset.mask_flag_enums[0] == [MaskFlags.per_dataset],
            addresses=(address,) if address else (),
            is_relayed=bool(visit),
        )
        grid = Grid(dataset.shape, transform, dataset.crs)
        members = _members_of(dataset, name) if dataset.driver == "VRT" else ()
        has_key = dataset.driver == "GTiff" and says_ellipsoidal(visit.gdal_name if visit else name)
        band = BandInfo(None, scale, offset, unit)
        return cls(path, grid, band, has_key, dataset.dtypes, piece, members)

    @property
    def meaning(self) -> Meaning:
        stated = Meaning.of(self.grid.crs, self.band.unit)
        return replace(stated, is_ellipsoidal=stated.is_ellipsoidal or self.has_ellipsoid_key)

    def source(self, members: list[str]) -> Source:
        """The file, checked as any image is. One too large for that is known by `members`."""
        if max(self.grid.shape) <= MOST_PIXELS_A_SIDE:
            return open_file(self.path)
        files = (self.piece.path, *members)
        piece = replace(self.piece, versions=digest(versions_of(files, self.piece.is_relayed)))
        dtype = np.dtype(self.dtypes[0])
        return Source(redacted(self.path), (piece,), self.grid, dtype, (self.band,), files)


def _rectangle(element: ElementTree.Element | None) -> tuple[float, ...] | None:
    keys = ("xOff", "yOff", "xSize", "ySize")
    return None if element is None else tuple(float(element.attrib[key]) for key in keys)


def _members_of(dataset: DatasetReader, name: str) -> tuple[VrtMember, ...]:
    """Empty for a VRT that warps or computes, as its pixels are not simply its sources'."""
    text = dataset.tags(ns="xml:VRT").get("xml:VRT")
    band = ElementTree.fromstring(text).find("VRTRasterBand") if text else None
    if band is None or band.get("subClass", "VRTSourcedRasterBand") != "VRTSourcedRasterBand":
        return ()
    folder = posixpath.dirname(redacted(name) if address_in(name) else _real(name))
    members = []
    for source in band:
        if not source.tag.endswith("Source"):
            continue
        if (file := source.find("SourceFilename")) is None or not file.text:
            return ()
        is_relative = file.get("relativeToVRT") == "1"
        is_changed = any(source.find(tag) is not None for tag in _CHANGES_OF_VALUES)
        members.append(
            VrtMember(
                path=posixpath.join(folder, file.text) if is_relative else file.text,
                taken=_rectangle(source.find("SrcRect")),
                place=_rectangle(source.find("DstRect")) or (0, 0, *dataset.shape[::-1]),
                is_plain=not is_changed and source.findtext("SourceBand", "1") == "1",
                is_masked=any(source.find(tag) is not None for tag in ("NODATA", "UseMaskBand")),
            )
        )
    return tuple(members)


def _real(name: str) -> str:
    """GDAL looks for a VRT's sources beside the file that a link leads to."""
    return os.path.realpath(name) if os.path.islink(name) else name  # noqa: PTH114 (a /vsi name)
