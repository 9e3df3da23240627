"""Deliveries and files in a bucket or on a web server give what they give on a disk."""

import gzip
import json
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
import rasterio.shutil
import rasterio.warp
import xarray as xr
from support import products, s3, scenes
from support.server import serving

import tiledfusion as tf
from tiledfusion.geometry.window import Window
from tiledfusion.jobs.batch.scene_list import find_scenes
from tiledfusion.mapping.terrain.sources import HeightSources
from tiledfusion.readers.gdal_io import archive_member
from tiledfusion.readers.opening import list_acquisitions
from tiledfusion.storage import cached_file, reading, services

FAST = ("--method", "brovey", *scenes.KNOWN_FLAGS)
METADATA = {"dimap": "DIM_*.XML", "maxar": "*.IMD", "landsat": "*MTL.txt"}


def delivery(tmp_path, vendor="dimap", **options):
    folder = tmp_path / "my order"
    folder.mkdir()
    pan, ms = scenes.counts()
    getattr(products, vendor)(
        folder, pan[:, ::2, ::2] if vendor == "landsat" else pan, ms, **options
    )
    return folder


def assert_same(remote, local):
    for there, here in zip(tf.open_scene(*remote), tf.open_scene(*local), strict=True):
        xr.testing.assert_identical(there.compute(), here.compute())


@pytest.mark.parametrize(
    ("vendor", "form"),
    [(vendor, form) for vendor in METADATA for form in ("prefix", "metadata")]
    + [("dimap", "zip"), ("maxar", "gztar"), ("landsat", "tar")],
)
def test_a_delivery_in_a_failing_bucket(vendor, form, bucket, tmp_path):
    folder = delivery(tmp_path, vendor)
    local = [folder]
    if form == "metadata":
        local = sorted(folder.rglob(METADATA[vendor]))
    elif form != "prefix":
        local = [folder.with_name(shutil.make_archive(tmp_path / "a", form, folder).split("/")[-1])]
    bucket.upload(folder if form in ("prefix", "metadata") else local[0])
    bucket.proxy.fail(0.3)
    assert_same([bucket.url(path.relative_to(tmp_path).as_posix()) for path in local], local)
    assert any(entry["fault"] for entry in bucket.proxy.log)


@pytest.mark.slow
@pytest.mark.parametrize("vendor", METADATA)
def test_metadata_files_and_a_signed_zip_on_the_web(vendor, tmp_path):
    folder = delivery(tmp_path, vendor).rename(tmp_path / "order")
    shutil.make_archive(folder, "zip", folder)
    local = sorted(folder.rglob(METADATA[vendor]))
    with serving(tmp_path) as host:
        assert_same([f"http://{host}/etag/{path.relative_to(tmp_path)}" for path in local], local)
        assert_same([f"http://{host}/signed/order.zip?sig=good/SECRET"], [folder])
        with pytest.raises(tf.InputError, match=r"order.zip: the server refuses access \(403"):
            tf.open_scene(f"http://{host}/signed/order.zip?sig=expired")
        with pytest.raises(tf.InputError, match="cannot list"):
            tf.open_scene(f"http://{host}/etag/order/")


def test_every_service_gives_the_local_images(any_bucket, files, tmp_path):
    folder = delivery(tmp_path)
    assert_same([any_bucket.upload(folder)], [folder])
    assert_same(list(map(any_bucket.upload, files)), files)
    with pytest.raises(tf.InputError, match="404"):
        tf.open_scene(any_bucket.url("absent.zip"))


def test_a_listing_goes_through_every_page(bucket, tmp_path, monkeypatch):
    call = services.S3._call
    in_small_pages = staticmethod(lambda *given, **named: call(*given, **named, MaxKeys=2))
    monkeypatch.setattr(services.S3, "_call", in_small_pages)
    folder = delivery(tmp_path, split=2)
    bucket.upload(folder, "order")
    bucket.upload(folder, "order-2")  # shares the letters of the prefix
    bucket.proxy.fail(0.3)
    found = list_acquisitions(bucket.url("order/"))
    assert [(a.title, a.problem) for a in found] == [(list_acquisitions(folder)[0].title, "")]
    assert sum("continuation-token" in entry["path"] for entry in bucket.proxy.log) > 4


def test_a_batch_finds_the_orders_under_a_prefix_and_in_a_list(bucket, tmp_path):
    folder = delivery(tmp_path)
    bucket.upload(folder, "orders/a")
    archive = bucket.upload(shutil.make_archive(folder, "zip", folder), "orders/b.zip")
    for source in (bucket.url("orders"), bucket.put("orders.txt", "orders/a\norders/b.zip")):
        first, second = find_scenes([source], None, str(tmp_path / "out"))
        assert first.inputs[0].startswith(bucket.url("orders/a")) and second.inputs == (archive,)
        assert not first.problem and not second.problem


def test_metadata_cannot_lead_outside(bucket, tmp_path):
    folder = delivery(tmp_path)
    products.edit(folder, "**/DIM_*_P_*.XML", 'href="IMG_', 'href="../../other/IMG_')
    with pytest.raises(tf.InputError, match="outside the product"):
        tf.open_scene(bucket.upload(folder))
    assert not any("other" in entry["path"] for entry in bucket.proxy.log)


def test_a_sidecar_that_cannot_be_fetched_is_not_taken_for_absent(bucket, files):
    names = [bucket.upload(file) for file in files]
    band = '<PAMRasterBand band="1"><NoDataValue>7</NoDataValue></PAMRasterBand>'
    bucket.put("pan.tif.aux.xml", f"<PAMDataset>{band}</PAMDataset>")
    for status, cause in [(503, "failing or busy"), (403, "refuses access")]:
        bucket.proxy.fail(1, [status], matching="aux.xml")
        with pytest.raises(tf.InputError, match=cause):
            tf.open_scene(*names)
    bucket.proxy.reset()
    assert tf.open_scene(*names)[0].attrs["_FillValue"] == 7


@pytest.mark.parametrize("key", ["absent", "absent.zip", "absent.tif", "DIM_absent.XML"])
def test_403_and_404_are_named(key, bucket):
    with pytest.raises(tf.InputError, match=rf"{key}: the server has no file of that name \(404"):
        tf.open_scene(bucket.url(key))
    bucket.proxy.reset()
    bucket.proxy.fail(1, [403])
    with pytest.raises(tf.InputError, match=rf"{key}: the server refuses access \(403"):
        tf.open_scene(bucket.url(key))
    asked = [entry["path"] for entry in bucket.proxy.log]
    assert len(asked) == len(set(asked))


def test_a_damaged_object_is_called_by_its_address(bucket, files):
    with pytest.raises(tf.InputError, match="damaged") as failure:
        tf.open_scene(bucket.put("pan.tif", b"no image" * 9), files[1])
    assert "vsirelay" not in str(failure.value)


def test_a_replaced_object_gives_new_pixels_and_a_new_name(bucket, tmp_path):
    names = set()
    for gain in (1, 2):
        pan, ms = (gain * image for image in scenes.counts())
        opened = tf.open_scene(*map(bucket.upload, scenes.save_pair(tmp_path, pan, ms)))[0]
        assert np.array_equal(opened, pan)
        names.add(opened.data.name)
    assert len(names) == 2


def test_a_vrt_finds_its_sources_and_gdal_the_endpoint(bucket, files, tmp_path):
    rasterio.shutil.copy(files[0], tmp_path / "pan.vrt", driver="VRT")
    bucket.upload(files[0]), bucket.upload(files[1])
    assert_same([bucket.upload(tmp_path / "pan.vrt"), f"/vsis3/{bucket.name}/ms.tif"], files)


def test_a_profile_and_anonymous_access(bucket, files, tmp_path, monkeypatch):
    names = [bucket.upload(file) for file in files]
    config = tmp_path / "config"
    config.write_text(
        f"[profile mine]\nendpoint_url = {bucket.proxy.url}\n"
        f"aws_access_key_id = {s3.KEY_ID}\naws_secret_access_key = {s3.SECRET}\n"
    )
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(config))
    with pytest.raises(tf.InputError, match="No access key"):
        tf.open_scene(*names)
    monkeypatch.setenv("AWS_PROFILE", "mine")
    assert_same(names, files)
    assert {entry["signer"] for entry in bucket.proxy.log} == {s3.KEY_ID}

    public = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject"}
    public["Resource"] = f"arn:aws:s3:::{bucket.name}/*"
    policy = json.dumps({"Version": "2012-10-17", "Statement": [public]})
    bucket.client.put_bucket_policy(Bucket=bucket.name, Policy=policy)
    bucket.proxy.reset()
    monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "YES")
    assert_same(names, files)
    assert {entry["signer"] for entry in bucket.proxy.log} == {None}


def test_another_process_reads_a_graph_that_holds_no_credentials(bucket, tmp_path):
    folder = delivery(tmp_path)
    pan, _ = tf.open_scene(bucket.upload(shutil.make_archive(folder, "zip", folder)))
    graph = pickle.dumps(pan.data)
    assert s3.SECRET.encode() not in graph and s3.KEY_ID.encode() not in graph
    code = (
        "import pickle, sys; print(pickle.load(sys.stdin.buffer).sum().compute(scheduler='sync'))"
    )
    worker = subprocess.run([sys.executable, "-c", code], input=graph, capture_output=True)
    assert (worker.returncode, worker.stderr) == (0, b"")
    assert int(worker.stdout) == scenes.counts()[0].sum()


def test_a_run_fetches_each_byte_once(bucket, files, fuse, out):
    local = fuse(*files, *FAST, "--tile", 64)
    assert np.array_equal(fuse(*map(bucket.upload, files), *FAST, "--tile", 64), local)
    assert bucket.proxy.bytes_sent < 1.1 * sum(file.stat().st_size for file in files)
    assert s3.KEY_ID.encode() not in out.read_bytes()


def test_reads_are_right_when_the_cache_is_too_small(bucket, monkeypatch):
    monkeypatch.setattr(cached_file, "CACHE_SIZE", 3 * cached_file.PAGE)
    random = np.random.default_rng(0)
    content = random.bytes(200_001)
    link = reading.Link.parse(bucket.put("a", content))
    file = cached_file.CachedFile(link, reading.facts_of(link))
    for start, count in random.integers(0, [210_000, 70_000], (15, 2)).tolist():
        file.seek(start)
        assert file.read(count) + file.read(9) == content[start : start + count + 9]


def test_a_member_of_joined_gzip_streams_is_read_in_any_order(bucket, monkeypatch):
    monkeypatch.setattr(archive_member, "_LEAST_SPAN", 10_000)
    random = np.random.default_rng(0)
    content = random.integers(0, 9, 300_000, np.uint8).tobytes()
    streams = b"".join(gzip.compress(content[i : i + 75_000]) for i in range(0, 300_000, 75_000))
    link = reading.Link.parse(bucket.put("a.gz", streams))
    archive = cached_file.CachedFile(link, reading.facts_of(link))
    entry = archive_member.MemberPlace.in_tar(512, 290_000, is_gzipped=True)
    for start, count in random.integers(0, [290_000, 70_000], (30, 2)).tolist():
        file = archive_member.MemberFile(archive, entry)
        file.seek(start)
        assert file.read(count) == content[512:290_512][start : start + count]


def test_a_dem_a_geoid_an_area_and_a_calibration(bucket, files, tmp_path, command, fuse):
    with rasterio.open(files[0]) as pan:
        west, south, east, north = rasterio.warp.transform_bounds(pan.crs, 4326, *pan.bounds)
    ring = [[west, south], [east, south], [west, north], [west, south]]
    (tmp_path / "area.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    command("info", *files, *FAST, "--save-calibration", tmp_path / "saved.json")
    options = {"--aoi": tmp_path / "area.json", "--calibration": tmp_path / "saved.json"}
    local = [word for pair in options.items() for word in pair]
    remote = [word for flag, path in options.items() for word in (flag, bucket.upload(path))]
    assert np.array_equal(fuse(*files, *FAST[:2], *remote), fuse(*files, *FAST[:2], *local))
    with pytest.raises(tf.InputError, match=r"calibration s3://.*/absent: .*404"):
        tf.Calibration.load(bucket.url("absent"))

    dem = HeightSources(bucket.upload(files[0]), "DEM")  # a geoid grid is opened alike
    (heights,) = dem.under((west, south, east, north))
    assert np.array_equal(heights.read(Window.of(9, 9)), scenes.read(files[0])[0, :9, :9])
