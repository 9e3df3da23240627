"""Turns matches on patches into one shift and blur a band."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import dask
import numpy as np
from dask import threaded
from numpy.typing import NDArray

from tiledfusion.calibration.registration.fitting import Match, capture, correlations, refine
from tiledfusion.calibration.registration.patches import Patches
from tiledfusion.graphs import computing

_LEAST_CELLS = 60
NO_FIT, GOOD_FIT = 0.2, 0.35  # unrelated images score about 0.1
LEAST_TRUST = 0.25


@dataclass(frozen=True)
class Estimate:
    shift: NDArray
    sigma: float
    fit: float | None = None
    noise: float = 0.0
    trust: float = 0.0  # from 0 to 1


def trust_in(fits: NDArray, cells: NDArray) -> NDArray:
    return np.clip((fits - NO_FIT) / (GOOD_FIT - NO_FIT), 0, 1) * (cells >= _LEAST_CELLS)


def _weighted_median(values: NDArray, weights: NDArray) -> float:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(totals, totals[-1] / 2)])


def _summarise(match: Match) -> Estimate:
    # Patches that match count for more, so that sea beside a coast does not condemn the band.
    weights = match.cells * match.fits**2 + 1e-30
    fit = np.average(match.fits, weights=weights)
    trust = float(trust_in(fit, match.cells.sum()))
    shift = [_weighted_median(values, weights) for values in match.shifts.T]
    return Estimate(np.array(shift), match.sigma, float(fit), match.noise, trust)


def starting_shifts(scores: NDArray, ratios: tuple[float, float]) -> NDArray:
    """Each band's own peak in (band, …, dy, dx) if it is distinct, else that of all bands."""
    band_peaks, distinct = capture(scores, ratios)
    common, _ = capture(scores.mean(axis=0), ratios)
    return np.where(distinct[..., None], band_peaks, common)


def for_each_band(estimate: Callable[[int], Estimate], count: int) -> list[Estimate]:
    """In this process's threads: the sample is here already."""
    task = dask.delayed(estimate, pure=False)
    # No callbacks: dask's list of them is shared by all threads, and scenes may run side by side.
    get = partial(threaded.get, num_workers=computing.local_threads())
    return list(dask.compute(*map(task, range(count)), scheduler=get, callbacks=[]))


def search(patches: Patches, local: bool) -> list[Estimate]:
    """Each band's shift and blur.

    With `local` each patch has its own shift, so that a drift is not taken for blur.
    """
    scores = correlations(patches, np.zeros(2))
    starts = starting_shifts(scores if local else scores.mean(axis=1), patches.ratios)

    def estimate(band: int) -> Estimate:
        shifts = "separate" if local else "shared"
        return _summarise(refine(patches, band, starts[band], None, shifts))

    return for_each_band(estimate, len(starts))


def at_shift(patches: Patches, band: int, shift: NDArray, sigma: float | None) -> Estimate:
    return _summarise(refine(patches, band, shift, sigma, "fixed"))


def pool_weak_bands(estimates: Sequence[Estimate], defaults: Sequence[Estimate]) -> list[Estimate]:
    """Move each band toward the trusted bands' mean as far as it is not trusted itself."""
    trusts = np.array([estimate.trust for estimate in estimates])
    if trusts.max() < LEAST_TRUST:
        return [
            replace(default, fit=estimate.fit, noise=estimate.noise)
            for estimate, default in zip(estimates, defaults, strict=True)
        ]
    values = np.array([[*estimate.shift, estimate.sigma] for estimate in estimates])
    mean = np.average(values, axis=0, weights=trusts**2)
    values = mean + (values - mean) * (trusts / trusts.max())[:, None]
    return [
        replace(estimate, shift=value[:2], sigma=float(value[2]))
        for estimate, value in zip(estimates, values, strict=True)
    ]
