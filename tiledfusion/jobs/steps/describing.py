"""What a run writes about its output once that is published: pictures, and a STAC item."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from dask import threaded

from tiledfusion import mapping
from tiledfusion.caching import cached_property
from tiledfusion.catalogue.collection import as_member, put_record
from tiledfusion.catalogue.item import Lineage, item_of
from tiledfusion.catalogue.pictures import Pictures, shown_bands
from tiledfusion.errors import InputError, RunError, describe_failure, notify
from tiledfusion.files import naming_failures
from tiledfusion.geometry.grid import Grid
from tiledfusion.graphs import computing
from tiledfusion.readers.rasters.source import open_file
from tiledfusion.scene.raster import Raster
from tiledfusion.writers import stac_files
from tiledfusion.writers.destination import check_replaceable
from tiledfusion.writers.finished import finished_provenance, tags_of
from tiledfusion.writers.glimpse import Glimpse
from tiledfusion.writers.workspace.identity import RUN_TAG
from tiledfusion.writers.workspace.store import Location, store_of

_PICTURES_FOLDER = "previews"


@dataclass(frozen=True)
class BatchMember:
    """A scene's place in a batch."""

    folder: Location
    name: str


def check_describable(output: Location, grid: Grid, inputs: Sequence[str], overwrite: bool) -> None:
    """Refuse an output that has no place, or whose item or preview would replace another file."""
    try:
        mapping.footprint(mapping.Placement.of(grid), 0)
    except InputError as error:
        raise InputError(f"A STAC item needs a place. {error} Or leave --stac out.") from None
    for path in stac_files.existing(output):
        owner = stac_files.described_in(path)
        if owner and owner != output.name and store_of(output).exists(output.with_name(owner)):
            raise InputError(f"{path} describes {owner}. Give {output.name} another name.")
        check_replaceable(path, inputs, may_replace=overwrite or owner is not None)
    if stac_files.href_of(output) != f"./{output.name}":
        notify(
            f"The item's link to {output.name} needs escapes, which pystac and odc-stac do not "
            "undo. For them, choose a name without #, ? and %."
        )


class Describing:
    """`glimpse` is to be shown the output's parts while they are written."""

    def __init__(self, output: Location, image: Raster) -> None:
        self._output, self._image = output, image
        self.glimpse = Glimpse(image.grid.shape, shown_bands(image.array))

    @cached_property
    def _run(self) -> str:
        return tags_of(self._output).get(RUN_TAG, "")

    @cached_property
    def _published(self) -> Raster:
        return Raster.of(open_file(str(self._output)).to_array(), "output")

    def _reading(self) -> AbstractContextManager[None]:
        """Workers need not see this machine's disk, but they lie nearer to a bucket."""
        is_only_here = store_of(self._output).is_local and computing.active_client()
        return computing.using(threaded.get if is_only_here else None)

    @cached_property
    def _pictures(self) -> Pictures:
        if not self.glimpse.is_complete:
            with self._reading():
                self.glimpse.complete_from(self._published)
        return Pictures(self.glimpse, self._image.array)

    @cached_property
    def _preview(self) -> bytes:
        return self._pictures.preview(stac_files.mark_for(self._output, self._run))

    def _is_current(self, picture: Location) -> bool:
        return stac_files.shown_in(picture) == (self._output.name, self._run)

    def add_pictures(self, member: BatchMember, is_new: bool) -> dict[str, str]:
        """Returns entries for the batch's report: their paths from its folder, or an error."""
        folder, name = member.folder, member.name
        names = {
            "preview": f"{_PICTURES_FOLDER}/{name}.preview.jpg",
            "close_up": f"{_PICTURES_FOLDER}/{name}.close-up.jpg",
        }
        store, (preview, close_up) = store_of(folder), (folder / path for path in names.values())
        try:
            if not is_new and self._is_current(preview) and self._is_current(close_up):
                return names
            store.make_folder(preview.parent)
            store.remove([preview, close_up])
            store.put(preview, self._preview, synced=True)
            mark = stac_files.mark_for(self._output, self._run)
            with self._reading():
                store.put(close_up, self._pictures.close_up(self._published, mark), synced=True)
        except Exception as failure:  # the output is sound, and is worth more than its pictures
            return {"preview_error": describe_failure(failure)}
        return names

    def add_item(self, format_name: str, lineage: Lineage, height: float, is_member: bool) -> None:
        """`height` is the ground's, for RPCs. A member joins the collection of its folder."""
        output = self._output
        collection = output.parent if is_member else None
        path, preview = stac_files.item_path(output), stac_files.preview_path(output)
        try:
            item = stac_files.our_record(path) if self._is_current(preview) else None
            if item is None:
                store_of(path).remove([path])  # or it could pass for that of the new preview
                with naming_failures(preview):
                    store_of(preview).put(preview, self._preview, synced=True)
                provenance, place = finished_provenance(output), self._footprint(height)
                item = item_of(output, format_name, self._image, provenance, lineage, place)
            elif collection is None or "collection" in item:
                return
            put_record(path, item if collection is None else as_member(item, collection))
        except Exception as failure:
            raise RunError(
                f"{output} is complete, but its STAC item could not be made: "
                f"{describe_failure(failure).rstrip('.')}. --resume adds it."
            ) from failure

    def _footprint(self, height: float) -> dict[str, Any] | None:
        from tiledfusion.catalogue.outline import valid_outline  # imports shapely

        outline, placement = valid_outline(self.glimpse), mapping.Placement.of(self._image.grid)
        place = None if outline is None else mapping.footprint(placement, height, part=outline)
        if place is None:
            notify("No valid pixel of the output was found on the Earth, so its item has no place.")
        return place
