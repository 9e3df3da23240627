"""The straight lines that lead from a band's samples to counts, radiance and reflectance."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import xarray as xr

from tiledfusion.errors import InputError
from tiledfusion.readers.vendors.registry import VENDORS, metadata_names
from tiledfusion.readers.vendors.vendor import FOR_DISPLAY, Vendor
from tiledfusion.scene.labelling.acquisition import (
    CHANGED_LEVEL,
    PICTURE_LEVEL,
    BandTerms,
    Facts,
    Line,
    facts_by_band,
)
from tiledfusion.scene.labelling.bands import BandInfo, band_names, bands_of

IDENTITY: Line = (1.0, 0.0)

# `Facts.converted_to` of a dehazed product. In older files "reflectance" is its own values.
_HAZE_RESTORED = "top-of-atmosphere reflectance"
_J2000 = datetime(2000, 1, 1, 12, tzinfo=UTC)


def sun_distance(time: datetime) -> float:
    """In astronomical units, to about 1e-4, by the Astronomical Almanac's short series."""
    anomaly = math.radians(357.529 + 0.98560028 * (time - _J2000).total_seconds() / 86400)
    return 1.00014 - 0.01671 * math.cos(anomaly) - 0.00014 * math.cos(2 * anomaly)


def chained(first: Line, second: Line) -> Line:
    return first[0] * second[0], first[1] * second[0] + second[1]


def inverse(line: Line) -> Line:
    return 1 / line[0], -line[1] / line[0]


@dataclass(frozen=True)
class Radiometry:
    """One band of an image, in whatever units it is now."""

    name: str
    band: BandInfo
    facts: Facts

    @classmethod
    def of_bands(cls, image: xr.DataArray) -> list["Radiometry"]:
        return list(map(cls, band_names(image), bands_of(image), facts_by_band(image)))

    @property
    def vendor(self) -> Vendor | None:
        return next((vendor for vendor in VENDORS if vendor.family == self.facts.family), None)

    @property
    def terms(self) -> BandTerms:
        if not self.facts.bands:
            return BandTerms.as_labelled(self.band)
        if self.name not in self.facts.bands:
            raise InputError(
                f"The product has no band named {self.name!r}, only {', '.join(self.facts.bands)}."
                " Convert the image before you rename its bands."
            )
        return self.facts.bands[self.name]

    @property
    def solar_irradiance(self) -> float | None:
        published = self.vendor.irradiances.get(self.facts.satellite, {}) if self.vendor else {}
        return self.terms.solar_irradiance or published.get(self.name)

    @property
    def _is_dehazed(self) -> bool:
        return self.vendor is not None and self.facts.level in self.vendor.dehazed_levels

    @property
    def converted_to(self) -> str:
        """The units of the labelled values, or "" if they are the product's own quantity."""
        stated = self.facts.converted_to
        if stated == _HAZE_RESTORED:
            return "reflectance"
        return "" if stated == "reflectance" and self._is_dehazed else stated

    def facts_in(self, units: str) -> Facts:
        """The facts of the band once it is converted."""
        if units == "reflectance" and self._is_dehazed:
            return replace(self.facts, converted_to=_HAZE_RESTORED)
        return replace(self.facts, converted_to="" if units == "counts" else units)

    def check_convertible(self) -> None:
        """Raise InputError if the values were changed, and no unit has been stated since."""
        terms = self.terms
        if self.facts.level == CHANGED_LEVEL and not (terms.radiance or terms.reflectance):
            raise InputError(
                f"The values of band {self.name} were changed after it was opened, so the "
                "product's gains no longer apply. Call to_units first, and compute with its result."
            )

    def line_to(self, units: str) -> Line:
        """From the samples as they are now. Raises InputError if something is missing."""
        to_labelled = self.band.scale, self.band.offset
        now = self.converted_to
        if now == units:
            return to_labelled
        labelled = self.from_counts(now) if now else self.terms.delivered
        to_counts = IDENTITY if labelled == to_labelled else chained(to_labelled, inverse(labelled))
        return chained(to_counts, self.from_counts(units))

    def from_counts(self, units: str) -> Line:
        if units == "counts":
            return IDENTITY
        return self._radiance(units) if units == "radiance" else self._reflectance()

    def _lacking(self, units: str, *things: str) -> InputError:
        if self.vendor is None:
            return InputError(
                f"Band {self.name} cannot be turned into {units}: the image does not give its "
                f"{'solar irradiance or sun elevation' if self.terms.radiance else 'gain'}. "
                f"Open the delivery with its {metadata_names()} file."
            )
        keys = " and ".join(self.vendor.keys.get(thing, f"the {thing}") for thing in things)
        return InputError(
            f"Band {self.name} cannot be turned into {units}: the {self.facts.family} metadata "
            f"({self.facts.satellite or 'no satellite named'}) does not give {keys}. "
            "Leave --units out to keep the product's counts."
        )

    def _radiance(self, wanted: str) -> Line:
        if self.terms.radiance:
            return self.terms.radiance
        reasons = self.vendor.levels_without_radiance if self.vendor else {}
        for level, reason in {PICTURE_LEVEL: FOR_DISPLAY, **reasons}.items():
            if self.facts.level.startswith(level):
                raise InputError(f"Cannot compute {wanted}: a {self.facts.level} product {reason}.")
        raise self._lacking(wanted, "gain")

    def _reflectance(self) -> Line:
        terms, facts = self.terms, self.facts
        if terms.reflectance and not self._is_dehazed:
            return terms.reflectance
        at_zenith, lacking = terms.reflectance_at_zenith, []
        irradiance = self.solar_irradiance or 0
        if at_zenith is None and not irradiance and self.vendor and not self.vendor.has_irradiance:
            lacking.append("irradiance")
        elif at_zenith is None:
            radiance = self._radiance("reflectance")
            if irradiance > 0 and facts.time:
                factor = math.pi * sun_distance(facts.time) ** 2 / irradiance
                at_zenith = chained(radiance, (factor, 0))
            lacking += ["irradiance"] * (irradiance <= 0) + ["time"] * (facts.time is None)
        if at_zenith is None or facts.sun_elevation is None:
            raise self._lacking("reflectance", *lacking, *["sun"] * (facts.sun_elevation is None))
        if not 0 < facts.sun_elevation <= 90:
            raise InputError(
                f"The sun's elevation is {facts.sun_elevation:g}°. Reflectance needs the sun above "
                "the horizon: use radiance."
            )
        return chained(at_zenith, (1 / math.sin(math.radians(facts.sun_elevation)), 0))
