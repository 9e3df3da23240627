"""Gives names to the bands of an image whose files have none."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from tiledfusion.errors import InputError
from tiledfusion.scene.labelling.acquisition import facts_by_band, with_facts
from tiledfusion.scene.labelling.bands import RGB, band_names, bands_of


def checked_names(given: str | Sequence[str]) -> list[str]:
    """From a list, or from text with commas."""
    listed = given.split(",") if isinstance(given, str) else given
    if not isinstance(listed, Sequence | np.ndarray) or not len(listed):
        raise InputError(f"--band-names must list a name for each band, not {given!r}.")
    names = [str(name).strip() for name in listed]
    for position, name in enumerate(names):
        if not name or name.isdigit() or "," in name or not name.isprintable():
            raise InputError(
                f"--band-names has {name!r}, which is no name. Name each band, as in "
                "blue,green,red,nir. To choose bands by number, use --bands."
            )
        if name.lower() in map(str.lower, names[:position]):
            raise InputError(f"--band-names has {name!r} twice. Give each band a name of its own.")
    return names


def names_its_colours(image: xr.DataArray) -> bool:
    """Names such as "Band 1", or a file's, do not say what a band is."""
    return any(name.lower() in RGB for name in band_names(image))


def with_band_names(
    image: xr.DataArray, given: str | Sequence[str] | None, role: str
) -> xr.DataArray:
    """A (band, y, x) image under the names of `--band-names`. Messages call it `role`."""
    if given is None:
        return image
    names, own = checked_names(given), band_names(image)
    if names_its_colours(image):
        if list(map(str.lower, names)) == list(map(str.lower, own)):
            return image
        raise InputError(
            f"The {role} names its bands already: {', '.join(own)}. Leave --band-names out. To "
            "choose bands or change their order, use --bands."
        )
    if len(names) != len(own):
        raise InputError(
            f"--band-names has {len(names)} name{'s' * (len(names) > 1)}, and the {role} has "
            f"{len(own)} band{'s' * (len(own) > 1)}. Name them all, in the files' order, and "
            "choose among them with --bands."
        )
    # GDAL marks the first three bands of many a file as red, green and blue, whatever they are.
    renamed = image.drop_vars(["description", "colour"], errors="ignore")
    if "tags" in image.coords:
        tags = _tags_under(dict(zip(own, names, strict=True)), image)
        renamed = renamed.assign_coords(tags=image["tags"].copy(data=np.array(tags, object)))
    return renamed.assign_coords(band=np.array(names, object))


def _tags_under(new_names: dict[str, str], image: xr.DataArray) -> list[str]:
    """An acquisition's facts keep each band's gains by its name."""
    tags = []
    for band, facts in zip(bands_of(image), facts_by_band(image), strict=True):
        terms = {new: facts.bands[old] for old, new in new_names.items() if old in facts.bands}
        tags.append((with_facts([band], replace(facts, bands=terms))[0] if terms else band).tags)
    return tags
