"""Each band's starting image v, and the samples that a solver should bring it closer to."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tiledfusion.kernels import planes
from tiledfusion.kernels.planes import Plane
from tiledfusion.kernels.solving.prior import follow_pan, soften_floor
from tiledfusion.methods.robust import correction
from tiledfusion.methods.robust.cells import at_least
from tiledfusion.methods.robust.colours import BandColour, Colours
from tiledfusion.methods.robust.gains import Gains, learn_gains
from tiledfusion.methods.robust.samples import SharedGrid, View, least_light, light, shared_grid
from tiledfusion.methods.robust.texture import texture_gains
from tiledfusion.methods.tile import Band, Tile
from tiledfusion.solvers import operators

_DEEPEST = 0.75  # the share of the darkest nearby sample by which a pixel may lie below it
_ROUNDS_TO_ONE = 0.51


@dataclass(frozen=True)
class Prior:
    """One band's  v = offset + gain·P,  where both are interpolated from the MS grid."""

    band: Band  # with corrected samples
    gain: Plane
    offset: Plane
    trust: Plane  # from 0 to 1, for each sample
    darkest: Plane  # the least of the original samples round each one
    knee: float  # the level below which pixels are drawn toward their floor
    depth: Plane  # how far below `darkest` the floor is

    def image(self, pan: Plane, out: Plane) -> Plane:
        cubic, wide = operators.interpolation(self.band.axes), (len(self.gain), out.shape[1])
        offset, gain = (planes.unframed_scratch(name, wide) for name in ("between", "gain"))
        cubic.across(self.band.filled(self.offset), offset)
        cubic.across(self.band.filled(self.gain), gain)
        follow_pan(offset, gain, cubic.rows.starts, cubic.rows.weights, pan, out)
        return out

    def misfit(self, reduced: Plane) -> Plane:
        """t·(y − Bv), from Bv: what the samples ask of the image, as far as they are trusted."""
        return self.trust * (self.band.samples - reduced)

    def keep_above_floor(self, image: Plane) -> None:
        linear = operators.bilinear(self.band.axes)
        down, across = (linear.rows.starts, linear.rows.weights), linear.columns.by_vector
        soften_floor(image, self.knee, self.darkest, self.depth, down, across)


def _least_nearby(samples: Plane, most: float) -> Plane:
    """The minimum of each 3 × 3, and of `most`."""
    padded = np.full((samples.shape[0] + 2, samples.shape[1] + 2), most, np.float32)
    samples.clip(-np.inf, most, out=padded[1:-1, 1:-1])
    rows = np.minimum(np.minimum(padded[:-2], padded[1:-1]), padded[2:])
    return np.minimum(np.minimum(rows[:, :-2], rows[:, 1:-1]), rows[:, 2:])


def _floor(
    band: Band, colour: BandColour, colours: Colours, is_counts: bool
) -> tuple[Plane, float, Plane]:
    """A pixel may be somewhat darker than the scene's black and than the samples round it."""
    margin = colour.contrast * least_light(colours)
    knee = colour.dark + margin
    darkest = _least_nearby(band.filled(band.samples), knee)
    # Ground that is darker than the scene's black shows by how much that figure may be wrong.
    depth = at_least(colour.dark - darkest, 2 * margin)
    if colour.is_positive:
        room = _DEEPEST * darkest
        room = np.minimum(room, darkest - _ROUNDS_TO_ONE) if is_counts else room
        depth = np.minimum(at_least(room, 0), depth)
    return np.ascontiguousarray(darkest, np.float32), knee, np.ascontiguousarray(depth, np.float32)


def prepared_grid(
    tile: Tile, views: list[View], colours: Colours
) -> tuple[list[View], SharedGrid, SharedGrid]:
    """The views, their shared grid, and that grid with nearest neighbour's jitter taken out."""
    views, grid = shared_grid(tile, views, colours)
    has_jitter = max(tile.repeat) > 1 and any(band.weight for band in colours.bands)
    return views, grid, correction.without_jitter(grid, colours) if has_jitter else grid


class Priors:
    """The priors of a tile's bands. Making it does the work that the bands share."""

    def __init__(self, tile: Tile, colours: Colours, detail: float, caution: float = 1) -> None:
        self._tile, self._colours, self._detail = tile, colours, detail
        views = [View.of(tile, band) for band in tile.all_bands]
        self._views, self._grid, steadied = prepared_grid(tile, views, colours)
        self._corrected = correction.corrected(steadied, colours)
        self._gains: Gains = learn_gains(self._corrected, colours, caution)
        self._texture_gains = texture_gains(self._grid, self._gains, colours)
        self._distrust = 1 - self._gains.trust

    @property
    def colour_details(self) -> list[Plane]:
        """The detail of each band that the pan does not explain, as a share of the local light."""
        pan_light = light(self._grid.pan, self._colours)
        return [detail / pan_light for detail in self._gains.colour_details]

    def __getitem__(self, index: int) -> Prior:
        """Of the scene's band `index`."""
        tile, view, gains = self._tile, self._views[index], self._gains
        cells = self._grid.cells[index]
        to_band = partial(operators.resampled, source=tile.axes, target=view.band.axes)
        change = self._corrected.grid.bands[index] - self._grid.bands[index]
        change = cells.masked(change - self._distrust * gains.colour_details[index])
        samples = view.cells.masked(view.band.samples + to_band(change))
        gain = to_band(self._detail * self._texture_gains[index])
        trust = np.clip(to_band(gains.trust), 0, 1)
        if view.belief is not None:
            trust *= view.belief
        if view.unclipped is not None:
            trust *= view.unclipped
        floor = _floor(
            tile.all_bands[index], self._colours.bands[index], self._colours, tile.is_counts
        )
        return Prior(
            replace(view.band, samples=samples), gain, samples - gain * view.pan, trust, *floor
        )
