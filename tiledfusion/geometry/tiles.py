"""How a scene is cut into tiles, on the pan grid and on the MS grid."""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from itertools import pairwise

from tiledfusion.geometry.axes import Axes, Axis
from tiledfusion.geometry.window import Window


@dataclass(frozen=True)
class Cuts:
    """One axis of one image. Edges beyond the image stand for padding."""

    edges: tuple[int, ...]
    depth: int

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(stop - start for start, stop in pairwise(self.edges))

    def core(self, index: int) -> range:
        return range(self.edges[index], self.edges[index + 1])

    def haloed(self, index: int) -> range:
        core = self.core(index)
        return range(
            max(core.start - self.depth, self.edges[0]), min(core.stop + self.depth, self.edges[-1])
        )

    def under(self, span: range) -> range:
        """The numbers of the tiles that hold `span`."""
        return range(bisect_right(self.edges, span.start) - 1, bisect_left(self.edges, span.stop))

    def around(self, tiles: range) -> "Cuts":
        """These tiles, and of each neighbour only the strip that their halo takes."""
        edges = self.edges[tiles.start : tiles.stop + 1]
        strip = max(self.depth, 1)
        before = (edges[0] - strip,) if tiles.start > 0 else ()
        after = (edges[-1] + strip,) if tiles.stop < len(self.edges) - 1 else ()
        return Cuts((*before, *edges, *after), self.depth)


def cut(size: int, tile: int, halo: int) -> Cuts:
    """Equal tiles. A last one thinner than the halo joins its neighbour, as dask requires."""
    edges = (0, *range(tile, size - max(halo, 1) + 1, tile), size)
    return Cuts(edges, halo if len(edges) > 2 else 0)


def _follow(pan: Cuts, axis: Axis, depth: int) -> Cuts:
    """The MS cuts nearest to the pan's, cropped or padded so that both have as many blocks."""
    first, *inner, last = (
        math.floor((edge - 0.5 - axis.origin) / axis.ratio + 1) for edge in pan.edges
    )
    if not inner:
        return Cuts((max(first - depth, 0), min(last + depth, axis.ms_size)), 0)
    start = max(first - depth, min(0, inner[0] - depth))
    stop = min(last + depth, max(axis.ms_size, inner[-1] + depth))
    return Cuts((start, *inner, stop), depth)


@dataclass(frozen=True)
class TilePlan:
    tile: int
    halo: int
    pan: tuple[Cuts, Cuts]
    ms: tuple[Cuts, Cuts]

    @classmethod
    def of(cls, axes: Axes, tile: int, halo: int, displacement: float) -> "TilePlan":
        """`displacement`: how far a band can lie from the metadata's position, in pan pixels."""
        depths = [math.ceil((halo + displacement) / axis.ratio) + 2 for axis in axes]
        # dask takes a halo from the next tile only, so no tile may be thinner than one.
        least = max((depth + 1) * axis.ratio for depth, axis in zip(depths, axes, strict=True))
        tile = tile if tile >= least else math.ceil(least / 16) * 16
        rows, columns = (cut(axis.pan_size, tile, halo) for axis in axes)
        ms_rows, ms_columns = map(_follow, (rows, columns), axes, depths)
        return cls(tile, halo, (rows, columns), (ms_rows, ms_columns))

    @property
    def counts(self) -> tuple[int, int]:
        return len(self.pan[0].sizes), len(self.pan[1].sizes)

    def under(self, window: Window) -> tuple[range, range]:
        """The rows and the columns of the tiles that hold a window of the pan."""
        return self.pan[0].under(window[0]), self.pan[1].under(window[1])

    def around(self, window: Window) -> "TilePlan":
        """The tiles that hold a window, unchanged, within a rim of strips that supply halos."""
        rows, columns = self.under(window)
        pan, ms = ((cuts[0].around(rows), cuts[1].around(columns)) for cuts in (self.pan, self.ms))
        return replace(self, pan=pan, ms=ms)

    def windows(self, row: int, column: int) -> tuple[Window, Window, Window]:
        """A tile's own pixels, then the haloed windows of its pan and MS blocks."""
        return (
            Window(self.pan[0].core(row), self.pan[1].core(column)),
            Window(self.pan[0].haloed(row), self.pan[1].haloed(column)),
            Window(self.ms[0].haloed(row), self.ms[1].haloed(column)),
        )
