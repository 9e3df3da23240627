"""How much of the pan's texture each band takes: enough not to look painted, and not its noise.

Gains are learnt at the MS's scale, where a field's red may fall as its near infrared rises, and a
gain come out near 0. Finer texture is mostly shading, which every band follows by its ratio to the
pan. Over water it is noise, which no band should follow.
"""

import math

import numpy as np

from tiledfusion.kernels.planes import Plane
from tiledfusion.methods.robust.cells import at_least, outweighs
from tiledfusion.methods.robust.colours import BandColour, Colours
from tiledfusion.methods.robust.gains import Gains
from tiledfusion.methods.robust.samples import DETAIL, WINDOW, SharedGrid

_LEAST_GAIN = 0.8  # of the ratio. At 0.7, over 1% of a WorldView-2 town is still smeared
_FOLLOWS = 0.3  # of its contrast: a band whose usual gain is less, as a thermal one's, gets less
# In variances of the pan's noise: the detail that is half kept, and that which is half raised. Both
# are set by the grain of Landsat 7's lakes and coasts.
_KEPT, _RAISED = 2, 60


def _noise_variance(grid: SharedGrid, colours: Colours) -> float:
    """In the blurred pan. Detail that the bands' mix shares is no noise, however even it is."""
    blurred = (colours.pan_noise or 0) / (2 * math.sqrt(math.pi) * grid.sigma)
    return min(blurred, colours.misfit * colours.texture) ** 2


def _least_share(band: BandColour, colours: Colours) -> float:
    """Of its ratio, below which a band's gain is raised."""
    usual = band.base_gain + np.dot(band.gain_terms, [each.contrast for each in colours.bands])
    return _LEAST_GAIN * float(np.clip(usual / (_FOLLOWS * band.contrast), 0, 1))


def _upper_median(images: list[Plane]) -> Plane:
    """The largest value that half of the images reach. Sorting each cell would be far slower."""
    largest: list[Plane] = []
    for image in images:
        for rank, held in enumerate(largest):
            largest[rank], image = np.maximum(held, image), np.minimum(held, image)
        if 2 * len(largest) < len(images):
            largest.append(image)
    return largest[-1]


def texture_gains(grid: SharedGrid, learnt: Gains, colours: Colours) -> list[Plane]:
    """Each band's gain, raised where the ground would be smeared, and fading out in noise."""
    cells, noise = grid.pan_cells, _noise_variance(grid, colours)
    variance = cells.mean(np.square(cells.detail(grid.pan, DETAIL)), WINDOW)
    shortfalls = {
        index: at_least(_least_share(band, colours) - gain / (ratio + np.float32(1e-30)), 0)
        for index, (band, gain, ratio) in enumerate(
            zip(colours.bands, learnt.gains, learnt.ratios, strict=True)
        )
        if band.contrast
    }
    gains = list(learnt.gains)
    if any(band.weight for band in colours.bands):  # else no band is known to follow the pan
        # A low gain in a few bands is true colour, as the near infrared's often is.
        common = _upper_median(list(shortfalls.values()))
        is_clear = outweighs(variance, _RAISED * noise)
        for index, shortfall in shortfalls.items():
            raised = is_clear * np.minimum(shortfall, common)
            gains[index] = gains[index] + raised * learnt.ratios[index]
    is_signal = outweighs(variance, _KEPT * noise)
    return [gain * is_signal for gain in gains]
