"""Hard scenes, far larger than the sample, with a known truth: some land beside other ground.

Each kind of ground is one periodic piece, which is degraded once. A scene is lazy, and a chunk away
from the shore is such a piece itself, so a scene costs a fraction of a second whatever its size.

    scene = composed(seed=4)  # or composed(4, beside="swell", layout="strip", share=0.02)
    window = scene.land_window(128)
    error = rmse(tf.pansharpen(*scene.images)[window], scene.truth(window), border=0)
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np
from reference.operators import keys
from scipy import fft, ndimage, sparse

from support.scenes import DATA, PAN_WEIGHTS, ground, pair, read
from support.vendors import KINDS

BESIDE = ("calm", "swell", "snow", "sand", "cloud")
LAYOUTS = ("island", "islands", "coast", "strip")
BANDS = ("red", "green", "blue", "nir")
_RATIO = 4
# In pan pixels:
_PERIOD, _CHIP = 1024, 256
_POST = 64  # between the points at which the distance to the shore is kept
_SHORE = 16  # over which one ground fades into the other, so slowly that the MS's blur is no matter
_HAZE = (60, 100, 150, 30)
_SEA = (20, 60, 90, 5)
_TOP = 4095


class _Ground(NamedTuple):
    colour: tuple
    ripples: dict  # the relative deviation at each scale, in pan pixels
    moves: float  # pan pixels, between the pan's moment and the MS's
    land_gain: float  # counts for each of the land's 8-bit levels


_GROUNDS = {
    "calm": _Ground(_SEA, {60: 0.05}, 0, 6),
    "swell": _Ground(_SEA, {12: 0.02, 3: 0.08}, 6, 6),
    "snow": _Ground((2300, 2400, 2500, 1900), {10: 0.06, 1.5: 0.015}, 0, 3),
    "sand": _Ground((1900, 1500, 1000, 2100), {12: 0.04, 1.5: 0.015}, 0, 5),
    "cloud": _Ground((2900, 2950, 3000, 2800), {40: 0.08, 5: 0.02}, 10, 3),
}


class _Piece(NamedTuple):
    truth: np.ndarray
    pan: np.ndarray
    ms: np.ndarray


def _column(values):
    return np.array(values, np.float32)[:, None, None]


@cache
def _chips(folder):
    """8-bit squares of land."""
    if folder and (DATA / folder).is_dir():
        return [read(path) for path in sorted((DATA / folder).glob("*.tif"))]
    town, corners = ground(448) / 10, (0, 448 - _CHIP)
    return [town[:, y : y + _CHIP, x : x + _CHIP] for y in corners for x in corners]


def _ripples(deviations, random):
    """Periodic noise, with these deviations at these scales."""
    squared = fft.fftfreq(_PERIOD)[:, None] ** 2 + fft.rfftfreq(_PERIOD) ** 2
    gains = [  # a Gaussian blur leaves white noise a deviation of 1 / (2 √π scale)
        deviation * 2 * np.sqrt(np.pi) * scale * np.exp(-2 * (np.pi * scale) ** 2 * squared)
        for scale, deviation in deviations.items()
    ]
    white = random.standard_normal((_PERIOD, _PERIOD), np.float32)
    return fft.irfft2(fft.rfft2(white) * sum(gains)).astype(np.float32)


def _periodic_filter(centres, size, kernel, reach):
    taps = np.floor(centres).astype(int)[:, None] + np.arange(1 - reach, reach + 1)
    weights = kernel(taps - centres[:, None])
    weights /= weights.sum(axis=1, keepdims=True)
    places = np.arange(len(centres)).repeat(2 * reach), taps.ravel() % size
    return sparse.csr_array((weights.ravel().astype(np.float32), places), (len(centres), size))


def _ms_band(band, kind, phase, shift, noise, random):
    """As support.vendors makes it, but periodic: the pitch is rounded to fit the period."""
    pitch, sigma = KINDS[kind]
    count = round(_PERIOD / pitch)
    pitch = _PERIOD / count
    for start in phase + shift:
        centres = start + pitch * np.arange(count)
        band = (
            _periodic_filter(centres, _PERIOD, lambda d: np.exp(-d * d / 2 / sigma**2), 12) @ band
        ).T
    band = band + random.normal(0, noise, band.shape)
    for start in phase:
        centres = (np.arange(1.5, _PERIOD, _RATIO) - start) / pitch
        band = (_periodic_filter(centres, count, np.vectorize(keys, [float]), 2) @ band).T
    return band


def _counts(image):
    return np.rint(image).clip(1, _TOP).astype(np.uint16)


@dataclass(frozen=True)
class ComposedScene:
    seed: int
    side: int  # pan pixels, a multiple of 1024
    beside: str
    layout: str
    share: float  # of the scene that is land
    kind: str  # of support.vendors.KINDS
    noise: float  # counts
    shifts: tuple  # each band's (dy, dx)
    land_folder: str | None  # under shared/data; the land is generated without it

    def __str__(self):
        return f"{self.seed}: {self.layout}, {self.share:.0%} land, {self.beside}, {self.kind}"

    @cached_property
    def images(self):
        """The lazy pan and MS: georeferenced, in uint16, with the bands of `BANDS`."""
        pan, ms = pair(self._lazy("pan", 1, 1), self._lazy("ms", len(BANDS), _RATIO))
        return pan, ms.assign_attrs(long_name=BANDS)

    def land_window(self, side=128):
        """(band, y, x) slices of a square as far inland as there is one."""
        margin = side // _POST + 2
        inner = self._inland[margin:-margin, margin:-margin]
        posts = np.add(np.unravel_index(inner.argmax(), inner.shape), margin)
        top, left = (posts * _POST - side // 2).tolist()
        return np.s_[:, top : top + side, left : left + side]

    def land(self, window):
        """Which pixels of these (band, y, x) slices are nothing but land."""
        return self._cover(*self._pixels(window)) == 1

    def truth(self, window):
        """What a perfect fusion gives in these (band, y, x) slices."""
        rows, columns = self._pixels(window)
        land, other = (
            piece.truth[:, rows[:, None] % _PERIOD, columns % _PERIOD] for piece in self._pieces
        )
        return other + self._cover(rows, columns) * (land - other)

    def _pixels(self, window):
        return [np.arange(self.side)[part] for part in window[1:]]

    @cached_property
    def _inland(self):
        """Pan pixels from the shore at each post: negative off the land."""
        random, count = np.random.default_rng([self.seed, 1]), self.side // _POST + 1
        y, x = np.indices((count, count)) / count - random.uniform(0.1, 0.9, (2, 1, 1))
        angle = random.uniform(0, 2 * np.pi)
        across = y * np.cos(angle) + x * np.sin(angle)
        hills = ndimage.gaussian_filter(random.normal(size=y.shape), 6)
        height = {"island": -np.hypot(y, x), "islands": 0, "coast": across, "strip": -abs(across)}
        height = height[self.layout] + 0.004 * hills / hills.std()
        is_land = height > np.quantile(height, 1 - self.share)
        inside, outside = map(ndimage.distance_transform_edt, (is_land, ~is_land))
        return _POST * np.where(is_land, inside - 0.5, 0.5 - outside)

    def _cover(self, rows, columns):
        """The land's share, from 0 to 1, at these rows and columns of the pan."""
        distance = self._inland.astype(np.float32)
        for pixels in (rows, columns):
            posts, past = np.divmod(np.clip(pixels, 0, self.side - 1), _POST)
            before, after = distance[posts.astype(int)], distance[posts.astype(int) + 1]
            distance = (before + (after - before) * (past[:, None] / _POST).astype(np.float32)).T
        return (0.5 + distance / _SHORE).clip(0, 1)

    @cached_property
    def _pieces(self):
        """The land, and what lies beside it."""
        random, other = np.random.default_rng([self.seed, 2]), _GROUNDS[self.beside]
        chips, count = _chips(self.land_folder), _PERIOD // _CHIP
        turned = [
            np.rot90(chips[index % len(chips)], random.integers(4), (1, 2))
            for index in random.permutation(max(len(chips), count**2))[: count**2]
        ]
        land = np.block([turned[row::count] for row in range(count)]).astype(np.float32)
        phases = random.uniform(0, KINDS[self.kind][0], (len(BANDS), 2))
        if self.kind != "pleiades":
            phases[:] = 1.5 if self.kind == "ideal" else phases[0]

        def piece(surface, moves):
            truth = surface + _column(_HAZE)
            pan = (truth * _column(PAN_WEIGHTS)).sum(axis=0, keepdims=True)
            pan += self.noise * random.standard_normal(pan.shape, np.float32)
            ms = [
                _ms_band(band, self.kind, phase, np.add(shift, (moves, 0)), self.noise, random)
                for band, phase, shift in zip(truth, phases, self.shifts, strict=True)
            ]
            return _Piece(truth, _counts(pan), _counts(np.array(ms)))

        surface = _column(other.colour) * (1 + _ripples(other.ripples, random))
        return piece(land * other.land_gain, 0), piece(surface, other.moves)

    def _lazy(self, image, count, ratio):
        land, other = (getattr(piece, image) for piece in self._pieces)
        shifts, inland = self.shifts if image == "ms" else [(0, 0)], self._inland
        centres = np.arange((ratio - 1) / 2, _PERIOD, ratio)

        def chunk(block_id):
            top, left = (index * _PERIOD for index in block_id[1:])
            near = [slice(at // _POST, (at + _PERIOD) // _POST + 1) for at in (top, left)]
            if abs(inland[*near]).min() > _POST:
                return land if inland[*near].min() > 0 else other
            cover = np.array(
                [self._cover(top + centres + y, left + centres + x) for y, x in shifts]
            )
            return _counts(other + cover * (land.astype(np.float32) - other))

        sizes = (_PERIOD // ratio,) * (self.side // _PERIOD)
        meta, name = np.empty((0, 0, 0), np.uint16), f"composed-{image}-{uuid4().hex}"
        return da.map_blocks(chunk, chunks=((count,), sizes, sizes), meta=meta, name=name)


def composed(seed, **chosen):
    """The seed draws each field of `ComposedScene` that is not chosen.

    Even seeds have the land of naip/, and odd ones that of naip-more/. Ten seeds in a row have each
    of `BESIDE` with both.
    """
    random = np.random.default_rng(seed)
    drawn = {
        "side": _PERIOD * int(random.integers(8, 13)),
        "beside": BESIDE[seed // 2 % len(BESIDE)],
        "layout": str(random.choice(LAYOUTS)),
        "share": float(np.exp(random.uniform(np.log(0.01), np.log(0.5)))),
        "kind": str(random.choice(["maxar", "maxar", "pleiades", "ideal"])),
        "noise": float(random.choice([1, 2, 3])),
        "shifts": random.uniform(-2, 2, 2) + random.uniform(-0.5, 0.5, (len(BANDS), 2)),
        "land_folder": "naip-more" if seed % 2 else "naip",
    } | chosen
    shifts = np.broadcast_to(drawn.pop("shifts"), (len(BANDS), 2))
    return ComposedScene(seed, shifts=tuple(map(tuple, shifts.tolist())), **drawn)
