"""Finds the remainders r of all bands together, from  (L + a)·r = M·Bᵀ(t − B·r).

L links each pixel to its four neighbours, weakly across the pan's edges, and M mixes the bands.
The method is a fixed number of Chebyshev steps. It needs no inner product, so a pixel's value does
not depend on its tile.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.kernels import planes
from tiledfusion.kernels.planes import Mask, Plane
from tiledfusion.kernels.solving.colour import colour_step, edge_links
from tiledfusion.solvers.data_term import Observation
from tiledfusion.solvers.forces import Forces

# Modes down to this share of the stiffest are aimed at; slower ones hardly change the image.
_SLOWEST = 0.012


@dataclass(frozen=True)
class Smoothness:
    """The settings of L + a, which keeps the remainders smooth and small."""

    edge: float  # the pan step that halves a link
    strength: float
    anchor: float  # a


def _coverage(observations: Sequence[Observation], axis: str) -> Plane:
    """Along one axis, the most that any band's B takes from each pan pixel."""
    sums = [getattr(term.sampling, axis).transposed.weights.sum(axis=1) for term in observations]
    return planes.copy_of(np.max(sums, axis=0)[None])


def solve(
    pan: Plane,
    valid: Mask | None,
    observations: Sequence[Observation],
    mixing: NDArray,
    smoothness: Smoothness,
    steps: int,
) -> Plane:
    """The remainders as a (row, band, column) stack, valid until the thread's next solve.

    `mixing` is M, of bands by bands, and `observations` holds each band's B and t.
    """
    height, width = pan.shape
    inside, links = planes.scratch("inside", pan.shape), planes.scratch("links", (height, 3, width))
    inside[...] = True if valid is None else valid
    mixing = (mixing * [term.weight for term in observations]).astype(np.float32)
    by_row, by_column = (_coverage(observations, axis) for axis in ("rows", "columns"))
    by_row *= np.linalg.eigvals(mixing).real.max()
    edge_links(
        pan,
        inside,
        smoothness.edge,
        smoothness.strength,
        by_row,
        by_column,
        smoothness.anchor,
        links,
    )

    current, previous = (
        planes.zeroed_scratch(name, (height, len(mixing), width))
        for name in ("current", "previous")
    )
    forces = Forces.zeros([term.sampling for term in observations])
    centre = (1 + _SLOWEST) / 2
    contraction, momentum = ((1 - centre) / centre) ** 2, 1.0
    for step in range(steps):
        for band, term in enumerate(observations):
            misfit = term.target - term.sampling(current[:, band]) if step else term.target
            misfit = misfit if term.measured is None else misfit * term.measured
            term.sampling.transposed.across(misfit, forces.wide[: len(misfit), band])
        colour_step(
            links, tuple(forces), mixing, smoothness.anchor, 1 / centre, momentum, current, previous
        )
        current, previous = previous, current
        momentum = 1 / (1 - contraction * (momentum / 4 if step else 0.5))
    return current
