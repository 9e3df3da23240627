"""The scene that a command's options ask for."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from tiledfusion.caching import cached_property
from tiledfusion.calibration.companions import Selection
from tiledfusion.calibration.findings import Findings
from tiledfusion.calibration.measure import examine, try_out, with_colours
from tiledfusion.calibration.options import Known
from tiledfusion.calibration.record import Calibration
from tiledfusion.errors import InputError
from tiledfusion.fusion import pansharpen as fusion
from tiledfusion.geometry.window import Window
from tiledfusion.jobs.settings import arguments
from tiledfusion.jobs.settings.arguments import PathLike
from tiledfusion.jobs.settings.options import Options
from tiledfusion.methods.base import Method
from tiledfusion.picture.stretch import picture_bands
from tiledfusion.readers.opening import open_scene
from tiledfusion.readers.vendors.stac.listing import as_json
from tiledfusion.scene.labelling.bands import find_bands
from tiledfusion.scene.pair import Scene


def region_of(
    window: tuple[int, int, int, int] | None, shape: tuple[int, int], role: str
) -> Window:
    """The pixels that `--window` asks for, of an image that messages call `role`."""
    height, width = shape
    if window is None:
        return Window.of(height, width)
    row, column, rows, columns = window
    region = Window.of(rows, columns, row, column)
    if not all(region) or region.overlap(Window.of(height, width)) != region:
        raise InputError(
            f"--window {row},{column},{rows},{columns} does not lie within the {role}, which has "
            f"{height} rows and {width} columns."
        )
    return region


@dataclass(frozen=True)
class Request:
    """The inputs, the part of them that is wanted, and what is known of their geometry."""

    inputs: tuple[str, ...]
    item: Mapping[str, Any] | None  # a STAC item given in Python. The other fields are options.
    nodata: float | None
    acquisition: int | str | None
    bands: list[str] | None
    band_names: list[str] | None
    window: tuple[int, int, int, int] | None
    shift: str | list[list[float]]
    sigma: str | list[float]
    affine: list[list[float]] | None
    calibration: Calibration | Path | None
    stretch: bool  # a picture has three bands, by default red, green and blue

    @classmethod
    def of(cls, inputs: Sequence[PathLike], options: Options) -> "Request":
        """Nothing is opened yet. It keeps only the options it needs, as it is sent to a worker."""
        needed = {field.name: getattr(options, field.name) for field in fields(cls)[2:]}
        if len(inputs) == 1 and (item := as_json(inputs[0])) is not None:
            return cls((), item, **needed)
        for name in inputs:
            arguments.path("An input", name)  # only a check: Path would alter an address
        return cls(tuple(os.fspath(name) for name in inputs), None, **needed)

    @property
    def calibration_file(self) -> Path | None:
        return self.calibration if isinstance(self.calibration, Path) else None

    @cached_property
    def whole(self) -> Scene:
        """With all its bands."""
        pan, ms = open_scene(
            *(self.inputs if self.item is None else [self.item]),
            nodata=self.nodata,
            acquisition=self.acquisition,
            band_names=self.band_names,
        )
        return Scene.of(pan, ms)

    @cached_property
    def positions(self) -> list[int]:
        """Of the chosen bands among the scene's, from 0."""
        if self.stretch:
            return picture_bands(self.whole.ms.array, self.bands)
        everything = list(range(len(self.whole.names)))
        return everything if self.bands is None else find_bands(self.whole.ms.array, self.bands)

    @property
    def _takes_all_bands(self) -> bool:
        return self.bands is None and not self.stretch

    @cached_property
    def scene(self) -> Scene:
        return self.whole if self._takes_all_bands else self.whole.select(self.positions)

    @property
    def files(self) -> list[str]:
        saved = [str(self.calibration_file)] if self.calibration_file else []
        return [*self.inputs, *saved, *self.whole.pan.files, *self.whole.ms.files]

    @cached_property
    def region(self) -> Window:
        return region_of(self.window, self.whole.pan.grid.shape, "pan")

    def _chosen(self, values: Any) -> Any:
        """Values may be given for the chosen bands, or for all of the scene's."""
        is_subset = len(self.positions) != len(self.whole.names)
        is_for_all = is_subset and isinstance(values, list) and len(values) == len(self.whole.names)
        return [values[position] for position in self.positions] if is_for_all else values

    @cached_property
    def known(self) -> Known:
        shift, sigma, affine = map(self._chosen, (self.shift, self.sigma, self.affine))
        return Known.of(shift, sigma, affine, len(self.positions))

    @cached_property
    def saved_calibration(self) -> Calibration | None:
        if isinstance(self.calibration, Path):
            return Calibration.load(self.calibration)
        return self.calibration

    def _is_for_the_chosen(self, values: Any) -> bool:
        return isinstance(values, list) and 1 < len(values) == len(self.positions)

    @property
    def _known_for_all(self) -> Known:
        """For each of the scene's bands: the values that were not given for the chosen alone."""
        shift = "auto" if self._is_for_the_chosen(self.shift) else self.shift
        sigma = "auto" if self._is_for_the_chosen(self.sigma) else self.sigma
        affine = None if self._is_for_the_chosen(self.affine) else self.affine
        return Known.of(shift, sigma, affine, len(self.whole.names))

    def calibrate(self, progress: bool) -> Calibration:
        """Of the chosen bands. All are measured, so that no band's result depends on the choice."""
        known, saved = self.known, self.saved_calibration
        if self._takes_all_bands:
            return fusion.calibrated(self.scene, saved, known, progress)
        if saved is not None and [band.name for band in saved.bands] != self.whole.names:
            chosen = fusion.calibrated(self.scene, saved, known)
            saved = Selection.with_companions(self.whole, self.positions, chosen).calibration
            if len(saved.bands) < len(self.whole.names):
                return chosen
        return self._of_chosen(fusion.calibrated(self.whole, saved, self._known_for_all, progress))

    def examine(self, progress: bool) -> tuple[Calibration, Findings]:
        """As `calibrate`, with what the scene's sample says of the chosen bands' result."""
        if self.saved_calibration is not None:
            calibration = self.calibrate(progress)
            # With the other bands, since the chosen ones may be those that never fit well.
            found = Selection.with_companions(self.whole, self.positions, calibration)
            findings = try_out(found.scene, found.calibration, self.region)
            return calibration, findings.of_bands(found.outputs)
        known = self.known  # checked before the work
        whole, findings = examine(
            self.whole, known if self._takes_all_bands else self._known_for_all, progress
        )
        if self._takes_all_bands:
            return whole, findings
        return self._of_chosen(whole), findings.of_bands(self.positions)

    def _of_chosen(self, whole: Calibration) -> Calibration:
        chosen = whole.select(self.positions)
        if any(map(self._is_for_the_chosen, (self.shift, self.sigma, self.affine))):
            return fusion.calibrated(self.scene, chosen, self.known)
        return chosen

    def selection(self, method: Method, calibration: Calibration) -> Selection:
        """What `method` reads to fuse the chosen bands, whose calibration this is."""
        if not method.uses_colours:
            return Selection(self.scene, calibration)
        found = Selection.with_companions(self.whole, self.positions, calibration)
        return replace(found, calibration=with_colours(found.scene, found.calibration))
