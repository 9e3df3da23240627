"""Fits each map's gain and offset, so that the maps agree where they overlap."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tiledfusion.mapping.mosaic.overlaps import Pair

_LEAST_CELLS = 16
_TRIAL_LINES = 200  # if a third of the cells is unchanged, about 20 lines pass through two of those
_TRIAL_CELLS = 400
_UNCHANGED = 1 / 3  # of an overlap, at least
_ROUNDS = 12
_SPREADS = 4  # median residuals within which a cell is unchanged: 2.7 σ of normal noise
_LEAST_CORRELATION = 0.5  # below it, two maps show different things: cloud, or the waves of a sea
_ROUNDING = 1e-6  # float32's, with some room


class Agreement(NamedTuple):
    """One band of two maps, on the ground that has not changed between them."""

    means: NDArray
    log_gain: float  # from the first map's contrast to the second's
    weight: float  # the inverse of that one's variance, but for a factor

    @classmethod
    def of(cls, cells: NDArray) -> "Agreement":
        """From (map, cell).

        With errors in both maps, the gain lies between the slopes of the two regressions: the
        ratio of the deviations, times and divided by the correlation. The one nearest 1 is taken,
        so a poor match changes the level and leaves the contrast.
        """
        correlation, log_gain = max(_correlation(cells), 0), 0.0
        if correlation:
            log_ratio, doubt = np.log(cells[1].std() / cells[0].std()), -np.log(correlation)
            log_gain = float(np.clip(0, log_ratio - doubt, log_ratio + doubt))
        return cls(cells.mean(axis=1), log_gain, cells.shape[1] / (1 - correlation**2 + _ROUNDING))


def _correlation(cells: NDArray) -> float:
    return float(np.corrcoef(cells)[0, 1]) if np.ptp(cells, axis=1).all() else 0.0


def _likeliest_cells(x: NDArray, y: NDArray) -> NDArray | None:
    """The cells nearest to the best of many rising lines, each of which passes through two.

    The best line's cells lie closest to it for their spread along it. So a flat cloud never wins.
    """
    random = np.random.default_rng(0)
    some = random.permutation(len(x))[:_TRIAL_CELLS]
    a, b = random.integers(len(x), size=(2, _TRIAL_LINES, 1))
    rises = ((x[a] - x[b]) * (y[a] - y[b]) > 0)[:, 0]
    a, b = a[rises], b[rises]
    misses = np.abs(x[some] - x[a] - (y[some] - y[a]) * (x[b] - x[a]) / (y[b] - y[a]))
    count = min(max(round(_UNCHANGED * len(some)), _LEAST_CELLS), len(some))
    nearest = misses.argpartition(count - 1, axis=1)[:, :count]
    cells = some[nearest]
    spreads = x[cells].std(axis=1) * (np.ptp(y[cells], axis=1) > 0)
    if not spreads.any():
        return None
    widths = np.take_along_axis(misses, nearest, axis=1).max(axis=1)
    return cells[spreads > 0][(widths[spreads > 0] / spreads[spreads > 0]).argmin()]


def _unchanged_in_band(cells: NDArray) -> NDArray | None:
    """A mask, from (map, cell). None if the two maps show nothing alike."""
    x, y = cells
    kept = _likeliest_cells(x, y) if len(x) >= _LEAST_CELLS else None
    if kept is None:
        return None
    for _ in range(_ROUNDS):
        gain = y[kept].std() / x[kept].std()
        misses = np.abs(y - y[kept].mean() - gain * (x - x[kept].mean()))
        limit = max(_SPREADS * np.median(misses[kept]), _ROUNDING * np.abs(y[kept]).max())
        before, kept = kept, misses <= limit
        if np.array_equal(before, kept):
            break
        if kept.sum() < _LEAST_CELLS or not np.ptp(cells[:, kept], axis=1).all():
            return None
    return kept if _correlation(cells[:, kept]) >= _LEAST_CORRELATION else None


def _agreements(cells: NDArray) -> list[Agreement] | None:
    """For each band of (map, band, cell). All use the same ground, so that colours stay true."""
    bands = cells.transpose(1, 0, 2)
    masks = [mask for band in bands if (mask := _unchanged_in_band(band)) is not None]
    if not masks:
        return None
    votes = np.sum(masks, axis=0)
    kept = votes >= np.sort(votes)[-_LEAST_CELLS]  # in all those bands, unless too few are
    return [Agreement.of(band[:, kept]) for band in bands]


def _anchors(count: int, pairs: list[Pair]) -> list[int]:
    """The earliest map of each group that the pairs join."""
    groups = np.arange(count)
    for pair in pairs:
        earlier, later = sorted(groups[list(pair)])
        groups[groups == later] = earlier
    return np.unique(groups).tolist()


def _solved(count: int, pairs: list[Pair], steps: list[float], weights: list[float]) -> NDArray:
    """A value for each map, such that a pair's first exceeds its second by `steps`.

    By least squares, and with 0 for the anchors.
    """
    normal, totals = np.zeros((count, count)), np.zeros(count)
    for pair, step, weight in zip(pairs, steps, weights, strict=True):
        normal[np.ix_(pair, pair)] += [[weight, -weight], [-weight, weight]]
        totals[list(pair)] += [weight * step, -weight * step]
    free = np.setdiff1d(np.arange(count), _anchors(count, pairs))
    values = np.zeros(count)
    values[free] = np.linalg.solve(normal[np.ix_(free, free)], totals[free])
    return values


def fit_lines(samples: Mapping[Pair, NDArray], plain: NDArray) -> tuple[NDArray, list[int]]:
    """Lines as (map, gain or offset, band); and the later maps that nothing ties to earlier ones.

    `plain` has the lines without balancing, which the first map and those others keep.
    """
    found = {}
    for pair, cells in samples.items():
        gains, offsets = plain[list(pair), :, :, None].swapaxes(0, 1)
        if agreements := _agreements(cells * gains + offsets):
            found[pair] = agreements
    count, pairs, lines = len(plain), list(found), plain.copy()
    for band, of_pairs in enumerate(zip(*found.values(), strict=True)):
        weights = [each.weight for each in of_pairs]
        gains = np.exp(_solved(count, pairs, [each.log_gain for each in of_pairs], weights))
        levels = gains[np.array(pairs)] * [each.means for each in of_pairs]
        lines[:, :, band] *= gains[:, None]
        lines[:, 1, band] += _solved(count, pairs, list(levels[:, 1] - levels[:, 0]), weights)
    return lines, _anchors(count, pairs)[1:]
