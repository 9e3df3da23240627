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


@dataclass(frozen=True)
class Nlvd(Variational):
    name = "nlvd"
    summary = "The paper's nonlocal variational model: sharp, but it rings on a resampled MS."

    mu: float = parameter(50.0, "how closely the result must match the MS")
    delta: float = parameter(6.21, "how closely each band must keep its ratio to the pan")
    h: float = parameter(
        1.25, "how much two pan patches may differ and still be smoothed together (0-255 scale)"
    )

    def decay_length(self, ratio: float, sigma: float) -> float:
        return super().decay_length(ratio, sigma) * max(50 / self.mu, 6.21 / self.delta, 1) ** 0.25

    def reach_on(self, level: float, ratio: float, sigma: float) -> float:
        is_pinned = self.delta * level**2 >= _PINNED and self.tol >= _FINEST_TOL
        return self.reach(ratio, sigma) - is_pinned * 2 / 5 * self.decay(ratio, sigma)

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
        solutions, converged = sweeps.solve(graph, prepare, tolerances, self.iterations)
        self.report(tile, converged)
        return solutions
