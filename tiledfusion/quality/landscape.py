"""A generated scene of fields, water, roads, roofs and trees, in four 12-bit bands."""

import numpy as np
import xarray as xr
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS

from tiledfusion.geometry.grid import Grid
from tiledfusion.scene.georeferencing import with_grid
from tiledfusion.scene.labelling.bands import BandInfo, band_coordinates

# Colours are (red, green, blue, near infrared) in 12-bit counts.
_FIELDS = [
    (520, 800, 440, 2100),
    (1150, 1080, 700, 1700),
    (930, 760, 600, 1150),
    (660, 900, 480, 2400),
    (1330, 1200, 860, 1800),
]
_ROOFS = [
    (1550, 800, 620, 1500),
    (1250, 680, 560, 1250),
    (800, 830, 900, 850),
    (1900, 1900, 1850, 1950),
    (560, 860, 1350, 1000),
]
_WATER = (260, 440, 520, 130)
_ROAD = (760, 770, 790, 780)
_PAINT = (1900, 1900, 1850, 1800)
_TREE = (330, 600, 320, 1900)
_ROAD_SPACING, _LOT = 210, 30  # pixels


class _Canvas:
    """The image being painted, its pixels' coordinates, and the random generator."""

    def __init__(self, size: int, seed: int) -> None:
        self.size, self.random = size, np.random.default_rng(seed)
        self.y, self.x = np.mgrid[:size, :size].astype(np.float32)
        self.image = np.zeros((4, size, size), np.float32)

    def noise(self, scale: float) -> NDArray:
        """Of deviation 1, with features about `scale` pixels across."""
        down, across = np.fft.fftfreq(self.size)[:, None], np.fft.rfftfreq(self.size)
        spectrum = np.fft.rfft2(self.random.normal(size=self.y.shape))
        field = np.fft.irfft2(
            spectrum / (1 + (down**2 + across**2) * (4 * scale) ** 2) ** 1.5, self.y.shape
        )
        return (field - field.mean()) / field.std()

    def turned(self, angle: float, y: NDArray, x: NDArray) -> tuple[NDArray, NDArray]:
        """The coordinates (u, v) on axes rotated by `angle` radians."""
        return y * np.cos(angle) - x * np.sin(angle), y * np.sin(angle) + x * np.cos(angle)

    def paint(
        self,
        inside: NDArray,
        colour: tuple | NDArray,
        light: NDArray | float = 1,
        area: tuple = (...,),
    ) -> None:
        """`inside` is the distance from the shape's edge in pixels, which smooths that edge."""
        patch = self.image[:, *area]
        shade = np.asarray(colour) if np.ndim(colour) == 3 else np.reshape(colour, (4, 1, 1))
        patch += np.clip(inside + 0.5, 0, 1) * (shade * light - patch)

    def around(self, y: float, x: float, radius: int) -> tuple[tuple, NDArray, NDArray]:
        """The slices of a square about (y, x), and its pixels' offsets from that point."""
        area = tuple(slice(max(int(c) - radius, 0), max(int(c) + radius, 0)) for c in (y, x))
        return area, self.y[area] - y, self.x[area] - x

    def shadow(self, inside: NDArray, area: tuple) -> None:
        self.paint(
            inside, self.image[:, *area] * np.reshape([0.4, 0.45, 0.55, 0.3], (4, 1, 1)), area=area
        )


def _fields(canvas: _Canvas, u: NDArray, v: NDArray) -> None:
    rows, columns = (np.floor(along / side).astype(int) % 16 for along, side in ((u, 70), (v, 105)))
    colours = np.array(_FIELDS)[canvas.random.integers(len(_FIELDS), size=(16, 16))]
    furrows = np.sin(np.where((rows + columns) % 2, u, v) * (0.9 + 0.2 * (rows % 3)))
    light = 1 + 0.05 * furrows + 0.05 * canvas.noise(12) + 0.03 * canvas.noise(1)
    canvas.image[...] = colours[rows, columns].transpose(2, 0, 1) * light
    for along, side in ((u, 70), (v, 105)):
        canvas.paint(
            1.2 - np.abs((along + side / 2) % side - side / 2), _TREE, 1 + 0.2 * canvas.noise(1)
        )


def _house(canvas: _Canvas, y: float, x: float, angle: float) -> None:
    area, dy, dx = canvas.around(y, x, 24)
    half = canvas.random.uniform(6, 8), canvas.random.uniform(8, 12)

    def inside(offset: float) -> NDArray:
        u, v = canvas.turned(angle, dy - offset, dx - offset)
        return np.minimum(half[0] - np.abs(u), half[1] - np.abs(v))

    canvas.shadow(inside(3), area)
    slope = np.clip(2 * canvas.turned(angle, dy, dx)[0], -1, 1)
    canvas.paint(inside(0), _ROOFS[canvas.random.integers(len(_ROOFS))], 1 - 0.15 * slope, area)


def _tree(canvas: _Canvas, y: float, x: float, leaves: NDArray) -> None:
    area, dy, dx = canvas.around(y, x, 14)
    radius = canvas.random.uniform(3.5, 7)
    canvas.shadow(radius - np.hypot(dy - 3, dx - 3), area)
    canvas.paint(
        radius - np.hypot(dy, dx) + leaves[area] / 2,
        _TREE,
        1 - 0.04 * (dy + dx) + 0.15 * leaves[area],
        area,
    )


def landscape(size: int = 768, seed: int = 0) -> xr.DataArray:
    """A georeferenced (band, y, x) image of `size` pixels a side, the same for the same seed."""
    canvas = _Canvas(size, seed)
    angle = canvas.random.uniform(0.2, 0.5)
    u, v = canvas.turned(angle, canvas.y - size / 2, canvas.x - size / 2)
    _fields(canvas, u, v)
    # The distance from the river's bank in pixels: positive on water, negative on land.
    shore = 26 - np.abs(canvas.y - 0.72 * size - 40 * np.sin(canvas.x / 90)) + 2 * canvas.noise(15)
    canvas.paint(shore, _WATER, 1 + 0.02 * canvas.noise(2))
    from_road = [
        np.abs((along + _ROAD_SPACING / 2) % _ROAD_SPACING - _ROAD_SPACING / 2) for along in (u, v)
    ]
    canvas.paint(6 - np.minimum(*from_road), _ROAD, 1 + 0.03 * canvas.noise(1))
    for across, along in zip(from_road, (v, u), strict=True):
        canvas.paint(np.minimum(0.4 - across, 4 * np.sin(along / 2.5)), _PAINT)

    town, leaves = canvas.noise(80) + 1.5 - 4 * np.hypot(u, v) / size, canvas.noise(1)
    lots = (np.arange(-size // _LOT, size // _LOT) + 0.5) * _LOT
    for lot_u in lots:
        for lot_v in lots:
            lot_centre = np.add(canvas.turned(-angle, lot_u, lot_v), size / 2)
            y, x = lot_centre + canvas.random.normal(size=2)
            pixel = int(y), int(x)
            if not (0 <= y < size and 0 <= x < size) or shore[pixel] > -14:
                continue
            by_road = min(distance[pixel] for distance in from_road) < 20
            by_water = shore[pixel] > -40
            tree_chance = 0.6 if by_road or by_water else 0.08
            if not by_road and town[pixel] > 0 and canvas.random.random() < 0.75:
                _house(canvas, y, x, angle + np.pi / 2 * canvas.random.integers(2))
            elif canvas.random.random() < tree_chance:
                _tree(canvas, y, x, leaves)

    bands = [BandInfo(name) for name in ("red", "green", "blue", "nir")]
    counts = np.rint(np.clip(canvas.image, 1, 4095)).astype(np.uint16)
    grid = Grid((size, size), Affine(0.5, 0, 370_000, 0, -0.5, 4_830_000), CRS.from_epsg(32631))
    return with_grid(xr.DataArray(counts, band_coordinates(bands), ("band", "y", "x")), grid)
