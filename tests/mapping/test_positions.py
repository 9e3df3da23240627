"""Where a map puts an image's pixels, against GDAL and PROJ."""

import subprocess

import numpy as np
import pytest
from affine import Affine
from rasterio.crs import CRS
from support import scenes, views
from support.views import assert_shows, by_gdal, numbered, view

import tiledfusion as tf
from tiledfusion.geometry.control_points import ControlPoint, ControlPoints
from tiledfusion.mapping.ortho.map_plan import MapPlan
from tiledfusion.mapping.ortho.orthorectify import on_map
from tiledfusion.scene.labelling.acquisition import Facts
from tiledfusion.scene.labelling.lasting import FACTS_TAG
from tiledfusion.scene.raster import Raster

SIZE = 300
RPCS = views.oblique_rpcs(SIZE)


def _cliffs():
    heights = views.hills(60, 3, 10)
    heights[:, 31:] += 60
    heights[28, 27] -= 40
    return heights


TERRAINS = {
    "rough at 30 m": lambda: (views.hills(30, 0.8).round(), 30),
    "cliffs at 10 m": lambda: (_cliffs(), 10),
    "bumps at 2 m": lambda: (views.hills(300, 0.5, 1), 2),
    "finer than the pixels": lambda: (views.hills(1000, 1, 2), 0.3),
}


@pytest.mark.parametrize("kind", TERRAINS)
def test_positions_on_terrain_are_gdals(kind, tmp_path):
    dem = views.save_dem(tmp_path / "dem.tif", *TERRAINS[kind]())
    mapped = tf.orthorectify(view(numbered(SIZE), chunk=50), dem, geoid="none")
    assert_shows(mapped, by_gdal(mapped, RPCS, rpc_dem=str(dem)), (SIZE, SIZE), 0.06)


@pytest.mark.parametrize(("posts", "metres"), [(150, 4), (700, 0.8)])
def test_a_tower_inside_a_tile_is_read_from_chunks_far_away(tmp_path, posts, metres):
    heights = np.full((posts, posts), 100.0)
    heights[posts // 2 : posts // 2 + 2, posts // 2 : posts // 2 + 2] = 220
    dem = views.save_dem(tmp_path / "dem.tif", heights, metres)
    raster = Raster.of(view(numbered(SIZE), chunk=20), "image")
    mapped = on_map(raster, MapPlan.of(raster.grid, dem, geoid="none"), 64)
    assert_shows(mapped, by_gdal(mapped, RPCS, rpc_dem=str(dem)), (SIZE, SIZE), 0.06)


def test_map_holds_all_of_the_image_and_little_more(tmp_path):
    dem = views.save_dem(tmp_path / "dem.tif", views.hills(30, 0.8), 30)
    mapped = tf.orthorectify(view(numbered(SIZE)), dem, geoid="none")
    wider = mapped.reindex(
        y=mapped.y[0].item() - 0.5 * np.arange(-30, mapped.sizes["y"] + 30),
        x=mapped.x[0].item() + 0.5 * np.arange(-30, mapped.sizes["x"] + 30),
    )
    positions = by_gdal(wider, RPCS, rpc_dem=str(dem))
    rows, columns = np.nonzero(np.all(np.abs(positions - (SIZE - 1) / 2) < SIZE / 2, axis=0))
    spare = [rows.min(), columns.min(), *np.subtract(wider.shape[1:], (rows.max(), columns.max()))]
    assert min(spare) >= 30 and max(spare) < 45


@scenes.needs("gdalwarp")
def test_positions_are_gdalwarps(tmp_path):
    dem = views.save_dem(tmp_path / "dem.tif", views.hills(30, 2, 15), 30)
    image = tf.write(view(numbered(SIZE)), tmp_path / "image.tif")
    mapped = tf.orthorectify(view(numbered(SIZE)), dem, geoid="none")
    grid = ["-t_srs", mapped.rio.crs, "-tr", 0.5, 0.5, "-te", *mapped.rio.bounds()]
    exact = ["-et", 0, "-r", "bilinear", "-wo", "XSCALE=1", "-wo", "YSCALE=1"]
    words = ["gdalwarp", "-rpc", "-to", f"RPC_DEM={dem}", *grid, *exact, image, tmp_path / "g.tif"]
    subprocess.run(list(map(str, words)), check=True, capture_output=True)
    theirs = scenes.read(tmp_path / "g.tif")
    is_inner = np.all((theirs > 3) & (theirs < SIZE - 4), axis=0)
    assert is_inner.sum() > 0.8 * SIZE**2
    assert np.hypot(*(mapped.to_numpy() - theirs))[is_inner].max() < 0.06


def test_without_heights_the_rpcs_own_is_taken_with_one_notice():
    with pytest.warns(tf.TiledFusionWarning, match="flat, 150 m") as notices:
        mapped = tf.orthorectify(view(numbered(SIZE)))
    assert sum("flat" in str(notice.message) for notice in notices) == 1
    assert_shows(mapped, by_gdal(mapped, RPCS, 150), (SIZE, SIZE), 0.01)


def test_the_height_that_a_product_states_comes_first():
    image = view(numbered(100)).assign_attrs({FACTS_TAG: Facts(height=90).to_json()})
    with pytest.warns(tf.TiledFusionWarning, match="flat, 90 m"):
        mapped = tf.orthorectify(image)
    assert_shows(mapped, by_gdal(mapped, views.oblique_rpcs(100), 90), (100, 100), 0.01)


@pytest.mark.parametrize(
    ("place", "crs", "expected"),
    [
        ((1.4, 43.6), None, 32631),
        ((-70.6, -33.4), None, 32719),
        ((179.9999, -16.8), None, 32760),
        ((-179.9999, 65.0), None, 32601),
        ((30.0, 85.0), None, 3413),
        ((-60.0, -82.0), None, 3031),
        ((179.9999, -16.8), "EPSG:4326", 4326),
        ((179.9999, -16.8), "EPSG:3857", 3857),
        ((179.9999, 52.0), "EPSG:3338", 3338),
        ((-74.0, 40.7), "EPSG:2263", 2263),
    ],
)
def test_any_place_on_earth_gets_a_small_aligned_grid(place, crs, expected):
    mapped = tf.orthorectify(view(numbered(100), place=place), height=700, crs=crs)
    transform = mapped.rio.transform()
    assert mapped.rio.crs.to_epsg() == expected
    assert min(mapped.shape[1:]) > 80 and max(mapped.shape[1:]) < 170
    assert crs or (transform.a, transform.e) == (0.5, -0.5)
    corner = np.divide((transform.c, transform.f), transform.a)
    assert np.allclose(corner, corner.round(), rtol=0, atol=1e-4)
    assert_shows(mapped, by_gdal(mapped, views.oblique_rpcs(100, place), 700), (100, 100), 0.02)


def test_a_dem_across_the_antimeridian(tmp_path):
    def mapped_at(longitude):
        place = (longitude, -16.8)
        dem = views.save_dem(tmp_path / f"{longitude}.tif", views.hills(30, 1), 30, place)
        return tf.orthorectify(view(numbered(100), place=place), dem, geoid="none").to_numpy()

    # Six degrees to the west lies the same place of the next UTM zone.
    np.testing.assert_allclose(mapped_at(179.9999), mapped_at(173.9999), atol=0.01)


def test_a_slice_stays_in_its_place():
    mapped = tf.orthorectify(view(numbered(SIZE))[:, 100:220, 40:200], height=90)
    corner = np.reshape((100, 40), (2, 1, 1))
    assert_shows(mapped - corner, by_gdal(mapped, RPCS, 90) - corner, (120, 160), 0.01)


def _positions_by_proj(mapped, crs, transform):
    x, y = views.pixel_centres(mapped, crs)
    if CRS.from_user_input(crs).is_geographic:
        x = (x - transform.c) % 360 + transform.c
    return np.array([(y - transform.f) / transform.e, (x - transform.c) / transform.a]) - 0.5


@pytest.mark.parametrize(
    ("crs", "transform", "target", "resolution"),
    [
        ("EPSG:32631", Affine(10, 0, 700_000, 0, -10, 4_800_000), "EPSG:2154", None),
        ("EPSG:32631", Affine(10, 0, 700_000, 0, 10, 4_800_000), None, 4),
        ("EPSG:32660", Affine(100, 0, 705_000, 0, -100, 5_540_000), "EPSG:4326", None),
        ("EPSG:4326", Affine(0.01, 0, 179.5, 0, -0.01, 10), "EPSG:32660", None),
        ("EPSG:4326", Affine(0.3, 0, -20, 0, -0.3, 60), "EPSG:3035", 15_000),
        ("EPSG:3031", Affine(1000, 0, -40_000, 0, -1000, 70_000), "EPSG:4326", (0.25, 0.008)),
    ],
)
def test_reprojection_follows_proj(crs, transform, target, resolution):
    image = views.placed(numbered(120), 40, crs=CRS.from_user_input(crs), transform=transform)
    mapped = tf.orthorectify(image, crs=target, resolution=resolution)
    assert_shows(mapped, _positions_by_proj(mapped, crs, transform), (120, 120), 0.05)
    assert float(mapped[0].min()) < 0.6 and float(mapped[1].max()) > 118.4
    assert mapped[0].size < 12 * 120**2 or crs == "EPSG:3031"
    assert crs != "EPSG:3031" or mapped.rio.bounds()[1] == pytest.approx(-90)


def test_gcps_place_an_image():
    def ground(row, column):
        return 1.4 + 1e-5 * column + 2e-6 * row, 43.6 - 7e-6 * row + 1.5e-6 * column

    points = [ControlPoint(r, c, *ground(r, c), 0) for r in (0, 100) for c in (0, 100)]
    gcps = ControlPoints(tuple(points), CRS.from_epsg(4326))
    mapped = tf.orthorectify(views.placed(numbered(100), gcps=gcps))
    assert (mapped.rio.crs, mapped.rio.resolution()) == ("EPSG:32631", (0.8, -0.8))
    assert not mapped.rio.get_gcps()
    is_inner = ((mapped > 3) & (mapped < 96)).all("band").to_numpy()
    errors = np.subtract(
        ground(*mapped.to_numpy().astype(float) + 0.5), views.pixel_centres(mapped)
    )
    assert np.abs(errors[:, is_inner]).max() < 1e-7
