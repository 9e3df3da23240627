"""The calibration as a value: printable, and stored as JSON."""

import html
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from tiledfusion.calibration import json_fields
from tiledfusion.errors import InputError
from tiledfusion.files import first_cause, naming_failures, replacing
from tiledfusion.methods.robust.colours import BandColour, Colours
from tiledfusion.storage.address import is_address
from tiledfusion.storage.reading import read_whole
from tiledfusion.storage.services import service_of, writable_address

FORMAT_VERSION = 3
# Any other field is optional, and makes a record version 2 when it is not None.
# The pan's noise among the colours makes it version 3.
_VERSION_1_FIELDS = {"bands", "mean_square", "peak", "shape", "nodes", "sites"}
_VERSION_1_BAND_FIELDS = {"name", "shift", "sigma", "peak", "noise", "fit", "affine", "drift"}


def _settle(record: Any, key: str, shape: tuple[int, ...] = (), least: float = -math.inf) -> None:
    """Check a frozen record's numbers, and store them as plain floats."""
    value = getattr(record, key)
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        numbers = np.array(math.nan)
    if numbers.shape != shape or not (np.isfinite(numbers) & (numbers >= least)).all():
        wanted = f"{shape[0]} numbers" if shape else "a number"
        wanted += f" of at least {least:g}" if least > -math.inf else ""
        owner = f"Band {record.name}" if hasattr(record, "name") else "Calibration"
        raise InputError(f"{owner}: {key} must be {wanted}, not {value!r}.")
    object.__setattr__(record, key, tuple(numbers.tolist()) if shape else float(numbers))


def _settle_optional(
    record: Any, key: str, shape: tuple[int, ...] = (), least: float = -math.inf
) -> None:
    if getattr(record, key) is not None:
        _settle(record, key, shape, least)


def _without_blanks(record: Any) -> dict[str, Any]:
    return {key: value for key, value in vars(record).items() if value is not None}


@dataclass(frozen=True)
class BandCalibration:
    """One band's geometry and levels. Lengths are in pan pixels, levels in the band's units."""

    name: str
    shift: tuple[float, float]  # (dy, dx), added to the position that the metadata gives
    sigma: float
    peak: float | None = None
    noise: float = 0.0
    fit: float | None = None  # the typical local r² between the band and the blurred pan
    affine: tuple[float, ...] | None = None  # a, b, c, d, e, f, applied after the shift
    drift: list | None = field(default=None, repr=False)  # [dy or dx][node row][node column]
    saturation: float | None = None  # samples at or above it are clipped

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", str(self.name))
        _settle(self, "shift", (2,))
        _settle(self, "sigma", least=0.1)
        _settle(self, "noise", least=0)
        _settle_optional(self, "peak", least=0)
        _settle_optional(self, "fit", least=0)
        _settle_optional(self, "saturation")
        if self.affine is not None:
            _settle(self, "affine", (6,))
            a, b, _, d, e, _ = self.affine
            if not 0.25 < a * e - b * d < 4:
                raise InputError(
                    f"Band {self.name}: the affine transform flips or rescales the image. It "
                    "maps pan pixels to pan pixels, and (1, 0, 0, 0, 1, 0) changes nothing."
                )

    def _describe(self) -> str:
        fit = "-" if self.fit is None else f"{self.fit:.2f}"
        text = f"{self.shift[0]:+6.2f}, {self.shift[1]:+6.2f}  {self.sigma:6.2f} {fit:>5}"
        if self.saturation is not None:
            text += f"  saturates at {self.saturation:.6g}"
        if self.drift is not None:
            text += f"  drifting by up to {np.hypot(*np.array(self.drift)).max():.1f}"
        if self.affine is not None:
            text += f"  then affine ({', '.join(f'{term:.6g}' for term in self.affine)})"
        return text


def _check_version(version: Any) -> None:
    if version is None:
        raise InputError(
            "This is not a calibration: it has no version. Give a file of shift and blur, as "
            "--save-calibration writes."
        )
    if not isinstance(version, int | float) or version < 1 or version % 1:
        raise InputError(f"The calibration's version must be a number from 1, not {version!r}.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"The calibration has format version {version}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade tiledfusion."
        )


def _bands_from(records: Any, key: str, cls: type = BandCalibration) -> tuple:
    if not isinstance(records, list | tuple) or not records:
        raise InputError(f"The calibration's {key} must be a list, with an entry for each band.")
    bands = []
    for number, entry in enumerate(records, start=1):
        record = json_fields.with_plain_keys(entry, f"Entry {number} of {key}")
        owner = f"Band {record.get('name', number)}"
        bands.append(cls(**json_fields.arguments_for(cls, record, owner)))
    return tuple(bands)


def _colours_from(entry: Any) -> Colours:
    owner = "The calibration's entry colours"
    arguments = json_fields.arguments_for(Colours, json_fields.with_plain_keys(entry, owner), owner)
    arguments["bands"] = _bands_from(arguments["bands"], "colours' bands", BandColour)
    return Colours(**arguments)


def _check_table(key: str, rows: Any, form: str, width: int | None = None) -> None:
    """An optional list of lists of numbers, each of `width` if that is given."""
    is_table = isinstance(rows, list | tuple) and all(
        isinstance(row, list | tuple)
        and len(row) == (width or len(row))
        and all(isinstance(number, Real) for number in row)
        for row in rows
    )
    if rows is not None and not is_table:
        raise InputError(f"Calibration: {key} must be {form}.")


@dataclass(frozen=True)
class Calibration:
    """What is measured once for a scene: above all, each band's shift and blur.

    It is not a radiometric calibration: for that, see `to_units`. `calibrate` makes one, and
    printing it gives a table. To change it, edit its JSON or use `dataclasses.replace`.

    Attributes
    ----------
    bands
        One record a band, with its `name`; its `shift` (down, right) and blur `sigma`, in pan
        pixels; and its `fit` to the pan, from about 0.1 for unrelated images to 1.
    peak, mean_square
        The pan's 99.9th percentile, and the mean of its square.
    saturation
        The value at which the pan is clipped, or None.

    Examples
    --------
    >>> pan, ms = tf.open_scene("order/")
    >>> tf.calibrate(pan, ms).save("scene.json")
    >>> calibration = tf.Calibration.load("scene.json")
    >>> shifts = {band.name: band.shift for band in calibration.bands}
    >>> fused = tf.pansharpen(pan, ms, calibration=calibration)
    """

    bands: tuple[BandCalibration, ...]
    mean_square: float  # n: the mean of P² over valid pixels
    peak: float  # the 99.9th percentile of the valid pan
    shape: tuple[int, int] | None = None  # of the pan that was measured
    nodes: list | None = field(default=None, repr=False)  # [rows, columns] of the drifts
    sites: list | None = field(default=None, repr=False)  # an unusual sample's (row, column, h, w)
    # The MS rows and columns that each original sample covers, after nearest-neighbour resampling.
    repeat: tuple[float, float] | None = None
    saturation: float | None = None  # pan pixels at or above it are clipped
    colours: Colours | None = field(default=None, repr=False)  # of the bands and their companions
    # The scene's bands that `select` left out. The robust methods read them too.
    companions: tuple[BandCalibration, ...] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _settle(self, "mean_square", least=1e-60)
        _settle(self, "peak", least=1e-30)
        _settle_optional(self, "repeat", (2,), least=1)
        _settle_optional(self, "saturation")
        object.__setattr__(self, "bands", tuple(self.bands))
        _check_table("shape", self.shape and [self.shape], "the pan's rows and columns", 2)
        _check_table("sites", self.sites, "a list of [row, column, height, width]", 4)
        _check_table("nodes", self.nodes, "a list of rows and a list of columns")
        object.__setattr__(self, "shape", self.shape and tuple(self.shape))
        expected = (2, *map(len, self.nodes or ()))
        for band in (*self.bands, *(self.companions or ())):
            if band.drift is not None and (
                np.shape(band.drift) != expected or not np.isfinite(band.drift).all() or band.affine
            ):
                raise InputError(
                    f"Band {band.name}: a drift needs one (dy, dx) at each node, and no affine."
                )

    def select(self, positions: Sequence[int]) -> "Calibration":
        """The calibration of some bands, by position from 0."""
        chosen = [range(len(self.bands))[position] for position in positions]
        left_out = [band for position, band in enumerate(self.bands) if position not in chosen]
        companions = (*(self.companions or ()), *left_out)
        bands = tuple(self.bands[position] for position in chosen)
        return replace(self, bands=bands, companions=companions or None)

    @property
    def colours_of_bands(self) -> Colours | None:
        """The colours, if all were measured, on just these bands with these shifts and blurs."""
        colours = self.colours and self.colours.for_bands([band.name for band in self.bands])
        if colours is None or colours.pan_noise is None:
            return None
        measured_at = [number for band in colours.bands for number in band.measured_at]
        placed_at = [number for band in self.bands for number in (*band.shift, band.sigma)]
        is_current = len(measured_at) == len(placed_at) and np.allclose(measured_at, placed_at)
        return colours if is_current else None

    def with_colours(self, colours: Colours) -> "Calibration":
        """With colours that were just measured on these bands."""
        bands = tuple(
            replace(colour, measured_at=(*band.shift, band.sigma))
            for colour, band in zip(colours.bands, self.bands, strict=True)
        )
        return replace(self, colours=replace(colours, bands=bands))

    def to_dict(self) -> dict[str, Any]:
        """As a dict for JSON, in the oldest version of the format that can hold it."""
        fits_version_1 = set(_without_blanks(self)) <= _VERSION_1_FIELDS and all(
            set(_without_blanks(band)) <= _VERSION_1_BAND_FIELDS for band in self.bands
        )
        fits_version_2 = self.colours is None or self.colours.pan_noise is None
        version = 1 if fits_version_1 else 2 if fits_version_2 else FORMAT_VERSION
        record = {"version": version, **_without_blanks(self)}
        return json.loads(json.dumps(record, default=_without_blanks))

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> "Calibration":
        """Read the dict of `to_dict`, of `tiledfusion info --json`, or of an output's tag."""
        owner = "The calibration"
        record = json_fields.with_plain_keys(record, owner)
        if "calibration" in record:
            record = json_fields.with_plain_keys(record["calibration"], owner)
        _check_version(record.pop("version", None))
        arguments = json_fields.arguments_for(cls, record, owner, allow_unknown=True)
        try:
            arguments["bands"] = _bands_from(arguments["bands"], "bands")
            if arguments.get("companions"):
                arguments["companions"] = _bands_from(arguments["companions"], "companions")
            if arguments.get("colours") is not None:
                arguments["colours"] = _colours_from(arguments["colours"])
            return cls(**arguments)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"The calibration is malformed: {error}.") from None

    def to_json(self) -> str:
        """The text that `save` writes."""
        return json.dumps(self.to_dict(), indent=None if self.nodes else 2)

    @classmethod
    def from_json(cls, text: str | bytes) -> "Calibration":
        """Read the text of `to_json`, of `tiledfusion info --json`, or of an output's tag."""
        try:
            record = json.loads(text, object_pairs_hook=json_fields.without_repeats)
        except InputError:
            raise
        except UnicodeDecodeError:
            raise InputError("The calibration is not Unicode text. Save it as UTF-8.") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"The calibration is not valid JSON: {error}.") from None
        return cls.from_dict(record)

    def save(self, path: str | PathLike) -> None:
        """Write it as JSON to a path or a bucket, for `load` or the option ``--calibration``."""
        if is_address(path):
            address = writable_address(str(path))
            with naming_failures(address):
                service_of(address).put(address, f"{self.to_json()}\n".encode())
            return
        with replacing(Path(path)) as temporary:
            temporary.write_text(self.to_json() + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | PathLike) -> "Calibration":
        """Read a file that `save` wrote, by path or address. Its keys may be in any letter case."""
        try:
            return cls.from_json(read_whole(path))
        except OSError as error:
            raise InputError(f"Cannot read the calibration {path}: {first_cause(error)}.") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def _repr_html_(self) -> str:
        """For a notebook's cell. Band names come from files, so they must stay text."""
        return f"<pre>{html.escape(str(self))}</pre>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """For IPython, also inside the list of a cube's calibrations."""
        printer.text(str(self))

    def __str__(self) -> str:
        width = max(4, *(len(band.name) for band in self.bands))
        lines = [
            "Each band's shift (down, right) and blur (sigma) in pan pixels, and its fit to the "
            "pan (0 to 1):",
            f"{'band':{width}}  shift (dy, dx)   sigma   fit",
        ]
        lines += [f"{band.name:{width}}  {band._describe()}" for band in self.bands]
        lines.append(
            f"pan values: peak {self.peak:.6g}, root mean square {self.mean_square**0.5:.6g}"
        )
        if self.saturation is not None:
            lines[-1] += f", saturates at {self.saturation:.6g}"
        if self.repeat is not None:
            lines.append(
                "MS: resampled by nearest neighbour; each original sample covers "
                f"{self.repeat[0]:g} rows and {self.repeat[1]:g} columns"
            )
        if self.colours is not None:
            lines.append(str(self.colours))
        return "\n".join(lines)
