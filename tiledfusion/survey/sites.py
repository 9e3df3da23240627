"""The account of a sample's sites, which are judged together and at full resolution."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.axes import cells_under
from tiledfusion.scene.excerpt import Excerpt
from tiledfusion.survey.account import CELL, Account


def _cells_of(excerpt: Excerpt) -> NDArray:
    """The MS as (band, row, column, y, x) places, with NaN beside the pan and on any nodata."""
    shape = excerpt.ms_window.shape
    under_pan = np.zeros(shape, bool)
    cells = cells_under(excerpt.axes, excerpt.valid_box).overlap(excerpt.ms_window)
    under_pan[cells.within(excerpt.ms_window)] = True
    rows, columns = (-(-size // CELL) for size in shape)
    image = np.full((len(excerpt.ms), rows * CELL, columns * CELL), np.nan, np.float32)
    for layer, band, present in zip(image, excerpt.ms, excerpt.present, strict=True):
        is_seen = under_pan if present is None else under_pan & present
        np.copyto(layer[: shape[0], : shape[1]], band, where=is_seen)
    return image.reshape(len(image), rows, CELL, columns, CELL).swapaxes(2, 3)


def accounts_of(excerpts: Sequence[Excerpt]) -> list[Account]:
    """For each excerpt, the kind of each MS pixel."""
    sites = list(map(_cells_of, excerpts))
    in_a_row = [cells.reshape(len(cells), -1, CELL, CELL) for cells in sites]
    joint = Account.of(np.concatenate(in_a_row, axis=1))
    ends = np.cumsum([cells.shape[1] for cells in in_a_row])[:-1]

    def by_site(places: NDArray) -> list[NDArray]:
        images = []
        for part, cells, excerpt in zip(np.split(places, ends), sites, excerpts, strict=True):
            height, width = excerpt.ms_window.shape
            images.append(
                part.reshape(cells.shape[1:3]).repeat(CELL, 0).repeat(CELL, 1)[:height, :width]
            )
        return images

    return list(map(Account, by_site(joint.kinds), by_site(joint.is_textured)))
