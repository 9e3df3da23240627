"""P+XS and NLV, which take the pan to be a mix of the bands (Duran et al., section 2).

Both minimise a prior plus

    (λ/2)·Σ (Σ αₖuₖ − P)²  +  (μs²/2)·Σ ‖Buₖ − yₖ‖²  +  (a/2)·Σ ‖uₖ − ũₖ‖².

The last, weak term is not the paper's. There, stopping early from ũ settles what the others leave
open; a tile needs a unique minimiser to agree with its neighbours.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tiledfusion.kernels import planes
from tiledfusion.kernels.planes import Plane
from tiledfusion.kernels.solving import level_lines
from tiledfusion.methods.base import COUNT, WEIGHTS, parameter
from tiledfusion.methods.statistical import Statistical
from tiledfusion.methods.statistics import Moments, combine, least_squares, mean_lowpass
from tiledfusion.methods.tile import Tile
from tiledfusion.methods.variational import Variational, observation
from tiledfusion.solvers.conjugate import conjugate_gradients
from tiledfusion.solvers.descent import descend
from tiledfusion.solvers.graph import GREY_LEVELS, Graph


@dataclass(frozen=True)
class _Coupled(Statistical, Variational):
    couples_bands = True
    working_bytes = (150, 56)

    iterations: int = parameter(
        3000, "the most solver steps for a tile; a notice says if they were too few", COUNT
    )
    weights: tuple[float, ...] | None = parameter(
        None, "each band's share of the pan, as W1,W2,... (auto: fitted to the scene)", WEIGHTS
    )
    mu: float = parameter(5.0, "how closely the result must match the MS")
    lam: float = parameter(15.0, "how closely the mix of the bands must match the pan")
    anchor: float = parameter(0.02, "how closely the result must stay to the interpolated MS")

    def formula_reach(self, ratio: float, sigma: float) -> float:
        return Variational.reach(self, ratio, sigma)

    def decay_length(self, ratio: float, sigma: float) -> float:
        return 1.25 * super().decay_length(ratio, sigma) * max(0.02 / self.anchor, 1) ** 0.25

    @property
    def needs_statistics(self) -> bool:
        return self.weights is None

    def statistics(self, sample: Sequence[Tile]) -> NDArray:
        """Least squares at the MS's resolution, leaving out bands that would weigh below 0."""
        products = Moments.of(
            ([*tile.upsampled, mean_lowpass(tile)], tile.valid) for tile in sample
        ).products
        used = np.ones(len(products) - 1, bool)
        while True:
            weights = np.zeros(len(used))
            weights[used] = least_squares(
                products[:-1, :-1][np.ix_(used, used)], products[:-1, -1][used]
            )
            if weights.min() >= 0:
                return weights
            used[weights.argmin()] = False


class _Terms:
    """The three quadratic terms on one tile. Images are (row, band, column) stacks."""

    def __init__(self, method: _Coupled, tile: Tile, fitted: NDArray | None) -> None:
        self._method, self._tile = method, tile
        self._alphas = np.array(method.weights if fitted is None else fitted)
        # λ applies to a pan in the bands' units, whatever units the pan came in.
        self.pan_gain = float(self._alphas.sum()) or 1.0
        self._lam = method.lam / self.pan_gain**2
        self.valid = planes.copy_of(np.ones(tile.pan.shape) if tile.valid is None else tile.valid)
        self._bands = [tile.on_shared_ground(band) for band in tile.bands]
        self._observations = [observation(band, method.mu * tile.ratio**2) for band in self._bands]
        self.start = planes.copy_of(
            np.stack([b.enlarge(b.samples) * self.valid for b in self._bands], axis=1)
        )
        self._out = planes.zeros(self.start.shape)
        self._spread, self._mix = planes.empty(tile.pan.shape), planes.empty(tile.pan.shape)

    @property
    def most_curvature(self) -> float:
        """An upper bound on the largest eigenvalue of the terms' Hessian."""
        data = max(term.weight * term.sampling.norm_bound for term in self._observations)
        return self._method.anchor + self._lam * float(self._alphas @ self._alphas) + data

    def gradient(self, u: Plane, is_change: bool = False) -> Plane:
        """The terms' gradient at u, valid until the next call.

        With `is_change` the constant parts are left out, which gives the Hessian times u.
        """
        anchor, constant = self._method.anchor, 0.0 if is_change else 1.0
        bands = list(planes.ensure(u).transpose(1, 0, 2))
        mix = combine([*self._alphas, -constant], [*bands, self._tile.pan], out=self._mix)
        for k, (band, term) in enumerate(zip(bands, self._observations, strict=True)):
            misfit = term.sampling(band) - constant * term.target
            term.sampling.transposed(
                misfit if term.measured is None else misfit * term.measured, self._spread
            )
            weights = [term.weight, self._lam * self._alphas[k], anchor, -anchor * constant]
            combine(weights, [self._spread, mix, band, self.start[:, k]], out=self._out[:, k])
        if self._tile.valid is not None:
            self._out *= self.valid[:, None]
        return self._out

    def finished(self, u: Plane, converged: bool) -> Iterator[Plane]:
        """Warn if the solve did not converge, and split u into its bands."""
        self._method.report(self._tile, [converged] * len(self._bands))
        return iter(u.transpose(1, 0, 2))

    @property
    def tolerance(self) -> float:
        return min(self._method.tolerance(self._tile, band) for band in self._bands)


@dataclass(frozen=True)
class Nlv(_Coupled):
    name = "nlv"
    summary = "NLVD's slow forerunner: nonlocal, for registered bands that add up to the pan."

    h: float = parameter(
        80.0, "how much two pan patches may differ and still be smoothed together (0-255 scale)"
    )

    def formula(self, tile: Tile, fitted: NDArray | None) -> Iterator[Plane]:
        terms = _Terms(self, tile, fitted)
        graph = Graph.of(tile.pan * terms.valid, tile.valid, self.h, self.white(tile))

        def gradient(u: Plane, is_change: bool = True) -> Plane:
            return (
                terms.gradient(u, is_change) + graph.degree[:, None] * u - graph.neighbour_sums(u)
            )

        residual = -gradient(terms.start, is_change=False)
        change, converged = conjugate_gradients(
            gradient, residual, terms.valid[:, None], terms.tolerance, self.iterations
        )
        return terms.finished(terms.start + change, converged)


@dataclass(frozen=True)
class Pxs(_Coupled):
    name = "pxs"
    summary = "P+XS: follows the pan's level lines. Slow, and needs the pan to be the bands' mix."

    gamma: float = parameter(8.0, "how closely edges must follow the pan's contours (0-255 scale)")
    epsilon: float = parameter(
        8.0, "steps between pixels smaller than this count as flat (0-255 scale)"
    )

    def formula(self, tile: Tile, fitted: NDArray | None) -> Iterator[Plane]:
        terms = _Terms(self, tile, fitted)
        height, width = tile.pan.shape
        theta, flux = planes.zeros((height, 2, width)), planes.zeros((height, 2, width))
        grey = self.white(tile) / GREY_LEVELS
        level_lines.normals(tile.pan, terms.valid, self.epsilon * grey, theta)
        grey /= terms.pan_gain

        def gradient(u: Plane) -> Plane:
            total = terms.gradient(u)
            for k in range(len(tile.bands)):
                level_lines.add_level_line_gradient(
                    u[:, k],
                    terms.valid,
                    self.epsilon * grey,
                    theta,
                    self.gamma * grey,
                    flux,
                    total[:, k],
                )
            return total

        curvature = (self.anchor, terms.most_curvature + 8 * self.gamma / self.epsilon)
        return terms.finished(
            *descend(gradient, terms.start, curvature, terms.tolerance, self.iterations)
        )
