"""Control points whose ground GDAL works out, and RPCs with a known error."""

from types import SimpleNamespace

import numpy as np
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer

from tiledfusion.mapping.alignment import measuring

SIX = np.array([[0.1, 0.2, 0.5, 0.6, 0.9, 0.85], [0.15, 0.8, 0.35, 0.9, 0.1, 0.7]])


def displaced(rpcs, rows, columns):
    terms = rpcs.to_dict()
    return RPC(**terms | {"line_off": rpcs.line_off + rows, "samp_off": rpcs.samp_off + columns})


def points_of(rpcs, size, shares=SIX, heights=150.0):
    """The columns of a table of true points, at these shares of the image's side."""
    rows, columns = shares * size
    heights = np.broadcast_to(heights, rows.shape).astype(float)
    with RPCTransformer(rpcs, rpc_pixel_error_threshold=1e-5) as transformer:
        lon, lat = transformer.xy(rows, columns, heights, offset="ul")
    return {"row": rows, "column": columns, "lon": lon, "lat": lat, "height": heights}


def save_table(path, columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def match_by_table(monkeypatch, path):
    """Any reference then gives the points of this table."""
    row, column, lon, lat, height = np.loadtxt(path, delimiter=",", skiprows=1).T
    pixels = np.array([row, column]) - 0.5
    matches = SimpleNamespace(pixels=pixels, lon=lon, lat=lat, height=height, tried=6, resolution=1)
    monkeypatch.setattr(measuring, "matched_points", lambda *_: matches)
