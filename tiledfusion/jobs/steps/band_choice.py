"""The bands of an image that a run takes."""

import xarray as xr

from tiledfusion.jobs.settings.options import Options
from tiledfusion.picture.stretch import picture_bands
from tiledfusion.scene.labelling.bands import find_bands


def chosen_bands(image: xr.DataArray, options: Options) -> list[int] | None:
    """Their positions from 0, or None for all as they are."""
    if options.stretch:
        return picture_bands(image, options.bands)
    return None if options.bands is None else find_bands(image, options.bands)
