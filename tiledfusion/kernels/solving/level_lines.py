"""The gradient of P+XS's term Σ √(|∇u|² + ε²) − θ·∇u, with forward differences."""

from typing import Any

from numba import types

from tiledfusion.kernels.compiler import PLANE, STACK, helper, kernel
from tiledfusion.kernels.planes import LANES, Plane
from tiledfusion.kernels.simd import fma, load, sqrt, store


@helper
def _normal(image: Plane, valid: Plane, y: int, x: int, epsilon: float) -> Any:
    here, inside = load(image, (y, x)), load(valid, (y, x))
    down = (load(image, (y + 1, x)) - here) * load(valid, (y + 1, x)) * inside
    right = (load(image, (y, x + 1)) - here) * load(valid, (y, x + 1)) * inside
    inverse = 1 / sqrt(fma(down, down, fma(right, right, epsilon * epsilon)))
    return down * inverse, right * inverse


@kernel(PLANE, PLANE, types.float32, STACK)
def normals(image: Plane, valid: Plane, epsilon: float, out: Plane) -> None:
    """θ, as (row, down or right, column)."""
    for y in range(image.shape[0]):
        for x in range(0, image.shape[1], LANES):
            down, right = _normal(image, valid, y, x, epsilon)
            store(out, (y, 0, x), down)
            store(out, (y, 1, x), right)


@kernel(PLANE, PLANE, types.float32, STACK, types.float32, STACK, PLANE)
def add_level_line_gradient(
    image: Plane,
    valid: Plane,
    epsilon: float,
    theta: Plane,
    weight: float,
    flux: Plane,
    total: Plane,
) -> None:
    """total += weight·div(θ − the image's normals). `flux` is working space like `theta`."""
    for y in range(image.shape[0]):
        for x in range(0, image.shape[1], LANES):
            down, right = _normal(image, valid, y, x, epsilon)
            store(flux, (y, 0, x), load(theta, (y, 0, x)) - down)
            store(flux, (y, 1, x), load(theta, (y, 1, x)) - right)
        for x in range(0, image.shape[1], LANES):
            divergence = load(flux, (y, 0, x)) - load(flux, (y - 1, 0, x))
            divergence += load(flux, (y, 1, x)) - load(flux, (y, 1, x - 1))
            store(total, (y, x), fma(divergence, weight, load(total, (y, x))))
