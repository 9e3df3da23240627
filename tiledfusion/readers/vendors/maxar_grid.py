"""Where a Maxar image lies: its exact map grid, or its RPCs."""

from affine import Affine
from rasterio.crs import CRS
from rasterio.rpc import RPC

from tiledfusion.errors import notify
from tiledfusion.geometry.grid import Grid
from tiledfusion.readers.rasters.source import Source
from tiledfusion.readers.vendors.metadata import Fields, Record, number, understanding

_RPC_TERMS = 20
_ROUGH = "the image file's own corners are used, which may be rounded."


def rpcs_of(model: Record) -> RPC:
    """Read an RPB file, or that part of the XML file."""
    with understanding(model.file):
        terms = {
            f"{axis}_{short}": model.fields.number(axis + long)
            for axis in ("line", "samp", "lat", "long", "height")
            for short, long in (("off", "Offset"), ("scale", "Scale"))
        }
        coefficients = {
            f"{axis}_{part.lower()}_coeff": _coefficients(model.fields, f"{axis}{part}Coef")
            for axis in ("line", "samp")
            for part in ("Num", "Den")
        }
    return RPC(**terms, **coefficients)


def _coefficients(fields: Fields, key: str) -> list[float]:
    terms = fields[key].strip("()").replace(",", " ").split()
    if len(terms) != _RPC_TERMS:
        raise ValueError(f"{key} has {len(terms)} numbers, not {_RPC_TERMS}")
    return [number(term, f"a term of {key}") for term in terms]


def _crs(projection: Fields) -> CRS | None:
    """The CRS, if it is UTM in metres or geographic, on WGS 84."""
    name, datum, units, hemisphere = (
        projection.get(key).upper()
        for key in ("mapProjName", "datumName", "productUnits", "mapHemi")
    )
    if datum not in ("", "WE", "WGE", "WGS84"):
        return None
    if name.startswith("GEOGRAPHIC"):
        return CRS.from_epsg(4326)
    if name not in ("", "UTM") or units not in ("", "M") or hemisphere not in ("N", "S"):
        return None
    zone = int(projection.number("mapZone"))
    if not 1 <= zone <= 60:
        raise ValueError(f"mapZone is {zone}, which is no UTM zone")
    return CRS.from_epsg((32600 if hemisphere == "N" else 32700) + zone)


def best_grid(description: Record, image: Source, level: str) -> Grid:
    """The image's grid, without the rounded corners that a NITF header holds.

    `level` is that of the file's name, such as 1B. At sensor level only RPCs are kept.
    """
    grid, is_nitf = image.grid, image.label.upper().endswith((".NTF", ".NITF"))
    projection = description.groups.get("MAP_PROJECTED_PRODUCT")
    if projection is None:
        level = level or description.fields.get("productLevel").upper().removeprefix("LV")
        is_sensor_level = level.startswith("1") if level else is_nitf
        is_projected = not is_nitf and grid.crs is not None and grid.crs.is_projected
        if is_sensor_level and not is_projected:
            return Grid(grid.shape, rpcs=grid.rpcs)
        if is_nitf:
            notify(f"{description.file} has no MAP_PROJECTED_PRODUCT: {_ROUGH}")
        return grid
    if grid.crs is not None and not is_nitf:
        return grid
    crs = _crs(projection)
    if crs is None or number(projection.get("orientationAngle") or "0", "orientationAngle"):
        notify(
            f"{description.file} has no upright grid on WGS 84, in UTM (mapZone, mapHemi) or in "
            f"degrees: {_ROUGH}"
        )
        return grid
    x, y, width, height = map(projection.number, ("originX", "originY", "colSpacing", "rowSpacing"))
    if width <= 0 or height <= 0:
        raise ValueError("colSpacing and rowSpacing must be above 0")
    # The origin is the first pixel's centre.
    transform = Affine(width, 0, x - width / 2, 0, -height, y + height / 2)
    return Grid(grid.shape, transform, crs, grid.rpcs)
