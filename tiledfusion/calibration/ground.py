"""The sample's clear ground, on which the bands are matched with the pan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tiledfusion.calibration import drift, warp_chain
from tiledfusion.calibration.options import Known
from tiledfusion.calibration.record import Calibration
from tiledfusion.calibration.registration import estimate
from tiledfusion.calibration.registration.estimate import Estimate
from tiledfusion.calibration.registration.patches import Patches, textured_places
from tiledfusion.calibration.registration.repetition import Repeat
from tiledfusion.scene.excerpt import Excerpt

PATCH, MOST_PATCHES = 256, 16


@dataclass(frozen=True)
class Ground:
    excerpts: list[Excerpt]
    saturation: Sequence[float]  # of the pan, and then of each band
    repeat: Repeat

    def searched(self, local: bool, defaults: list[Estimate]) -> list[Estimate]:
        """Each band's shift and blur. With `local`, each patch has a shift of its own."""
        patches = self._patches(local)
        found = estimate.search(patches, local) if patches else defaults
        return estimate.pool_weak_bands(found, defaults)

    def at_known_positions(
        self, geometry: Calibration, known: Known, defaults: list[Estimate]
    ) -> list[Estimate]:
        """Each band's blur if it is not given, and its noise."""
        shared = self._patches(False, np.mean([band.shift for band in geometry.bands], axis=0))
        warps = warp_chain.warps_of(geometry)

        def measured(index: int) -> Estimate:
            band, warp, patches = geometry.bands[index], warps[index], shared
            if warp is not None:
                warped = [warp_chain.in_band_geometry(excerpt, warp) for excerpt in self.excerpts]
                patches = replace(self, excerpts=warped)._patches(False, band.shift)
            sigma = None if known.sigmas is None else band.sigma
            found = patches and estimate.at_shift(patches, index, np.array(band.shift), sigma)
            return found or defaults[index]

        return estimate.pool_weak_bands(estimate.for_each_band(measured, len(warps)), defaults)

    def _patches(self, local: bool, shift: Sequence[float] = (0, 0)) -> Patches | None:
        ratio = max(axis.ratio for axis in self.excerpts[0].axes) * max(self.repeat)
        side = drift.patch_side(ratio) if local else max(PATCH, round(40 * ratio))
        most = MOST_PATCHES * (3 if local else 1)
        textured = textured_places(self.excerpts, side, most, self.saturation[0])
        places = [place for place, _ in textured]
        return Patches.of(places, self.saturation, self.repeat, shift) if places else None
