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

# From the vendor's Legion radiometric parameters, as eoreader 0.24.4 lists them. Legion needs no
# further gain or offset.
_LEGION_BANDS = ("pan", "coastal", "blue", "green", "yellow", "red", "rededge1", "rededge2", "nir")
LEGION_IRRADIANCES = {
    satellite: dict(zip(_LEGION_BANDS, figures, strict=True))
    for satellite, figures in {
        "LG01": (1627.67, 1756.81, 2020.76, 1877.81, 1750.53, 1551.61, 1413.87, 1298.43, 1047.56),
        "LG02": (1630.91, 1748.18, 2021.5, 1878.49, 1745.87, 1552.11, 1411.14, 1292.68, 1050.0),
        "LG03": (1623.64, 1718.27, 2018.54, 1881.41, 1742.25, 1555.48, 1402.39, 1289.07, 1048.38),
        "LG04": (1637.37, 1717.93, 2018.63, 1881.47, 1742.44, 1555.65, 1402.63, 1289.28, 1048.57),
        "LG05": (1631.07, 1750.88, 2016.17, 1882.63, 1752.0, 1550.1, 1394.52, 1284.2, 1042.52),
        "LG06": (1621.88, 1735.67, 2018.04, 1881.07, 1740.18, 1554.65, 1399.35, 1289.08, 1046.85),
    }.items()
}


def published(satellite: str, band: str) -> Published | None:
    """The figures for a `satId` and a band's name, if the data sheet has them."""
    figures = _BY_SATELLITE.get(satellite, {}).get(band)
    return Published(*figures) if figures else None
