"""What making a map's tiles asks of the memory."""

import math

from tiledfusion.fusion.memory import MapLoad
from tiledfusion.mapping.ortho.map_plan import MapPlan

# Bytes in one task, from the peaks of `python -m benchmarks memory_limit`.
_PATCHES = 20e6
_A_NODE = 80  # of the lattice of heights, with its error and its share of the strip under way
_A_POST = 24  # of the DEM, while a window of it is read
_MOST_POSTS = 4 << 20  # a larger window is read in parts
# A DEM has a node at every sample, or at every second, if its posts are fewer samples apart.
_NODE_STEPS = {6: 1, 12: 2, math.inf: 4}


def load_of(plan: MapPlan) -> MapLoad:
    height, width = (min(plan.tile, size) for size in plan.grid.shape)
    samples = height * width * math.prod(plan.samples)
    working = _PATCHES
    if plan.terrain and plan.terrain.spacing:
        apart = plan.terrain.spacing / plan.sample_metres
        step = next(step for limit, step in _NODE_STEPS.items() if apart < limit)
        posts = min(2 * samples / apart**2, _MOST_POSTS)  # the box round a turned tile
        working += _A_NODE * samples / step**2 + _A_POST * posts
    tiles = math.prod(math.ceil(size / plan.tile) for size in plan.grid.shape)
    return MapLoad(plan.grid.shape, plan.tile, tiles, plan.tile * max(plan.samples), working)
