"""The correction that most points agree on: an offset, or an affine if they call for one.

Points are (row or column, point), from the image's outer corner.
"""

from dataclasses import dataclass

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from tiledfusion.mapping.alignment.correction import Correction

LEAST_POINTS = 3  # with fewer, a wrong one cannot be told from a right one

_OUTLIER = 4  # median misses: 4.7 standard deviations of a Gaussian scatter
_LEAST_FOR_AN_AFFINE = 8  # points: over twice the three that fix one
_LEAST_SPREAD = 0.17  # their deviation, in sides of the image: 0.29 over all of it, 0.14 over half
_AFFINE_GAIN = 2  # times less that an affine must miss points which it was not fitted on
_WORTH_AN_AFFINE = 0.15  # of the points' precision: the least miss that is worth removing
_MOST_DISTORTION = 0.05  # 5% or 3°, far beyond any product's error. More is a mistake in the points
_TRIPLES = 200  # with a third of the points wrong, three triples in ten have none of them
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class PointFit:
    correction: Correction
    misses: NDArray  # pixels between each point and where the corrected model puts it
    is_used: NDArray

    @property
    def count(self) -> int:
        return int(self.is_used.sum())

    @property
    def residual(self) -> float:
        """The root mean square of the used points' misses."""
        return _rms(self.misses[self.is_used])


def fitted(modelled: NDArray, seen: NDArray, shape: tuple[int, int], precision: float) -> PointFit:
    """From where the model puts the points to where the image shows them. All are finite.

    A point that misses by less than `precision` pixels is never an outlier.
    """
    errors = (seen - modelled).T
    terms = np.column_stack([np.ones(len(errors)), *modelled])
    offset = _refined(terms[:, :1], errors, np.median(errors, axis=0)[None], precision)
    if len(errors) < _LEAST_FOR_AN_AFFINE:
        return offset
    affine = _refined(terms, errors, _best_of_triples(terms, errors), precision)
    used = affine.is_used
    if affine.count < _LEAST_FOR_AN_AFFINE or _spread(seen[:, used], shape) < _LEAST_SPREAD:
        return offset
    a, b, _, d, e, _ = tuple(affine.correction.affine)[:6]
    is_plausible = max(abs(a - 1), abs(b), abs(d), abs(e - 1)) <= _MOST_DISTORTION
    # On the points that both keep, so that a few far ones cannot call for it by themselves.
    plain = _rms(offset.misses[used & offset.is_used])
    leverage = np.sum(np.linalg.qr(terms[used])[0] ** 2, axis=1)
    unseen = _rms(affine.misses[used] / np.maximum(1 - leverage, 1e-9))
    is_needed = plain > max(_AFFINE_GAIN * unseen, _WORTH_AN_AFFINE * precision)
    return affine if is_plausible and is_needed else offset


def _rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(values**2))) if values.size else 0.0


def _spread(pixels: NDArray, shape: tuple[int, int]) -> float:
    """In the direction in which it is least."""
    variances = np.linalg.eigvalsh(np.cov(pixels / np.reshape(shape, (2, 1)), bias=True))
    return float(np.sqrt(max(variances[0], 0)))


def _misses(terms: NDArray, errors: NDArray, coefficients: NDArray) -> NDArray:
    return np.linalg.norm(errors - terms @ coefficients, axis=-1)


def _best_of_triples(terms: NDArray, errors: NDArray) -> NDArray:
    """Of affines through three points, the one that misses the nearest two thirds least."""
    triples = np.random.default_rng(0).integers(len(errors), size=(_TRIPLES, 3))
    candidates = np.linalg.pinv(terms[triples]) @ errors[triples]
    return candidates[np.quantile(_misses(terms, errors, candidates), 2 / 3, axis=1).argmin()]


def _refined(terms: NDArray, errors: NDArray, coefficients: NDArray, precision: float) -> PointFit:
    """Least squares without the outliers. `coefficients` are (term, row or column)."""
    for _ in range(_ROUNDS):
        misses = _misses(terms, errors, coefficients)
        is_used = misses <= max(_OUTLIER * np.median(misses), precision)
        coefficients = np.linalg.lstsq(terms[is_used], errors[is_used], rcond=None)[0]
    padded = np.pad(coefficients, ((0, 3 - len(coefficients)), (0, 0)))
    (down, across), (e, b), (d, a) = padded.tolist()
    correction = Correction(Affine(1 + a, b, across, d, 1 + e, down))
    return PointFit(correction, _misses(terms, errors, coefficients), is_used)
