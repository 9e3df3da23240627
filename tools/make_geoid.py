"""Makes tiledfusion/mapping/terrain/egm96.tif, the geoid that the package carries.

    python tools/make_geoid.py /usr/share/proj/egm96_15.gtx tiledfusion/mapping/terrain/egm96.tif

The input is the 15-minute EGM96 grid of NGA and NASA, which is in the public domain. Debian has it
in the package proj-data. Every post is kept, rounded to a decimetre.
"""

import sys

import numpy as np
import rasterio

STEP = 0.1  # metres
CREDIT = "EGM96 geoid heights by NGA and NASA, public domain. Rounded to 0.1 m."


def main(source: str, output: str) -> None:
    with rasterio.open(source) as grid:
        steps = np.rint(grid.read(1) / STEP).astype(np.int16)
        place = {"width": grid.width, "height": grid.height, "transform": grid.transform}
    layout = {"compress": "deflate", "zlevel": 9, "predictor": 2, "blockysize": 64}
    with rasterio.open(
        output, "w", "GTiff", count=1, dtype="int16", crs="EPSG:4326", **place, **layout
    ) as table:
        table.scales, table.units = [STEP], ["m"]
        table.update_tags(TIFFTAG_COPYRIGHT=CREDIT)
        table.write(steps, 1)


if __name__ == "__main__":
    main(*sys.argv[1:])
