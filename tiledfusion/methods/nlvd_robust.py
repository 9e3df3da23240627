"""NLVD made fit for real pairs. With the prior v and the corrected samples of `methods.robust`,
each band minimises

    ½ Σ w(p,q)·(u(q) − u(p))²  +  (μs²/2)·‖B(u − v) − t·(y − Bv)‖²  +  (δ/2)·‖u − v‖²

where t is each sample's trust. The paper weighs its last term by P̃²/n, which all but vanishes on
dark ground. A constant weight holds every pixel alike, so that none rings or settles slowly,
and two fixed steps (`solvers.direct`) come close to the minimiser.
"""

from dataclasses import dataclass

from tiledfusion.kernels import planes
from tiledfusion.kernels.planes import Plane
from tiledfusion.kernels.solving.prior import prepare_pull
from tiledfusion.methods.base import COUNT, lowpass_reach, parameter
from tiledfusion.methods.robust.colours import Colours
from tiledfusion.methods.robust.method import DETAIL_MEANING, Robust
from tiledfusion.methods.robust.prior import Prior, Priors
from tiledfusion.methods.tile import Tile
from tiledfusion.methods.variational import (
    DEFAULT_ITERATIONS,
    DEFAULT_TOL,
    Variational,
    observation,
)
from tiledfusion.solvers import direct, sweeps
from tiledfusion.solvers.data_term import Observation
from tiledfusion.solvers.graph import Graph, PatchImage

_MU, _DELTA = 20.0, 6.21
# Beyond these (δ, and μ/δ) two fixed steps would stay far from the minimiser.
_WEAKEST_DELTA, _STIFFEST = 4, 20


@dataclass(frozen=True)
class NlvdRobust(Robust, Variational):
    name = "nlvd-robust"
    summary = "The default. NLVD adapted to real imagery: sharp, with true colours, no ringing."
    reads_sample = False

    mu: float = parameter(_MU, "how closely the result must match the MS")
    delta: float = parameter(_DELTA, "how closely the result must follow the pan's detail")
    h: float = parameter(
        1.25, "how much two pan patches may differ and still be smoothed together (0-255 scale)"
    )
    tol: float | None = parameter(  # type: ignore[assignment]
        None, "solve until the error is below this fraction of peak (auto: two fixed steps)"
    )
    iterations: int | None = parameter(  # type: ignore[assignment]
        None, "solve in at most this many steps (auto: two fixed steps)", COUNT
    )
    detail: float = parameter(1.0, DETAIL_MEANING)

    @property
    def _is_direct(self) -> bool:
        if self.tol or self.iterations:
            return False
        return self.delta >= _WEAKEST_DELTA and self.mu <= _STIFFEST * self.delta

    @property
    def working_bytes(self) -> tuple[int, int]:  # type: ignore[override]
        return (44, 13) if self._is_direct else Variational.working_bytes

    @property
    def precision(self) -> float:
        return self.tol or DEFAULT_TOL

    @property
    def _spread(self) -> float:
        """How many times as far as with the default weights the solve carries a change."""
        return max(self.mu / self.delta / (_MU / _DELTA), _DELTA / self.delta, 1) ** 0.25

    def reach(self, ratio: float, sigma: float) -> float:
        return self.prior_reach(ratio, sigma) + self.decay(ratio, sigma) * (self._spread - 0.75)

    def fuse(self, tile: Tile, fitted: Colours | None) -> list[Plane]:
        priors = Priors(tile, fitted or self.fit([tile]), self.detail)
        chosen = [priors[band.index] for band in tile.bands]
        solve = self._in_two_steps if self._is_direct else self._to_tolerance
        return solve(tile, chosen)

    def _start(self, tile: Tile, prior: Prior, out: Plane) -> Observation:
        """Put v in `out`, and return the data term."""
        reduced = prior.band.reduce(prior.image(tile.pan, out))
        return observation(prior.band, self.mu * tile.ratio**2, reduced + prior.misfit(reduced))

    def _in_two_steps(self, tile: Tile, priors: list[Prior]) -> list[Plane]:
        height, width = tile.pan.shape
        starts = planes.scratch("source", (height, len(priors), width))
        observations = [self._start(tile, p, starts[:, k]) for k, p in enumerate(priors)]
        patches = PatchImage.of(tile.pan, tile.pan_valid, self.h, self.white(tile))
        # Farther out, the little that this step changes does not get through the data step.
        sigma = max(band.sigma for band in tile.all_bands)
        near = tile.near_core(self._spread * lowpass_reach(tile.ratio, sigma))
        solutions = list(direct.nonlocal_step(patches, self.delta, starts, near).swapaxes(0, 1))
        for solution, prior, data_term in zip(solutions, priors, observations, strict=True):
            direct.data_step(solution, prior.band.valid, data_term, self.delta)
            prior.keep_above_floor(solution)
        return solutions

    def _to_tolerance(self, tile: Tile, priors: list[Prior]) -> list[Plane]:
        graph = Graph.of(tile.pan, tile.pan_valid, self.h, self.white(tile))

        def prepare(position: int, state: sweeps.State) -> Observation:
            data_term = self._start(tile, priors[position], state.current)
            prepare_pull(*graph.restricted_to(priors[position].band.valid), self.delta, *state)
            return data_term

        tolerances = [self.tolerance(tile, band) for band in tile.bands]
        most = self.iterations or DEFAULT_ITERATIONS
        solutions, converged = sweeps.solve(graph, prepare, tolerances, most)
        self.report(tile, converged)
        for prior, solution in zip(priors, solutions, strict=True):
            prior.keep_above_floor(solution)
        return solutions
