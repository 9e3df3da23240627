"""Finds the shift and blur at which the blurred pan best predicts a band.

Both are high-passed and compared by their *local* squared correlation r², because near-infrared
contrast reverses over vegetation. `capture` searches whole MS pixels; `refine` then minimises the
mean of log(1.02 − r²) by reweighted Gauss-Newton steps.

Where nearest-neighbour resampling has repeated the samples, both are also smoothed alike, so that
they are compared at scales coarser than the blocks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from tiledfusion.calibration.registration.correlator import Correlator
from tiledfusion.calibration.registration.patches import Patches, unit_of
from tiledfusion.calibration.registration.repetition import NO_REPEAT, Repeat
from tiledfusion.kernels.sampling.patch_sampling import sample_patches

CAPTURE_RANGE = 20  # pan pixels
# Standard deviations, in original MS samples.
_HIGH_PASS = 0.8
_LOCAL_WINDOW = 1.2
_FIRST_SIGMA = 0.6
_SIGMA_RANGE = (0.15, 1.5)
_BLOCK_SMOOTHING = 0.5
_WIDENING = 1.3  # of the filters on smoothed samples, so that unrelated images still score low

_LEAST_SIGMA = 0.1  # pan pixels; a narrower blur could miss every pixel
_CEILING = 1.02
_MOST_STEPS = 20
_SETTLED = 0.004  # pan pixels


def _bell(distance: NDArray) -> NDArray:
    """exp(−d²/2), kept clear of denormals."""
    return np.exp(-0.5 * np.minimum(distance * distance, np.float32(40)))


@lru_cache(maxsize=32)
def _smoothing_matrix(size: int, sigma: float) -> NDArray:
    positions = np.arange(size, dtype=np.float32)
    return _bell((positions[:, None] - positions) / sigma) / np.float32(sigma * math.tau**0.5)


def smooth(images: NDArray, sigmas: tuple[float, float]) -> NDArray:
    """A Gaussian sum with zeros outside. It is its own adjoint."""
    height, width = images.shape[-2:]
    return _smoothing_matrix(height, sigmas[0]) @ images @ _smoothing_matrix(width, sigmas[1])


def _widths(sigma: float, repeat: Repeat) -> tuple[float, float]:
    """A filter's standard deviations in MS rows and columns."""
    sigma *= 1 if repeat == NO_REPEAT else _WIDENING
    return sigma * repeat[0], sigma * repeat[1]


def _positions(patches: Patches, shifts: NDArray) -> list[NDArray]:
    return [patches.centres[axis] + shifts[:, axis, None] for axis in range(2)]


def _sampled(
    images: NDArray, rows: NDArray, columns: NDArray, sigma: float, slopes: int = 0
) -> NDArray:
    out = np.empty((1 + slopes, *rows.shape, columns.shape[1]), np.float32)
    sample_patches(images, rows, columns, max(sigma, _LEAST_SIGMA), out)
    return out


def _predict(patches: Patches, shifts: NDArray, sigma: float, slopes: int = 0) -> NDArray:
    """B·pan, then the first `slopes` of its derivatives in dy, dx and σ, on a first axis."""
    rows, columns = _positions(patches, shifts)
    return _sampled(patches.unit_pan, rows, columns, sigma, slopes)


class _Cells:
    """The MS pixels of a band that can be compared: usable, and over usable pan."""

    def __init__(self, patches: Patches, band: int, shifts: NDArray, sigma: float) -> None:
        usable = patches.ms_usable[band].copy()
        for axis, size in enumerate(patches.pan.shape[1:]):
            centres = patches.centres[axis] + shifts[:, axis, None]
            inside = np.abs(centres - (size - 1) / 2) <= size / 2 - 2 * sigma
            usable &= np.expand_dims(inside, 2 - axis)
        if (gapped := patches.with_gaps).size:
            rows, columns = _positions(patches, shifts)
            pan_usable = patches.pan_usable[gapped].astype(np.float32)
            usable[gapped] &= _sampled(pan_usable, rows[gapped], columns[gapped], sigma)[0] > 0.98
        self.mask = usable.astype(np.float32)
        repeat = patches.repeat
        self.window = _widths(_LOCAL_WINDOW, repeat)
        self._coarse = self._masked_mean(_widths(_HIGH_PASS, repeat))
        blocks = (_BLOCK_SMOOTHING * repeat[0], _BLOCK_SMOOTHING * repeat[1])
        self._fine = None if repeat == NO_REPEAT else self._masked_mean(blocks)

    def _masked_mean(self, sigmas: tuple[float, float]) -> Callable[[NDArray], NDArray]:
        mask = self.mask
        inverse = 1 / np.maximum(smooth(mask, sigmas), np.float32(1e-3))
        return lambda images: smooth(images * mask, sigmas) * inverse

    def detail(self, images: NDArray) -> NDArray:
        fine = images if self._fine is None else self._fine(images)
        return (fine - self._coarse(images)) * self.mask


def _variance(detail: NDArray, window: tuple[float, float]) -> NDArray:
    """Local, with a floor that keeps flat ground from counting as a match."""
    variance = smooth(detail * detail, window)
    return variance + (1e-4 * variance.mean() + np.float32(1e-12))


def correlations(patches: Patches, around: NDArray) -> NDArray:
    """(band, patch, dy, dx): how well each offset in MS pixels from the shift `around` matches."""
    sigma, shape = _FIRST_SIGMA * patches.ratio, patches.ms[0].shape[1:]
    shifts = np.tile(around, (len(patches.pan), 1))
    reach = [
        min(math.ceil(CAPTURE_RANGE / ratio) + 1, size // 2)
        for ratio, size in zip(patches.ratios, shape, strict=True)
    ]
    correlator = Correlator(shape, reach)

    def spectrum(cells: _Cells, image: NDArray) -> NDArray:
        detail = cells.detail(image / unit_of(image))
        variance = _variance(detail, cells.window)
        detail /= np.sqrt(variance + 0.1 * variance.mean(axis=(1, 2), keepdims=True))
        norms = np.sqrt((detail * detail).sum(axis=(1, 2), keepdims=True))
        return correlator.spectrum(detail / np.maximum(norms, 1))

    prediction, maps = _predict(patches, shifts, sigma)[0], []
    for band, samples in enumerate(patches.ms):
        if not band or (patches.ms_usable[band] != patches.ms_usable[band - 1]).any():
            cells = _Cells(patches, band, shifts, sigma)
            of_pan = spectrum(cells, prediction)
        maps.append(correlator.sums(of_pan, spectrum(cells, samples)))
    # Reversed contrast counts, but less: on a periodic pattern it is the match half a period off.
    stack = np.array(maps)
    return stack * stack * np.where(stack > 0, 1, 0.5)


def best_offsets(scores: NDArray, ratios: tuple[float, float]) -> NDArray:
    """That of each (…, dy, dx) map, in pan pixels."""
    flat = np.sqrt(scores.reshape(-1, *scores.shape[-2:]))
    maps = np.arange(len(flat))
    peak = np.unravel_index(flat.reshape(len(flat), -1).argmax(axis=1), flat.shape[1:])
    top, padded = flat[maps, *peak], np.pad(flat, ((0, 0), (1, 1), (1, 1)))
    offsets = np.zeros((len(flat), 2))
    for axis, (down, right) in enumerate([(1, 0), (0, 1)]):
        before, after = (
            padded[maps, peak[0] + 1 + s * down, peak[1] + 1 + s * right] for s in (-1, 1)
        )
        vertex = (after - before) / np.maximum(2 * (2 * top - before - after), 1e-9)
        offsets[:, axis] = (peak[axis] + vertex - flat.shape[axis + 1] // 2) * ratios[axis]
    offsets[top == 0] = 0
    return offsets.reshape(*scores.shape[:-2], 2)


def capture(scores: NDArray, ratios: tuple[float, float]) -> tuple[NDArray, NDArray]:
    """The best offsets, and whether each stands out."""
    roots, axes = np.sqrt(scores), (-2, -1)
    distinct = roots.max(axes) > np.maximum(2 * np.percentile(roots, 75, axes), 0.2)
    return best_offsets(scores, ratios), distinct


@dataclass(frozen=True)
class Match:
    shifts: NDArray  # (patch, dy or dx)
    sigma: float
    fits: NDArray  # each patch's typical local r², weighted toward its textured parts
    cells: NDArray  # each patch's effective number of textured MS samples
    noise: float  # in the band's units


def _step(curvature: NDArray, slope: NDArray, shifts: str) -> tuple[NDArray, float]:
    """Solve each patch's (dy, dx) equations, or its (dy, dx, σ) with one σ for all of them."""
    unknowns = slope.shape[1]
    if shifts != "separate":
        curvature, slope = curvature.sum(axis=0, keepdims=True), slope.sum(axis=0, keepdims=True)
    # Damping leaves a direction alone that the image says nothing about, as along one edge.
    damping = 1e-3 * np.abs(np.trace(curvature, axis1=1, axis2=2)) + 1e-9
    curvature = curvature + damping[:, None, None] * np.diag([1, 1, 0.1][:unknowns])
    inverse = np.linalg.inv(curvature[:, :2, :2]) * (shifts != "fixed")
    alone = np.einsum("nij,nj->ni", inverse, slope[:, :2])
    if unknowns == 2:
        return alone, 0.0
    coupling = np.einsum("nij,nj->ni", inverse, curvature[:, :2, 2])
    left = (slope[:, 2] - (curvature[:, 2, :2] * alone).sum(axis=1)).sum()
    stiffness = (curvature[:, 2, 2] - (curvature[:, 2, :2] * coupling).sum(axis=1)).sum()
    change = float(left / stiffness)
    return alone - coupling * change, change


class _LocalFit:
    """How well the pan's detail, times a local gain, explains a band's."""

    def __init__(self, cells: _Cells, target: NDArray, target_variance: NDArray, pan: NDArray):
        self._cells, self._target, self._pan = cells, target, pan
        self.target_variance = target_variance
        self.variance = _variance(pan, cells.window)
        self.gain = smooth(target * pan, cells.window) / self.variance
        self.explained = self.gain * self.gain * self.variance / target_variance  # r²

    def equations(self, slopes: NDArray) -> tuple[NDArray, NDArray]:
        """Each patch's curvature and slope, from the pan's derivatives (unknown, patch, y, x).

        The local gain is eliminated (variable projection). Smoothing the weights in place of the
        products gives the same sums.
        """
        window, gain, (unknowns, count) = self._cells.window, self.gain, slopes.shape[:2]
        weight = self._cells.mask / ((_CEILING - self.explained) * self.target_variance)
        linear, square = smooth(np.stack([weight * gain, weight * gain * gain]), window)
        absorbed = smooth(slopes * self._pan, window) * (np.sqrt(weight / self.variance) * gain)
        flat, absorbed = (a.reshape(unknowns, count, -1).swapaxes(0, 1) for a in (slopes, absorbed))
        curvature = (flat * square.reshape(count, 1, -1)) @ flat.mT - absorbed @ absorbed.mT
        slope = flat @ (linear * self._target - square * self._pan).reshape(count, -1, 1)
        return curvature.astype(float), slope[..., 0].astype(float)

    def scores(self) -> tuple[NDArray, NDArray]:
        """Each patch's r², weighted toward its texture, and its number of textured cells."""
        texture = np.sqrt(self.variance - self.variance.min()) * self._cells.mask
        total = texture.sum(axis=(1, 2), dtype=float) + 1e-20
        fits = (texture * self.explained).sum(axis=(1, 2)) / total
        return fits, total**2 / ((texture * texture).sum(axis=(1, 2)) + 1e-20)


def refine(
    patches: Patches,
    band: int,
    start: NDArray,
    sigma: float | None,
    shifts: str,
    settled: float = _SETTLED,
) -> Match:
    """Fit the shifts ("separate" by patch, "shared" or "fixed"), and σ if it is None.

    A step of less than `settled` pan pixels is the last.
    """
    ratio = patches.ratio
    position = np.array(np.broadcast_to(start, (len(patches.pan), 2)), float)
    blur = _FIRST_SIGMA * ratio if sigma is None else sigma
    cells = _Cells(patches, band, position, max(blur, _FIRST_SIGMA * ratio))
    unit = unit_of(patches.ms[band])
    target = cells.detail(patches.ms[band] / unit)
    target_variance = _variance(target, cells.window)
    unknowns = 3 if sigma is None else 0 if shifts == "fixed" else 2
    for _ in range(_MOST_STEPS):
        details = cells.detail(_predict(patches, position, blur, unknowns))
        fit = _LocalFit(cells, target, target_variance, details[0])
        if not unknowns:
            break
        move, change = _step(*fit.equations(details[1:]), shifts)
        position += np.clip(move, -ratio / 3, ratio / 3)
        if sigma is None:
            wanted = blur + np.clip(change, -blur / 3, blur / 3)
            change = float(np.clip(wanted, *np.multiply(_SIGMA_RANGE, ratio))) - blur
            blur += change
        if max(np.percentile(np.abs(move).max(axis=1), 80), abs(change)) < settled:
            break

    fits, textured = fit.scores()
    unexplained = ((1 - fit.explained) * target_variance)[cells.mask > 0]
    noise = _noise(unexplained, patches.repeat) * float(unit)
    return Match(position, blur, fits, textured / math.prod(patches.repeat), noise)


def _noise(unexplained: NDArray, repeat: Repeat) -> float:
    """From the quietest ground, where what the pan does not explain is noise and not colour."""
    # That percentile for white noise of variance 1, after the filters.
    white_noise_share = 0.42 if repeat == NO_REPEAT else 0.08
    quiet = np.percentile(unexplained, 10) if unexplained.size else 0
    return math.sqrt(max(quiet, 0) / white_noise_share)
