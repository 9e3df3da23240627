"""Makes all outside an outline nodata. Chunks that lie wholly outside are never computed."""

from itertools import accumulate, pairwise, product
from typing import Any

import numpy as np
import shapely
import xarray as xr
from affine import Affine
from dask.base import tokenize
from numpy.typing import NDArray
from rasterio.features import geometry_mask

from tiledfusion.graphs.gather import made_by
from tiledfusion.scene.data_types import Storage
from tiledfusion.scene.labelling.value_labels import vouched_for


def _masked(block: NDArray, outline: shapely.Geometry, left: int, top: int, fill: Any) -> NDArray:
    corner = Affine.translation(left, top)
    return np.where(geometry_mask([outline], block.shape[1:], corner), fill, block)


def cut_to(image: xr.DataArray, outline: shapely.Geometry, storage: Storage) -> xr.DataArray:
    """A pixel stays if its centre is inside `outline`, which is (column, row) from the corner.

    `storage` is the lazy (band, y, x) image's own type and nodata value.
    """
    data = image.data.rechunk({0: -1})
    name = f"cut-{tokenize(data.name, outline.wkb, storage.nodata)}"
    shapely.prepare(outline)
    rows, columns = (list(pairwise([0, *accumulate(sizes)])) for sizes in data.chunks[1:])
    tasks: dict[Any, Any] = {}
    for (i, (top, bottom)), (j, (left, right)) in product(enumerate(rows), enumerate(columns)):
        centres = shapely.box(left + 0.4, top + 0.4, right - 0.4, bottom - 0.4)
        key, source = (name, 0, i, j), (data.name, 0, i, j)
        if outline.contains(centres):
            tasks[key] = source
        elif outline.intersects(centres):
            near = shapely.clip_by_rect(outline, left - 1, top - 1, right + 1, bottom + 1)
            tasks[key] = (_masked, source, near, left, top, storage.fill)
        else:
            tasks[key] = (storage.blank, (len(data), bottom - top, right - left))
    return vouched_for(image.copy(deep=False, data=made_by(tasks, name, data)))
