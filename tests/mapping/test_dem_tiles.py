"""DEMs in tiles and in VRTs, and the evidence for their units and datums, against a plane."""

import pickle
import struct

import dask.array as da
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from dask.base import tokenize
from jobs.test_finishing import FLAGS, OPTIONS, save_view
from support import scenes, views
from support.server import serving

import tiledfusion as tf
from mapping.test_terrain import DEGREES, GEOID, LAT, LON, posts, save, slope, terrain
from tiledfusion.mapping.terrain.header import Header
from tiledfusion.mapping.terrain.sources import HeightSources

pytestmark = pytest.mark.filterwarnings("error::tiledfusion.TiledFusionWarning")
FOOT = 0.3048
RPC_RANGE = (200, 450)


def starting_at(row, column, step=0.0005):
    return Affine(step, 0, 31.1 + column * 0.0005, 0, -step, 30 - row * 0.0005)


def quarter(folder, row, column, metres=1.0, **band):
    transform = starting_at(row, column)
    heights = slope(*posts(transform, side=50)) / metres
    return save(folder / f"{row}_{column}.tif", heights, transform, **band)


def quarters(folder, **options):
    return [quarter(folder, row, column, **options) for row in (0, 50) for column in (0, 50)]


def vrt(path, tiles, shape=(100, 100), transform=DEGREES, extra=""):
    """As gdalbuildvrt writes it: without a unit."""
    sources = ""
    for tile in tiles:
        with rasterio.open(tile) as file:
            left = round((file.bounds.left - transform.c) / transform.a)
            top = round((file.bounds.top - transform.f) / transform.e)
            size = f'xSize="{file.width}" ySize="{file.height}"'
        sources += (
            f'<ComplexSource><SourceFilename relativeToVRT="1">{tile.name}</SourceFilename>'
            f'<SourceBand>1</SourceBand><SrcRect xOff="0" yOff="0" {size}/>'
            f'<DstRect xOff="{left}" yOff="{top}" {size}/>{extra}</ComplexSource>'
        )
    path.write_text(
        f'<VRTDataset rasterXSize="{shape[1]}" rasterYSize="{shape[0]}"><SRS>EPSG:4326</SRS>'
        f"<GeoTransform>{str(transform.to_gdal())[1:-1]}</GeoTransform>"
        f'<VRTRasterBand dataType="Float64" band="1">{sources}</VRTRasterBand></VRTDataset>'
    )
    return path


def assert_is_the_slope(ground, added=0.0, atol=0.01):
    np.testing.assert_allclose(ground.heights(LON, LAT), slope(LON, LAT) + added, atol=atol)


def test_tiles_give_the_heights_of_the_whole(tmp_path):
    rough = np.random.default_rng(0).uniform(0, 500, (100, 100))
    whole = terrain(save(tmp_path / "whole.tif", rough)).heights(LON, LAT)
    (folder := tmp_path / "tiles").mkdir()
    tiles = [
        save(folder / f"{y}_{x}.tif", rough[y : y + 50, x : x + 50], starting_at(y, x))
        for y in (0, 50)
        for x in (0, 50)
    ]
    save(folder / "0_0_HEM.tif", np.ones((100, 100)))  # Copernicus DEM's errors
    (folder / "readme.txt").write_text("tiles")
    for dem in (folder, tiles, [rioxarray.open_rasterio(tiles[0]), *tiles[1:]]):
        np.testing.assert_allclose(terrain(dem).heights(LON, LAT), whole, atol=1e-3)
    assert sorted(terrain(folder).files) == sorted(map(str, tiles))


def test_mixed_tiles_join_without_a_crease(tmp_path):
    fine, coarse = starting_at(0, 0, 0.00005), starting_at(0, 50, 0.0025)
    utm = Affine(60, 0, 316_000, 0, -60, 3_320_500)
    geoid = terrain(height=0, geoid="egm96", bounds=(31, 29.9, 31.2, 30.1)).heights
    ellipsoidal = slope(*posts(coarse, side=10)) + geoid(*posts(coarse, side=10))
    tiles = [
        save(tmp_path / "a.tif", slope(*posts(fine, side=500)) / FOOT, fine, units="ft"),
        save(tmp_path / "b.tif", ellipsoidal, coarse, "EPSG:4979"),
        save(tmp_path / "c.tif", slope(*posts(utm, "EPSG:32636")), utm, "EPSG:32636"),
    ]
    ground = terrain(tiles, geoid="auto")
    assert_is_the_slope(ground, geoid(LON, LAT), atol=0.02)
    lon = np.linspace(31.123, 31.127, 400)  # across a join, closely
    found = pickle.loads(pickle.dumps(ground)).heights(lon, 29.98)
    np.testing.assert_allclose(found, slope(lon, 29.98) + geoid(lon, 29.98), atol=0.02)
    assert np.array_equal(ground.heights(lon[190:230], 29.98), found[190:230])


def test_the_first_that_has_a_height_wins_and_in_a_folder_the_finest(tmp_path):
    holed = np.full((100, 100), 100.0)
    holed[40:60, 40:60] = -9999
    fine = save(tmp_path / "z.tif", holed)
    coarse = save(tmp_path / "a.tif", np.full((20, 20), 300.0), starting_at(0, 0, 0.0025))
    last = save(tmp_path / "zz.tif", np.full((100, 100), 500.0))
    places = [31.115, 31.125], 29.975
    assert terrain([fine, coarse, last]).heights(*places) == pytest.approx([100, 300])
    assert terrain([coarse, fine]).heights(*places) == pytest.approx([300, 300])
    assert terrain(tmp_path).heights(*places) == pytest.approx([100, 500])


def test_tiles_on_both_sides_of_the_antimeridian(tmp_path):
    for west in (179, -180):
        heights = np.tile(west % 360 + np.arange(10) / 10 + 0.05, (10, 1))
        save(tmp_path / f"{west}.tif", heights, Affine(0.1, 0, west, 0, -0.1, -16))
    found = terrain(tmp_path, bounds=(179.6, -16.6, -179.6, -16.4)).heights([179.99, -179.7], -16.5)
    assert found == pytest.approx([179.99, 180.3], abs=1e-3)


def test_far_tiles_are_no_inputs_and_are_not_opened_if_named_by_their_place(tmp_path, monkeypatch):
    for lat, lon in [(10, 10), (29, 31), (29, 32), (50, 31), (29, 90)]:
        place = Affine(0.1, 0, lon, 0, -0.1, lat + 1)
        save(tmp_path / f"N{lat}E{lon:03}.tif", slope(*posts(place, side=10)), place)
    near = tmp_path / "N29E031.tif"
    save(near, slope(*posts()))
    opened, read = [], Header.of
    monkeypatch.setattr(Header, "of", lambda path: opened.append(path[-11:-4]) or read(path))
    ground = terrain(tmp_path)
    assert opened == ["N10E010", "N29E031", "N29E032"]
    assert ground.files == (str(near),)
    assert tokenize(ground) == tokenize(terrain(near))


def test_folders_that_cannot_be_used(tmp_path):
    with pytest.raises(tf.InputError, match="folder without rasters"):
        terrain(tmp_path)
    quarters(tmp_path)
    with pytest.raises(tf.InputError, match="does not cover the scene"):
        terrain(tmp_path, bounds=(10, 50, 10.1, 50.1))
    save(tmp_path / "0.tif", np.ones((100, 100), "uint8"))
    with pytest.warns(tf.TiledFusionWarning, match="0.tif, which is an image"):
        assert_is_the_slope(terrain(tmp_path))
    (tmp_path / "cut.tif").write_bytes(b"II*\0")
    with pytest.raises(tf.InputError, match=r"cut\.tif"):
        terrain(tmp_path)


@pytest.mark.parametrize("is_nested", [False, True])
def test_a_missing_tile_is_a_void_and_sea_level_is_not(tmp_path, is_nested):
    def mosaic(height):
        corners = [(0, 0), (0, 50), (50, 0)]
        flat = np.full((50, 50), height)
        tiles = [save(tmp_path / f"{y}_{x}.tif", flat, starting_at(y, x)) for y, x in corners]
        inner = vrt(tmp_path / "dem.vrt", tiles)
        return vrt(tmp_path / "outer.vrt", [inner]) if is_nested else inner

    for height in (1920.0, 0.0):
        with pytest.warns(tf.TiledFusionWarning, match="no heights for 2.%"):
            assert terrain(mosaic(height)).height_range == (height, height)


def test_a_vrt_has_the_units_of_its_tiles(tmp_path):
    tiles = quarters(tmp_path, metres=FOOT, units="ft")
    assert_is_the_slope(terrain(dem := vrt(tmp_path / "dem.vrt", tiles)))
    assert_is_the_slope(terrain(vrt(tmp_path / "outer.vrt", [dem])))
    converted = vrt(tmp_path / "metres.vrt", tiles, extra=f"<ScaleRatio>{FOOT}</ScaleRatio>")
    assert_is_the_slope(terrain(converted))
    quarter(tmp_path, 50, 0)  # one in metres
    assert_is_the_slope(terrain(dem))


def test_a_vrt_without_the_nodata_of_its_tiles(tmp_path):
    heights = slope(*posts())
    heights[50, 50] = -1
    tile = save(tmp_path / "tile.tif", heights, nodata=-1)
    assert_is_the_slope(terrain(vrt(tmp_path / "dem.vrt", [tile], extra="<NODATA>-1</NODATA>")))


def test_a_worldwide_vrt(tmp_path):
    place = Affine(0.00025, 0, 31.1, 0, -0.00025, 30)
    tile = save(tmp_path / "tile.tif", slope(*posts(place, side=200)), place)
    world = Affine(0.00025, 0, -180, 0, -0.00025, 90)
    dem = vrt(tmp_path / "world.vrt", [tile], (720_000, 1_440_000), world)
    ground = terrain(dem)
    assert_is_the_slope(ground)
    assert ground.files == (str(dem), str(tile))


@pytest.mark.parametrize(
    ("crs", "unit", "metres"),
    [("4326+5703", "ft", 1), ("4326+5703", "ft", FOOT), ("4326+6360", "m", 1), ("4979", "ft", 1)],
)
def test_the_rpcs_settle_a_contradiction_of_units(tmp_path, crs, unit, metres):
    dem = save(
        tmp_path / "dem.tif", (slope(*posts()) + 900) / metres, crs=f"EPSG:{crs}", units=unit
    )
    with pytest.warns(tf.TiledFusionWarning, match="names two units"):
        assert_is_the_slope(terrain(HeightSources(dem, "DEM", (1000, 1500))), 900)


@pytest.mark.parametrize("key", [5030, 5773])
def test_the_datum_of_a_geotiff_1_0(tmp_path, key):
    path, place = tmp_path / "dem.tif", {"crs": "EPSG:4326+5773", "transform": DEGREES}
    with rasterio.open(
        path, "w", "GTiff", 100, 100, 1, dtype="float64", geotiff_version="1.0", **place
    ) as file:
        file.write(slope(*posts()), 1)
    old, new = (struct.pack("<4H", 4096, 0, 1, code) for code in (5773, key))
    path.write_bytes(path.read_bytes().replace(old, new))
    for dem in (path, vrt(tmp_path / "dem.vrt", [path])):
        assert_is_the_slope(terrain(dem, geoid="auto"), 0 if key == 5030 else GEOID, atol=0.15)


def test_heights_far_from_the_rpcs_get_a_notice(tmp_path):
    heights = slope(*posts())
    for wrong in (heights / FOOT, np.where(posts()[0] > 31.135, -99, heights), heights * 0):
        with pytest.warns(tf.TiledFusionWarning, match="far outside .* 200 to 450 m"):
            terrain(HeightSources(save(tmp_path / "dem.tif", wrong), "DEM", RPC_RANGE))
    assert_is_the_slope(
        terrain(HeightSources(save(tmp_path / "dem.tif", heights), "DEM", RPC_RANGE))
    )


def test_zeros_are_gaps_only_far_from_the_sea(tmp_path):
    merged = save(tmp_path / "dem.tif", np.where(posts()[0] > 31.135, 0, 1920.0))
    with pytest.warns(tf.TiledFusionWarning, match="exactly 0|no heights for"):
        assert terrain(HeightSources(merged, "DEM", (1670, 2170))).height_range == (1920, 1920)
    assert terrain(HeightSources(merged, "DEM", (100, 2170))).height_range == (0, 1920)


def test_a_vrt_whose_alpha_band_marks_its_gaps(tmp_path):
    dem = vrt(tmp_path / "dem.vrt", [save(tmp_path / "tile.tif", slope(*posts()))])
    source = dem.read_text().partition('band="1">')[2].partition("</VRTRasterBand>")[0]
    opaque = source.replace(
        "</Com", "<ScaleOffset>255</ScaleOffset><ScaleRatio>0</ScaleRatio></Com"
    )
    alpha = f'<VRTRasterBand dataType="Byte" band="2"><ColorInterp>Alpha</ColorInterp>{opaque}'
    dem.write_text(
        dem.read_text().replace("</VRTDataset>", f"{alpha}</VRTRasterBand></VRTDataset>")
    )
    assert_is_the_slope(terrain(dem))


def test_a_folder_in_a_bucket(tmp_path, bucket):
    (folder := tmp_path / "tiles").mkdir()
    quarters(folder)
    assert_is_the_slope(terrain(bucket.upload(folder)))


def test_a_vrt_on_a_server(tmp_path):
    vrt(tmp_path / "dem.vrt", quarters(tmp_path, metres=FOOT, units="ft"))
    with serving(tmp_path) as host:
        assert_is_the_slope(terrain(f"http://{host}/plain/dem.vrt"))


def test_an_array_round_the_world():
    y, x = 30 - (np.arange(200) + 0.5) / 4000, (np.arange(1_440_000) + 0.5) / 4000 - 180
    heights = slope(da.from_array(x[None], 200_000), y[:, None])
    world = xr.DataArray(heights, {"y": y, "x": x}).rio.write_crs(4326)
    assert_is_the_slope(terrain(world))


@pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning")
def test_a_scene_on_tiles_is_the_scene_on_the_whole(tmp_path, command):
    pair = save_view(tmp_path, *scenes.counts(256), views.oblique_rpcs(256))
    whole = views.save_dem(tmp_path / "dem.tif", views.hills(60, 3, relief=8), 10)
    (folder := tmp_path / "tiles").mkdir()
    halves = [folder / "east.tif", folder / "west.tif"]
    with rioxarray.open_rasterio(whole) as dem:
        for path, columns in zip(halves, [slice(30, 60), slice(0, 30)], strict=True):
            dem.isel(x=columns).rio.to_raster(path)
    tf.fuse(*pair, output=tmp_path / "whole.tif", dem=whole, **OPTIONS)
    tf.fuse(*pair, output=tmp_path / "list.tif", dem=halves, **OPTIONS)
    repeated = ["--dem", halves[0], "--dem", halves[1]]
    command("fuse", *repeated, *pair, "-o", tmp_path / "repeated.tif", *FLAGS)
    expected = scenes.read(tmp_path / "whole.tif")
    for name in ("list.tif", "repeated.tif"):
        np.testing.assert_allclose(scenes.read(tmp_path / name), expected, atol=1)
    np.testing.assert_allclose(*(tf.orthorectify(pair[0], dem) for dem in (folder, whole)), atol=1)

    for expanded in (halves, [folder / "N1E9.tif", folder / "N1E10.tif"]):
        said = command("fuse", *pair, "--dem", *expanded, "-o", tmp_path / "x.tif", status=2).err
        assert f"--dem {folder}/" in said


def test_an_ortho_ready_image_without_a_dem_gets_a_notice(tmp_path):
    image = scenes.save(tmp_path / "pan.tif", scenes.counts(64)[0], rpcs=views.oblique_rpcs(64))
    with pytest.warns(tf.TiledFusionWarning, match="no terrain is corrected.*--dem"):
        tf.orthorectify(image)
