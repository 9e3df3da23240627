"""Options in pairs. Each way to ask for an image must give what the plain way gives, whatever
its format, area and values, wherever it is written, and however often it is interrupted."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from distributed import LocalCluster
from rasterio.transform import from_origin
from support import acquisitions, control, outputs, scenes, stac

import tiledfusion as tf
from tiledfusion.files import digest
from tiledfusion.fusion.cubes import Cube
from tiledfusion.scene.labelling.bands import bands_of
from tiledfusion.writers import run

pytestmark = pytest.mark.filterwarnings(
    "ignore::tiledfusion.TiledFusionWarning", "ignore::rasterio.errors.NotGeoreferencedWarning"
)

SIZE = 256
QUICK = "--method cubic --shift none --sigma 1.7"  # its bands do not depend on each other
ORDER, NAMED = f"fuse order {QUICK}", f"fuse 1-pan.tif named.tif {QUICK}"
MAP = f"{ORDER} --dem dem.tif"


@dataclass(frozen=True)
class Way:
    words: str
    plain: str
    counts_off: float = 0  # the mean difference that rounding or resampling twice may bring


WAYS = {
    "dem folder": Way(f"{ORDER} --dem tiles", MAP),
    "dem twice": Way(f"{ORDER} --dem tiles/west.tif --dem tiles/east.tif", MAP),
    "shapefile": Way(f"{MAP} --aoi area.shp", f"{MAP} --aoi area.json"),
    "like": Way(f"{MAP} --like map.tif", MAP),
    "align-to": Way(f"{MAP} --align-to map.tif", MAP, 8),
    "gcps": Way(f"{MAP} --gcps points.csv", MAP, 1),
    "band-names": Way(f"fuse 1-pan.tif ms.tif {QUICK} --band-names red,green,blue,nir", NAMED),
    "limits": Way(f"{MAP} --stretch --limits look.tif", f"{MAP} --stretch"),
    "stac": Way(f"{MAP} --stac", MAP),
    "stac, no map": Way(f"{ORDER} --stac", ORDER),
    "strict": Way(f"{MAP} --strict", MAP),
    "json": Way(f"{MAP} --json", MAP),
    "verbose": Way(f"{MAP} --verbose", MAP),
    "config": Way("fuse order --config map.toml", MAP),
    "item": Way(f"fuse item.json {QUICK} --stac --bands red,green,blue,nir", NAMED),
    "convert": Way("convert fused.tif --dem dem.tif --stac", MAP, 1),
    "mosaic": Way("mosaic west.tif east.tif --no-balance --stac", "convert map.tif"),
}


def at(row, column):
    """The longitude and latitude of about this pixel of the order."""
    points = control.points_of(scenes.rpcs(), 1, np.array([[row], [column]], float))
    return float(points["lon"][0]), float(points["lat"][0])


def opened(name):
    return Cube.of(str(name)).rasters[0]


def save_terrain():
    heights = np.add.outer(np.arange(40), np.arange(40)).astype("float32")[None] + 60
    for name, start, stop in (("dem", 0, 40), ("tiles/west", 0, 20), ("tiles/east", 20, 40)):
        place = from_origin(1.3955 + start / 5000, 43.6045, 1 / 5000, 1 / 5000)
        scenes.save(f"{name}.tif", heights[..., start:stop], crs="EPSG:4326", transform=place)


def save_areas():
    triangle = shapely.Polygon([at(30, 40), at(60, 220), at(210, 100)])
    Path("area.json").write_text(shapely.to_geojson(triangle))
    shapes = np.array([triangle.wkb], object)
    pytest.importorskip("pyogrio").raw.write(
        "area.shp", shapes, [], [], crs="EPSG:4326", geometry_type="Polygon"
    )


def save_item(folder):
    pan, ms = scenes.counts(SIZE)
    Path("item.json").write_text(json.dumps(stac.item(folder, 1, pan, ms).to_dict()))
    for name in ("ms.tif", "named.tif"):
        scenes.save(name, ms, 4, nodata=0)
    with rasterio.open("named.tif", "r+") as file:
        file.descriptions = stac.NAMES


def save_outputs():
    quick = {"method": "cubic", "shift": "none", "sigma": 1.7}
    tf.fuse("order", output="fused.tif", **quick)
    tf.fuse("order", output="look.tif", dem="dem.tif", stretch=True, **quick)
    tf.fuse("order", output="map.tif", dem="dem.tif", **quick)
    whole = opened("map.tif").array
    tf.write(whole[..., :180], "west.tif")
    tf.write(whole[..., 100:], "east.tif")


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """The folder in which the commands run."""
    folder = tmp_path_factory.mktemp("pairs")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr(acquisitions, "counts", lambda: scenes.counts(SIZE))
        acquisitions.maxar(folder / "order")
        save_terrain()
        save_areas()
        save_item(folder)
        save_outputs()
    control.save_table(folder / "points.csv", control.points_of(scenes.rpcs(), SIZE))
    settings = 'method = "cubic"\nshift = "none"\nsigma = 1.7\ndem = "dem.tif"\n'
    (folder / "map.toml").write_text(settings)
    return folder


@pytest.fixture
def make(inputs, command, tmp_path_factory, monkeypatch):
    """Runs a command, by default into a new folder, and returns the output."""
    monkeypatch.chdir(inputs)

    def made(words, name="out.tif", output=None, status=0):
        output = output or tmp_path_factory.mktemp("run") / name
        printed = command(*words.split(), "-o", output, status=status).out
        assert json.loads(printed) if "--json" in words else not printed
        return output

    return made


@pytest.fixture
def plain(make, inputs):
    """As `make`, but each command is run once for all the tests."""

    def made(words):
        output = inputs / f"plain-{digest(words)}.tif"
        return output if output.exists() else make(words, output=output)

    return made


@pytest.fixture(scope="module")
def cluster():
    addresses = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **addresses) as local:
        yield local


def labels_of(image):
    bands = [(band.name, band.unit, round(band.scale, 12)) for band in bands_of(image.array)]
    return image.grid.shape, image.grid.crs, image.grid.transform, bands


def assert_alike(output, expected, counts_off=0):
    found, wanted = opened(output), opened(expected)
    assert labels_of(found) == labels_of(wanted)
    pixels, truth = (image.array.where(image.array != image.nodata) for image in (found, wanted))
    pixels, truth = pixels.to_numpy(), truth.to_numpy()
    assert found.stored_as[0] == wanted.stored_as[0]
    if counts_off:
        assert np.mean(np.isnan(pixels) != np.isnan(truth)) < 0.002
        assert np.nanmean(abs(pixels - truth)) < counts_off
    else:
        np.testing.assert_array_equal(pixels, truth)


def assert_is_described(output, words):
    """`output` is alone in its folder, but for what describes it."""
    others = {path.name for path in output.parent.iterdir()} - {output.name}
    wanted = {"out.stac.json", "out.preview.jpg"} if "--stac" in words else set()
    assert others - {f"{output.name}.aux.xml"} == wanted
    if wanted:
        item, image = json.loads(output.with_suffix(".stac.json").read_text()), opened(output)
        assert item["properties"]["proj:shape"] == list(image.grid.shape)
        assert len(item["assets"]["data"]["bands"]) == len(image.data)
        assert item["assets"]["data"]["data_type"] == image.stored_as[0].name


WINDOW = "--window 20,30,150,170"
BOX = "--bbox {},{},{},{}".format(*shapely.MultiPoint([at(40, 40), at(200, 200)]).bounds)


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("dem folder", WINDOW),
        ("dem twice", WINDOW),
        ("shapefile", "--units reflectance"),
        ("like", BOX),
        ("band-names", "--stretch"),
        ("stac, no map", "--aoi area.json"),
        ("strict", WINDOW),
        ("json", WINDOW),
        ("item", "--dtype float32"),
        ("convert", "--bands nir,red,green"),
    ],
)
def test_with_areas_and_values(make, plain, name, option):
    way = WAYS[name]
    output = make(f"{way.words} {option}")
    assert_alike(output, plain(f"{way.plain} {option}"), way.counts_off)
    assert_is_described(output, way.words)


@pytest.mark.parametrize(
    ("name", "file", "option"),
    [
        ("stac", "out.tif", "--compress none"),
        ("verbose", "out.tif", "--format cog"),
        ("mosaic", "out.zarr", ""),
        ("convert", "out.jp2", ""),
        ("limits", "out.png", ""),
    ],
)
def test_with_formats(make, plain, name, file, option):
    way = WAYS[name]
    output = make(f"{way.words} {option}", file)
    assert_alike(output, plain(way.plain), way.counts_off)
    assert_is_described(output, way.words)


@pytest.mark.parametrize("name", ["align-to", "mosaic"])
def test_interrupted_and_then_finished(make, plain, monkeypatch, name):
    def stop(*_):
        raise KeyboardInterrupt

    way = WAYS[name]
    with monkeypatch.context() as patch:
        patch.setattr(run, "publish", stop)
        output = make(way.words, status=130)
    finished = outputs.on_disk(make(f"{way.words} --resume", output=output))
    assert outputs.on_disk(make(f"{way.words} --resume", output=output)) == finished
    assert_alike(output, plain(way.plain), way.counts_off)
    assert_is_described(output, way.words)


@pytest.mark.parametrize("name", ["dem folder", "mosaic"])
def test_from_a_bucket_to_a_bucket(bucket, make, plain, inputs, name):
    way = WAYS[name]
    words = [
        bucket.upload(word) if (inputs / word).exists() else word for word in way.words.split()
    ]
    assert_alike(make(" ".join(words), output=bucket.url("out.tif")), plain(way.plain))


@pytest.mark.parametrize("name", ["gcps", "config"])
def test_on_a_cluster(cluster, make, plain, name):
    way = WAYS[name]
    output = make(f"{way.words} --scheduler {cluster.scheduler_address}")
    assert_alike(output, plain(way.plain), way.counts_off)
    assert_is_described(output, way.words)


def test_a_batch_gives_the_image_and_the_preview_of_a_lone_run(make):
    options = f"{QUICK} --dem tiles --aoi area.shp --units reflectance --stac"
    folder, alone = (
        make(f"batch order {options} --format cog --json", "all"),
        make(f"fuse order {options}"),
    )
    (scene,) = json.loads((folder / "batch.json").read_text())["scenes"]
    assert_alike(scene["output"], alone)
    previews = folder / scene["preview"], alone.with_suffix(".preview.jpg")
    np.testing.assert_array_equal(*map(scenes.read, previews))


def test_a_mosaic_of_reflectances_is_stretched_as_they_are(make, plain):
    reflectance = plain(f"{MAP} --units reflectance")
    picture = make(f"mosaic {reflectance} --stretch")
    np.testing.assert_array_equal(scenes.read(picture), tf.stretch(opened(reflectance).array))
    assert_alike(make(f"mosaic {reflectance} --stretch --limits {picture}"), picture)
    by_numbers = make(f"mosaic {reflectance} --stretch --limits 0.1,1.5")
    np.testing.assert_array_equal(
        scenes.read(by_numbers), tf.stretch(reflectance, limits=(0.1, 1.5))
    )
    for words in (MAP, "batch order"):
        assert not make(f"{words} --stretch --limits {picture}", status=2).exists()


@pytest.mark.parametrize("verb", ["convert", "mosaic"])
def test_a_picture_is_not_stretched_again(make, verb):
    assert_alike(make(f"{verb} look.tif --stretch"), "look.tif")


def test_an_item_names_the_product_behind_earlier_outputs(make):
    converted = make("convert fused.tif --dem dem.tif --stac", "out.zarr")
    joined = make(f"mosaic {converted} map.tif --stac")
    of_order, *others = (
        json.loads(output.with_suffix(".stac.json").read_text())["properties"][
            "tiledfusion:sources"
        ]
        for output in (make(f"{ORDER} --stac"), converted, joined)
    )
    assert all("502541638020" in name for name in of_order)
    assert others == [of_order] * 2


def test_a_configuration_in_a_bucket_is_not_called_missing(refusal, files):
    assert "must be a local file" in refusal(*files, "--config", "s3://bucket/job.toml")
