"""Control points give the known correction, and their table is read or refused."""

import json

import numpy as np
import pyproj
import pytest
from affine import Affine
from rasterio.crs import CRS
from rasterio.transform import RPCTransformer
from support import control, scenes, views

import tiledfusion as tf
from tiledfusion.geometry.control_points import ControlPoint, ControlPoints
from tiledfusion.geometry.grid import Grid
from tiledfusion.mapping.alignment.correction import Correction
from tiledfusion.mapping.alignment.fitting import fitted
from tiledfusion.mapping.alignment.point_table import PointTable

SIZE = 200
TRUE = views.oblique_rpcs(SIZE)
LATTICE = np.reshape(np.meshgrid(*[np.linspace(0.05, 0.95, 4)] * 2), (2, -1))


@pytest.fixture
def image():
    return views.placed(views.numbered(SIZE), rpcs=control.displaced(TRUE, 31.5, -12.25))


@pytest.fixture
def aligned(image, tmp_path):
    def run(points, image=image, **options):
        table = control.save_table(tmp_path / "points.csv", points)
        mapped = tf.orthorectify(image, gcps=table, **options)
        return mapped, json.loads(mapped.attrs["tiledfusion_alignment"])

    return run


def test_one_bad_point_among_six_is_named_and_left_out(aligned):
    points = {"ID": list("abcdef"), **control.points_of(TRUE, SIZE)}
    points["row"][3] += 9
    with pytest.warns(tf.TiledFusionWarning, match=r"d \(line 5\) is left out: it is 4.5 m"):
        mapped, record = aligned(points, height=150)
    views.assert_shows(mapped, views.by_gdal(mapped, TRUE, 150), (SIZE, SIZE))
    assert (record["model"], record["points"], record["tried"]) == ("offset", 5, 6)
    assert record["residual"] < 0.01
    wrong, true = (
        control.points_of(rpcs, SIZE) for rpcs in (control.displaced(TRUE, 31.5, -12.25), TRUE)
    )
    east = (true["lon"] - wrong["lon"]).mean() * 111_320 * np.cos(np.radians(43.6))
    north = (true["lat"] - wrong["lat"]).mean() * 111_100
    assert record["correction"] == pytest.approx({"east": east, "north": north}, abs=0.1)


def test_a_point_without_a_height_takes_the_dems(aligned, tmp_path):
    dem = views.save_dem(tmp_path / "dem.tif", views.hills(80, 4, relief=8), 5)
    lon, lat = np.array(views.PLACE)[:, None] + (control.SIX - 0.5) * 6e-4
    with RPCTransformer(TRUE, rpc_dem=str(dem)) as transformer:
        row, column = transformer.rowcol(lon, lat, np.zeros(6), op=np.positive)
    points = {"LAT": lat, "Column": column, "Lon": lon, "row": row}
    mapped, _ = aligned(points, dem=dem, geoid="none")
    views.assert_shows(mapped, views.by_gdal(mapped, TRUE, rpc_dem=str(dem)), (SIZE, SIZE), 0.15)


def test_heights_above_sea_level_are_noticed(aligned, tmp_path):
    dem = views.save_dem(tmp_path / "dem.tif", np.full((80, 80), 150), 5)
    with pytest.warns(tf.TiledFusionWarning, match="50 m below the DEM's"):
        aligned(control.points_of(TRUE, SIZE, heights=100), dem=dem, geoid="none")


def test_many_points_over_the_scene_give_an_affine(aligned):
    def drifted(row, column):
        return 1.01 * row + 0.02 * column - 3, 0.995 * column - 0.015 * row + 2

    points = control.points_of(TRUE, SIZE, LATTICE)
    points["row"], points["column"] = drifted(points["row"], points["column"])
    points["row"][5] += 20
    with pytest.warns(tf.TiledFusionWarning, match=r"6 \(line 7\) is left out"):
        mapped, record = aligned(points, height=190)
    assert (record["model"], record["points"]) == ("affine", 15)
    expected = np.array(drifted(*views.by_gdal(mapped, TRUE, 190) + 0.5)) - 0.5
    views.assert_shows(mapped, expected, (SIZE, SIZE))


@pytest.mark.parametrize("seed", range(10))
def test_scatter_or_points_in_a_corner_give_no_affine(seed):
    random = np.random.default_rng(seed)
    pixels = random.uniform(0, 1000, (2, 12))
    seen = pixels + random.normal(5, 1, pixels.shape)
    assert fitted(pixels, seen, (1000, 1000), 2).correction.is_offset
    assert fitted(pixels, 1.01 * pixels, (4000, 4000), 2).correction.is_offset


def test_a_window_takes_the_same_correction():
    correction, grid = Correction(Affine(1.01, 0.02, 3, -0.01, 0.99, -7)), Grid((9, 9), rpcs=TRUE)
    whole = correction.applied_to(grid).resampled((5, 5), (30, 70), (1, 1)).rpcs
    part = correction.from_corner(30, 70).applied_to(grid.resampled((5, 5), (30, 70), (1, 1))).rpcs
    assert (part.line_off, part.samp_off) == pytest.approx((whole.line_off, whole.samp_off))


def mapped_points():
    row, column = control.SIX * SIZE
    x, y = 500_000 + column / 2, 4_800_000 - row / 2
    lon, lat = pyproj.Transformer.from_crs(scenes.CRS, 4326, always_xy=True).transform(x, y)
    return {"row": row, "column": column, "lon": lon, "lat": lat}, x, y


@pytest.mark.parametrize("model", ["map", "gcps"])
def test_a_map_grid_and_gcps_are_corrected_too(aligned, model):
    wrong, crs = scenes.transform(corner=(10.5, -4.25)), CRS.from_user_input(scenes.CRS)
    corners = [(0, 0), (0, SIZE), (SIZE, 0)]
    gcps = tuple(ControlPoint(r, c, wrong.c + c / 2, wrong.f - r / 2, 0) for r, c in corners)
    place = (
        {"transform": wrong, "crs": crs} if model == "map" else {"gcps": ControlPoints(gcps, crs)}
    )
    mapped, record = aligned(mapped_points()[0], views.placed(views.numbered(SIZE), **place))
    x, y = views.pixel_centres(mapped, scenes.CRS)
    views.assert_shows(mapped, 2 * np.array([4_800_000 - y, x - 500_000]) - 0.5, (SIZE, SIZE))
    assert record["correction"] == pytest.approx({"east": 2.125, "north": 5.25}, abs=0.01)


@pytest.mark.parametrize("in_map_units", [False, True])
def test_a_qgis_file(tmp_path, in_map_units):
    points, x, y = mapped_points()
    source = (x, y) if in_map_units else (points["column"], -points["row"])
    columns = {"mapX": x, "mapY": y, "sourceX": source[0], "sourceY": source[1]}
    path = control.save_table(tmp_path / "pan.points", columns | {"enable": [1] * 5 + [0]})
    path.write_text(f"#CRS: {pyproj.CRS(scenes.CRS).to_wkt()}\n{path.read_text()}")
    table = PointTable.read(path)
    pixels = table.pixels_in(Grid((SIZE, SIZE), scenes.transform(), CRS.from_epsg(32631)))
    np.testing.assert_allclose(pixels, control.SIX[:, :5] * SIZE, atol=1e-6)
    np.testing.assert_allclose(table.ground, [points["lon"][:5], points["lat"][:5]], atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p | {"lon": p["lat"], "lat": p["lon"]}, "with lon and lat swapped"),
        (lambda p: p | {"row": p["column"], "column": p["row"]}, "with row and column swapped"),
        (lambda p: p | {"row": p["row"] / 4, "column": p["column"] / 4}, "disagree by"),
        (lambda p: p | {"row": p["row"] + [0, 0, 0, -30, -30, -30]}, "disagree by"),
        (lambda p: p | {"lon": p["lon"] + 1}, "6 of 6 lie outside the image or far"),
        (lambda p: p | {"lat": p["lat"] * 1e5}, "6 of 6 lie outside the image or far"),
        (lambda p: {key: p[key][:2] for key in p}, "has 2 control points"),
        (lambda p: {key: p[key][[0, 0, 0]] for key in p}, "has 1 control point."),
        (lambda p: {key: p[key][:0] for key in p}, "has 0 control points"),
        (lambda p: {key: p[key] for key in ("row", "column", "lon")}, "needs a header"),
        (lambda p: p | {"row": ['"1,234"'] * 6}, "line 2: the row is '1,234'"),
        (lambda p: p | {"row": ["1,5"] * 6}, "line 2: .* header's 5 cells"),
    ],
)
def test_wrong_tables_are_refused(aligned, change, message):
    with pytest.raises(tf.InputError, match=message):
        aligned(change(control.points_of(TRUE, SIZE)), height=150)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (
            "Survey\r\n\r\nLat;LON;Row;Column;Height (m)\r\n43,5;-1,25;10,5;20;7\r\n;;;;\r\n",
            "utf-16",
        ),
        ("# row   col  longitude latitude height\n 10.5  20 -1.25   43.5  7\n", "utf-8-sig"),
        ('note,row,column,lon,lat,height\n"café, north",10.5,20,-1.25,43.5,7e0', "cp1252"),
    ],
)
def test_forms_of_a_table(tmp_path, text, encoding):
    (path := tmp_path / "points.csv").write_bytes(text.encode(encoding))
    table = PointTable.read(path)
    values = [*table.positions[:, 0], *table.ground[:, 0], *table.heights]
    assert values == [10.5, 20, -1.25, 43.5, 7]


@pytest.mark.parametrize("row", ['"1,520.5",2,"1.5",4', '"1.520,5",2,"1,5",4', "1 520.5,2,1.5,4"])
def test_grouped_digits_and_a_total(tmp_path, row):
    (path := tmp_path / "points.csv").write_text(f"id,row,column,lon,lat\na,{row}\nTotal,{row}9")
    assert PointTable.read(path).positions.tolist() == [[1520.5], [2]]


def test_a_dem_of_a_small_area_is_noticed(aligned, tmp_path):
    dem = views.save_dem(tmp_path / "dem.tif", np.full((8, 8), 150), 5)
    points = control.points_of(TRUE, SIZE)
    del points["height"]
    with pytest.warns(tf.TiledFusionWarning) as notices:
        aligned(points, dem=dem, geoid="none")
    assert any("on which the alignment is measured" in str(each.message) for each in notices)
