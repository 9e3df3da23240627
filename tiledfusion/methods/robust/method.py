"""What a method that builds on the robust prior has in common with the others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tiledfusion.methods.base import Method, interpolation_reach
from tiledfusion.methods.tile import Tile

DETAIL_MEANING = "the strength of the pan's detail: 1 is faithful, and 1.2 to 1.5 nearer gsa"

_WINDOWS = 8  # MS pixels: how far the chain of Gaussian windows carries half a count of 12 bits


@dataclass(frozen=True)
class Robust(Method):
    couples_bands = True
    spreads_nodata = False
    uses_colours = True

    def prior_reach(self, ratio: float, sigma: float) -> float:
        return interpolation_reach(ratio) + math.hypot(3 * sigma, _WINDOWS * ratio) + 3 * sigma

    def fit(self, sample: Sequence[Tile]) -> Any:
        """The scene's colours."""
        return sample[0].colours
