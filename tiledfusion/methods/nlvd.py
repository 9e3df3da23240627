"""NLVD, the nonlocal band-decoupled variational model (Duran et al., section 3.3).

Each band minimises  ½ Σ w(p,q)·(u(q) − u(p))²  +  (μs²/2)·‖Bu − y‖²  +  (δ/2n)·Σ (uP̃ − ũP)².
"""

from dataclasses import dataclass

from tiledfusion.kernels.planes import Plane
from tiledfusion.kernels.solving.relaxation import prepare_ratio
from tiledfusion.methods.base import parameter
from tiledfusion.methods.tile import Tile
from tiledfusion.methods.variational import Variational, observation
from tiledfusion.solvers import sweeps
from tiledfusion.solvers.data_term import Observation
from tiledfusion.solvers.graph import Graph

_GUARD = 1e-4  # of n: where P̃² is smaller, the starting point is ũ and not the ratio
# Where δP²/n is this large, the ratio term dominates and edge effects fade in 3/5 the distance.
_PINNED, _FINEST_TOL = 0.8, 1e-4
_EXACT_MARGIN = 16  # pan pixels round the core; in deep shadow an error crosses fewer undiminished


@dataclass(frozen=True)
class Nlvd(Variational):
    name = "nlvd"
    summary = "The paper's nonlocal variational model: sharp, but it rings on a resampled MS."

    mu: float = parameter(50.0, "how closely the result must match the MS")
    delta: float = parameter(6.21, "how closely each band must keep its ratio to the pan")
    h: float = parameter(
        1.25, "how much two pan patches may differ and still be smoothed together (0-255 scale)"
    )

    def _decay_length(self, ratio: float, sigma: float, is_pinned: bool) -> float:
        length = super().decay_length(ratio, sigma)
        if not is_pinned:
            # In deep shadow a wide blur's ringing fades more slowly. From σ = 2 up this is the
            # longer; it is fitted to `benchmarks seams`.
            length = max(length, 1.8 * sigma - 0.7)
        return length * max(50 / self.mu, 6.21 / self.delta, 1) ** 0.25

    def decay_length(self, ratio: float, sigma: float) -> float:
        return self._decay_length(ratio, sigma, is_pinned=False)

    def reach_on(self, level: float, ratio: float, sigma: float) -> float:
        reach = self.reach(ratio, sigma)
        if self.delta * level**2 < _PINNED or self.tol < _FINEST_TOL:
            return reach
        share = 3 / 5 * self._decay_length(ratio, sigma, True) / self.decay_length(ratio, sigma)
        return reach - (1 - share) * self.decay(ratio, sigma)

    def fuse(self, tile: Tile, fitted: None) -> list[Plane]:
        graph = Graph.of(tile.pan, tile.pan_valid, self.h, self.white(tile))

        def prepare(position: int, state: sweeps.State) -> Observation:
            band = tile.bands[position]
            band.enlarge(band.samples, state.current)
            tile.lowpass(band, state.previous)
            strength, guard = self.delta / tile.mean_square, _GUARD * tile.mean_square
            prepare_ratio(tile.pan, *graph.restricted_to(band.valid), strength, guard, *state)
            return observation(band, self.mu * tile.ratio**2)

        tolerances = [self.tolerance(tile, band) for band in tile.bands]
        # An error in the halo fades on its way to the core, as that of the tile's edge does.
        sigma = max(band.sigma for band in tile.bands)
        exact = tile.near_core(_EXACT_MARGIN)
        leeway = sweeps.leeway_round(exact, tile.pan.shape, self.decay_length(tile.ratio, sigma))
        solutions, converged = sweeps.solve(graph, prepare, tolerances, self.iterations, leeway)
        self.report(tile, converged)
        return solutions
