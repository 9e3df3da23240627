"""Comes close to the minimiser of  ½uᵀLu + (κ/2)·‖Bu − y‖² + (δ/2)·‖u − v‖²  in two fixed steps.

That takes a δ well above the graph's degree, which is about 2, so that v holds every pixel:

1. the nonlocal step, z = (δ·v + W·v) / (δ + degree), is one step of Jacobi's method;
2. the data step, u = z + Bᵀλ, minimises (κ/2)·‖Bu − y‖² + (c/2)·‖u − z‖², where c is the typical
   stiffness δ + L of what Bᵀ spreads. On the MS grid that is (c/κ + BBᵀ)·λ = y − Bz.
"""

import math

import numpy as np

from tiledfusion.geometry.window import Window
from tiledfusion.kernels import planes
from tiledfusion.kernels.filters import add_filtered_down
from tiledfusion.kernels.pixels import masked
from tiledfusion.kernels.planes import Mask, Plane
from tiledfusion.kernels.solving import smoothing
from tiledfusion.kernels.solving.chebyshev import chebyshev_step
from tiledfusion.kernels.solving.weights import LINKS
from tiledfusion.solvers.data_term import Observation, gram_of
from tiledfusion.solvers.graph import PatchImage
from tiledfusion.solvers.operators import Separable

_LINK_STIFFNESS = 0.5  # what L adds to δ, for an image as smooth as the MS
_LEFT_UNSOLVED = 0.02  # the share of λ that the data step may miss


def nonlocal_step(patches: PatchImage, strength: float, priors: Plane, within: Window) -> Plane:
    """z for a (row, band, column) stack of v, whose memory it takes. Beyond `within` z may be v."""
    box = (within.rows.start, within.rows.stop, within.columns.start, within.columns.stop)
    working_space = (
        planes.zeroed_scratch("ring", (smoothing.RING, LINKS, smoothing.STRIP)),
        planes.zeros((smoothing.RING, 2, smoothing.STRIP)),
    )
    out = planes.behind(priors)
    smoothing.nonlocal_step(*patches, strength, box, *working_space, priors, out)
    return out


def _multipliers(observation: Observation, misfit: Plane, stiffness: float) -> Plane:
    """λ, by Chebyshev's method: it needs no inner product, so every tile does the same."""
    sampling, slack = observation.sampling, float(stiffness / observation.weight)
    gram = Separable(gram_of(sampling.rows).taps, gram_of(sampling.columns).taps)
    # Divided by its rows' sums the matrix has no eigenvalue above 1, even at a mirrored border.
    sums = np.outer(gram.rows.weights.sum(1), gram.columns.weights.sum(1))
    inverse = planes.copy_of(1 / (sums + slack))
    if observation.measured is not None:
        inverse *= observation.measured
    lowest = slack / (slack + 1 / math.prod(axis.ratio for axis in observation.axes))
    centre, radius = (1 + lowest) / 2, (1 - lowest) / 2
    steps = max(math.ceil(math.acosh(1 / _LEFT_UNSOLVED) / math.acosh(centre / radius)), 1)

    multipliers, across = planes.zeros(misfit.shape), planes.zeros(misfit.shape)
    terms = (gram.rows.starts, gram.rows.weights, misfit, inverse, slack)
    for step in range(steps):
        if step:
            gram.across(multipliers, across)
        root = centre + radius * math.cos(math.pi * (step + 0.5) / steps)
        chebyshev_step(across, *terms, 1 / root, multipliers)
    return multipliers


def data_step(image: Plane, valid: Mask | None, observation: Observation, strength: float) -> None:
    """Turn one band's z into u."""
    sampling = observation.sampling
    if valid is not None:
        masked(image, valid, out=image)
    misfit = sampling(image)
    np.subtract(observation.target, misfit, out=misfit)
    multipliers = _multipliers(observation, misfit, strength + _LINK_STIFFNESS)
    spreading = sampling.transposed
    wide = planes.unframed_scratch("between", (len(multipliers), image.shape[1]))
    spreading.across(multipliers, wide)
    add_filtered_down(wide, spreading.rows.starts, spreading.rows.weights, image)
