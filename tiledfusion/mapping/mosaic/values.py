"""What the maps' values mean: their bands, units and scales, and the mosaic's."""

from collections.abc import Sequence
from dataclasses import fields, replace
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tiledfusion.errors import InputError, notify
from tiledfusion.scene.data_types import Storage, storable
from tiledfusion.scene.labelling.acquisition import (
    PICTURE_LEVEL,
    Facts,
    facts_by_band,
    facts_of,
    with_facts,
)
from tiledfusion.scene.labelling.bands import BandInfo, band_names, bands_of, encoded_tags
from tiledfusion.scene.raster import FILE_PROVENANCE, PROVENANCE, Raster, provenance_in

_MOST_RESCALED = 2  # times. Beyond it, the first map's integers would clip or coarsen another's.


def _names(raster: Raster) -> list[str] | None:
    """None unless they tell the bands apart."""
    names = [(band.name or band.colour).lower() for band in bands_of(raster.array)]
    return names if all(names) and len(set(names)) == len(names) else None


def with_bands_of(first: Raster, chosen: Sequence[int], raster: Raster) -> Raster:
    """The bands of `raster` that `chosen` picks in `first`. Those without names go by position."""
    all_wanted, names, positions = _names(first), _names(raster), list(chosen)
    wanted = all_wanted and [all_wanted[position] for position in chosen]
    if wanted and names and set(wanted) <= set(names):
        positions = [names.index(name) for name in wanted]
    elif (wanted and names) or len(raster.array) != len(first.array):
        own, of_first = (", ".join(band_names(each.array)) for each in (raster, first))
        raise InputError(
            f"The {raster.label} has the bands {own}, but the {first.label} has {of_first}. Name "
            "them alike, or choose those that all maps have with --bands (.sel(band=...))."
        )
    elif (wanted or names) and len(first.array) > 1:
        notify(
            f"The {(raster if wanted else first).label} does not name its bands, so they are "
            f"taken to be {', '.join(all_wanted or names or ())}, in this order. "
            "If they are not, name them with --band-names."
        )
    is_whole = positions == list(range(len(raster.array)))
    return raster if is_whole else raster.select(positions)


def _meanings(raster: Raster) -> list[str]:
    """What each band holds, in words."""
    meanings = []
    for band, facts in zip(bands_of(raster.array), facts_by_band(raster.array), strict=True):
        if facts.level == PICTURE_LEVEL:
            meanings.append("a picture's colours")
        elif band.unit:
            meanings.append(f"values in the unit {band.unit!r}")
        else:
            is_scaled = (band.scale, band.offset) != (1, 0)
            meanings.append(f"{'scaled' if is_scaled else 'plain'} values without a unit")
    return meanings


def lines_to_first(rasters: Sequence[Raster]) -> NDArray:
    """(map, gain or offset, band): from each map's samples to the first map's scale."""
    first, lines = rasters[0], []
    for raster in rasters:
        for own, wanted in zip(_meanings(raster), _meanings(first), strict=True):
            if own != wanted:
                raise InputError(
                    f"The {raster.label} holds {own}, but the {first.label} holds {wanted}. Make "
                    "all maps with the same --units, and stretch only the mosaic."
                )
        labels = np.array([(band.scale, band.offset) for band in bands_of(raster.array)]).T
        if not (np.isfinite(labels).all() and labels[0].all()):
            raise InputError(
                f"The {raster.label} states a scale of 0, or a scale or offset that is no number. "
                "Correct its metadata."
            )
        lines.append(labels)
    scales, offsets = np.stack(lines, axis=1).astype(np.float64)
    return np.stack([scales / scales[0], (offsets - offsets[0]) / scales[0]], axis=1)


def storage_of(rasters: Sequence[Raster], plain: NDArray, may_have_gaps: bool) -> Storage:
    """A type that holds all maps' values. `plain` is from `lines_to_first`."""
    dtypes, nodata = zip(*(raster.stored_as for raster in rasters), strict=True)
    gains = plain[:, 0]
    if gains.max() > _MOST_RESCALED or gains.min() < 1 / _MOST_RESCALED:
        return Storage.of(np.result_type(*dtypes, np.float32), None, may_have_gaps=True)
    declared = next((value for value in nodata if value is not None), None)
    return Storage.of(storable(np.result_type(*dtypes)), declared, may_have_gaps)


def dates_of_map(raster: Raster) -> list[datetime]:
    """When it was taken: the first and last date if it is a mosaic, and none if that is unknown."""
    if time := facts_of(raster.array).time:
        return [time]
    record = provenance_in(
        raster.array.encoding.get(FILE_PROVENANCE) or raster.array.attrs.get(PROVENANCE)
    )
    return list(map(datetime.fromisoformat, record.get("mosaic", {}).get("dates", [])))


def _in_common(records: Sequence[Any], names: Sequence[str]) -> dict[str, Any]:
    """Those of these fields that have one value in all records."""
    first = {name: getattr(records[0], name) for name in names}
    return {k: v for k, v in first.items() if all(getattr(each, k) == v for each in records)}


def bands_of_mosaic(rasters: Sequence[Raster], keeps_values: bool) -> list[BandInfo]:
    """The first map's names and scales. Of dates, angles and tags, those that all maps share."""
    all_bands = zip(*(bands_of(raster.array) for raster in rasters), strict=True)
    all_facts = zip(*(facts_by_band(raster.array) for raster in rasters), strict=True)
    labelled: list[BandInfo] = []
    for bands, facts in zip(all_bands, all_facts, strict=True):
        first, tags = bands[0], [band.tags_by_domain for band in bands]
        shared_tags = {
            domain: {
                k: v for k, v in own.items() if all(t.get(domain, {}).get(k) == v for t in tags)
            }
            for domain, own in tags[0].items()
        }
        shared = _in_common(bands, ["mtf", "saturation"] if keeps_values else ["mtf"])
        band = replace(first, mtf=None, saturation=None, tags=encoded_tags(shared_tags))
        known = Facts(**_in_common(facts, [field.name for field in fields(Facts)]))
        labelled += with_facts([replace(band, **shared)], None if known == Facts() else known)
    return labelled
