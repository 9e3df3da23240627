"""`fuse` from an order to a map, an area, units or a picture."""

import json
import math

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from rasterio.transform import RPCTransformer
from support import acquisitions, scenes, views
from support.scenes import DATA, read

import tiledfusion as tf
from tiledfusion.fusion.task import Job
from tiledfusion.geometry.grid import Grid
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff

FLAGS = ("--method", "brovey", *scenes.KNOWN_FLAGS)
OPTIONS = {"method": "brovey", **scenes.KNOWN}
TO_DEGREES = pyproj.Transformer.from_crs(scenes.CRS, 4326, always_xy=True).transform
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning"),
]


def save_view(folder, pan, ms, rpcs):
    coarse = Grid(pan.shape[1:], rpcs=rpcs).resampled(ms.shape[1:], (0, 0), (4, 4)).rpcs
    unmapped = {"crs": None, "transform": None}
    return (
        scenes.save(folder / "pan.tif", pan, rpcs=rpcs, **unmapped),
        scenes.save(folder / "ms.tif", ms, rpcs=coarse, **unmapped),
    )


@pytest.fixture
def view(tmp_path):
    """A sensor-level pair of 256², seen obliquely."""
    return save_view(tmp_path, *scenes.counts(256), views.oblique_rpcs(256))


@pytest.fixture
def dem(tmp_path):
    return views.save_dem(tmp_path / "dem.tif", views.hills(60, 3, relief=8), 10)


def save_area(path, ring):
    path.write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    return path


@pytest.fixture
def triangle(tmp_path):
    lon, lat = views.PLACE
    ring = [[lon - 4e-4, lat - 3e-4], [lon + 4e-4, lat - 2e-4], [lon, lat + 3e-4]]
    return save_area(tmp_path / "area.geojson", ring), shapely.Polygon(ring)


@pytest.fixture
def fused_tiles(monkeypatch):
    calls, fuse = [], Job.__call__
    monkeypatch.setattr(Job, "__call__", lambda *a, **k: calls.append(1) or fuse(*a, **k))
    return calls


def centres(file):
    """The longitude and latitude of each pixel of a map."""
    rows, columns = np.indices(file.shape) + 0.5
    place = file.transform
    to_degrees = pyproj.Transformer.from_crs(file.crs, 4326, always_xy=True)
    return to_degrees.transform(place.c + place.a * columns, place.f + place.e * rows)


def misplacement(folder, rpcs, size, dem, geoid_height, **options):
    """The most pixels between a map's content and GDAL's, given the DEM above the ellipsoid."""
    numbers = 1000 + 4 * np.indices((size // 4, size // 4), np.float32) + 1.5
    pair = save_view(folder, np.ones((1, size, size), "float32"), numbers, rpcs)
    output = tf.fuse(
        *pair, output=folder / "map.tif", method="cubic", dem=dem, **scenes.KNOWN, **options
    )
    with rasterio.open(output) as file:
        shown, (lon, lat) = file.read().reshape(2, -1) - 1000, centres(file)
    is_inner = np.all((shown > 24) & (shown < size - 24), axis=0)
    lon, lat = lon.ravel()[is_inner], lat.ravel()[is_inner]
    with RPCTransformer(rpcs, RPC_DEM=str(dem)) as gdal:
        expected = gdal.rowcol(lon, lat, np.full(lon.size, geoid_height), op=np.positive)
    assert is_inner.sum() > size**2 / 2
    return np.hypot(*(shown[:, is_inner] + 0.5 - expected)).max()


def test_a_map_of_hills_is_where_gdal_puts_it(tmp_path, dem):
    assert misplacement(tmp_path, views.oblique_rpcs(256), 256, dem, 0, geoid="none") < 0.1


@scenes.needs_data
def test_giza_with_srtm_and_no_option(tmp_path):
    with rasterio.open(DATA / "giza/pan.tif") as pan:
        assert misplacement(tmp_path, pan.rpcs, 800, DATA / "giza/dem.tif", 15.5) < 0.75


def test_the_command_rounds_once_whatever_the_tiles(view, dem, fuse, out):
    fused = tf.pansharpen(*tf.open_scene(*view), **OPTIONS)
    exact = tf.orthorectify(fused, dem).to_numpy()
    for tile in (64, 256):
        pixels = fuse(*view, *FLAGS, "--dem", dem, "--tile", tile)
        assert np.array_equal(pixels == 0, np.isnan(exact))
        assert np.nanmax(np.abs(pixels - exact.clip(1))) < 0.55
    with rasterio.open(out) as file:
        record = json.loads(file.tags()["tiledfusion"])["map"]
        assert (file.crs, file.res, file.nodata, file.rpcs) == (scenes.CRS, (0.5, 0.5), 0, None)
    assert (record["terrain"]["dem"], record["terrain"]["geoid"]) == ("dem.tif", "egm96")


def test_only_an_output_off_the_map_says_so(view, command, out, tmp_path):
    def notices(*arguments):
        return command("fuse", *arguments, *FLAGS, "-o", out, "-q", "--overwrite").err.splitlines()

    (line,) = notices(*view)
    assert "--ortho" in line
    (line,) = notices(*view, "--ortho")
    assert "flat, 150 m" in line
    assert not notices(*view, "--height", 120)
    assert not notices(*scenes.save_pair(tmp_path / "mapped", *scenes.counts()))


def test_a_box_is_a_window_of_a_mapped_scene(files, fuse, out):
    whole = fuse(*files, *FLAGS)
    box = [*TO_DEGREES(500_010.1, 4_799_960.1), *TO_DEGREES(500_049.9, 4_799_994.9)]
    for flags in ((), ("--ortho",)):
        part = fuse(*files, *FLAGS, "--bbox", ",".join(map(str, box)), *flags)
        assert np.array_equal(part, whole[:, 10:80, 20:100])
        with rasterio.open(out) as file:
            assert (file.transform, file.nodata) == (scenes.transform(corner=(10, 20)), None)


def test_only_the_tiles_under_a_polygon_are_fused(tmp_path, fuse, fused_tiles):
    files = scenes.save_pair(tmp_path, *(np.tile(x, (1, 4, 4)) for x in scenes.counts(256)))
    whole = fuse(*files, *FLAGS, "--tile", 256)
    ring = [TO_DEGREES(500_000 + x, 4_800_000 - y) for x, y in [(0, 0), (500.2, 0), (0, 500.2)]]
    fused_tiles.clear()
    part = fuse(*files, *FLAGS, "--tile", 256, "--aoi", save_area(tmp_path / "area.json", ring))
    assert len(fused_tiles) == 10
    is_inside = np.add.outer(np.arange(1001), np.arange(1001)) < 1000
    assert np.array_equal(part, np.where(is_inside, whole[:, :1001, :1001].clip(1), 0))


def test_a_polygon_on_the_map(view, dem, triangle, fuse, out):
    path, shape = triangle
    whole = fuse(*view, *FLAGS, "--dem", dem)
    with rasterio.open(out) as file:
        expected = whole[:, shapely.contains_xy(shape, *centres(file))]
    part = fuse(*view, *FLAGS, "--dem", dem, "--aoi", path)
    with rasterio.open(out) as file:
        is_inside = shapely.contains_xy(shape, *centres(file))
    assert np.array_equal(part[0] > 0, is_inside)
    assert scenes.largest_difference(part[:, is_inside], expected) <= 1
    assert 0.45 < is_inside.mean() < 0.55


def test_a_polygon_in_sensor_geometry(view, triangle, fuse, out):
    path, shape = triangle
    part = fuse(*view, *FLAGS, "--aoi", path)
    with (
        rasterio.open(out) as file,
        RPCTransformer(file.rpcs, RPC_PIXEL_ERROR_THRESHOLD=1e-4) as gdal,
    ):
        rows, columns = np.indices(file.shape).reshape(2, -1)
        is_inside = shapely.contains_xy(shape, *gdal.xy(rows, columns, np.full(rows.size, 150)))
    assert np.mean((part[0].ravel() > 0) != is_inside) < 0.002
    assert is_inside.mean() > 0.3


@pytest.mark.parametrize("dtype", [None, "uint16"])
def test_reflectance_is_converted_before_it_is_rounded(dtype, tmp_path, out):
    order = acquisitions.dimap(tmp_path / "order")
    pan, ms = tf.open_scene(order)
    red = tf.pansharpen(pan, ms, **OPTIONS).sel(band="red")
    radiance = red.to_numpy() * red["scale"].item() + (
        red["offset"].item() if "offset" in red.coords else 0
    )
    expected = math.pi * radiance * 1.0167**2 / (1594 * 0.5)
    tf.fuse(order, output=out, units="reflectance", dtype=dtype, **OPTIONS)
    with rasterio.open(out) as file:
        assert file.dtypes[0] == (dtype or "float32")
        found, step = file.read(1) * file.scales[0] + file.offsets[0], file.scales[0]
    np.testing.assert_allclose(found, expected, rtol=2e-4, atol=step / 2 if dtype else 0)


def test_a_picture_of_a_window_has_the_scenes_curve(tmp_path, fuse):
    order = acquisitions.dimap(tmp_path / "order")
    whole = fuse(order, *FLAGS, "--stretch")
    assert (whole.shape, whole.dtype) == ((3, 128, 128), np.uint8)
    pan, ms = tf.open_scene(order)
    expected = tf.stretch(tf.pansharpen(pan, ms.sel(band=["red", "green", "blue"]), **OPTIONS))
    assert scenes.largest_difference(whole, expected) <= 1
    part = fuse(order, *FLAGS, "--stretch", "--window", "8,16,32,40")
    assert np.array_equal(part, whole[:, 8:40, 16:56])
    turned = fuse(order, *FLAGS, "--stretch", "--bands", "blue,green,red")
    assert np.corrcoef(turned[2].ravel(), whole[0].ravel())[0, 1] > 0.98


def test_info_gives_the_footprint_the_date_and_the_angles(tmp_path, files, command):
    facts = json.loads(command("info", *files, *FLAGS, "--json").out)
    corners = [
        TO_DEGREES(500_000 + x, 4_800_000 - y) for x, y in [(0, 0), (64, 0), (64, 64), (0, 64)]
    ]
    outline = shapely.geometry.shape(facts["footprint"])
    assert outline.hausdorff_distance(shapely.Polygon(corners)) < 1e-6
    assert outline.exterior.is_ccw
    assert facts["date"] is None

    arguments = ("info", acquisitions.dimap(tmp_path / "order"), *FLAGS, "--height", 90)
    facts, text = json.loads(command(*arguments, "--json").out), command(*arguments).out
    assert facts["date"] == "2024-07-05T10:45:12Z"
    assert (facts["angles"]["sun_elevation"], facts["angles"]["incidence"]) == (30, 15)
    for words in ("footprint: longitude 1.", "2024-07-05", "sun elevation 30.0°", "EPSG:32631"):
        assert words in text


def test_resuming_needs_the_same_finishing(view, dem, triangle, out, monkeypatch, fused_tiles):
    options = {**OPTIONS, "output": out, "resume": True, "dem": dem, "aoi": triangle[1]}
    expected = read(tf.fuse(*view, **options | {"output": out.with_name("whole.tif")}))

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(JoinedGeoTiff, "finish", stop)
        tf.fuse(*view, **options)
    with_hole = triangle[1] - triangle[1].centroid.buffer(5e-5)
    for change, named in [
        ({"aoi": with_hole}, "area"),
        ({"aoi": None}, "area"),
        ({"geoid": "none"}, "map or terrain"),
        ({"stretch": True, "bands": "1,2,3"}, "stretch"),
    ]:
        with pytest.raises(tf.InputError, match=f"Cannot resume.*{named}"):
            tf.fuse(*view, **options | change)
    fused_tiles.clear()
    assert np.array_equal(read(tf.fuse(*view, **options)), expected)
    assert not fused_tiles


def test_the_dem_and_the_area_are_never_replaced(view, dem, triangle, command):
    area = triangle[0].rename(dem.with_name("area.tif"))
    before = dem.read_bytes(), area.read_bytes()
    for target in (dem, area):
        flags = ("--dem", dem, "--aoi", area, "--overwrite")
        assert "input" in command("fuse", *view, *flags, "-o", target, status=2).err
    assert (dem.read_bytes(), area.read_bytes()) == before


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--dem", "absent.tif"), "DEM"),
        (("--aoi", "absent.geojson"), "absent.geojson"),
        (("--bbox", "10,50,11,51"), "misses the scene"),
        (("--bbox", "10,50,11,51", "--ortho"), "misses the scene"),
        (("--bbox", "500000,4799000,501000,4800000"), "degrees"),
        (("--crs", "nonsense"), "not a CRS"),
        (("--resolution", "0"), "positive"),
        (("--units", "reflectance"), "cannot be turned into reflectance"),
        (("--stretch",), "--bands"),
        (("--stretch", "--bands", "1,2"), "three bands"),
        (("--stretch", "--bands", "1,2,3", "--dtype", "uint16"), "uint8"),
    ],
)
def test_bad_options_are_refused_before_the_calibration(flags, words, view, refusal, monkeypatch):
    monkeypatch.delattr("tiledfusion.jobs.request.Request.calibrate")
    assert words in refusal(*view, *flags)
