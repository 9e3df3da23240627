"""Miniature deliveries that also say when and how they were taken."""

from support import products
from support.products import edit, tag, tags
from support.scenes import counts

IRRADIANCES = {"B0": 1915, "B1": 1831, "B2": 1594, "B3": 1060, "P": 1548}


def dimap(folder, pair=None, **options):
    products.dimap(folder, *(pair or counts()), **options)
    places = "".join(
        tag(
            "Located_Geometric_Values",
            tags(LOCATION_TYPE=place, TIME=f"2024-07-05T10:45:{second}Z"),
            tag("Acquisition_Angles", tags(VIEWING_ANGLE=13.5, INCIDENCE_ANGLE=15.0)),
            tag("Solar_Incidences", tags(SUN_AZIMUTH=150.0, SUN_ELEVATION=elevation)),
        )
        for place, second, elevation in (("Top Center", 10, 29.0), ("Center", 12.5, 30.0))
    )
    irradiances = "".join(
        tag("Band_Solar_Irradiance", tags(BAND_ID=band, VALUE=value))
        for band, value in IRRADIANCES.items()
    )
    edit(folder, "DIM_*", "(?=</Band_Measurement_List>)", irradiances)
    edit(folder, "DIM_*", "(?=</Dimap_Document>)", tag("Geometric_Data", tag("Use_Area", places)))
    return folder


def maxar(folder, satellite="WV03"):
    products.maxar(folder, *counts())
    fields = (
        f'satId = "{satellite}"; firstLineTime = 2018-01-03T02:26:04.250000Z; meanSunEl = 30.0;'
        "meanSunAz = 156.6; meanSatEl = 63.7; meanSatAz = 98.0; meanOffNadirViewAngle = 23.7;"
    )
    edit(folder, "*.IMD", 'satId = "GE01";', fields)
    edit(folder, "*.IMD", "(?=absCalFactor)", "ULHAE = 10; URHAE = 20; LRHAE = 30; LLHAE = 60;")
    return folder


def landsat(folder):
    products.landsat(folder, *counts(ratio=2))
    lines = ["DATE_ACQUIRED = 2024-03-01", 'SCENE_CENTER_TIME = "10:45:12.1234560Z"']
    lines += ["SUN_ELEVATION = 30.0", "SUN_AZIMUTH = 152.5", "ROLL_ANGLE = -0.001"]
    for band in range(1, 10):
        lines += [f"REFLECTANCE_MULT_BAND_{band} = {band}E-05"]
        lines += [f"REFLECTANCE_ADD_BAND_{band} = -0.001"]
    edit(folder, "*MTL.txt", "(?=END_GROUP)", "\n".join(lines) + "\n")
    return folder
