"""One coarse look at a whole image. It never depends on chunks, tiles or the scheduler."""

from typing import Any

import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed
from numpy.typing import NDArray

from tiledfusion.graphs.gather import from_chunks
from tiledfusion.scene.raster import Raster
from tiledfusion.survey.account import Survey
from tiledfusion.survey.lattice import Lines, affordable_blocks

_USUAL_BLOCK = (512, 512)  # assumed of an array whose file is unknown


def survey_of(image: Raster) -> Delayed:
    """A delayed `Survey`. Nothing is read until it is computed."""
    data = image.data
    shape = data.shape[1:]
    blocks = affordable_blocks(shape, _USUAL_BLOCK, len(data) * data.dtype.itemsize)
    rows, columns = map(Lines.over, blocks)

    def finish(parts: list[Any]) -> Survey:
        seen = _with_nan(np.block(parts), image_nodata)
        return Survey.of(shape, rows.centres, columns.centres, seen, 1)

    image_nodata = image.nodata
    name = f"survey-{tokenize(data.name, image.nodata)}"
    return from_chunks(data, rows.within, columns.within, finish, name)


def _with_nan(pixels: NDArray, nodata: float | None) -> NDArray:
    is_valid = np.isfinite(pixels) if nodata is None else np.isfinite(pixels) & (pixels != nodata)
    return np.where(is_valid, pixels, np.nan).astype(np.float32)
