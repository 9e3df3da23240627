"""`fuse` and `info`: from a caller's arguments to a run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import DTypeLike

from tiledfusion.calibration.options import Shift, Sigma
from tiledfusion.calibration.record import Calibration
from tiledfusion.errors import InputError
from tiledfusion.jobs.fusion_run import FusionRun
from tiledfusion.jobs.overview import RunSummary
from tiledfusion.jobs.request import Request
from tiledfusion.jobs.settings import arguments
from tiledfusion.jobs.settings.arguments import (
    Affine,
    Bands,
    Numbers,
    Parameter,
    PathLike,
    WindowLike,
)
from tiledfusion.jobs.settings.config_file import configurable
from tiledfusion.jobs.settings.options import DECLARATIONS, Options
from tiledfusion.jobs.steps.record import RunRecord, recording_notices
from tiledfusion.jobs.steps.run import Output
from tiledfusion.jobs.steps.scheduling import running_on
from tiledfusion.jobs.steps.verdict import (
    QUALITY,
    verdict_lines,
)
from tiledfusion.picture.limits import Limits
from tiledfusion.writers.workspace.store import as_returned

if TYPE_CHECKING:
    from distributed import Client

    from tiledfusion.mapping.alignment.measuring import Orthoimage
    from tiledfusion.mapping.area.area import Aoi
    from tiledfusion.mapping.ortho.given_grid import Like
    from tiledfusion.mapping.terrain.height_raster import HeightSource
    from tiledfusion.mapping.terrain.sources import Dem


@configurable
def fuse(
    *inputs: PathLike | Any,
    output: PathLike,
    method: str | None = None,
    param: Mapping[str, Parameter] | None = None,
    shift: Shift = "auto",
    sigma: Sigma = "auto",
    affine: Affine | None = None,
    calibration: Calibration | PathLike | None = None,
    bands: Bands | None = None,
    band_names: str | Sequence[str] | None = None,
    nodata: float | None = None,
    acquisition: int | str | None = None,
    window: WindowLike | None = None,
    ortho: bool = False,
    dem: Dem | None = None,
    height: float | None = None,
    geoid: HeightSource | None = None,
    crs: Any = None,
    resolution: float | Numbers | None = None,
    like: Like | None = None,
    align_to: Orthoimage | None = None,
    gcps: PathLike | None = None,
    bbox: Numbers | None = None,
    aoi: Aoi | None = None,
    units: str = "counts",
    stretch: bool = False,
    limits: Limits | None = None,
    save_calibration: PathLike | None = None,
    dtype: DTypeLike | None = None,
    tile: int | None = None,
    halo: int | None = None,
    workers: int | None = None,
    memory_limit: float | str | None = None,
    scheduler: PathLike | Client | None = None,
    scheduler_timeout: float = 20,
    format: str | None = None,
    compress: str | None = "deflate",
    co: Mapping[str, str | float] | None = None,
    stac: bool = False,
    overwrite: bool = False,
    resume: bool = False,
    strict: bool = False,
    quiet: bool = False,
    verbose: bool = False,
    config: PathLike | None = None,
    **parameters: Parameter,
) -> Path | Any:  # not `Path | str`, which would fail callers' type checks
    """Pansharpen a scene from files to a file, as the command ``tiledfusion fuse`` does.

    Each keyword is the command's option of that name. Lists and sizes may also be given as the
    command spells them, such as ``window="0,0,512,512"``. Without `workers` or `scheduler` it
    runs on the active dask scheduler.

    Parameters
    ----------
    *inputs, nodata, acquisition, band_names
        A product, a STAC item, or the pan and then the MS files, as for `open_scene`.
    output
        The file to write, or an address in a bucket. Nothing appears there until it is complete.
    method
        By default "nlvd-robust", or the method that a resumed run began with.
    param, **parameters
        The method's parameters, as ``param={"mu": 50}`` or as ``mu=50``.
    shift, sigma, affine
        As for `calibrate`.
    calibration, save_calibration
        Shift and blur to use in place of measuring them, as a `Calibration` or its file; and a
        file to save them in.
    bands
        The bands to fuse, by name or by number from 1.
    window
        Only this (row, column, height, width), in pan pixels.
    ortho, dem, height, geoid, crs, resolution, like, align_to, gcps
        Any of them puts the image on a map, as `orthorectify` does.
    bbox, aoi
        Only this ground: (west, south, east, north) in degrees; or polygons, as a file (GeoJSON,
        shapefile, GeoPackage, KML or KMZ), a mapping or a shapely geometry. Outside the polygons
        is nodata.
    units
        "counts", "radiance" or "reflectance", as for `to_units`.
    stretch
        Make an 8-bit picture, in natural colour or of the three `bands`.
    limits
        The picture's black and white in the product's counts, as (low, high) once or for each
        band; or an earlier picture, to get exactly its stretch.
    dtype
        The output's data type: by default the MS's, or float32 for radiance and reflectance.
    tile, halo
        A tile's side and its overlap, in pan pixels; chosen by default.
    workers
        Run on this many threads of this machine.
    memory_limit
        Bytes, or a size such as "2GB": choose tiles and threads that fit. On a cluster it is for
        each thread.
    scheduler, scheduler_timeout
        A cluster's address, scheduler file or Client; and the seconds to wait for it.
    format, compress, co
        As `format`, `compress` and `creation_options` of `write`.
    stac
        For OUT.tif, also write the STAC item OUT.stac.json and OUT.preview.jpg.
    overwrite
        Replace an existing output. It is kept until the new one is complete.
    resume
        Continue an interrupted run, if there was one.
    strict
        Raise `RunError`, and write nothing, if the scene's verdict is "check".
    quiet
        Print no summary and no progress on standard error.
    verbose
        Also print the inputs, the calibration and the plan there.
    config
        A TOML file of options, as for ``--config``. The keywords that you give win.

    Returns
    -------
    The output's absolute path, or its address in a bucket.

    Raises
    ------
    InputError
        If the inputs or options cannot be used.
    RunError
        If the run fails. Its finished tiles are kept for `resume`.

    Examples
    --------
    >>> tf.fuse("order/", output="rgb.tif", bands=["red", "green", "blue"])
    >>> tf.fuse("order/", output="map.tif", dem="dem.tif", units="reflectance", format="cog")
    """
    keywords = dict(locals())
    given = {name: keywords[name] for name in DECLARATIONS}
    named_parameters = arguments.mapping("param", param)
    if repeated := sorted(named_parameters.keys() & parameters.keys()):
        raise InputError(f"{repeated[0]} is given both in param and as a keyword. Give it once.")
    fuse_recorded(*inputs, output=output, **given | {"param": named_parameters | parameters})
    return as_returned(arguments.location("output", output))


@recording_notices
def fuse_recorded(*inputs: PathLike, output: PathLike, **keywords: Any) -> RunRecord:
    """As `fuse`, but returns the run's record. A method's parameters are in `param` alone."""
    options = Options.of(**keywords)
    request = Request.of(inputs, options)
    return FusionRun(request, options, Output.of(output, options)).write()


def info(*inputs: PathLike, **keywords: Any) -> RunSummary:
    """What `fuse` would find, measure and plan with the same arguments."""
    options = replace(Options.of(**keywords), only_describes=True)
    with running_on(options):
        run = FusionRun(Request.of(inputs, options), options)
        summary = run.overview()
        text = "\n".join([summary.text, *verdict_lines(run.quality)])
        return RunSummary(summary.facts | {QUALITY: run.quality}, text)
