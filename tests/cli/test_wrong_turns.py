"""A newcomer's mistakes: each error says what to do instead."""

import json

import numpy as np
import pytest
from support import products, views
from support.scenes import KNOWN_FLAGS, counts

QUICK = ("--method", "cubic", *KNOWN_FLAGS)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ("-o results/", "names a folder"),
        ("-o taken", "name a file in it"),
        ("-o map.tif --memory-limit 4", "Give a unit"),
        ("-o look.jpg", "add --stretch"),
        ("-o map.tif --dtype uint8", "--stretch for an 8-bit picture"),
    ],
)
def test_a_wrong_option(options, advice, command, files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").mkdir()
    before = set(tmp_path.iterdir())
    assert advice in command("fuse", *files, *QUICK, *options.split(), status=2).err
    assert set(tmp_path.iterdir()) == before


def test_fuse_and_batch_mixed_up(command, refusal, files, tmp_path):
    for name in "ab":
        products.dimap(tmp_path / "orders" / name, *counts(64), ms_corner=(0, 0))
    assert "tiledfusion batch" in refusal(tmp_path / "orders")
    assert (
        "give a .txt or .csv file" in command("batch", *files, "-o", tmp_path / "all", status=1).out
    )


def test_resuming_onto_another_runs_output(command, files, out):
    arguments = ("fuse", *files, *QUICK, "-o", out, "--resume")
    command(*arguments)
    assert "not made from these inputs" in command(*arguments, "--bands", 1, status=2).err


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """An order, a DEM in two tiles, an area, a file of options, and what a batch left."""
    monkeypatch.chdir(tmp_path)
    products.dimap(tmp_path / "order", *counts(64))
    for name, lon in (("east", 1.402), ("west", 1.398)):
        views.save_dem(tmp_path / "dem" / f"{name}.tif", np.full((60, 40), 100), 10, (lon, 43.6))
    ring = [[1.3987, 43.6003], [1.3995, 43.6003], [1.3991, 43.601], [1.3987, 43.6003]]
    (tmp_path / "site.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    (tmp_path / "night.toml").write_text("stac = true")
    (tmp_path / "maps").mkdir()
    (tmp_path / "maps" / "batch.json").write_text("{}")
    return tmp_path


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("fuse order --dem site.geojson --aoi dem", "Heights go to --dem"),
        ("fuse order --aoi dem/east.tif", "is a raster. --aoi takes"),
        ("fuse order --dem site.geojson", "give it to --aoi"),
        ("fuse order --align-to order", "give its map to --align-to"),
        ("batch order --dem dme/", "does not exist"),
        ("batch maps", "holds the outputs of a batch"),
        ("mosaic maps/", "maps/*.tif"),
    ],
)
def test_a_file_in_the_wrong_place(line, advice, command, desk):
    assert advice in command(*line.split(), "-o", "new.tif", status=2).err
    assert not list(desk.glob("new*"))


@pytest.mark.parametrize(("name", "advice"), [("night.toml", "--config"), ("site.shp", "no order")])
def test_a_batch_of_a_file_that_is_no_order(name, advice, command, desk):
    (desk / name).touch()
    assert advice in command("batch", name, "-o", "new", status=2).err


def test_a_failed_scene_names_each_file_once(command, files, tmp_path):
    (tmp_path / "list.txt").write_text("ms.tif pan.tif")
    table = command("batch", tmp_path / "list.txt", "-o", tmp_path / "all", status=1).out
    assert "swapped" in table
    assert [table.count(str(file)) for file in files] == [1, 1]


@pytest.mark.parametrize("line", ["info order", "fuse order -o map.tif"])
def test_a_dem_in_tiles_is_not_told_as_one(line, command, desk):
    said = command(*line.split(), "--dem", "dem", *QUICK)
    assert ".tif and 1 more file, above" in said.out + said.err
