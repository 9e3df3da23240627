"""One step of the default's solve on the MS grid; `solvers.direct` gives the equation."""

from typing import Any

from numba import types

from tiledfusion.kernels.compiler import INDICES, PLANE, TABLE, kernel
from tiledfusion.kernels.filters import column_sum
from tiledfusion.kernels.planes import LANES, Plane
from tiledfusion.kernels.simd import fma, load, store


@kernel(PLANE, INDICES, TABLE, PLANE, PLANE, types.float32, types.float32, PLANE)
def chebyshev_step(
    across: Plane,
    starts: Any,
    taps: Any,
    misfit: Plane,
    inverse: Plane,
    slack: float,
    length: float,
    multipliers: Plane,
) -> None:
    """λ += length·inverse·(misfit − slack·λ − BBᵀλ), where BBᵀλ is `across` filtered down."""
    for y in range(multipliers.shape[0]):
        for x in range(0, multipliers.shape[1], LANES):
            at = (y, x)
            old = load(multipliers, at)
            residual = load(misfit, at) - fma(old, slack, column_sum(across, starts, taps, y, x))
            store(multipliers, at, fma(residual * length, load(inverse, at), old))
