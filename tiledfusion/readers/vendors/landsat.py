"""Landsat 7 to 9: one GeoTIFF a band, with or without the MTL file."""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from tiledfusion.errors import InputError, notify
from tiledfusion.readers.rasters.source import Source, stack
from tiledfusion.readers.vendors.delivery import Member
from tiledfusion.readers.vendors.metadata import Record, read_record, understanding
from tiledfusion.readers.vendors.orders import ImageKind, Listing
from tiledfusion.readers.vendors.vendor import Vendor, notify_unscaled
from tiledfusion.scene.labelling.acquisition import (
    RADIANCE_UNIT,
    REFLECTANCE_UNIT,
    BandTerms,
    Facts,
    Line,
    with_facts,
)
from tiledfusion.scene.labelling.bands import BandInfo

_PAN = 8
_ETM = {1: "blue", 2: "green", 3: "red", 4: "nir", 5: "swir1", 7: "swir2", _PAN: "pan"}
_OLI = {
    1: "coastal",
    2: "blue",
    3: "green",
    4: "red",
    5: "nir",
    6: "swir1",
    7: "swir2",
    _PAN: "pan",
}
# W m-2 um-1, the figures commonly published for ETM+. Older MTL files have no reflectance gains.
_ETM_IRRADIANCES = dict(
    zip(_ETM.values(), (1997, 1812, 1533, 1039, 230.8, 84.9, 1362), strict=True)
)
_BAND_FILE = re.compile(r"(.*_|)B0?([1-8])\.TIFF?", re.I)
_METADATA_FILE = re.compile(r"(.*)MTL\.(TXT|XML|JSON)", re.I)
# USGS's names start as LC08 or LE7, and those of repacked scenes as LS08.
_SATELLITE = re.compile(r"L([CEOTMS])0?([1-9])", re.I)
_GAP_MASK = re.compile(r"(.*_|)GM_B\d+\.TIFF?", re.I)  # Landsat 7 has one for each band
_SENTINEL_2_NAME = re.compile(r"(^|_)(T\d\d[A-Z]{3}_|S2[A-D]_|B8A\.)", re.I)
_SENTINEL_2_PIXEL = 10  # metres, in its band 8. Landsat's has 15.
_LEVEL_2_NAME = re.compile(r"_L2S[PR]|_SR_", re.I)


@dataclass(frozen=True)
class _Scene:
    title: str
    location: Member  # the MTL file, or else a band file
    files: dict[int, Member]  # by band number
    record: Record | None = None

    def field(self, key: str) -> str:
        return self.record.fields.get(key) if self.record else ""

    @property
    def satellite(self) -> int | None:
        if stated := re.search(r"\d$", self.field("SPACECRAFT_ID")):
            return int(stated[0])
        names = [self.title, *(file.basename for file in self.files.values())]
        return next((int(match[2]) for name in names if (match := _SATELLITE.match(name))), None)

    @property
    def level(self) -> str:
        """Such as L1TP or L2SP. A Level 2 file states its own level first."""
        if stated := self.field("PROCESSING_LEVEL").upper():
            has_level_2_groups = self.record and any("LEVEL2" in g for g in self.record.groups)
            return "L2" if has_level_2_groups and stated.startswith("L1") else stated
        names = f"{self.title} {self.field('FILE_NAME_BAND_2')} {self.location.basename}"
        return "L2" if _LEVEL_2_NAME.search(names) else "L1"


def is_metadata_file(member: Member) -> bool:
    return bool(_METADATA_FILE.fullmatch(member.basename))


def list_scene(metadata: Member) -> list[Listing]:
    """List the pan and the MS of an MTL file that was given by name."""
    folder = metadata.delivery.root
    if folder.name.lower() == "vendor_metadata":  # a repacked scene's bands lie one level up
        metadata = Member(metadata.delivery.parent, f"{folder.name}/{metadata.name}")
    return _list_described(metadata)[0]


def list_scenes(members: Sequence[Member]) -> list[Listing]:
    """List the scenes that MTL files describe, and those of the band files that are left."""
    listings, described = [], set()
    for metadata in _metadata_files(members):
        scene_listings, files = _list_described(metadata)
        listings += scene_listings
        described |= {str(file).lower() for file in files}
    for (folder, prefix), band_files in _band_sets(members).items():
        # A Level 2 scene borrows the pan of Level 1, and so does not account for its other bands.
        telling = [file for band, file in band_files.items() if band != _PAN] or [band_files[_PAN]]
        is_described = any(str(file).lower() in described for file in telling)
        if not is_described and (_PAN in band_files or _SATELLITE.match(prefix)):
            first = next(iter(band_files.values()))
            title = prefix.rstrip("_") or folder or first.delivery.root.name
            scene = _Scene(title, first, band_files)
            found = _listings(scene)
            start = posixpath.join(folder, f"{prefix}B")
            names = (file.basename for file in members if file.name.startswith(start))
            if not scene.satellite and any(map(_SENTINEL_2_NAME.search, names)):
                found = [listing.broken(_why_not_sentinel_2(scene)) for listing in found]
            listings += found
    return listings


def _why_not_sentinel_2(scene: _Scene) -> str:
    return (
        f"{scene.location} seems to be of Sentinel-2, which has no pan band. To sharpen its 20 m "
        "bands with a 10 m band, name the files, the finer one first: B08 B05 B06 B07."
    )


def _metadata_files(members: Sequence[Member]) -> list[Member]:
    """One MTL file for each scene: the text if it is there, else its twin in XML or JSON."""
    by_stem: dict[str, Member] = {}
    for member in filter(is_metadata_file, members):
        stem, _, suffix = member.name.upper().rpartition(".")
        if suffix == "TXT" or stem not in by_stem:
            by_stem[stem] = member
    return list(by_stem.values())


def _band_sets(members: Sequence[Member]) -> dict[tuple[str, str], dict[int, Member]]:
    """Band files by their folder and the start of their names, and then by number."""
    sets: dict[tuple[str, str], dict[int, Member]] = {}
    for member in members:
        match = _BAND_FILE.fullmatch(member.basename)
        if match and not _GAP_MASK.fullmatch(member.basename):
            sets.setdefault((posixpath.dirname(member.name), match[1]), {})[int(match[2])] = member
    return sets


def _list_described(metadata: Member) -> tuple[list[Listing], list[Member]]:
    """The listings of an MTL file, and the band files that it accounts for."""
    prefix = metadata.basename.rpartition(".")[0][: -len("MTL")]
    scene = _Scene(prefix.rstrip("_") or metadata.basename, metadata, {})
    try:
        scene = replace(scene, record=read_record(metadata))
        if not any(scene.field(f"FILE_NAME_BAND_{band}") for band in _OLI):
            raise InputError(f"{metadata} names no band file. Get it again, or remove it.")
        scene = replace(scene, files=_named_files(scene, prefix) or _renamed_files(scene))
    except InputError as error:
        files = [metadata.beside(f"{prefix}B{band}.TIF") for band in _OLI]
        listing = Listing(str(metadata), ImageKind.PAN, scene.title, str(metadata))
        return [listing.broken(str(error))], [file for file in files if file]
    return _listings(scene), list(scene.files.values())


def _named_files(scene: _Scene, prefix: str) -> dict[int, Member]:
    """The band files beside the MTL file or one folder up. Some may not have been downloaded."""
    metadata, is_level_2 = scene.location, scene.level.startswith("L2")
    above = posixpath.dirname(metadata.name)
    for neighbour in (metadata, replace(metadata, name=above or metadata.name)):
        files = {}
        for band in _OLI:
            name = scene.field(f"FILE_NAME_BAND_{band}")
            # Where a Level 2 file lacks a name, the first one found is Level 1's.
            is_of_level_1 = is_level_2 and band != _PAN and "_L1" in name.upper()
            if not name or is_of_level_1:
                name = f"{prefix}{'SR_' * is_level_2}B{band}.TIF"
            if file := neighbour.beside(name):
                files[band] = file
        if files:
            return files
    return {}


def _renamed_files(scene: _Scene) -> dict[int, Member]:
    """Band files under other names, if no other scene's files or MTL file could be meant."""
    members = scene.location.delivery.members
    beside = posixpath.dirname(scene.location.name)
    for folder in (beside, posixpath.dirname(beside)):
        candidates = [
            files
            for (place, prefix), files in _band_sets(members).items()
            if place == folder and _may_be_renamed(prefix, files, scene)
        ]
        rivals = [
            metadata
            for metadata in _metadata_files(members)
            if folder in (home := posixpath.dirname(metadata.name), posixpath.dirname(home))
        ]
        if len(candidates) == len(rivals) == 1:
            return candidates[0]
    return {}


def _may_be_renamed(prefix: str, files: dict[int, Member], scene: _Scene) -> bool:
    if _PAN in files and scene.level.startswith("L2"):
        return False
    match = _SATELLITE.match(prefix)
    if not match:
        return not _SENTINEL_2_NAME.search(prefix)
    if scene.satellite not in (None, int(match[2])):
        return False
    if match[1].upper() == "S":  # a repacked scene, which has a number of its own
        return True
    # What is left of USGS's name must agree: the level, the path and row, and the dates.
    if _LEVEL_2_NAME.search(prefix) and not scene.level.startswith("L2"):
        return False
    keys = ("LANDSAT_PRODUCT_ID", "LANDSAT_SCENE_ID", *(f"FILE_NAME_BAND_{band}" for band in _OLI))
    own_names = " ".join([*map(scene.field, keys), scene.field("DATE_ACQUIRED")])
    return all(digits in own_names for digits in re.findall(r"\d{3,}", prefix[match.end() :]))


def _why_no_pan(scene: _Scene) -> str:
    if scene.satellite is not None and scene.satellite < 7:
        return f"{scene.location} is of Landsat {scene.satellite}, which has no pan band."
    if scene.level.startswith("L2"):
        return f"{scene.location} is of Level 2, which has no pan. Get the Level 1 product."
    name = scene.field(f"FILE_NAME_BAND_{_PAN}") or f"of band {_PAN}"
    return f"The file {name}, the pan, is missing beside {scene.location}. Get the whole delivery."


def _listings(scene: _Scene) -> list[Listing]:
    template = Listing(
        str(scene.location),
        ImageKind.PAN,
        scene.title,
        family=str(scene.location),
        has_metadata=scene.record is not None,
    )
    pan = template.broken(_why_no_pan(scene))
    if _PAN in scene.files:
        pan = replace(template, path=str(scene.files[_PAN]), opener=partial(_open, scene, [_PAN]))
    ms = replace(template, kind=ImageKind.MS)
    if bands := sorted(set(scene.files) - {_PAN}):
        return [pan, replace(ms, opener=partial(_open, scene, bands))]
    problem = f"The files of bands 1 to 7 are missing beside {scene.location}. Get at least one."
    return [pan, ms.broken(problem)]


def _band_names(scene: _Scene, is_pan: bool) -> dict[int, str]:
    if scene.satellite is not None:
        return _ETM if scene.satellite <= 7 else _OLI
    if is_pan:
        transform = scene.files[_PAN].open_image().grid.transform
        if not scene.record and transform and abs(transform.a) == _SENTINEL_2_PIXEL:
            raise InputError(_why_not_sentinel_2(scene))
        return _OLI  # band 8 on every satellite
    is_8_bit = next(iter(scene.files.values())).open_image().dtype.itemsize == 1
    notify(
        f"{scene.location} has no {'SPACECRAFT_ID' if scene.record else 'MTL file'}: the bands are "
        + ("8-bit, and taken to be Landsat 7's." if is_8_bit else "taken to be Landsat 8's or 9's.")
    )
    return _ETM if is_8_bit else _OLI


def _band(record: Record, level: str, band: int, name: str) -> tuple[BandInfo, list[str]]:
    """A band's facts, and the keys that its scale needs and the file lacks."""
    fields, quantity, unit = record.fields, "RADIANCE", RADIANCE_UNIT
    if level.startswith("L2") and band != _PAN:
        # Level 1's record follows in the same file, with the same keys.
        fields = record.group("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS")
        quantity, unit = "REFLECTANCE", REFLECTANCE_UNIT
    top = f"QUANTIZE_CAL_MAX_BAND_{band}"
    unscaled = BandInfo(name, saturation=fields.number(top) if top in fields else None)
    keys = (f"{quantity}_MULT_BAND_{band}", f"{quantity}_ADD_BAND_{band}")
    if lacking := [key for key in keys if key not in fields]:
        return unscaled, lacking
    scale, offset = map(fields.number, keys)
    return replace(unscaled, scale=scale, offset=offset, unit=unit), []


def _bands(scene: _Scene, names: dict[int, str]) -> list[BandInfo]:
    record, bands, lacking = scene.record, [], []
    is_ms = _PAN not in names  # the pan's scale does not reach the output, and needs no notice
    if record is None or not scene.level.startswith(("L1", "L2")):
        if record and is_ms:
            notify_unscaled(record.file, f"has the unknown PROCESSING_LEVEL {scene.level}")
        return [BandInfo(name) for name in names.values()]
    with understanding(record.file):
        for number, name in names.items():
            band, keys = _band(record, scene.level, number, name)
            bands.append(band)
            lacking += keys
    if lacking and is_ms:
        cause = "is cut short, with no END, and " * record.is_cut_short
        more = f" and {len(lacking) - 1} more" * (len(lacking) > 1)
        notify_unscaled(record.file, f"{cause}lacks {lacking[0]}{more}")
    return bands


def _reflectance_at_zenith(record: Record, band: int) -> Line | None:
    scale = record.fields.number_or_none(f"REFLECTANCE_MULT_BAND_{band}")
    offset = record.fields.number_or_none(f"REFLECTANCE_ADD_BAND_{band}")
    return (scale, offset) if scale and offset is not None else None


def level_1_terms(record: Record | None, satellite: int, name: str) -> BandTerms:
    """What an MTL file and the published irradiances say of a band that was found elsewhere."""
    numbers = {band: number for number, band in (_ETM if satellite == 7 else _OLI).items()}
    terms = BandTerms()
    if record and satellite >= 7 and name in numbers:
        with understanding(record.file):
            terms = BandTerms.as_labelled(_band(record, "L1", numbers[name], name)[0])
        terms = replace(terms, reflectance_at_zenith=_reflectance_at_zenith(record, numbers[name]))
    return replace(terms, solar_irradiance=_ETM_IRRADIANCES.get(name) if satellite == 7 else None)


def _facts(scene: _Scene, record: Record, bands: dict[int, BandInfo]) -> Facts:
    """`bands` is by Landsat's band numbers."""
    fields, terms = record.fields, {}
    for band_number, band in bands.items():
        labelled = BandTerms.as_labelled(band)
        if scene.level.startswith("L1"):
            at_zenith = _reflectance_at_zenith(record, band_number)
            labelled = replace(labelled, reflectance_at_zenith=at_zenith)
        terms[band.name or ""] = labelled
    roll = fields.number_or_none("ROLL_ANGLE")
    return Facts(
        family=VENDOR.family,
        satellite=f"LANDSAT_{scene.satellite}" if scene.satellite else "",
        level=scene.level,
        time=fields.time_or_none("DATE_ACQUIRED", "SCENE_CENTER_TIME"),
        sun_elevation=fields.number_or_none("SUN_ELEVATION"),
        sun_azimuth=fields.number_or_none("SUN_AZIMUTH"),
        off_nadir=None if roll is None else abs(roll),
        bands=terms,
    )


def _open(scene: _Scene, numbers: list[int]) -> Source:
    reflective = _band_names(scene, is_pan=numbers == [_PAN])
    names = {number: reflective[number] for number in numbers if number in reflective}
    if not names:
        raise InputError(f"{scene.location} has only the thermal band 6. Get bands 1 to 5 or 7.")
    bands: Sequence[BandInfo] = _bands(scene, names)
    if scene.record:
        by_number = dict(zip(names, bands, strict=True))
        bands = with_facts(bands, _facts(scene, scene.record, by_number))
    sources = [
        replace(scene.files[number].open_image(), bands=(band,))
        for number, band in zip(names, bands, strict=True)
    ]
    image = stack(sources)
    if scene.record:
        image = replace(image, cloud_percent=scene.record.fields.number_or_none("CLOUD_COVER"))
    return replace(image, files=(*image.files, str(scene.location))).with_nodata(0)


VENDOR = Vendor(
    family="Landsat",
    products=("Landsat",),
    metadata_name="MTL",
    suffixes=("mtl.txt", "mtl.xml", "mtl.json"),
    claims=is_metadata_file,
    list_file=list_scene,
    list_delivery=list_scenes,
    keys={
        "gain": "RADIANCE_MULT and RADIANCE_ADD",
        "irradiance": "REFLECTANCE_MULT and REFLECTANCE_ADD",
        "sun": "SUN_ELEVATION",
        "time": "DATE_ACQUIRED",
    },
    levels_without_radiance={
        "L2": "is surface reflectance, which cannot be turned back into radiance"
    },
    has_irradiance=False,
    irradiances={"LANDSAT_7": _ETM_IRRADIANCES},
)
