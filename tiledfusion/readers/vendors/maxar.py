"""Maxar products (WorldView, GeoEye, QuickBird): an .IMD or an .XML file for each image."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean

from tiledfusion.errors import InputError, notify
from tiledfusion.geometry.window import Window
from tiledfusion.readers.rasters.source import Source, mosaic
from tiledfusion.readers.vendors import maxar_grid
from tiledfusion.readers.vendors.delivery import Member
from tiledfusion.readers.vendors.maxar_tables import LEGION_IRRADIANCES, published
from tiledfusion.readers.vendors.metadata import (
    Fields,
    Record,
    decode,
    read_record,
    read_xml,
    record_of_xml,
    understanding,
)
from tiledfusion.readers.vendors.orders import ImageKind, Listing
from tiledfusion.readers.vendors.vendor import FOR_DISPLAY, Vendor, file_by_file, notify_unscaled
from tiledfusion.scene.labelling.acquisition import RADIANCE_UNIT, BandTerms, Facts, with_facts
from tiledfusion.scene.labelling.bands import BandInfo

_NAMES = {
    "P": "pan",
    "C": "coastal",
    "B": "blue",
    "G": "green",
    "Y": "yellow",
    "R": "red",
    "RE": "rededge",
    "RE1": "rededge1",
    "RE2": "rededge2",
    "N": "nir",
    "N1": "nir",
    "N2": "nir2",
}
_MS_LETTERS = ("C", "B", "G", "Y", "R", "RE", "N", "N2")
# The gain at the MS Nyquist frequency (Vivone et al., 2021).
_MTF = {
    "QB02": {"B": 0.34, "G": 0.32, "R": 0.30, "N": 0.22},
    "GE01": dict.fromkeys(_MS_LETTERS, 0.23),
    "WV04": dict.fromkeys(_MS_LETTERS, 0.23),
    "WV02": {**dict.fromkeys(_MS_LETTERS, 0.35), "N2": 0.27},
    "WV03": dict(
        zip(_MS_LETTERS, (0.325, 0.355, 0.36, 0.35, 0.365, 0.36, 0.335, 0.315), strict=True)
    ),
}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
# As in 18OCT01022604-M1BS-502541638020_01_P003. Archives put words of their own in front.
_TIME_AND_KIND = re.compile(
    rf"(\d\d)({'|'.join(_MONTHS)})(\d\d)(\d\d)(\d\d)(\d\d)-(?P<kind>[A-Z])(?P<level>\d[A-Z])?"
)
_ORDER_AND_PART = re.compile(r"(\d{6,}_\d\d)_(P\d{3,})")
_IMAGE_SUFFIXES = ("TIF", "NTF", "JP2", "TIFF", "NITF")


def _sibling(member: Member, suffix: str) -> Member | None:
    return member.beside(f"{member.basename[:-4]}.{suffix}")


def is_xml_twin(member: Member) -> bool:
    """Whether this is the XML file that repeats an image's IMD, TIL and RPB files."""
    name = member.basename.upper()
    if not name.endswith(".XML") or name.startswith(("DIM_", "RPC_")):
        return False
    if _TIME_AND_KIND.search(name) and re.search(r"_P\d{3,}\.XML$", name):
        return True
    has_image = any(_sibling(member, suffix) for suffix in ("IMD", "TIL", *_IMAGE_SUFFIXES))
    return has_image and "<ISD" in decode(member.read(1024)).upper()


def is_image_file(member: Member) -> bool:
    """Whether this is an IMD file, or the XML file that stands in for a missing one."""
    if member.basename.upper().endswith(".IMD"):
        return True
    return is_xml_twin(member) and _sibling(member, "IMD") is None


def _record(member: Member, suffix: str) -> Record | None:
    """An image's IMD, TIL or RPB: from the file with that suffix, or else from the XML file."""
    if file := _sibling(member, suffix):
        return read_record(file)
    twin = _sibling(member, "XML")
    section = read_xml(twin).find(suffix) if twin else None
    return None if twin is None or section is None else record_of_xml(twin, section)


def _band_groups(description: Record) -> dict[str, Fields]:
    """Each band's fields by its letters, in the order of the file's bands."""
    return {
        name.removeprefix("BAND_"): fields
        for name, fields in description.groups.items()
        if name.startswith("BAND_")
    }


def _seconds(name: re.Match) -> int:
    year, day, hour, minute, second = (int(name[group]) for group in (1, 3, 4, 5, 6))
    # Only for ordering and pairing images, so every month may have 31 days.
    days = (year * 12 + _MONTHS.index(name[2])) * 31 + day
    return ((days * 24 + hour) * 60 + minute) * 60 + second


def _kind_letter(description: Record) -> str:
    """The letter that a renamed file had in its name."""
    letters = set(_band_groups(description))
    if description.fields.get("panSharpenAlgorithm").upper() not in ("", "NONE"):
        return "S"
    if letters and not letters & set(_NAMES):
        return "A"
    return "P" if "P" in letters else "M"


def list_images(member: Member) -> list[Listing]:
    """List the image that an .IMD, a .TIL or an .XML file describes."""
    stem = member.basename[:-4]
    try:
        description = _record(member, "IMD")
        problem = f"The file {stem}.IMD is missing beside {member}. Get the whole delivery."
    except InputError as error:
        description, problem = None, str(error)
    name = _TIME_AND_KIND.search(stem.upper())
    letter = name["kind"] if name else _kind_letter(description) if description else "M"
    if letter not in "PMS":  # short-wave infrared and the like
        return []
    order_id = description.fields.get("productOrderId") if description else ""
    part = _ORDER_AND_PART.search(f"{stem} {order_id}".upper())
    listing = Listing(
        str(description.file if description else member),
        ImageKind(letter),
        stem,
        VENDOR.family,
        seconds=_seconds(name) if name else None,
        level=(name["level"] or "") if name else "",
        order=part[1] if part else "",
        part=part[2] if part else "",
    )
    if description is None:
        return [listing.broken(problem)]
    if not _band_groups(description):
        problem = f"{description.file} has no BAND_ group. The vendor's whole .IMD file is needed."
        return [listing.broken(problem)]
    return [replace(listing, opener=partial(_open, description, listing.level))]


def _pixels(description: Record) -> Source:
    member = description.file
    if _sibling(member, "TIL") is None:
        for suffix in _IMAGE_SUFFIXES:
            if whole := _sibling(member, suffix):
                return whole.open_image()
    index = _record(member, "TIL")
    if index is None:
        raise InputError(
            f"{member} has no image beside it: {member.basename[:-4]}.TIL, which lists the "
            "tiles, is missing. Get the whole delivery."
        )
    tiles = []
    with understanding(index.file):
        entries = [fields for name, fields in index.groups.items() if name.startswith("TILE_")]
        if not entries:
            raise InputError(f"{index.file} lists no tile.")
        expected = index.fields.number("numTiles") if "numTiles" in index.fields else 0
        if index.is_cut_short or len(entries) < expected:
            raise InputError(f"{index.file} is cut short at tile {len(entries)}. Get it again.")
        for entry in entries:
            image = index.file.require(entry["filename"]).open_image()
            top, left = (int(entry.number(key)) for key in ("ULRowOffset", "ULColOffset"))
            tiles.append((image, Window.of(*image.grid.shape, top, left)))
    # The IMD's size is sometimes too small. It is larger only if the last tiles were left out.
    shape = []
    for axis, key in enumerate(("numRows", "numColumns")):
        extent = max(window[axis].stop for _, window in tiles)
        stated = int(description.fields.number(key)) if key in description.fields else extent
        if stated > extent:
            notify(f"{member} has {key} {stated}, and its tiles hold {extent}: the rest is nodata.")
        shape.append(max(stated, extent))
    return mosaic(tiles, (shape[0], shape[1]))


def _counts_are_radiance(description: Record) -> bool:
    level = description.fields.get("radiometricLevel")
    enhancement = description.fields.get("radiometricEnhancement")
    if re.match("ACOMP|DRA", enhancement.upper()):  # surface reflectance, or a display curve
        return False
    if enhancement.upper() not in ("", "OFF", "NONE"):
        notify_unscaled(description.file, f"has the unknown radiometricEnhancement {enhancement}")
        return False
    if level.upper() not in ("", "CORRECTED"):
        notify_unscaled(description.file, f"has the unknown radiometricLevel {level}")
        return False
    return True


def _bands(description: Record) -> tuple[BandInfo, ...]:
    mtf = _MTF.get(description.fields.get("satId").upper(), {})
    is_radiance = _counts_are_radiance(description)
    bands, lacking = [], []
    for letter, fields in _band_groups(description).items():
        band = BandInfo(_NAMES.get(letter, letter.lower()), mtf=mtf.get(letter))
        if is_radiance:
            keys = ("absCalFactor", "effectiveBandwidth")
            if absent := [key for key in keys if key not in fields or fields.number(key) <= 0]:
                lacking.append(f"{absent[0]} for BAND_{letter}")
            else:
                factor, width = map(fields.number, keys)
                band = replace(band, scale=factor / width, unit=RADIANCE_UNIT)
        bands.append(band)
    if lacking:
        notify_unscaled(description.file, f"has no {', '.join(lacking)}")
    return with_facts(bands, _facts(description, bands))


def _band_terms(satellite: str, band: BandInfo) -> BandTerms:
    terms, figures = BandTerms.as_labelled(band), published(satellite, band.name or "")
    if figures is None:
        return terms
    radiance = (band.scale * figures.gain, figures.offset) if terms.radiance else None
    return replace(terms, radiance=radiance, solar_irradiance=figures.solar_irradiance)


def _facts(description: Record, bands: Sequence[BandInfo]) -> Facts:
    fields = description.fields

    def angle(name: str) -> float | None:
        key = f"mean{name}"
        return fields.number_or_none(key if key in fields else name)  # old files have no "mean"

    satellite, elevation = fields.get("satId").upper(), angle("SatEl")
    corners = [fields.number_or_none(f"{corner}HAE") for corner in ("UL", "UR", "LR", "LL")]
    heights = [height for height in corners if height is not None]
    enhancement = fields.get("radiometricEnhancement").upper()
    return Facts(
        family=VENDOR.family,
        satellite=satellite,
        level="" if re.fullmatch("OFF|NONE", enhancement) else enhancement,
        time=fields.time_or_none("firstLineTime") or fields.time_or_none("earliestAcqTime"),
        sun_elevation=angle("SunEl"),
        sun_azimuth=angle("SunAz"),
        off_nadir=angle("OffNadirViewAngle"),
        incidence=None if elevation is None else round(90 - elevation, 6),
        view_azimuth=angle("SatAz"),
        height=fmean(heights) if heights else None,
        bands={band.name or "": _band_terms(satellite, band) for band in bands},
    )


def _open(description: Record, level: str) -> Source:
    member = description.file
    with understanding(member):
        image = _pixels(description)
        count = len(_band_groups(description))
        if count != len(image.bands):
            raise InputError(
                f"{member} {'is cut short: it ' * description.is_cut_short}describes {count} "
                f"bands, and {image.label} has {len(image.bands)}."
            )
        if description.is_cut_short:
            notify(f"{member} is cut short: it has no END. Get it again.")
        bands = _bands(description)
        grid = maxar_grid.best_grid(description, image, level)
    if (share := description.fields.number_or_none("cloudCover")) is not None:
        image = replace(image, cloud_percent=100 * share)
    # The XML file is read only for what nothing else gives.
    needs_model = _sibling(member, "RPB") or not (grid.rpcs or grid.crs)
    if needs_model and (model := _record(member, "RPB")):
        grid = replace(grid, rpcs=maxar_grid.rpcs_of(model))
    if grid.transform is None and grid.rpcs is None:
        grid = image.grid  # rough corners are better than nothing
    return replace(
        image, label=str(member), grid=grid, bands=bands, files=(*image.files, str(member))
    ).with_nodata(0)


VENDOR = Vendor(
    family="Maxar",
    products=("Maxar",),
    metadata_name="IMD",
    suffixes=(".imd", ".til", ".xml"),
    claims=lambda file: not file.basename.lower().endswith(".xml") or is_xml_twin(file),
    list_file=list_images,
    list_delivery=file_by_file(is_image_file, list_images),
    keys={
        "gain": "absCalFactor and effectiveBandwidth",
        "irradiance": "the solar irradiance, which tiledfusion's tables lack for this satellite",
        "sun": "meanSunEl",
        "time": "firstLineTime",
    },
    irradiances=LEGION_IRRADIANCES,
    levels_without_radiance={
        "DRA": FOR_DISPLAY,
        "STRETCHED": FOR_DISPLAY,
        "ACOMP": "is surface reflectance already, in counts whose factor the IMD does not give",
    },
)
