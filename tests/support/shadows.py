"""Random 12-bit scenes on which seams are measured: plain, or with shadow, water or cloud."""

from collections.abc import Iterator

import numpy as np

from .scenes import ground, naip

SIDE = 192


def _random_ground(sources: list[np.ndarray], random: np.random.Generator) -> np.ndarray:
    """A 12-bit window, plain or with a soft-edged disc of shadow, water or cloud."""
    source = sources[random.integers(len(sources))]
    top, left = (random.integers(side - SIDE + 1) for side in source.shape[1:])
    window = source[:, top : top + SIDE, left : left + SIDE]
    rows, columns = np.indices((SIDE, SIDE)) - random.uniform(0, SIDE, (2, 1, 1))
    disc = np.clip((random.uniform(20, 80) - np.hypot(rows, columns)) / 8, 0, 1)
    shadow, water, cloud = 0.1 * window, 0.1 * window.mean(axis=(1, 2), keepdims=True), 4000
    cover = (window, shadow, water, cloud)[random.integers(4)]
    return window + disc * (cover - window)


def random_scenes() -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """The ground, shifts and σ of each scene: always the same ones, without end."""
    sources = [16 * image for image in naip()] or [ground(448)]
    random = np.random.default_rng(0)
    while True:
        yield _random_ground(sources, random), random.uniform(-4, 4, (4, 2)), random.uniform(1, 3)
