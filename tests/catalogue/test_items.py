"""What `--stac` writes, as pystac and odc-stac read it."""

import json
import shutil
from importlib import resources
from urllib.parse import unquote

import numpy as np
import odc.stac
import pyproj
import pystac
import pytest
import rasterio
import shapely
from affine import Affine
from distributed import Client
from pystac.validation import JsonSchemaSTACValidator
from rasterio.transform import RPCTransformer
from shapely.geometry import shape
from support import acquisitions, products, scenes

import tiledfusion as tf
from tiledfusion.catalogue.collection import _box_round
from tiledfusion.jobs.batch.run import batch
from tiledfusion.jobs.convert import convert
from tiledfusion.jobs.mosaic import mosaic
from tiledfusion.jobs.steps import describing

QUICK = {"method": "brovey", "shift": "none", "sigma": 1.3, "quiet": True}

pytestmark = pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning")


def checked(path):
    """Valid by the core schema, and by those of the extensions that pystac ships."""
    record, validator = json.loads(path.read_text()), JsonSchemaSTACValidator()
    kind = pystac.STACObjectType(record["type"])
    validator.validate_core(record, kind, record["stac_version"])
    for uri in record.get("stac_extensions", ()):
        name, version = uri.split("/")[-3:-1]
        if name == "view":  # 1.1 only adds the moon
            uri, version = uri.replace(version, "v1.0.0"), "v1.0.0"
        if name in ("eo", "projection", "view"):
            file = resources.files("pystac.extensions") / f"json-schema/{name}/{version}.json"
            validator.schema_cache[uri] = json.loads(file.read_text())
            validator.validate_extension(
                record | {"stac_extensions": [uri]}, kind, record["stac_version"], uri
            )
    for link in (*record["links"], *record.get("assets", {}).values()):
        assert link["href"].startswith("./") and (path.parent / unquote(link["href"])).exists()
    return record


def item_of(output):
    return checked(output.with_suffix(".stac.json"))


def save_map(path, pixels, crs="EPSG:32631", corner=(500_000, 4_800_000), size=10, day=1):
    facts = {"format": 1, "time": f"2024-03-{day:02}T10:00:00+00:00", "bands": {}}
    count, height, width = pixels.shape
    transform = Affine(size, 0, corner[0], 0, -size, corner[1])
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, pixels.dtype, nodata=0
    ) as dataset:
        dataset.write(pixels)
        for band in dataset.indexes if day else ():
            dataset.update_tags(band, tiledfusion_acquisition=json.dumps(facts))
    return path


@pytest.fixture
def order(tmp_path):
    acquisitions.landsat(tmp_path / "order")
    return tmp_path / "order"


@pytest.fixture
def image(tmp_path):
    return save_map(
        tmp_path / "in.tif", np.random.default_rng(0).integers(1, 99, (1, 40, 50), "u1")
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"format": "cog", "units": "reflectance"}, {"stretch": True, "crs": "EPSG:3857"}],
)
def test_odc_stac_loads_the_outputs_pixels_by_name(order, tmp_path, options):
    out = tf.fuse(order, output=tmp_path / "été 1.tif", stac=True, **QUICK | options)
    item_of(out)
    item = pystac.Item.from_file(out.with_suffix(".stac.json"))
    with rasterio.open(out) as dataset:
        loaded = odc.stac.load([item], bands=dataset.descriptions)
        assert loaded.odc.geobox.transform.almost_equals(dataset.transform)
        for name, pixels in zip(dataset.descriptions, dataset.read(), strict=True):
            assert loaded[name].dtype == pixels.dtype
            np.testing.assert_array_equal(loaded[name][0], pixels)
        bands = item.assets["data"].extra_fields["bands"]
        assert tuple(band.get("raster:scale", 1) for band in bands) == dataset.scales
        assert tuple(band.get("raster:offset", 0) for band in bands) == dataset.offsets


def test_an_unmapped_image_is_placed_by_its_rpcs(tmp_path, out):
    acquisitions.maxar(tmp_path / "order")
    tf.fuse(tmp_path / "order", output=out, stac=True, **QUICK)
    item = item_of(out)
    properties = item["properties"]
    assert properties["datetime"] == "2018-01-03T02:26:04.250000Z"
    assert (properties["platform"], properties["view:sun_elevation"]) == ("worldview-3", 30)
    assert properties["proj:code"] is None and "proj:transform" not in properties
    ids = {path.stem for path in (tmp_path / "order").rglob("*.IMD")}
    assert set(properties["tiledfusion:sources"]) == ids
    assert str(tmp_path) not in json.dumps(item)
    with rasterio.open(out) as dataset, RPCTransformer(dataset.rpcs) as model:
        height = json.loads(dataset.tags(1)["tiledfusion_acquisition"]).get("height")
        rows, columns = np.array([[0, 0, 1, 1], [0, 1, 1, 0]]) * np.c_[[*dataset.shape]]
        corners = model.xy(rows, columns, height or dataset.rpcs.height_off, offset="ul")
    expected = shapely.Polygon(np.transpose(corners))
    assert (shape(item["geometry"]) ^ expected).area < 0.02 * expected.area


@pytest.mark.parametrize("crs, left", [("EPSG:32631", 500_000), ("EPSG:32660", 735_000)])
def test_the_footprint_follows_the_valid_pixels(tmp_path, out, crs, left):
    y, x = np.mgrid[:1300, :1500]
    radius = np.hypot(y - 600, x - 600)
    valid = ((radius < 550) & (radius > 250)) | ((x > 1300) & (y > 900))
    source = save_map(tmp_path / "in.tif", valid[None].astype("u1"), crs, (left, 4_800_000))
    convert(source, output=out, stac=True, quiet=True)
    item = item_of(out)
    footprint = shape(item["geometry"])
    assert footprint.is_valid and shapely.get_num_coordinates(footprint) < 300
    for polygon in footprint.geoms:
        assert polygon.exterior.is_ccw and not any(hole.is_ccw for hole in polygon.interiors)
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
    some = np.s_[::7, ::7]
    lon, lat = to_degrees(left + 10 * x[some] + 5, 4_800_000 - 10 * y[some] - 5)
    is_inside = shapely.intersects_xy(footprint, lon, lat)
    assert is_inside[valid[some]].all() and is_inside.sum() < 1.06 * valid[some].sum()
    west, _, east, _ = item["bbox"]
    assert (west > east) == (crs == "EPSG:32660") and (east - west) % 360 < 0.2


@pytest.mark.parametrize("share", [0, 0.3])
def test_an_empty_or_speckled_image_has_a_small_valid_item(tmp_path, out, share):
    pixels = (np.random.default_rng(0).random((1, 500, 500)) < share).astype("u1")
    convert(save_map(tmp_path / "in.tif", pixels), output=out, stac=True, quiet=True)
    item = item_of(out)
    assert (item["geometry"] is None) == (share == 0) and len(json.dumps(item)) < 3000


@pytest.mark.parametrize(
    "size, suffix",
    [((1, 1, 1), "tif"), ((2, 2, 2500), "zarr"), ((3, 9, 9), "jpg"), ((5, 70, 3), "jp2")],
)
def test_any_shape_and_format_is_described_also_when_finished(tmp_path, size, suffix):
    pixels = np.random.default_rng(0).integers(1, 99, size, "u1")
    source = save_map(tmp_path / "in.tif", pixels, "EPSG:4326", (10, 50), size=1e-4)
    output = tmp_path / f"out.{suffix}"
    convert(source, output=output, stac=True, quiet=True)
    first = item_of(output)
    assert first["bbox"] == pytest.approx([10, 50 - size[1] * 1e-4, 10 + size[2] * 1e-4, 50])
    output.with_suffix(".stac.json").unlink()
    convert(source, output=output, stac=True, resume=True, quiet=True)
    assert item_of(output) == first


def test_bands_have_the_common_names_of_both_versions_of_eo(tmp_path, out):
    source = save_map(tmp_path / "in.tif", np.ones((3, 8, 8), "u1"))
    convert(source, output=out, band_names="rededge075,swir1,own", stac=True, quiet=True)
    data = item_of(out)["assets"]["data"]
    assert [band.get("eo:common_name") for band in data["bands"]] == ["rededge075", "swir16", None]
    assert [band.get("common_name") for band in data["eo:bands"]] == ["rededge", "swir16", None]


def test_a_mosaic_spans_its_maps_dates(tmp_path, image, out):
    later = save_map(tmp_path / "b.tif", np.ones((1, 40, 50), "u1"), corner=(500_300, 4.8e6), day=9)
    mosaic(later, image, output=out, feather=0, balance=False, stac=True, quiet=True)
    properties = item_of(out)["properties"]
    dates = [properties[key] for key in ("datetime", "start_datetime", "end_datetime")]
    assert dates == [None, "2024-03-01T10:00:00Z", "2024-03-09T10:00:00Z"]
    assert properties["tiledfusion:sources"] == ["b", "in"]
    convert(out, output=tmp_path / "cog.tif", format="cog", stac=True, quiet=True)
    assert item_of(tmp_path / "cog.tif")["properties"]["end_datetime"] == dates[2]


def test_an_item_of_ours_is_an_input_and_its_id_is_the_source(order, out, tmp_path):
    tf.fuse(order, output=out, stac=True, **QUICK)
    first = item_of(out)
    out.with_suffix(".stac.json").write_text(json.dumps(first | {"id": "renamed"}))
    for name, source in {"a.tif": out.with_suffix(".stac.json"), "b.tif": out}.items():
        convert(source, output=tmp_path / name, units="reflectance", stac=True, quiet=True)
    properties = item_of(tmp_path / "a.tif")["properties"]
    assert properties["tiledfusion:sources"] == ["renamed"]
    assert properties["datetime"] == first["properties"]["datetime"]
    with rasterio.open(tmp_path / "a.tif") as a, rasterio.open(tmp_path / "b.tif") as b:
        np.testing.assert_array_equal(a.read(), b.read())


def test_a_dimap_without_a_time_has_that_of_its_id(tmp_path, out):
    products.dimap(tmp_path / "order", *scenes.counts(64))
    tf.fuse(tmp_path / "order", output=out, stac=True, **QUICK)
    assert item_of(out)["properties"]["datetime"] == "2024-03-01T10:45:12Z"


@pytest.mark.parametrize("lacking, cause", [({"day": 0}, "a date"), ({"crs": None}, "a place")])
def test_no_date_or_place_is_refused_before_the_work(tmp_path, out, lacking, cause):
    source = save_map(tmp_path / "in.tif", np.ones((1, 8, 8), "u1"), **lacking)
    with pytest.raises(tf.InputError, match=f"needs {cause}"):
        convert(source, output=out, stac=True)
    assert list(tmp_path.iterdir()) == [source]


def test_a_link_escapes_what_a_url_would_misread(image, tmp_path):
    with pytest.warns(tf.TiledFusionWarning, match="needs escapes"):
        convert(image, output=tmp_path / "a #1 %41.tif", stac=True, quiet=True)
    assert item_of(tmp_path / "a #1 %41.tif")["assets"]["data"]["href"] == "./a %231 %2541.tif"


def test_resume_adds_the_item_that_a_run_failed_to_make(image, out, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(tf.RunError, match="--resume adds it"):
        patch.setattr(describing, "item_of", lambda *_: 1 / 0)
        convert(image, output=out, stac=True, quiet=True)
    written = out.stat().st_mtime_ns
    assert not out.with_suffix(".stac.json").exists()
    convert(image, output=out, stac=True, resume=True, quiet=True)
    assert item_of(out)["geometry"] and out.stat().st_mtime_ns == written


def test_a_replaced_output_loses_its_own_item_and_no_other(image, out, tmp_path):
    convert(image, output=out, stac=True, quiet=True)
    with pytest.raises(tf.InputError, match=f"describes {out.name}"):
        convert(image, output=out.with_suffix(".png"), stac=True, overwrite=True)
    convert(image, output=out.with_suffix(".png"), quiet=True)
    item_of(out)
    convert(image, output=out, window="0,0,9,9", overwrite=True, quiet=True)
    assert not [*tmp_path.glob("*.stac.json"), *tmp_path.glob("*.preview.jpg")]


def test_other_files_and_inputs_are_not_replaced(image, out):
    out.with_suffix(".stac.json").write_text("[]")
    with pytest.raises(tf.InputError, match="--overwrite"):
        convert(image, output=out, stac=True)
    convert(image, output=out, quiet=True)
    assert out.with_suffix(".stac.json").read_text() == "[]"
    source = image.rename(out.with_suffix(".preview.jpg"))
    with pytest.raises(tf.InputError, match="one of the inputs"):
        convert(source, output=out, stac=True, overwrite=True)


def test_a_collection_covers_all_shards_and_no_replaced_output(order, tmp_path):
    other = shutil.copytree(order, tmp_path / "other")
    folder = tmp_path / "results"
    for shard in (1, 2):
        batch(order, other, output=folder, shard=(shard, 2), stac=True, **QUICK)
    checked(folder / "collection.json")
    moved = folder.rename(tmp_path / "moved")
    collection = pystac.Collection.from_file(moved / "collection.json")
    items = list(collection.get_items())
    assert {item.id for item in items} == {path.stem for path in moved.glob("*.tif")}
    assert [item_of(moved / f"{item.id}.tif")["collection"] for item in items] == ["results"] * 2
    np.testing.assert_allclose(collection.extent.spatial.bboxes[0], items[0].bbox)
    assert collection.extent.temporal.intervals == [[items[0].datetime] * 2]
    batch(order, other, output=moved, shard=(1, 2), overwrite=True, **QUICK)
    assert [link["rel"] for link in checked(moved / "collection.json")["links"]] == ["root", "item"]


def test_a_collection_follows_an_output_that_is_replaced_alone(order, image, tmp_path):
    folder = tmp_path / "results"
    batch(order, output=folder, stac=True, **QUICK)
    (output,) = folder.glob("*.tif")
    convert(image, output=output, stac=True, overwrite=True, quiet=True)
    collection = pystac.Collection.from_file(folder / "collection.json")
    (item,) = collection.get_items()
    assert item_of(output)["collection"] == "results"
    np.testing.assert_allclose(collection.extent.spatial.bboxes[0], item.bbox)
    assert collection.extent.temporal.intervals == [[item.datetime] * 2]
    tf.fuse(order, output=output, overwrite=True, **QUICK)
    assert not (folder / "collection.json").exists()


@pytest.mark.parametrize(
    "spans, expected",
    [
        ([(1, 2), (5, 9)], (1, 9)),
        ([(170, 175), (-179, -170)], (170, -170)),
        ([(179, -179), (-100, -90)], (179, -90)),
        ([(170, 180)], (170, 180)),
        ([(-180, 180), (3, 4)], (-180, 180)),
    ],
)
def test_a_collections_box_is_the_narrowest(spans, expected):
    assert tuple(_box_round([[west, 0, east, 1] for west, east in spans])[::2]) == expected


def test_a_batch_in_a_bucket_is_described_there(order, bucket, tmp_path):
    batch(order, output=bucket.url("a b"), **QUICK)
    batch(order, output=bucket.url("a b"), stac=True, **QUICK)
    for key in bucket.keys():  # noqa: SIM118
        (tmp_path / key).parent.mkdir(parents=True, exist_ok=True)
        stored = bucket.client.get_object(Bucket=bucket.name, Key=key)
        (tmp_path / key).write_bytes(stored["Body"].read())
    assert len(list((tmp_path / "a b/previews").iterdir())) == 2
    assert len(checked(tmp_path / "a b/collection.json")["links"]) == 2
    assert item_of(next((tmp_path / "a b").glob("*.tif")))["geometry"]


@pytest.mark.slow
def test_a_cluster_writes_the_same_item_and_preview(image, tmp_path):
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "n_workers": 1}
    with Client(**local, dashboard_address="127.0.0.1:0", set_as_default=False) as client:
        for name, options in {"a": {"scheduler": client}, "b": {"workers": 1}}.items():
            (tmp_path / name).mkdir()
            convert(image, output=tmp_path / name / "out.tif", stac=True, quiet=True, **options)
    for name in ("out.stac.json", "out.preview.jpg"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()
