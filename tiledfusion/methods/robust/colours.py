"""How a scene's bands relate to its pan: measured once, and kept in the calibration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from tiledfusion.errors import InputError

OCTAVES = (0.6, 1.2, 2.4)  # the blurs, in MS pixels, that split the samples' error by scale

_MAY_BE_NEGATIVE = ("dark", "base_gain", "gain_terms", "measured_at")


def _check_numbers(record: Any, skipped: Sequence[str]) -> None:
    """Store a frozen record's numbers as floats of six digits, which JSON gives back exactly."""
    for field in fields(record):
        value = getattr(record, field.name)
        if field.name in skipped or (value is None and field.default is None):
            continue
        is_list = field.type == tuple[float, ...]
        try:
            numbers = [float(f"{float(number):.6g}") for number in (value if is_list else [value])]
        except (TypeError, ValueError):
            numbers = [math.nan]
        least = -math.inf if field.name in _MAY_BE_NEGATIVE else 0
        if not all(math.isfinite(number) and number >= least for number in numbers):
            raise InputError(f"The calibration's colours: {field.name} cannot be {value!r}.")
        object.__setattr__(record, field.name, tuple(numbers) if is_list else numbers[0])


@dataclass(frozen=True)
class BandColour:
    """Levels are in the band's units, and gains in those units for one unit of the pan."""

    name: str
    dark: float  # the level of black ground, which is that of the haze
    contrast: float  # the typical size of the band's detail, over that of the pan's
    is_positive: bool  # no sample is below 0, so no fused pixel may be
    weight: float = 0.0  # in the mix of bands that is most like the pan
    noise: float = 0.0  # the detail that the pan does not explain, on the quietest ground
    # The expected gain is base_gain + Σ gain_terms[j] · (band j's ratio to the pan).
    base_gain: float = 0.0
    gain_terms: tuple[float, ...] = ()
    measured_at: tuple[float, ...] = ()  # the band's (dy, dx, sigma), for which these hold

    def __post_init__(self) -> None:
        _check_numbers(self, skipped=("name", "is_positive"))


@dataclass(frozen=True)
class Colours:
    """Levels are in the pan's units. Neither cloud nor water has much say in them."""

    bands: tuple[BandColour, ...]
    dark: float  # the pan on black ground
    brightness: float  # of textured ground, above `dark`
    texture: float  # the typical size of the blurred pan's detail there
    misfit: float = 0.0  # the typical size of the mix's error, over that of the pan's detail
    # For each of the OCTAVES, the share of that error which is the samples' own, and is removed.
    error_shares: tuple[float, ...] = (0.0,) * len(OCTAVES)
    # At most the deviation of a pan pixel's noise. Format version 2 did not record it.
    pan_noise: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bands", tuple(self.bands))
        _check_numbers(self, skipped=("bands",))
        if len(self.error_shares) != len(OCTAVES) or not (self.brightness and self.texture):
            raise InputError(
                f"The calibration's colours need {len(OCTAVES)} error_shares, and a brightness and "
                "a texture above 0."
            )
        if any(len(band.gain_terms) not in (0, len(self.bands)) for band in self.bands):
            raise InputError("The calibration's colours: gain_terms needs one number a band.")

    def for_bands(self, names: Sequence[str]) -> "Colours | None":
        """In the order of `names`; None unless those are the bands that were measured."""
        measured = [band.name for band in self.bands]
        if list(names) == measured:
            return self
        if sorted(names) != sorted(set(measured)) or len(names) != len(measured):
            return None
        order = [measured.index(name) for name in names]
        bands = [self.bands[position] for position in order]
        reordered = tuple(
            replace(band, gain_terms=band.gain_terms and tuple(band.gain_terms[j] for j in order))
            for band in bands
        )
        return replace(self, bands=reordered)

    def __str__(self) -> str:
        mix = " + ".join(f"{band.weight:.2g}·[{band.name}]" for band in self.bands if band.weight)
        haze = ", ".join(f"[{band.name}] {band.dark:.4g}" for band in self.bands)
        return (
            f"pan ≈ {mix or 'no mix of the bands'}, with an error of {self.misfit:.0%} of its "
            "detail\n"
            f"black level (haze): pan {self.dark:.4g}, {haze}"
        )
