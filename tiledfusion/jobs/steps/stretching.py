"""Whether an image needs the stretch that was asked for."""

from collections.abc import Sequence
from dataclasses import replace

from tiledfusion.errors import notify
from tiledfusion.jobs.settings.options import Options
from tiledfusion.scene.labelling.acquisition import PICTURE_LEVEL, facts_of
from tiledfusion.scene.raster import Raster


def without_second_stretch(options: Options, images: Sequence[Raster], name: str) -> Options:
    """Pictures are stretched again only to given limits."""
    are_pictures = all(facts_of(image.array).level == PICTURE_LEVEL for image in images)
    if options.stretch and are_pictures and not options.limits:
        notify(f"{name} is a picture already, so it is not stretched again.")
        return replace(options, stretch=False)
    return options
