"""Maxar's published radiometric figures, which its deliveries do not hold.

They are those of its data sheet "Absolute Radiometric Calibration" 2018v0, as the eoreader project
lists them. The irradiances are of the Thuillier 2003 solar curve.
"""

from typing import NamedTuple


class Published(NamedTuple):
    """Radiance is gain · count · absCalFactor / effectiveBandwidth + offset."""

    gain: float
    offset: float  # W m-2 sr-1 um-1
    solar_irradiance: float  # W m-2 um-1


_BY_SATELLITE = {
    "GE01": {
        "pan": (1.001, 0.0, 1610.73),
        "blue": (1.041, 0.0, 1993.18),
        "green": (0.972, 0.0, 1828.83),
        "red": (0.979, 0.0, 1491.49),
        "nir": (0.951, 0.0, 1022.58),
    },
    "QB02": {
        "pan": (0.870, -1.491, 1370.92),
        "blue": (1.105, -2.820, 1949.59),
        "green": (1.071, -3.338, 1823.64),
        "red": (1.060, -2.954, 1553.78),
        "nir": (1.020, -4.722, 1102.85),
    },
    "WV02": {
        "pan": (0.949, -5.523, 1571.36),
        "coastal": (1.203, -11.839, 1773.81),
        "blue": (1.002, -9.835, 2007.27),
        "green": (0.953, -7.218, 1829.62),
        "yellow": (0.946, -5.675, 1701.85),
        "red": (0.955, -5.046, 1538.85),
        "rededge": (0.980, -6.114, 1346.09),
        "nir": (0.966, -5.096, 1053.21),
        "nir2": (1.010, -4.059, 856.599),
    },
    "WV03": {
        "pan": (0.955, -5.505, 1574.41),
        "coastal": (0.938, -13.099, 1757.89),
        "blue": (0.946, -9.409, 2004.61),
        "green": (0.958, -7.771, 1830.18),
        "yellow": (0.979, -5.489, 1712.07),
        "red": (0.969, -4.579, 1535.33),
        "rededge": (1.027, -5.552, 1348.08),
        "nir": (0.977, -6.508, 1055.94),
        "nir2": (1.007, -3.699, 858.77),
    },
    "WV04": {
        "pan": (1.0, 0.0, 1608.01),
        "blue": (1.0, 0.0, 2009.45),
        "green": (1.0, 0.0, 1831.88),
        "red": (1.0, 0.0, 1492.12),
        "nir": (1.0, 0.0, 937.8),
    },
}


def published(satellite: str, band: str) -> Published | None:
    """The figures for a `satId` and a band's name, if the data sheet has them."""
    figures = _BY_SATELLITE.get(satellite, {}).get(band)
    return Published(*figures) if figures else None
