"""The options of `fuse`, each declared once for the commands, `tf.fuse` and the reference.

Imports nothing heavy, so that `--help` is quick.
"""

# ruff: noqa: RUF009  (the calls in the class make fields, not shared defaults)
from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import TYPE_CHECKING, Any

from click import Choice, FloatRange, IntRange

from tiledfusion import mapping
from tiledfusion.errors import InputError, notify
from tiledfusion.jobs.settings import arguments, text_forms

if TYPE_CHECKING:
    from pathlib import Path

    from distributed import Client
    from numpy.typing import DTypeLike
    from rasterio.crs import CRS

    from tiledfusion.calibration.record import Calibration
    from tiledfusion.mapping.alignment.measuring import Control, Orthoimage
    from tiledfusion.mapping.area.area import Aoi, Area
    from tiledfusion.mapping.ground.frames import Bounds
    from tiledfusion.mapping.ortho.given_grid import GivenGrid
    from tiledfusion.mapping.ortho.map_grid import PixelSize
    from tiledfusion.mapping.terrain.height_raster import HeightSource
    from tiledfusion.mapping.terrain.sources import Dem
    from tiledfusion.picture.tone_curve import Curve
    from tiledfusion.writers.workspace.store import Location


@dataclass(frozen=True)
class Declaration:
    """One option. Its name is that of its field in `Options`."""

    help: str
    heading: str | None  # in `--help`
    commands: tuple[str, ...]  # those that take it
    in_identity: bool  # of a run, so that `--resume` refuses a change; else the pixels ignore it
    default: Any
    read: Callable[[str, Any], Any] | None  # from its name and a caller's value to a checked value
    parsing: dict[str, Any]  # further keywords of `click.Option`, and `short` for a short flag

    def checked(self, name: str, value: Any) -> Any:
        is_absent = value is None and self.default is None
        return value if is_absent or self.read is None else self.read(name, value)


def _option(
    help: str,
    *,
    heading: str | None,
    commands: tuple[str, ...],
    in_identity: bool,
    default: Any = None,
    read: Callable[[str, Any], Any] | None = None,
    **parsing: Any,
) -> Any:
    declaration = Declaration(help, heading, commands, in_identity, default, read, parsing)
    return field(default=default, metadata={"declaration": declaration})


IMPLY_A_MAP = ("dem", "height", "geoid", "crs", "resolution", "like", "align_to", "gcps")

_WRITING = ("fuse", "batch")
_PLANNING = (*_WRITING, "info")
_CALIBRATING = (*_PLANNING, "assess", "compare")
_READING = (*_CALIBRATING, "simulate", "convert")
_FINISHING = (*_PLANNING, "convert")
_STORING = (*_WRITING, "convert", "mosaic")
_JOINING = (*_FINISHING, "mosaic")

# What the options under a heading share, unless one says otherwise.
_output = partial(_option, heading="Output", commands=_STORING, in_identity=True)
_input = partial(_option, heading="Input", commands=_READING, in_identity=True)
_area = partial(_option, heading="Area", commands=_JOINING, in_identity=True)
_map = partial(_option, heading="Map", commands=_FINISHING, in_identity=True)
_values = partial(_option, heading="Pixel values", commands=_JOINING, in_identity=True)
_method = partial(_option, heading="Method", commands=_PLANNING, in_identity=True)
_geometry = partial(
    _option, heading="Shift and blur of the bands", commands=_CALIBRATING, in_identity=True
)
_speed = partial(_option, heading="Speed and memory", commands=_PLANNING, in_identity=True)
_cluster = partial(_option, heading="Cluster", commands=_STORING, in_identity=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The checked values, in the order of `--help`. They are the same for any scene."""

    format: str | None = _output(
        "The file format; cog is Cloud Optimized GeoTIFF. By default what the output's name ends "
        "in, or else gtiff.",
        type=Choice(["gtiff", "cog", "zarr", "jp2", "png", "jpeg", "webp"], False),
    )
    compress: str | None = _output(
        "The compression of a GeoTIFF, COG or Zarr store; deflate by default. jpeg and webp are "
        "lossy, and only for 8-bit pictures (--stretch).",
        type=Choice(["deflate", "zstd", "lzw", "none", "jpeg", "webp"], False),
        default="deflate",
    )
    co: dict[str, Any] | None = _output(
        "A GDAL creation option, such as BLOCKSIZE=256. Repeat it for several.",
        type=text_forms.PAIR,
        read=arguments.mapping,
    )
    stac: bool = _output(
        "For OUT.tif, also write the STAC item OUT.stac.json and OUT.preview.jpg. A batch also "
        "writes collection.json.",
        default=False,
        in_identity=False,
    )
    overwrite: bool = _output(
        "Replace an existing output. It is kept until the new one is complete.",
        default=False,
        commands=(*_STORING, "simulate", "compare"),
        in_identity=False,
    )
    resume: bool = _output(
        "Continue an interrupted run from its finished tiles, if there was one.",
        default=False,
        in_identity=False,
    )
    strict: bool = _output(
        "Fail, and write nothing, if the scene's verdict is check: if its result may be wrong.",
        default=False,
        in_identity=False,
    )

    bands: list[str] | None = _input(
        "The bands to use, in this order, by name or by number from 1, such as red,green,blue or "
        "3,2,1. All by default.",
        type=text_forms.NAMES,
        read=arguments.bands,
        commands=(*_CALIBRATING, "convert", "mosaic"),
    )
    band_names: list[str] | None = _input(
        "Names for all the bands of files that have none, in the files' order, such as "
        "blue,green,red,nir. The output keeps them, and --bands and --stretch go by them.",
        type=text_forms.NAMES,
        read=arguments.band_names,
        commands=(*_CALIBRATING, "convert", "mosaic"),
    )
    acquisition: int | str | None = _input(
        "Which acquisition to use, in an order that has several, such as a stereo pair: its "
        "number from 1, or part of its name.",
        metavar="N|NAME",
    )
    nodata: float | None = _input(
        "The value that marks empty pixels in the inputs, in place of the one they declare.",
        type=float,
        metavar="V",
        read=arguments.number,
        commands=(*_READING, "mosaic"),
    )

    bbox: Bounds | None = _area(
        "Only the ground in this box, in degrees of longitude and latitude.",
        type=text_forms.BBOX,
        read=arguments.bbox,
    )
    aoi: Aoi | None = _area(
        "Only the ground in the polygons of this GeoJSON, shapefile, GeoPackage, KML or KMZ. "
        "Outside them is nodata.",
        metavar="FILE",
    )
    window: tuple[int, int, int, int] | None = _area(
        "Only this part of the scene, in pan pixels, counted from 0 at the top left.",
        type=text_forms.WINDOW,
        read=arguments.window,
        commands=(*_FINISHING, "compare"),
    )

    ortho: bool = _map(
        "Orthorectify: put the image on a north-up map. --dem, --height, --geoid, --crs, "
        "--resolution, --like, --align-to and --gcps each imply it.",
        default=False,
    )
    dem: Dem | None = _map(
        "The terrain's heights: a raster in any CRS, or a folder of tiles. Repeat it for several: "
        "the first that has a height wins. Without one, the ground is taken as flat.",
        metavar="FILE|FOLDER",
        multiple=True,
        read=arguments.dem,
    )
    height: float | None = _map(
        "In place of a DEM, flat ground at this height, above the ellipsoid unless --geoid says "
        "otherwise. By default the product's own height.",
        type=float,
        metavar="METRES",
    )
    geoid: HeightSource | None = _map(
        "What the heights are above: none (the WGS 84 ellipsoid), egm96, or a geoid grid. With "
        "auto, the default, a DEM is above EGM96 unless its CRS says otherwise, and --height is "
        "above the ellipsoid.",
        metavar="auto|none|egm96|FILE",
        read=arguments.heights,
    )
    crs: CRS | None = _map(
        "The map's coordinate system, such as EPSG:3857. By default the scene's own, or else its "
        "UTM zone.",
        metavar="CRS",
        read=arguments.crs,
    )
    resolution: PixelSize | None = _map(
        "The map's pixel size in the CRS's unit, or its width and height. By default the pan's, "
        "rounded.",
        type=text_forms.RESOLUTION,
        read=arguments.resolution,
    )
    like: GivenGrid | None = _map(
        "Give the map exactly this raster's CRS, pixels and extent. With --bbox or --aoi, only "
        "its pixels round that area.",
        metavar="RASTER",
        read=arguments.like,
        commands=_JOINING,
    )
    align_to: Orthoimage | None = _map(
        "Correct the image's position by matching it with this orthoimage, which may be of "
        "another sensor, date and CRS.",
        metavar="RASTER",
    )
    gcps: arguments.PathLike | None = _map(
        "Correct the image's position by control points: a table of row, column, lon, lat and "
        "optionally height, or a .points file from QGIS. For a batch, a folder with each scene's "
        "NAME.csv or NAME.points.",
        metavar="FILE",
    )

    units: str = _values(
        "What the pixels hold. counts, the default, are the product's own numbers. Radiance "
        "(W/m²/sr/µm) and reflectance (at the top of the atmosphere) need its metadata.",
        type=Choice(["counts", "radiance", "reflectance"], False),
        default="counts",
        read=arguments.units,
        commands=_FINISHING,
    )
    stretch: bool = _values(
        "Make an 8-bit picture for viewing: in natural colour, or of three --bands as red, green "
        "and blue.",
        default=False,
    )
    limits: Curve | None = _values(
        "With --stretch, the product's counts to show as black and white, once or for each band. "
        "Or an earlier picture, to get exactly its stretch. By default they are measured.",
        metavar="LOW,HIGH[:...]|PICTURE",
        read=arguments.limits,
    )
    dtype: DTypeLike | None = _values(
        "The output's data type, such as uint16 or float32. By default the MS's, or float32 for "
        "radiance and reflectance. Counts are rounded and clipped to it, never stretched.",
        metavar="TYPE",
    )

    method: str | None = _method(  # None is also the method of the run that is resumed
        "The pansharpening method; nlvd-robust by default. `tiledfusion methods` lists them.",
        metavar="NAME",
    )
    param: dict[str, arguments.Parameter] | None = _method(
        "Set a parameter of the method, such as mu=50. Repeat it for several.",
        type=text_forms.PAIR,
        read=arguments.mapping,
    )

    shift: str | list[list[float]] = _geometry(
        "How far each band lies from where the metadata puts it. auto, the default, measures one "
        "shift a band; local measures a shift that varies over the scene, and is slower; none "
        "trusts the metadata. Or give pan pixels down and right, once or for each band.",
        type=text_forms.SHIFT,
        default="auto",
        read=arguments.shift,
    )
    sigma: str | list[float] = _geometry(
        "The bands' blur, as a Gaussian's standard deviation in pan pixels, once or for each "
        "band. auto, the default, measures it.",
        type=text_forms.SIGMA,
        default="auto",
        read=arguments.sigma,
    )
    affine: list[list[float]] | None = _geometry(
        "A known misregistration, once or for each band: what the metadata puts at pan column x, "
        "row y is really at (Ax + By + C, Dx + Ey + F).",
        type=text_forms.AFFINE,
        read=arguments.affine,
    )
    calibration: Calibration | Path | None = _geometry(
        "Take each band's shift and blur from a saved file, in place of measuring them. This is "
        "not radiometric calibration: for that, see --units of fuse.",
        metavar="FILE",
        read=arguments.calibration,
    )
    save_calibration: Location | None = _geometry(
        "Save the measured shift and blur as JSON, to edit or to use again with --calibration.",
        metavar="FILE",
        read=arguments.location,
        commands=_PLANNING,
        in_identity=False,
    )

    workers: int | None = _speed(
        "How many threads to use on this machine; one for each core by default.",
        type=IntRange(min=1),
        metavar="N",
        read=arguments.count,
        commands=(*_CALIBRATING, "convert", "mosaic"),
        in_identity=False,
    )
    memory_limit: float | None = _speed(  # bytes
        "Choose a tile size and a number of threads that fit in this much memory, such as 2GB. On "
        "a cluster it is the limit for each thread.",
        type=text_forms.SIZE,
        read=arguments.memory_limit,
        in_identity=False,  # but the tile size that it leads to is
    )
    tile: int | None = _speed(
        "The side of the tiles in which the scene is fused, in pan pixels; 1024 by default. "
        "Smaller tiles need less memory.",
        type=IntRange(min=1),
        metavar="N",
        read=arguments.count,
        commands=_FINISHING,
    )
    halo: int | None = _speed(
        "The overlap read on each side of a tile, in pan pixels. By default what the method needs "
        "to leave no seams.",
        type=IntRange(min=0),
        metavar="N",
        read=partial(arguments.count, least=0),
    )

    scheduler: arguments.PathLike | Client | None = _cluster(
        "Run on a dask cluster: its scheduler's address, such as tcp://host:8786, or its "
        "scheduler file.",
        metavar="ADDRESS|FILE",
    )
    scheduler_timeout: float = _cluster(
        "How long to wait for the scheduler to answer.",
        type=FloatRange(0, min_open=True),
        metavar="SECONDS",
        default=20,
        show_default=True,
        read=arguments.positive,
    )

    quiet: bool = _option(
        "Print only notices and errors.",
        short="-q",
        default=False,
        heading=None,
        commands=(*_STORING, "compare"),
        in_identity=False,
    )
    verbose: bool = _option(
        "Also print the details that info gives: the inputs, the calibration and the plan.",
        short="-v",
        default=False,
        heading=None,
        commands=_STORING,
        in_identity=False,
    )

    area: Area | None = None  # no option: the ground that `bbox` and `aoi` leave
    control: Control | None = None  # no option: what `gcps` or `align_to` holds
    only_describes: bool = False  # no option: the command is `info`

    @classmethod
    def of(cls, **given: Any) -> Options:
        """From keywords as `fuse` takes them. No input is opened."""
        if given.get("like") is not None:
            mapping.check_is_alone(given["like"], given.get("crs"), given.get("resolution"))
        values = {name: DECLARATIONS[name].checked(name, value) for name, value in given.items()}
        bbox, aoi, gcps, align_to = map(values.get, ("bbox", "aoi", "gcps", "align_to"))
        area = None if bbox is None and aoi is None else mapping.Area.of(bbox, aoi)
        control = None if gcps is None and align_to is None else mapping.Control.of(gcps, align_to)
        options = cls(**values, area=area, control=control)
        if options.quiet and options.verbose:
            raise InputError("Give --quiet or --verbose, not both.")
        if options.limits and not options.stretch:
            raise InputError("--limits sets a picture's black and white. Add --stretch.")
        if options.stretch and (units := options.units) != "counts":
            notify(f"A picture has no units, so with --stretch, --units {units} changes nothing.")
        return options

    @property
    def on_map(self) -> bool:
        return bool(self.ortho) or any(
            getattr(self, name) is not None for name in (*IMPLY_A_MAP, "control")
        )

    @property
    def physical_units(self) -> str | None:
        return None if self.stretch or self.units == "counts" else self.units

    @property
    def keeps_counts(self) -> bool:
        return not (self.physical_units or self.stretch)


DECLARATIONS: dict[str, Declaration] = {
    item.name: item.metadata["declaration"] for item in fields(Options) if item.metadata
}
