"""Maps that are cut from a known scene become that scene again."""

import json
from collections import Counter

import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from distributed import Client
from rasterio.warp import transform_bounds
from support import scenes

import tiledfusion as tf
from tiledfusion.errors import ChangedRun
from tiledfusion.jobs import mosaic as job
from tiledfusion.kernels.distances import distances_to
from tiledfusion.mapping.mosaic import plan
from tiledfusion.readers.rasters.pixels import Piece
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff

NAMES = ("red", "green", "blue", "nir")
TRUTH = np.rint(scenes.ground(320, 448) + 300)
GAINS = np.array([[1, 1, 1, 1], [1.3, 1.2, 1.1, 1.25], [0.7, 0.8, 0.9, 0.75]])[..., None, None]
OFFSETS = [0, 60, -40]


def place(top=0, left=0, size=1):
    return Affine(size, 0, 500_000 + left, 0, -size, 4_000_000 - top)


def save(path, pixels, top=0, left=0, names=None, size=1, labels=(), **profile):
    profile = {"crs": "EPSG:32631", "transform": place(top, left, size), "nodata": 0} | profile
    scenes.save(path, pixels, **profile)
    with rasterio.open(path, "r+") as file:
        file.descriptions = names or file.descriptions
        for name, value in dict(labels).items():
            setattr(file, name, [value] * len(pixels))
    return path


def flat(value, height=200, width=200):
    return np.full((1, height, width), value, np.uint16)


def strips(folder, spoil=lambda number, pixels: pixels):
    """Three slanted ones that overlap by 60 pixels."""
    rows, columns = np.indices(TRUTH.shape[1:])
    across, paths = columns + 0.25 * rows, []
    for number, (start, stop) in enumerate([(0, 210), (150, 380), (320, 600)]):
        is_inside = (across >= start) & (across < stop)
        pixels = np.rint(spoil(number, TRUTH * GAINS[number] + OFFSETS[number])) * is_inside
        left, right = np.flatnonzero(is_inside.any(axis=0))[[0, -1]]
        pixels = pixels[:, :, left : right + 1].astype(np.uint16)
        paths.append(save(folder / f"{number}.tif", pixels, 0, left, NAMES))
    return paths


def record_of(path):
    with rasterio.open(path) as file:
        return json.loads(file.tags()["tiledfusion"])["mosaic"]


def test_three_slanted_strips_become_the_true_scene(tmp_path, command, out):
    command("mosaic", *strips(tmp_path), "-o", out)
    with rasterio.open(out) as file:
        assert (file.transform, file.descriptions, file.dtypes[0]) == (place(), NAMES, "uint16")
        pixels = file.read()
    assert np.abs(pixels / TRUTH - 1).max() < 0.005
    assert np.array_equal(pixels[:, :, :60], TRUTH[:, :, :60])
    gains = [each["gain"] for each in record_of(out)["maps"]]
    np.testing.assert_allclose(gains, 1 / GAINS[..., 0, 0], rtol=0.001)


@pytest.mark.parametrize("cloudy", [0, 1])
@pytest.mark.parametrize("cover", ["thick", "soft", "change"])
def test_a_cloud_over_half_an_overlap_does_not_sway_the_balance(cover, cloudy, tmp_path):
    patch = np.s_[:, :170, 90:220]
    opacity = np.outer(np.hanning(170), np.hanning(130)) ** 0.5 if cover == "soft" else 1
    other = TRUTH[:, ::-1, ::-1][patch] if cover == "change" else 9000

    def spoil(number, pixels):
        if number == cloudy:
            pixels[patch] += opacity * (other - pixels[patch])
        return pixels

    error = tf.mosaic(strips(tmp_path, spoil)).to_numpy() / TRUTH - 1
    error[patch] = 0
    assert np.abs(error).max() < 0.005


def test_an_overlap_that_is_all_cloud_balances_nothing(tmp_path):
    cloud = np.random.default_rng(0).normal(9000, 300, (4, 320, 100))
    under = np.concatenate([cloud, TRUTH[:, :, 300:]], axis=2).astype(np.uint16)
    top = save(tmp_path / "a.tif", TRUTH[:, :, :300].astype(np.uint16))
    with pytest.warns(tf.TiledFusionWarning, match="No overlap with like ground.*b.tif"):
        joined = tf.mosaic([top, save(tmp_path / "b.tif", under, 0, 200)], feather=0)
    assert np.array_equal(joined, TRUTH)


@pytest.mark.parametrize("tile", [1024, 70])
def test_a_map_fades_inside_its_slanted_edge_whatever_its_gaps(tile, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "_TILE", tile)
    rows, columns = np.indices((200, 300))
    inside = (230 - columns - 0.5 * rows) / np.hypot(1, 0.5)  # pixels from the edge
    is_gap = (abs(columns % 50 - 21) < 2) & (columns < 100) | (
        np.hypot(rows - 90, columns - 70) < 9
    )
    top = flat(1000, 200, 300) * ((inside > 0) & ~is_gap)
    maps = [save(tmp_path / "a.tif", top), save(tmp_path / "b.tif", flat(2000, 200, 400))]
    joined = tf.mosaic(maps, feather=40, balance=False).to_numpy()[0, :, :300]
    expected = np.where(is_gap, 2000, 2000 - 1000 * np.clip(inside / 40, 0, 1))
    assert np.abs(joined - expected)[:175].max() < 1000 / 40  # below, the edge ends in a corner
    assert np.array_equal(joined[:, :20], np.full((200, 20), 1000))  # up to the shared rim


def test_tiles_leave_no_seams(tmp_path, monkeypatch):
    maps = strips(tmp_path)
    whole = tf.mosaic(maps, balance=False).to_numpy()
    monkeypatch.setattr(plan, "_TILE", 90)
    assert np.array_equal(tf.mosaic(maps, balance=False), whole)


def test_an_overlap_narrower_than_the_feather_has_no_step(tmp_path):
    maps = [save(tmp_path / "a.tif", flat(1000)), save(tmp_path / "b.tif", flat(2000), 0, 180)]
    steps = np.diff(tf.mosaic(maps, balance=False).to_numpy()[0].astype(int))
    assert steps.min() >= 0 and steps.max() < 80


def test_four_maps_meet_without_a_step(tmp_path):
    corners = [(0, 0), (10, 150), (160, -10), (140, 170)]
    maps = [save(tmp_path / f"{i}.tif", flat(1000 + 300 * i), *at) for i, at in enumerate(corners)]
    joined = tf.mosaic(maps, feather=30, balance=False).to_numpy()[0, 40:310, 40:340].astype(int)
    steps = np.maximum(*(np.abs(np.diff(joined, axis=a))[:269, :299] for a in (0, 1)))
    assert np.mean(steps > 100) < 0.001  # no ramp can avoid a step where two edges cross


def test_distances_are_euclidean():
    marked = np.random.default_rng(1).random((60, 70)) < 0.004
    gaps = np.indices(marked.shape)[..., None] - np.array(marked.nonzero())[:, None, None]
    nearest = np.hypot(*gaps).min(axis=-1)
    np.testing.assert_allclose(distances_to(marked, 15), nearest.clip(max=15), rtol=1e-6)


def test_a_map_off_the_lattice_is_resampled_once(tmp_path):
    first = save(tmp_path / "a.tif", TRUTH[:, :, :100].astype(np.float32))
    second = save(tmp_path / "b.tif", TRUTH[:, :150, :150].astype(np.float32), 0.4, 60.3, size=2)
    joined = tf.mosaic([first, second], balance=False)
    alone = tf.orthorectify(second, like=joined)
    np.testing.assert_allclose(joined[:, :, 100:], alone[:, :, 100:], rtol=1e-4)
    assert np.array_equal(joined[:, :, :60], TRUTH[:, :, :60])


def test_like_and_an_area_give_the_whole_mosaic_s_pixels(tmp_path, command, out):
    maps = strips(tmp_path)
    whole = tf.mosaic(maps).to_numpy()
    like = save(tmp_path / "like.tif", flat(1, 100, 150), -20, 130)
    command("mosaic", *maps, "-o", out, "--like", like)
    assert np.array_equal(scenes.read(out)[:, 20:], whole[:, :80, 130:280])
    assert not scenes.read(out)[:, :20].any()

    box = transform_bounds("EPSG:32631", "EPSG:4326", 500_120, 3_999_800, 500_300, 3_999_900)
    (tmp_path / "area.geojson").write_text(shapely.to_geojson(shapely.box(*box)))
    command("mosaic", *maps, "-o", out, "--overwrite", "--aoi", tmp_path / "area.geojson")
    with rasterio.open(out) as file:
        row, column = file.index(500_130.5, 3_999_889.5)
        part = file.read()[:, row : row + 80, column : column + 160]
    assert file.width < 185 and np.array_equal(part, whole[:, 110:190, 130:290])


def test_a_picture_is_stretched_after_the_balancing(tmp_path, command, out):
    command("mosaic", *strips(tmp_path), "-o", out, "--stretch")
    expected = tf.stretch(save(tmp_path / "truth.tif", TRUTH.astype(np.uint16), names=NAMES))
    assert np.abs(scenes.read(out) - expected.to_numpy().astype(int)).max() <= 2


def test_bands_are_matched_by_name_and_scales_by_their_labels(tmp_path):
    labels = {"units": "reflectance", "scales": 1e-4}
    first = save(tmp_path / "a.tif", TRUTH[:2, :, :200].astype("u2"), 0, 0, NAMES[:2], 1, labels)
    labels |= {"scales": 5e-5, "offsets": -0.01}
    pixels = (2 * TRUTH[::-1, :, 150:] + 200).astype("u2")
    second = save(tmp_path / "b.tif", pixels, 0, 150, NAMES[::-1], 1, labels)
    joined = tf.mosaic([first, second], balance=False)
    assert np.array_equal(joined, TRUTH[:2]) and joined["scale"].to_numpy().tolist() == [1e-4] * 2


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ({"labels": {"units": "reflectance"}}, [], "same --units"),
        ({"labels": {"scales": 0.01}}, [], "scaled values without a unit"),
        ({"names": ["nir"]}, [], "--bands"),
        ({"crs": None}, [], "no map grid"),
        ({"top": 3e6, "left": 4e5}, [], "another place"),
        ({}, ["--feather", -1], "from 0 to"),
    ],
)
def test_what_cannot_be_joined_is_refused(second, options, message, tmp_path, command, out):
    first = save(tmp_path / "a.tif", flat(1), names=["red"])
    other = save(tmp_path / "b.tif", flat(2), **{"names": ["red"]} | second)
    assert message in command("mosaic", first, other, "-o", out, *options, status=2).err
    assert not out.exists()


def test_an_undeclared_collar_can_be_named(tmp_path, command, out):
    top = flat(1000) * (np.arange(200) < 120)
    maps = [save(tmp_path / f"{i}.tif", p, nodata=None) for i, p in enumerate([top, flat(1000)])]
    command("mosaic", *maps, "-o", out, "--nodata", 0, "--no-balance")
    assert np.array_equal(scenes.read(out), flat(1000))


def test_a_resumed_run_keeps_its_balance(tmp_path, out, monkeypatch):
    maps = strips(tmp_path)
    options = {"output": out, "feather": None, "balance": True, "resume": True, "quiet": True}

    def stop(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(JoinedGeoTiff, "finish", stop)
        job.mosaic(*maps, **options)
    for change in ({"feather": 9}, {"balance": False}):
        with pytest.raises(ChangedRun):
            job.mosaic(*maps, **options | change)
    with pytest.raises(ChangedRun):
        job.mosaic(*maps[::-1], **options)
    monkeypatch.setattr(plan.MosaicPlan, "balanced_lines", lambda *_, **__: pytest.fail("refitted"))
    job.mosaic(*maps, **options)
    assert np.abs(scenes.read(out) / TRUTH - 1).max() < 0.005
    with pytest.warns(tf.TiledFusionWarning, match="complete already"):
        job.mosaic(*maps, **options)


@pytest.mark.slow
def test_a_cluster_joins_maps_in_a_bucket(tmp_path, bucket):
    maps = strips(tmp_path)
    for path in maps:
        bucket.upload(path)
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "n_workers": 1}
    with Client(**local, dashboard_address="127.0.0.1:0", set_as_default=False) as client:
        options = {"feather": None, "balance": True, "scheduler": client, "quiet": True}
        job.mosaic(*(bucket.url(p.name) for p in maps), output=bucket.url("out.tif"), **options)
    with rasterio.MemoryFile(bucket.get("out.tif")) as file, file.open() as joined:
        assert np.array_equal(joined.read(), tf.mosaic(maps))


def test_a_tile_of_fifty_maps_opens_only_those_under_it(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "_TILE", 100)
    corners = {f"{i}-{j}.tif": (150 * i, 150 * j) for i in range(5) for j in range(10)}
    maps = [save(tmp_path / name, flat(7), *corner) for name, corner in corners.items()]
    opened, read = Counter(), Piece.read

    def counting(piece, *arguments):
        opened[piece.path.rpartition("/")[2]] += 1
        return read(piece, *arguments)

    monkeypatch.setattr(Piece, "read", counting)
    joined = tf.mosaic(maps, feather=16, balance=False)
    assert not opened
    for (row, column), under in {(2, 2): ["1-1"], (2, 6): ["1-3", "1-4"]}.items():
        opened.clear()
        assert (joined.data.blocks[0, row, column].compute() == 7).all()
        assert opened == {f"{name}.tif": 1 for name in under}
