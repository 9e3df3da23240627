"""Writing to a bucket gives a disk's bytes, and keeps a disk's promises."""

import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from rasterio.io import MemoryFile
from support import s3, scenes
from support.outputs import in_bucket, on_disk

import tiledfusion as tf
from tiledfusion.storage import lease, services
from tiledfusion.writers import run
from tiledfusion.writers.workspace.workspace import Workspace

pytestmark = pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning")

FORMATS = {
    "deflate.tif": {},
    "planar.tif": {"creation_options": {"INTERLEAVE": "BAND", "BIGTIFF": "YES"}},
    "cog.tif": {"format": "cog", "creation_options": {"BLOCKSIZE": 256}},
    "masked.tif": {"format": "cog", "compress": "jpeg"},
    "picture.png": {},
    "store.zarr": {},
    "cube.zarr": {"compress": "none"},
}
PIXELS = np.random.default_rng(0).integers(1, 250, (1, 531, 701), np.uint8)
PIXELS[:, 512:, :512] = 0  # an empty part


def image_for(name, pixels=PIXELS):
    image = scenes.labelled(pixels, nodata=0)
    if name == "cube.zarr":
        dates = np.array(["2020-01-01", "2020-02-01"], "datetime64[ns]")
        image = xr.concat([image, image // 2], "time").assign_coords(time=dates)
    return image.chunk(y=512, x=512)


def write(output, pixels=PIXELS, **options):
    name = Path(output).name
    return tf.write(image_for(name, pixels), output, **FORMATS.get(name, {}), **options)


def stop(*_):
    raise KeyboardInterrupt


def interrupt(output, owner=run, step="publish", **options):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, step, stop)
        write(output, **options)


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    return {name: on_disk(write(folder / name)) for name in FORMATS}


@pytest.fixture
def made(monkeypatch):
    """The parts that are computed."""
    indices, store = [], run._Store.__call__

    def spy(self, block, block_id):
        indices.append(block_id[1:])
        return store(self, block, block_id)

    monkeypatch.setattr(run._Store, "__call__", spy)
    return indices


@pytest.mark.parametrize("name", FORMATS)
def test_the_bytes_are_the_local_ones_and_a_second_run_knows_them(name, bucket, local, made):
    address = bucket.url(f"a folder/{name}")
    assert write(address) == address
    made.clear()
    with pytest.warns(tf.TiledFusionWarning, match="complete already"):
        write(address, resume=True)
    assert not made
    assert in_bucket(bucket, "a folder/") == local[name]


@pytest.mark.parametrize("name", ["cog.tif", "store.zarr"])
def test_every_service_gets_the_local_bytes(any_bucket, name, local, monkeypatch):
    if not any_bucket.url().startswith("s3:"):  # which takes no part this small
        monkeypatch.setattr(services.base, "_LEAST_PART", 1 << 18)
    monkeypatch.setattr(services.base, "_LARGEST_WHOLE", 0)
    write(any_bucket.url(f"results/{name}"))
    assert in_bucket(any_bucket, "results/") == local[name]


def test_an_uncompressed_file_goes_up_in_parts_with_the_local_pixels_and_tags(bucket, out):
    pixels = np.tile(PIXELS, (4, 3, 2)).astype("uint16")
    write(out, pixels, compress="none")
    write(bucket.url("out.tif"), pixels, compress="none")
    assert sum("partNumber" in entry["path"] for entry in bucket.proxy.log) == 3
    (content,) = in_bucket(bucket).values()
    with (
        MemoryFile(content) as one,
        MemoryFile(out.read_bytes()) as other,
        one.open() as found,
        other.open() as expected,
    ):
        assert (found.profile, found.tags()) == (expected.profile, expected.tags())
        assert np.array_equal(found.read(), pixels)


@pytest.mark.parametrize("name", ["deflate.tif", "store.zarr"])
def test_only_overwrite_replaces_an_output_and_only_on_success(name, bucket, local):
    write(bucket.url(name), np.tile(PIXELS, (2, 1, 1)))
    bucket.put(f"{name}.aux.xml", b"<PAMDataset/>")
    before = in_bucket(bucket)
    for options in ({}, {"resume": True}):
        with pytest.raises(tf.InputError, match="--overwrite"):
            write(bucket.url(name), **options)
    interrupt(bucket.url(name), overwrite=True)
    assert before.items() <= in_bucket(bucket).items()
    write(bucket.url(name), overwrite=True, resume=True)
    assert in_bucket(bucket) == local[name]


def test_a_file_and_a_store_replace_each_other_but_no_other_prefix(bucket):
    write(bucket.url("out"), format="zarr")
    write(bucket.url("out"), overwrite=True)
    assert bucket.keys() == ["out"]
    write(bucket.url("out"), format="zarr", overwrite=True)
    assert "out" not in in_bucket(bucket)
    bucket.put("photos/a.jpg", b"mine")
    with pytest.raises(tf.InputError, match="neither a file nor a Zarr store"):
        write(bucket.url("photos"), format="zarr", overwrite=True)


def test_a_store_never_looks_whole_while_it_is_replaced(bucket, local, monkeypatch):
    write(bucket.url("store.zarr"), PIXELS // 2)
    states = []

    def watched(method):
        def call(*arguments):
            method(*arguments)
            states.append(in_bucket(bucket, "store.zarr/"))

        return call

    old = in_bucket(bucket, "store.zarr/")
    new = {key.removeprefix("store.zarr/"): value for key, value in local["store.zarr"].items()}
    monkeypatch.setattr("tiledfusion.writers.bucket_output.REQUESTS_AT_ONCE", 1)
    for method in ("copy", "remove"):
        monkeypatch.setattr(services.S3, method, watched(getattr(services.S3, method)))
    monkeypatch.setattr(bucket, "get", lambda key, get=bucket.get: "/fused/0" in key and get(key))
    write(bucket.url("store.zarr"), overwrite=True)

    def chunks(state):
        return {key: value for key, value in state.items() if key.startswith("fused/0")}

    openable = [s for s in states if s.keys() & {".zgroup", ".zmetadata", "fused/.zarray"}]
    assert 0 < len(openable) < len(states)
    assert all(chunks(state) in (chunks(old), chunks(new)) for state in openable)


@pytest.mark.parametrize(
    ("name", "owner", "step"),
    [
        ("store.zarr", services.S3, "copy"),
        ("store.zarr", "tiledfusion.writers.bucket_output", "remove_mark"),
        ("cog.tif", "tiledfusion.writers.workspace.workspace", "_remove_runs"),
    ],
)
def test_a_run_that_is_stopped_at_its_very_end_is_tidied(name, owner, step, bucket, local, made):
    if isinstance(owner, str):
        owner = __import__(owner, fromlist=[step])
    interrupt(bucket.url(name), owner, step)
    made.clear()
    write(bucket.url(name), resume=True)
    assert not made
    assert in_bucket(bucket) == local[name]


@pytest.mark.parametrize(
    ("name", "damaged"), [("deflate.tif", "/0-0-1.part"), ("store.zarr", "/fused/0.0.1")]
)
def test_resuming_downloads_only_the_damaged_part_and_makes_it_again(
    name, damaged, bucket, local, made
):
    interrupt(bucket.url(name))
    (key,) = [key for key in in_bucket(bucket) if key.endswith(damaged)]
    content = bucket.get(key)
    bucket.put(key, content[:5000] + bytes(10) + content[5010:])
    made.clear()
    bucket.proxy.reset()
    interrupt(bucket.url(name), resume=True)
    assert made == [(0, 1)]
    assert bucket.proxy.bytes_sent < 2 * len(content)  # the first part is 2.7 times as large
    write(bucket.url(name), resume=True)
    assert in_bucket(bucket) == local[name]


def test_parts_are_read_back_where_listings_show_no_checksum(bucket, local, made, monkeypatch):
    monkeypatch.setattr(
        services.s3, "Entry", lambda size, _, kind=services.s3.Entry: kind(size, "")
    )
    interrupt(bucket.url("store.zarr"))
    (key,) = [key for key in in_bucket(bucket) if key.endswith("/fused/0.0.1")]
    bucket.put(key, b"damaged")
    made.clear()
    write(bucket.url("store.zarr"), resume=True)
    assert made == [(0, 1)]
    assert in_bucket(bucket) == local["store.zarr"]


def during_the_first_run(monkeypatch, action):
    publish = run.publish

    def act_and_publish(*arguments):
        monkeypatch.setattr(run, "publish", publish)
        action()
        publish(*arguments)

    monkeypatch.setattr(run, "publish", act_and_publish)


def test_a_second_run_is_refused_while_the_first_lives(bucket, local, monkeypatch):
    def second_run():
        with pytest.raises(tf.InputError, match="Another run is writing"):
            write(bucket.url("cog.tif"), PIXELS // 2)

    monkeypatch.setattr(lease, "RENEWAL", 0.2)
    during_the_first_run(monkeypatch, second_run)
    write(bucket.url("cog.tif"))
    assert in_bucket(bucket) == local["cog.tif"]


@pytest.mark.parametrize("name", ["deflate.tif", "store.zarr"])
def test_a_silent_run_loses_its_place_and_publishes_nothing(name, bucket, local, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL", 1000)
    monkeypatch.setattr(lease, "LAPSE", 0)
    during_the_first_run(monkeypatch, lambda: write(bucket.url(name)))
    with pytest.raises(tf.RunError, match="another run took over"):
        write(bucket.url(name), PIXELS // 2, overwrite=True)
    assert in_bucket(bucket) == local[name]


def test_an_output_that_appears_meanwhile_is_not_replaced(bucket, monkeypatch):
    during_the_first_run(monkeypatch, lambda: bucket.put("out.tif", b"theirs"))
    with pytest.raises(tf.InputError, match="exists"):
        write(bucket.url("out.tif"))
    assert bucket.get("out.tif") == b"theirs"


@pytest.mark.parametrize(
    "source",
    [
        "s3://{}/in.tif",
        "/vsis3/{}/in.tif",
        "/vsizip/{{/vsis3/{}/in.tif}}/a.tif",
        "https://host.invalid/{}/in.tif?signature=1",
        "https://{}.host.invalid/in%2Etif",
    ],
)
def test_an_input_is_never_replaced(source, bucket, monkeypatch):
    address = bucket.put("in.tif", b"input")
    monkeypatch.setattr(run, "names_read_by", lambda _: [source.format(bucket.name)])
    with pytest.raises(tf.InputError, match="one of the inputs"):
        write(address, overwrite=True)
    assert in_bucket(bucket) == {"in.tif": b"input"}


def test_a_store_that_xarray_reads_is_not_replaced(bucket):
    address = write(bucket.url("store.zarr"))
    image = xr.open_zarr(address, storage_options={"skip_instance_cache": True}).fused + 1
    for output in (address, f"{address}/inner.zarr"):
        with pytest.raises(tf.InputError, match="one of the inputs"):
            tf.write(image, output, overwrite=True)


@pytest.mark.parametrize(
    ("method", "verb"), [("GET", "listed"), ("PUT", "written"), ("DELETE|POST", "deleted")]
)
def test_a_missing_permission_is_named_before_the_work(method, verb, bucket, files, command, made):
    bucket.proxy.fail(1, [403], f"^({method}) ")
    message = command("fuse", *files, "-o", bucket.url("out.tif"), status=2).err
    assert f"may not be {verb}" in message
    assert len(message.splitlines()) == 1
    assert not made


@pytest.mark.parametrize(
    ("address", "words"),
    [
        ("s3://no-such-bucket/out.tif", "bucket s3://no-such-bucket does not exist"),
        ("s3://bucket-1", "names no object"),
        ("s3://bucket-1/a/../out.tif", "names no object"),
        ("s3://me:hush@bucket-1/out.tif", "without a login"),
        ("s3://bucket-1/out.tif?sig=hush", "without a query"),
        ("http://127.0.0.1/out.tif", "cannot be written"),
        (Path("s3://bucket-1/out.tif"), "lacks a slash"),
    ],
)
def test_a_bad_address_is_named(address, words, bucket):
    with pytest.raises(tf.InputError, match=words) as refusal:
        write(address)
    assert "hush" not in str(refusal.value)


def test_a_calibration_is_saved_and_replaces_nothing_else(bucket, files, command, tmp_path):
    arguments = ("info", *files, *scenes.KNOWN_FLAGS, "--save-calibration")
    for name in (tmp_path / "a.json", bucket.url("a.json"), bucket.url("a.json")):
        command(*arguments, name)
    assert in_bucket(bucket) == on_disk(tmp_path / "a.json")
    assert "not a calibration" in command(*arguments, bucket.put("b.json", b"{}"), status=2).err


def test_credentials_reach_neither_a_task_nor_an_object(bucket, monkeypatch):
    tasks, finish_part = [], Workspace.finish_part

    def finish_and_note(workspace, *arguments):
        tasks.append(pickle.dumps(workspace))
        finish_part(workspace, *arguments)

    monkeypatch.setattr(Workspace, "finish_part", finish_and_note)
    interrupt(bucket.url("store.zarr"))
    everything = b"".join([*tasks, *in_bucket(bucket).values()])
    assert tasks
    for secret in (s3.KEY_ID, s3.SECRET, os.environ["AWS_ENDPOINT_URL"]):
        assert secret.encode() not in everything


def test_threads_write_different_outputs_at_once(bucket, local, tmp_path):
    names = ["cog.tif", "store.zarr", "picture.png"]
    with dask.config.set(scheduler="sync"), ThreadPoolExecutor(6) as pool:
        list(pool.map(write, [*map(bucket.url, names), *(tmp_path / name for name in names)]))
    assert in_bucket(bucket) == {key: value for n in names for key, value in local[n].items()}
    assert all(on_disk(tmp_path / name) == local[name] for name in names)
