"""Solves (D − W + κ·BᵀB)·u = b + κ·Bᵀy for each band of a tile.

W is the nonlocal graph, and the diagonal D is its degree plus the prior's stiffness. With
multipliers λ = κ·(y − Bu) the system reads (D − W)·u = b + Bᵀλ, and one sweep is:

1. on the MS grid, solve (I/κ + B·(ω/D)·Bᵀ)·δλ = y − Bu − λ/κ approximately (Woodbury);
2. spread it: λ += δλ and u += (ω/D)·Bᵀδλ;
3. relax, by Jacobi's method with momentum ω: u⁺ = u⁻ + ω·((b + Bᵀλ + W·u)/D − u⁻).

No step needs an inner product, so a block of pixels can stop once it has settled, and the bands
share one pass over W without influencing each other.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tiledfusion.geometry.window import Window
from tiledfusion.kernels import planes
from tiledfusion.kernels.planes import Plane
from tiledfusion.kernels.solving import relaxation
from tiledfusion.kernels.solving.relaxation import BLOCK
from tiledfusion.solvers.conjugate import conjugate_gradients
from tiledfusion.solvers.data_term import DataTerm, Observation, WorkingSpace
from tiledfusion.solvers.forces import Forces
from tiledfusion.solvers.graph import Graph

# Two runs that err in opposite directions must still agree to the tolerance.
_SAFETY = 0.5
_DIVERGED = 30  # growth of the error estimate at which a band is handed to conjugate gradients


class State(NamedTuple):
    """Planes for one band, or stacks for all of them."""

    current: Plane
    previous: Plane
    source: Plane  # b + Bᵀλ
    inverse: Plane  # 1/D, and 0 on nodata

    def band(self, index: int) -> "State":
        """Views of one band's planes in the stacks."""
        return State(*(stack[:, index] for stack in self))

    @classmethod
    def scratch(cls, shape: planes.Shape) -> "State":
        """An uninitialised state in the thread's scratch memory."""
        return cls(*(planes.scratch(name, shape) for name in cls._fields))


Prepare = Callable[[int, State], Observation]


def _momentum_limit(sweep: int) -> float:
    """The largest ω for a sweep. It rises, as flat water needs little and dark texture much."""
    return 1 + (sweep / (sweep + 3)) ** 2


def leeway_round(core: Window, shape: planes.Shape, length: float) -> NDArray:
    """For each block, a factor that is 1 on `core` and grows by e with each `length` pixels."""
    gaps = []
    for span, size in zip(core, shape, strict=True):
        starts = np.arange(0, size, BLOCK)
        gaps.append(np.maximum(span.start - (starts + BLOCK), starts - span.stop).clip(0))
    return np.exp(np.minimum(np.maximum.outer(*gaps) / length, 20)).astype(np.float32)


def solve(
    graph: Graph,
    prepare: Prepare,
    tolerances: Sequence[float],
    most_sweeps: int,
    leeway: NDArray | float = 1,
) -> tuple[list[Plane], list[bool]]:
    """Each band's solution, valid until the thread's next solve, and whether it converged.

    `prepare(band, state)` fills a band's state and returns its observation. `tolerances` holds
    each band's largest error aimed for, in the image's units. `leeway` multiplies it, block by
    block.
    """
    (height, width), count = graph.degree.shape, len(tolerances)
    state = State.scratch((height, count, width))
    observations = [prepare(band, state.band(band)) for band in range(count)]
    forces = Forces.zeros([observation.sampling for observation in observations])
    working = WorkingSpace.of(observations)
    terms = [
        DataTerm(observation, state.inverse[:, band], forces.wide[:, band], working, band)
        for band, observation in enumerate(observations)
    ]
    rates = planes.scratch("rates", state.current.shape)
    for band, term in enumerate(terms):
        relaxation.best_rates(
            graph.degree, graph.breadth, term.broad_share, state.inverse[:, band], rates[:, band]
        )

    active = np.ones((count, -(-height // BLOCK), planes.vectors_in(width)), bool)
    error = planes.zeros((active.shape[1], count, width))
    block_errors = np.empty(active.shape[1:], np.float32)
    ceiling, diverged = np.zeros(count), np.zeros(count, bool)
    for sweep in range(most_sweeps):
        running = np.flatnonzero(active.any(axis=(1, 2))).tolist()
        if not running:
            break
        limit = _momentum_limit(sweep)
        for band in running:
            terms[band].update(state.current[:, band], active[band], limit)
        relaxation.sweep(graph.links, active, tuple(forces), limit, *state, rates, error)
        state = state._replace(current=state.previous, previous=state.current)

        # The first step is the largest, and what it spills into a quiet block is all error.
        trust = 1 if sweep else relaxation.LEFT_OVER
        for band in running:
            relaxation.take_block_errors(error[:, band], active[band], block_errors)
            worst = block_errors.max()
            if sweep < 2:
                ceiling[band] = max(ceiling[band], _DIVERGED * worst)
            diverged[band] = not worst <= ceiling[band]
            allowed = _SAFETY * trust * tolerances[band] * leeway
            unsettled = (block_errors > allowed) & ~diverged[band]
            blocks = unsettled, terms[band].reach_in_blocks, active[band]
            relaxation.rest_blocks(*blocks, state.current[:, band], state.previous[:, band])

    converged = []
    for band, tolerance in enumerate(tolerances):
        settled = not (diverged[band] or active[band].any())
        converged.append(
            settled or _solve_safely(graph, band, prepare, state, tolerance, most_sweeps)
        )
    return [state.current[:, band] for band in range(count)], converged


def _solve_safely(
    graph: Graph, band: int, prepare: Prepare, state: State, tolerance: float, most_sweeps: int
) -> bool:
    """Start a band again with conjugate gradients: extreme parameters can defeat the sweeps."""
    band_state = State(*(planes.zeros(graph.degree.shape) for _ in State._fields))
    observation = prepare(band, band_state)
    sampling, valid = observation.sampling, band_state.inverse > 0
    diagonal = np.divide(1, band_state.inverse, out=np.zeros(valid.shape, np.float32), where=valid)
    weight = np.float32(observation.weight) * (
        True if observation.measured is None else observation.measured
    )

    def without_data(u: Plane) -> Plane:
        return diagonal * u - graph.neighbour_sums(u[:, None])[:, 0]

    def apply(u: Plane) -> Plane:
        return (without_data(u) + sampling.transposed(weight * sampling(u))) * valid

    pull = sampling.transposed(weight * (observation.target - sampling(band_state.current)))
    residual = (band_state.source - without_data(band_state.current) + pull) * valid
    correction, converged = conjugate_gradients(
        apply, residual, valid.astype(np.float32), _SAFETY * tolerance, 5 * most_sweeps
    )
    state.current[:, band] = band_state.current + correction
    return converged
