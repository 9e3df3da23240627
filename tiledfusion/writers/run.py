"""`write`: computes an image part by part into a workspace, and publishes it."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tiledfusion.engine import cluster
from tiledfusion.engine.blocks import compute_blocks
from tiledfusion.engine.overlap import as_block
from tiledfusion.engine.progress import progress_bar
from tiledfusion.errors import InputError, notify
from tiledfusion.files import digest, naming_failures
from tiledfusion.kernels.planes import release_scratch
from tiledfusion.scene.fit import check_fit
from tiledfusion.scene.labelling.value_labels import SCENE_SAMPLE, PendingRecord
from tiledfusion.scene.raster import PROVENANCE, Image, Raster
from tiledfusion.scene.time_axis import TimeAxis
from tiledfusion.writers.dates import dates_of, labelled_for_all
from tiledfusion.writers.destination import (
    check_destination,
    check_is_no_folder_name,
    check_replaceable,
    check_space,
    clear_beside_link,
    is_taken,
    publish,
    target_of,
    tidy_beside,
)
from tiledfusion.writers.finished import is_cut_short, tags_of
from tiledfusion.writers.format_choice import Format
from tiledfusion.writers.formats import first_release
from tiledfusion.writers.formats.sink import Sink
from tiledfusion.writers.glimpse import Glimpse, Sieve
from tiledfusion.writers.inputs import names_read_by
from tiledfusion.writers.workspace.identity import (
    RUN_TAG,
    completed,
    identity_of_arrays,
    is_finished,
    run_tag,
)
from tiledfusion.writers.workspace.image import Description, Index, Parts, converted
from tiledfusion.writers.workspace.store import Location, as_returned, location_of
from tiledfusion.writers.workspace.workspace import remove_leftovers, workspace_for


def write(
    image: Image,
    path: str | os.PathLike,
    *,
    format: str | None = None,
    compress: str | None = "deflate",
    dtype: Any = None,
    creation_options: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
) -> Path | Any:  # not `Path | str`, which would fail callers' type checks
    """Compute an image tile by tile, on the active dask scheduler, and write it to a file.

    The work goes on in the folder ``<path>.partial``. Nothing appears under `path`, and nothing
    there is replaced, until the image is complete.

    Parameters
    ----------
    image
        From `pansharpen`, or a slice of it, or any other rioxarray-style DataArray.
        One with several dates needs Zarr, which stores it as (time, band, y, x).
    path
        A path, or an address in a bucket: s3://…, gs://… or az://….
    format
        "gtiff", "cog", "zarr", "jp2", "png", "jpeg" or "webp". By default what `path` ends in.
    compress
        "deflate", "zstd", "lzw" or "none"; for an 8-bit picture also "jpeg" or "webp".
    dtype
        By default the MS's type for an unchanged fused image, and else the array's own.
    creation_options
        For the format's GDAL driver, such as ``{"BLOCKSIZE": 512}``.
    overwrite
        Replace an existing output. An input is never replaced.
    resume
        Continue an interrupted write of the same image, if there was one.
    progress
        Show a bar on standard error.

    Returns
    -------
    The output's absolute path, or its address in a bucket.

    Raises
    ------
    InputError
        If the output exists, or the format cannot hold the image.
    RunError
        If the run fails. Its finished tiles are kept for `resume`.

    Examples
    --------
    >>> fused = tf.pansharpen(*tf.open_scene("order/"))
    >>> tf.write(fused, "fused.tif", format="cog", progress=True)
    """
    output = location_of(path)
    rasters, axis = dates_of(image)
    rasters[0] = labelled_for_all(rasters)
    file_format = Format.of(output, format, compress, creation_options)
    check_is_no_folder_name(path, file_format.name)
    if dtype is not None or file_format.bits:
        check_destination(target_of(output), names_read_by(rasters), overwrite or resume)
        check_fit(rasters[0], Description.of(rasters[0], dtype).storage.dtype, file_format.bits)
    pending = rasters[0].array.encoding.get(SCENE_SAMPLE)
    if isinstance(pending, PendingRecord):  # a lazy picture's curve
        check_destination(target_of(output), names_read_by(rasters), overwrite or resume)
        rasters[0] = replace(rasters[0], array=pending.recorded_in(rasters[0].array))
    identity = identity_of_arrays(rasters)
    if axis is not None:
        identity["dates"] = digest([axis.describe(date) for date in range(axis.length)])
    write_raster(
        rasters[0],
        target_of(output),
        file_format,
        dtype,
        identity,
        overwrite=overwrite,
        resume=resume,
        progress=progress,
        later_dates=rasters[1:],
        axis=axis,
    )
    clear_beside_link(output)
    return as_returned(output)


@dataclass(frozen=True, eq=False)
class _Store:
    sink: Sink
    nodata: float | None
    sieve: Sieve | None

    def __call__(self, block: NDArray, block_id: tuple[int, int, int]) -> NDArray:
        """A worker that cannot see the workspace sends the pixels back instead."""
        pixels = converted(block, self.nodata, self.sink.image.storage)
        if not self.sink.workspace.is_visible:
            return as_block(pixels)
        return as_block(self.put(block_id[1:], pixels))

    def put(self, index: Index, pixels: NDArray) -> list[NDArray]:
        """Returns what the sieve keeps, if there is one."""
        sink, sieve = self.sink, self.sieve
        sink.store(index, pixels)
        return [sieve(pixels, sink.image.storage.nodata, sink.parts.window(index))] if sieve else []


def _store_parts(
    raster: Raster,
    sink: Sink,
    glimpse: Glimpse | None,
    on_part: Callable[[], Any],
    indices: list[Index],
) -> None:
    """Compute these parts of one date, and hand them to its sink."""
    store = _Store(sink, raster.nodata, glimpse.sieve if glimpse else None)
    stores = sink.parts.mapped(raster.data, store, "store")
    for index, block in compute_blocks(stores, indices, on_part):
        returned = block.item()
        sifted = store.put(index, returned) if isinstance(returned, np.ndarray) else returned
        if glimpse:
            glimpse.add(sink.parts, index, *sifted)


def write_raster(
    raster: Raster,
    output: Location,
    file_format: Format,
    dtype: Any,
    identity: dict[str, Any],
    *,
    overwrite: bool,
    resume: bool,
    progress: bool,
    later_dates: Sequence[Raster] = (),
    axis: TimeAxis | None = None,
    glimpse: Glimpse | None = None,
) -> bool:
    """Returns False if the output was complete already.

    `identity` names, for resuming, all that the pixels depend on. In a cube along `axis`, the
    later dates share the grid, type and files of `raster`. `glimpse` is shown each part that is
    made.
    """
    rasters = [raster, *later_dates]
    image = Description.of(raster, dtype)
    block, make_sink = file_format.sink_for(image, axis)
    parts = Parts.fitting(raster.data, block)
    stored = [image.storage.dtype.name, str(image.storage.nodata), parts.side]
    identity = {**identity, "output options": [*asdict(file_format).values(), *stored]}
    identity = completed(identity, image, axis, raster.files)
    image = replace(image, tags={**image.tags, RUN_TAG: run_tag(identity)})
    with naming_failures(output):
        may_be_finished = resume and not overwrite and is_taken(output)
        is_ours = may_be_finished and is_finished(tags_of(output), identity)
        is_complete = is_ours and not is_cut_short(output)
    if is_complete:
        remove_leftovers(output, identity, partial(tidy_beside, output))
        notify(f"{output} is complete already.")
        return False
    if is_ours:
        notify(f"{output} is this run's output, but is cut short. It is made again.")
        overwrite = True
    check_destination(output, names_read_by(rasters), overwrite or may_be_finished)
    if may_be_finished and not is_ours:
        raise InputError(
            f"{output} exists, but was not made from these inputs and options. Delete it, or use "
            "--overwrite (overwrite=True) to replace it."
        )
    if client := cluster.active_client():
        cluster.check(client)

    with workspace_for(output, identity, image.tags.get(PROVENANCE), resume) as workspace:
        check_replaceable(output, names_read_by(rasters), overwrite)  # another run may be done
        sinks = [make_sink(image, parts, workspace, level=date) for date in range(len(rasters))]
        if is_resumed := workspace.has_parts:
            sinks[0].begin()  # mends what the parts lie in, and frees the room of a failed join
            missing = [
                first_release.still_missing(sink, sink.unsound(parts.indices)) for sink in sinks
            ]
        else:
            missing = [parts.indices for _ in sinks]
        total, left = len(parts.indices) * len(rasters), sum(map(len, missing))
        check_space(output, *sinks[0].space_needed(left / total))
        if not is_resumed:
            sinks[0].begin()
        with progress_bar(output.name, total, progress, total - left) as bar:
            try:
                for date, sink in enumerate(sinks):
                    store = partial(_store_parts, rasters[date], sink, glimpse, bar.update)
                    sink.make_checked(missing[date], store)
            finally:
                release_scratch()
        if client:
            client.run(release_scratch, on_error="ignore")  # a worker may have left
        publish(sinks[0].finish(progress), output, workspace, overwrite)
    return True
