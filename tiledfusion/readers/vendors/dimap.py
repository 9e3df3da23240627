"""DIMAP 2 products: Pléiades, Pléiades Neo, and SPOT 6 and 7.

GDAL reads the tiles, but not the XML: its DIMAP driver opens any path or address that the XML
names, needs the names' exact case, and drops the nodata value.
"""

import posixpath
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from xml.etree.ElementTree import Element

from affine import Affine
from rasterio.crs import CRS
from rasterio.rpc import RPC

from tiledfusion.errors import InputError, notify
from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.window import Window
from tiledfusion.readers.rasters.source import Source, mosaic, stack
from tiledfusion.readers.vendors.delivery import Member, is_local
from tiledfusion.readers.vendors.metadata import (
    number,
    number_of,
    number_or_none,
    read_xml,
    text_of,
    time_or_none,
    understanding,
)
from tiledfusion.readers.vendors.orders import ImageKind, Listing
from tiledfusion.readers.vendors.vendor import FOR_DISPLAY, Vendor, file_by_file, notify_unscaled
from tiledfusion.scene.labelling.acquisition import (
    RADIANCE_UNIT,
    REFLECTANCE_UNIT,
    BandTerms,
    Facts,
    with_facts,
)
from tiledfusion.scene.labelling.bands import BandInfo

_NAMES = {
    **dict.fromkeys(["B0", "B"], "blue"),
    **dict.fromkeys(["B1", "G"], "green"),
    **dict.fromkeys(["B2", "R"], "red"),
    **dict.fromkeys(["B3", "NIR"], "nir"),
    "RE": "rededge",
    "DB": "deepblue",
    **dict.fromkeys(["P", "PAN"], "pan"),
}
# Near infrared is listed as the alpha channel, and is no mask.
_CHANNELS = ("RED_CHANNEL", "GREEN_CHANNEL", "BLUE_CHANNEL", "ALPHA_CHANNEL")
_USUAL_ORDER = ["B2", "B1", "B0", "B3"]
# For each RADIOMETRIC_PROCESSING: the element whose gain applies to the counts, and its unit.
# In a reflectance product BAND_RADIANCE starts from the reflectance, not from the count.
_MEASURES = {
    "BASIC": ("BAND_RADIANCE", RADIANCE_UNIT),
    "LINEAR_STRETCH": ("BAND_RADIANCE", RADIANCE_UNIT),
    "REFLECTANCE": ("BAND_REFLECTANCE", REFLECTANCE_UNIT),
}
_LISTED_FILE = re.compile(r"(DIM_.*|VOL_.*|(SPOT|PER)_(PROD|VOL))\.XML", re.I)
_MAX_LIST_DEPTH = 3
_PERUSAT_WORDS = {"ROW": "LINE", "COL": "SAMP", "LON": "LONG", "VALIDITY": "RFM_VALIDITY"}


def is_image_file(member: Member) -> bool:
    return (
        bool(re.fullmatch(r"DIM_.*\.XML", member.basename, re.I))
        and "/LINEAGE/" not in f"/{member.name.upper()}"
    )


def list_images(member: Member, depth: int = 0) -> list[Listing]:
    """The image of a DIM file, or those that a volume or product list leads to."""
    try:
        root = read_xml(member)
        if root.find("RASTER_DATA") is not None:
            return [_listing(member, root)]
        if is_image_file(member):
            raise InputError(f"{member} lacks Raster_Data, which lists the image. Get it again.")
    except InputError as error:
        return [_listing_by_name(member).broken(str(error))]
    listings = []
    for reference in dict.fromkeys(path.get("HREF", "") for path in root.iter("COMPONENT_PATH")):
        relative = reference.replace("\\", "/")
        is_listed_file = _LISTED_FILE.fullmatch(posixpath.basename(relative))
        if depth < _MAX_LIST_DEPTH and is_local(reference) and is_listed_file:
            try:
                listings += list_images(member.require(reference), depth + 1)
            except InputError as error:
                name = posixpath.join(posixpath.dirname(member.name), relative)
                listings.append(_listing_by_name(replace(member, name=name)).broken(str(error)))
    return listings


def _listing_by_name(member: Member) -> Listing:
    """What a name such as DIM_PHR1A_P_202403011045123_SEN_42-1.XML tells."""
    title = re.sub(r"^DIM_|\.XML$", "", member.basename, flags=re.I)
    words = title.upper().split("_")
    kind = ImageKind.PAN if {"P", "PAN"} & set(words) else ImageKind.MS
    if any(word.startswith("PMS") for word in words):
        kind = ImageKind.SHARPENED
    seconds = None
    if stamp := re.search(r"_(\d{14})(\d)_", title):
        with suppress(ValueError):  # then the digits are no time
            time = datetime.strptime(stamp[1], "%Y%m%d%H%M%S")
            seconds = (time - datetime.min).total_seconds() + int(stamp[2]) / 10
    level = next((word for word in words if word in ("SEN", "PRJ", "ORT")), "")
    return Listing(str(member), kind, title, VENDOR.family, seconds=seconds, level=level)


def _listing(member: Member, root: Element) -> Listing:
    listing = _listing_by_name(member)
    with understanding(member):
        kind = (
            ImageKind.PAN if number_of(root, ".//RASTER_DIMENSIONS/NBANDS") == 1 else ImageKind.MS
        )
    if listing.kind == ImageKind.SHARPENED or text_of(root, ".//SPECTRAL_PROCESSING").startswith(
        "PMS"
    ):
        kind = ImageKind.SHARPENED
    return replace(listing, kind=kind, opener=partial(_open, member, root))


def _band_ids(root: Element, files: Element, count: int) -> list[str]:
    """The vendor's band identifiers, such as B2, in the order of the files' bands."""
    display = files.find("RASTER_DISPLAY")
    display = root.find("RASTER_DATA/RASTER_DISPLAY") if display is None else display
    if display is not None:
        indexes = sorted(
            display.iter("RASTER_INDEX"), key=lambda index: number_of(index, "BAND_INDEX")
        )
        listed = [text_of(index, "BAND_ID") for index in indexes]
        channels = [text_of(display, f".//{channel}") for channel in _CHANNELS]
        for ids in (listed, list(dict.fromkeys(filter(None, channels)))):
            if len(ids) == count:
                return ids
    if count == 1:
        is_spelt_out = any(text_of(entry, ".") == "PAN" for entry in root.iter("BAND_ID"))
        return ["PAN" if is_spelt_out else "P"]
    return _USUAL_ORDER if count == 4 else [""] * count


def _special_value(root: Element, meaning: str) -> float | None:
    special = {text_of(entry, "SPECIAL_VALUE_TEXT"): entry for entry in root.iter("SPECIAL_VALUE")}
    return number_of(special[meaning], "SPECIAL_VALUE_COUNT") if meaning in special else None


def _measure(member: Member, root: Element) -> tuple[str, str] | None:
    """The element that scales this product's counts and its unit, if the counts have a scale."""
    level = text_of(root, ".//RADIOMETRIC_PROCESSING")
    if level in _MEASURES:
        return _MEASURES[level]
    if level:
        if level not in VENDOR.levels_without_radiance:
            notify_unscaled(member, f"has the unknown RADIOMETRIC_PROCESSING {level}")
    elif root.find(".//BAND_REFLECTANCE") is not None:
        notify_unscaled(member, "lacks RADIOMETRIC_PROCESSING, which says what a count means")
    elif root.find(".//BAND_RADIANCE") is not None:
        return _MEASURES["BASIC"]
    return None


def _bands(
    member: Member, root: Element, band_ids: list[str], measure: tuple[str, str] | None
) -> tuple[BandInfo, ...]:
    saturation = _special_value(root, "SATURATED")
    bands = [BandInfo(_NAMES.get(i, i.lower() or None), saturation=saturation) for i in band_ids]
    if measure is None:
        return tuple(bands)
    tag, unit = measure
    entries = {text_of(entry, "BAND_ID"): entry for entry in root.iter(tag)}
    without_gain = []
    for index, band_id in enumerate(band_ids):
        entry = entries.get(band_id)
        gain = number(text_of(entry, "GAIN") or "0", "GAIN") if entry is not None else 0
        if entry is None or gain <= 0:
            without_gain.append(band_id or str(index + 1))
            continue
        if not text_of(entry, "BIAS"):
            notify(f"{member} has no BIAS for band {band_id}: it is taken to be 0.")
        bias = number(text_of(entry, "BIAS") or "0", "BIAS")
        bands[index] = replace(bands[index], scale=1 / gain, offset=bias, unit=unit)
    if without_gain:
        notify_unscaled(member, f"has no {tag.title()} GAIN for band {', '.join(without_gain)}")
    return tuple(bands)


def _tiles_by_place(member: Member, files: Element) -> dict[tuple[int, int], Source]:
    """The image files under one Data_Files element, by their row and column from 0."""
    tiles: dict[tuple[int, int], Source] = {}
    for file in files.iter("DATA_FILE"):
        path = file.find("DATA_FILE_PATH")
        name = "" if path is None else path.get("HREF", "")
        if not name:
            raise ValueError("a Data_File has no DATA_FILE_PATH with an href")
        in_name = re.search(r"_R(\d+)C(\d+)\.\w+$", name, re.I)
        row, column = (
            int(number(file.get(key) or (in_name[group] if in_name else "1"), key)) - 1
            for group, key in enumerate(("TILE_R", "TILE_C"), 1)
        )
        if (row, column) in tiles and not tiles[row, column].label.endswith(name):
            raise ValueError(f"two files have tile_R {row + 1} and tile_C {column + 1}")
        tiles[row, column] = member.require(name).open_image()
    if not tiles:
        raise ValueError("it lists no image file")
    return tiles


def _tile_set(member: Member, root: Element, files: Element) -> Source:
    """Join the image files under one Data_Files element into one image."""
    tiles = _tiles_by_place(member, files)
    size = [max(tile.grid.shape[axis] for tile in tiles.values()) for axis in (0, 1)]
    tiling = root.find(".//REGULAR_TILING/NTILES_SIZE")
    if tiling is not None:
        size = [int(number(tiling.get(key), f"NTILES_SIZE {key}")) for key in ("NROWS", "NCOLS")]
    steps = [
        length - int(number(text_of(root, f".//REGULAR_TILING/{key}") or "0", key))
        for length, key in zip(size, ("OVERLAP_ROW", "OVERLAP_COL"), strict=True)
    ]
    shape = []
    for axis, key in enumerate(("NROWS", "NCOLS")):
        stated = int(number_of(root, f".//RASTER_DIMENSIONS/{key}"))
        extent = max(at[axis] * steps[axis] + tile.grid.shape[axis] for at, tile in tiles.items())
        last_start = max(at[axis] for at in tiles) * steps[axis]
        is_padded = last_start and last_start < stated and extent == last_start + size[axis]
        if extent > stated and not is_padded:
            notify(f"{member} has {key} {stated}, and its tiles hold {extent}: all are read.")
            stated = extent
        if tiling is None and not last_start:
            size[axis] = stated
        shape.append(stated)
    placed: list[tuple[Source, Window]] = []
    for (row, column), tile in tiles.items():
        top, left = row * steps[0], column * steps[1]
        placed.append((tile, Window.of(size[0], size[1], top, left)))
    try:
        return mosaic(placed, (shape[0], shape[1]))
    except InputError as error:
        raise InputError(f"{error} Check NROWS, NCOLS and NTILES_SIZE in {member}.") from error


def _rpc_file(member: Member, root: Element) -> Member | None:
    path = root.find(".//RATIONAL_FUNCTION_MODEL//COMPONENT_PATH")
    if path is not None and path.get("HREF"):
        return member.require(path.attrib["HREF"])
    is_mapped = root.find(".//GEOPOSITION_INSERT") is not None
    return None if is_mapped else member.beside(f"RPC_{member.basename[len('DIM_') :]}")


def _in_common_layout(model: Element) -> Element:
    """PeruSAT-1's RPC file has the same terms under other names."""
    if model.tag != "RPC_DOCUMENT" or model.find(".//GLOBAL_RFM") is not None:
        return model
    for element in model.iter():
        first, separator, rest = element.tag.partition("_")
        element.tag = _PERUSAT_WORDS.get(first, first) + separator + rest
    model.tag = "GLOBAL_RFM"
    document = Element("")
    document.append(model)
    return document


def _rpcs(member: Member, root: Element) -> RPC | None:
    file = _rpc_file(member, root)
    if file is None:
        return None
    model = _in_common_layout(read_xml(file))
    mission = text_of(root, ".//MISSION") or member.basename.upper()
    is_neo = "PNEO" in mission + text_of(model, ".//METADATA_PROFILE")
    with understanding(file):
        terms = {
            f"{name}_{kind}".lower(): number_of(model, f".//GLOBAL_RFM/RFM_VALIDITY/{name}_{kind}")
            for name in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT")
            for kind in ("OFF", "SCALE")
        }
        ground_to_image = (
            "GROUNDTOIMAGE_VALUES"
            if model.find(".//GROUNDTOIMAGE_VALUES") is not None
            else "INVERSE_MODEL"
        )
        coefficients = {
            f"{name}_coeff".lower(): [
                number_of(model, f".//GLOBAL_RFM/{ground_to_image}/{name}_COEFF_{i}")
                for i in range(1, 21)
            ]
            for name in ("LINE_NUM", "LINE_DEN", "SAMP_NUM", "SAMP_DEN")
        }
    for name in ("line_off", "samp_off"):
        terms[name] -= 0 if is_neo else 1  # only Neo counts pixels from 0
    return RPC(**terms, **coefficients)


def _grid(member: Member, root: Element, tiles_grid: Grid) -> Grid:
    rpcs = _rpcs(member, root)
    insert = root.find(".//GEOPOSITION_INSERT")
    if insert is None or (rpcs and text_of(root, ".//RASTER_GEOMETRY") == "SENSOR"):
        # At sensor level the CRS is only that of the RPCs' ground points.
        return Grid(tiles_grid.shape, rpcs=rpcs) if rpcs else tiles_grid
    left, top, width, height = (
        number_of(insert, name) for name in ("ULXMAP", "ULYMAP", "XDIM", "YDIM")
    )
    name = text_of(root, ".//PROJECTED_CRS_CODE") or text_of(root, ".//GEODETIC_CRS_CODE")
    code = re.search(r"(?:^|EPSG\D.*?)(\d+)$", name)
    crs = CRS.from_epsg(int(code[1])) if code else tiles_grid.crs
    if crs is None:
        notify(f"{member} has no EPSG code in PROJECTED_CRS_CODE: the image gets no CRS.")
    return Grid(tiles_grid.shape, Affine(width, 0, left, 0, -abs(height), top), crs, rpcs)


def _band_terms(root: Element, band_id: str, band: BandInfo) -> BandTerms:
    def figure(tag: str, name: str) -> float | None:
        entries = (entry for entry in root.iter(tag) if text_of(entry, "BAND_ID") == band_id)
        return next((number_or_none(text_of(entry, name)) for entry in entries), None)

    terms = replace(
        BandTerms.as_labelled(band), solar_irradiance=figure("BAND_SOLAR_IRRADIANCE", "VALUE")
    )
    gain, bias = figure("BAND_RADIANCE", "GAIN"), figure("BAND_RADIANCE", "BIAS")
    if terms.reflectance and gain and gain > 0:  # here the gain applies to the reflectance
        return replace(terms, radiance=(band.scale / gain, band.offset / gain + (bias or 0)))
    return terms


def _facts(root: Element, bands: Sequence[tuple[str, BandInfo]]) -> Facts:
    """`bands` pairs the vendor's identifiers, such as B2, with what was read for them."""
    places = list(root.iter("LOCATED_GEOMETRIC_VALUES"))
    centres = (p for p in places if text_of(p, "LOCATION_TYPE") == "CENTER" or len(places) == 1)
    centre = next(centres, Element(""))
    start = text_of(root, ".//IMAGING_DATE"), text_of(root, ".//IMAGING_TIME")
    return Facts(
        family=VENDOR.family,
        satellite=f"{text_of(root, './/MISSION')} {text_of(root, './/MISSION_INDEX')}".strip(),
        level=text_of(root, ".//RADIOMETRIC_PROCESSING"),
        time=time_or_none(text_of(centre, "TIME")) or time_or_none(*start),
        sun_elevation=number_or_none(text_of(centre, ".//SUN_ELEVATION")),
        sun_azimuth=number_or_none(text_of(centre, ".//SUN_AZIMUTH")),
        off_nadir=number_or_none(text_of(centre, ".//VIEWING_ANGLE")),
        incidence=number_or_none(text_of(centre, ".//INCIDENCE_ANGLE")),
        # No height is given, and AZIMUTH_ANGLE is the direction of the scan, not of the satellite.
        bands={band.name: _band_terms(root, i, band) for i, band in bands if band.name},
    )


def _open(member: Member, root: Element) -> Source:
    with understanding(member):
        measure = _measure(member, root)
        tile_sets = []
        identified: list[tuple[str, BandInfo]] = []
        for files in root.iter("DATA_FILES"):
            tile_set = _tile_set(member, root, files)
            band_ids = _band_ids(root, files, len(tile_set.bands))
            bands = _bands(member, root, band_ids, measure)
            identified += zip(band_ids, bands, strict=True)
            tile_sets.append(replace(tile_set, bands=bands))
        if not tile_sets:
            raise InputError(f"{member} lists no image file.")
        # Pléiades Neo splits its bands over two sets of files. The set with red comes first.
        tile_sets.sort(key=lambda tile_set: all(band.name != "red" for band in tile_set.bands))
        image = stack(tile_sets)
        image = replace(image, bands=with_facts(image.bands, _facts(root, identified)))
        stated = int(number_of(root, ".//RASTER_DIMENSIONS/NBANDS"))
        if stated != len(image.bands):
            notify(f"{member} has NBANDS {stated}, and its files hold {len(image.bands)} bands.")
        image = replace(image, cloud_percent=number_or_none(text_of(root, ".//CLOUD_COVERAGE")))
        nodata = _special_value(root, "NODATA")
        grid = _grid(member, root, image.grid)
    return replace(
        image, label=str(member), grid=grid, files=(*image.files, str(member))
    ).with_nodata(0 if nodata is None else nodata)  # 0 and 0.0 give the array different names


VENDOR = Vendor(
    family="DIMAP",
    products=("Pléiades", "SPOT"),
    metadata_name="DIM",
    suffixes=(".xml",),
    claims=lambda file: True,  # a volume's list may have any name
    list_file=list_images,
    list_delivery=file_by_file(is_image_file, list_images),
    keys={
        "gain": "Band_Radiance GAIN",
        "irradiance": "Band_Solar_Irradiance",
        "sun": "the centre's SUN_ELEVATION",
        "time": "the centre's TIME",
    },
    levels_without_radiance={"DISPLAY": FOR_DISPLAY, "SEAMLESS": FOR_DISPLAY},
    dehazed_levels=("REFLECTANCE",),  # corrected for Rayleigh scattering
)
