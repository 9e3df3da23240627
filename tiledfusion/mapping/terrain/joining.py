"""Several rasters of heights as one, on the posts of the finest."""

from dataclasses import dataclass, replace

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from tiledfusion.geometry.grid import compose, matrix_of
from tiledfusion.geometry.window import Window
from tiledfusion.mapping.terrain.height_raster import HeightRaster
from tiledfusion.mapping.terrain.heights import Surface
from tiledfusion.mapping.terrain.posts import Bounds, Posts, span
from tiledfusion.mapping.terrain.voids import bilinear

_NODE_STEP = 16  # posts between exact positions: the error is 5 mm for posts 30 m apart
_ALIGNED = 0.01  # of a post
_NO_RANK = np.iinfo(np.int32).max


def _corner_on(posts: Posts, other: Posts) -> tuple[int, int] | None:
    """The row and column of `posts` at which `other` starts, if its posts continue them."""
    if other.crs != posts.crs:
        return None
    relative = np.linalg.solve(matrix_of(posts.transform), matrix_of(other.transform))
    corner = relative[1::-1, 2]
    drift = np.abs(relative[:2, :2] - np.eye(2)).max() * max(other.shape)
    if max(drift, *np.abs(corner - np.rint(corner))) > _ALIGNED:
        return None
    return round(corner[0]), round(corner[1])


def _continued(metres: NDArray) -> NDArray:
    """With slopes carried one post into the voids: a tile reaches half a post past its last."""
    for _ in range(2):
        padded = np.pad(metres, ((2, 2), (0, 0)), constant_values=np.nan)
        above, below = padded[1:-3], padded[3:-1]
        for guess in (2 * above - padded[:-4], 2 * below - padded[4:], above, below):
            metres = np.where(np.isnan(metres), guess, metres)
        metres = metres.T
    return metres


def _between_nodes(nodes: NDArray, window: Window) -> NDArray:
    """Values at each post of the window, from those at the nodes round it."""
    for axis in reversed(window):
        node, rest = np.divmod(np.arange(len(axis)) + axis.start % _NODE_STEP, _NODE_STEP)
        nodes = nodes.T
        nodes = nodes[node] + np.diff(nodes, axis=0)[node] * (rest / _NODE_STEP)[:, None]
    return nodes


@dataclass(frozen=True, eq=False)
class _Layer:
    """Tiles that share their posts and datum, so that heights are interpolated across joins."""

    posts: Posts
    is_ellipsoidal: bool
    plausible: tuple[float, float]
    tiles: list[tuple[int, HeightRaster, tuple[int, int]]]  # each with its rank and its corner

    def read(self, window: Window) -> tuple[NDArray, NDArray]:
        """Metres, and the rank of the tile that gave each."""
        metres = np.full(window.shape, np.nan, np.float32)
        ranks = np.full(window.shape, _NO_RANK, np.int32)
        for rank, tile, (top, left) in self.tiles:
            for copy in tile.posts.copies():
                part = window.overlap(copy.moved(top, left))
                if not all(part) or not (is_free := ranks[part.within(window)] == _NO_RANK).any():
                    continue
                values = tile.read(part.moved(-top, -left))
                is_taken = is_free & (values >= self.plausible[0]) & (values <= self.plausible[1])
                np.copyto(metres[part.within(window)], values, where=is_taken)
                ranks[part.within(window)][is_taken] = rank
        return metres, ranks

    def between_posts(self, rows: NDArray, columns: NDArray) -> tuple[NDArray, NDArray]:
        near = Window(span(rows, 2), span(columns, 2))  # with the posts that give an edge's slope
        metres, ranks = self.read(near)
        rows, columns = rows - near.rows.start, columns - near.columns.start
        nearest = ranks[(rows + 0.5).astype(np.intp), (columns + 0.5).astype(np.intp)]
        return bilinear(_continued(metres), rows, columns), nearest


@dataclass(frozen=True, eq=False)
class _JoinedHeights:
    posts: Posts  # the finest layer's
    corner: tuple[int, int]  # the post that windows count from
    layers: list[_Layer]  # in the order of their first tiles
    middle_lon: float
    geoid: Surface | None  # is taken off ellipsoidal layers, so that all are above it

    def read(self, window: Window) -> NDArray:
        window = window.moved(*self.corner)
        nodes = (
            np.arange(axis.start // _NODE_STEP, axis[-1] // _NODE_STEP + 2) * _NODE_STEP
            for axis in window
        )
        lon, lat = self.posts.degrees_at(*np.meshgrid(*nodes, indexing="ij"))
        metres, ranks = np.full(window.shape, np.nan), np.full(window.shape, _NO_RANK, np.int32)
        for layer in self.layers:
            if ranks.max() < layer.tiles[0][0]:
                break
            if corner := _corner_on(layer.posts, self.posts):
                values, own_ranks = layer.read(window.moved(*corner))
            else:
                positions = layer.posts.at(lon, lat, self.middle_lon)
                if not np.isfinite(positions).all():
                    continue
                rows, columns = (_between_nodes(along, window) for along in positions)
                values, own_ranks = layer.between_posts(rows, columns)
            if self.geoid and layer.is_ellipsoidal:
                values = values - _between_nodes(self.geoid.at(lon, lat), window)
            np.copyto(metres, values, where=own_ranks < ranks)
            np.minimum(ranks, own_ranks, out=ranks)
        return metres[None]


def joined(
    rasters: list[HeightRaster],
    label: str,
    bounds: Bounds,
    plausible: tuple[float, float],
    geoid: Surface | None = None,
) -> HeightRaster:
    """The first raster that has a height at a place gives it.

    If only some are ellipsoidal, the result is above `geoid`, as the others are.
    """
    if len(rasters) == 1:
        return rasters[0]
    layers: list[_Layer] = []
    for rank, raster in enumerate(rasters):
        for layer in layers:
            corner = _corner_on(layer.posts, raster.posts)
            if corner and layer.is_ellipsoidal == raster.is_ellipsoidal:
                layer.tiles.append((rank, raster, corner))
                break
        else:
            tiles = [(rank, raster, (0, 0))]
            layers.append(_Layer(raster.posts, raster.is_ellipsoidal, plausible, tiles))
    west, south, east, north = bounds
    lon, lat = (west + east + 360 * (east < west)) / 2, (south + north) / 2
    finest = min((layer.posts for layer in layers), key=lambda posts: posts.spacing(lon, lat))
    window = finest.around(bounds)
    assert window is not None
    transform = compose(finest.transform, Affine.translation(*window.corner[::-1]))
    is_ellipsoidal = all(raster.is_ellipsoidal for raster in rasters)
    pixels = _JoinedHeights(finest, window.corner, layers, lon, None if is_ellipsoidal else geoid)
    posts = replace(finest, shape=window.shape, transform=transform)
    files = tuple(dict.fromkeys(file for raster in rasters for file in raster.files))
    return HeightRaster(label, pixels, posts, files, is_ellipsoidal=is_ellipsoidal)
