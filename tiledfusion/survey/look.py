"""One coarse look at a whole image. It never depends on chunks, tiles or the scheduler."""

import math
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed
from numpy.typing import NDArray

from tiledfusion.graphs.cropping import with_bands
from tiledfusion.graphs.gather import from_chunks
from tiledfusion.graphs.origins import reader_of
from tiledfusion.readers.rasters.pixels import Mosaic
from tiledfusion.scene.float_nodata import could_be_data
from tiledfusion.scene.raster import Raster
from tiledfusion.survey.account import CELL, Survey, by_place
from tiledfusion.survey.lattice import PLACES_A_SIDE, Lines, affordable_blocks

_SEEN_WHOLE = 32 << 20  # bytes. So small an image has one survey, however it is stored
_USUAL_BLOCK = (512, 512)  # assumed of an array whose file is unknown


@dataclass(frozen=True, eq=False)
class _Finish:
    shape: tuple[int, int]
    nodata: float | None
    rows: Lines
    columns: Lines
    reduction: int

    def __call__(self, parts: list[list[list[NDArray]]]) -> Survey:
        pixels = by_place(np.block(parts), len(self.rows.starts), len(self.columns.starts))
        seen = pixels.astype(np.float32, order="C")
        if pixels.dtype.kind == "f" or pixels.itemsize > 4:
            seen[~could_be_data(seen)] = np.nan
        if self.nodata is not None:
            seen[pixels == self.nodata] = np.nan
        rows, columns = (lines.centres * self.reduction for lines in (self.rows, self.columns))
        return Survey.of(self.shape, rows, columns, seen, self.reduction)


def _reduction_of(mosaic: Mosaic) -> int:
    """That of the coarsest level which still has a pixel for each one that a survey keeps."""
    _, height, width = mosaic.shape
    useful = min(math.sqrt(height * width) / PLACES_A_SIDE, height, width) / CELL
    most = min(useful, *(piece.most_reduction for piece in mosaic.pieces))
    return 2 ** int(math.log2(max(most, 1)))


def _blocks_of(data: da.Array, block: tuple) -> list[list[range]]:
    return affordable_blocks(data.shape[1:], block, len(data) * data.dtype.itemsize)


def _plan(data: da.Array) -> tuple[da.Array, list[list[range]], int]:
    """The array to read, the rows and the columns of its blocks to look at, and its reduction."""
    mosaic, bands = reader_of(data, Mosaic) or (None, [])
    reduction = 1
    if data.nbytes <= _SEEN_WHOLE:
        return data, _blocks_of(data, data.shape[1:]), reduction
    if mosaic is None:
        return data, _blocks_of(data, _USUAL_BLOCK), reduction
    reduction = _reduction_of(mosaic)
    source = mosaic.reduced(reduction) if reduction > 1 else mosaic.lazy()
    return with_bands(source, bands), _blocks_of(source, source.chunksize[1:]), reduction


def survey_of(image: Raster) -> Delayed:
    """A delayed `Survey`. Nothing is read until it is computed."""
    source, blocks, reduction = _plan(image.data)
    rows, columns = map(Lines.over, blocks)
    finish = _Finish(image.data.shape[1:], image.nodata, rows, columns, reduction)
    name = f"survey-{tokenize(source.name, image.nodata, blocks)}"
    return from_chunks(source, rows.within, columns.within, finish, name)
