"""Whatever a crash does to the work in progress, the first `resume` gives the clean run's pixels.

TILEDFUSION_DAMAGE_ROUNDS=100 runs the long form of the seeded test.
"""

import errno
import json
import os
import pickle
import random
import shutil
from pathlib import Path
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import rasterio
import xarray as xr
from support import scenes

import tiledfusion as tf
import tiledfusion.files
from tiledfusion.writers import run
from tiledfusion.writers.formats.encoding import Encoding
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff
from tiledfusion.writers.formats.raw_geotiff import RawGeoTiff
from tiledfusion.writers.workspace.workspace import Workspace

pytestmark = pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning")

ROUNDS = int(os.environ.get("TILEDFUSION_DAMAGE_ROUNDS", 10))
FORMATS = {
    "raw.tif": {"compress": "none"},
    "deflate.tif": {},
    "cog.tif": {"format": "cog", "creation_options": {"BLOCKSIZE": 256}},
    "store.zarr": {},
    "cube.zarr": {"compress": "none"},
}
PIXELS = np.random.default_rng(0).integers(1, 4000, (2, 531, 1101), np.uint16)
PIXELS[:, :512, :512] = 0  # an empty part
PARTS = 6


def image_for(name):
    coordinates = {"y": -2.0 * np.arange(531), "x": 2.0 * np.arange(1101)}
    image = xr.DataArray(PIXELS, coordinates, ("band", "y", "x"))
    if name == "cube.zarr":
        dates = np.array(["2020-01-01", "2020-02-01"], "datetime64[ns]")
        image = xr.concat([image, image * 2], "time").assign_coords(time=dates)
    return image.rio.write_crs(scenes.CRS).rio.write_nodata(0).chunk(y=512, x=512)


def write(output):
    with dask.config.set(scheduler="sync"):  # so that a seed fixes which parts are done
        return tf.write(image_for(output.name), output, resume=True, **FORMATS[output.name])


def contents(output):
    if output.is_file():
        return output.read_bytes()
    return {p.relative_to(output): p.read_bytes() for p in output.rglob("*") if p.is_file()}


def as_on_a_worker(sink):
    return pickle.loads(pickle.dumps(sink))


def stop(*_):
    raise KeyboardInterrupt


def interrupt(output, after=None):
    """Stop after so many parts, or else just before the output gets its name."""
    finish_part, finished = Workspace.finish_part, []

    def finish_or_stop(*arguments):
        if len(finished) == after:
            stop()
        finished.append(finish_part(*arguments))

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Workspace, "finish_part", finish_or_stop)
        patch.setattr(run, "publish", stop)
        write(output)
    return output.with_name(output.name + ".partial")


def overwrite(path, start, content):
    with path.open("r+b") as file:
        file.seek(start)
        file.write(content)


def damage(path, chance):
    size = path.stat().st_size
    start = chance.randrange(size or 1)
    count = min(chance.choice([1, 4096, size]), size - start)
    chance.choice(
        [
            path.unlink,
            lambda: os.truncate(path, chance.choice([0, start])),
            lambda: overwrite(path, start, bytes(count)),
            lambda: overwrite(path, start, chance.randbytes(count)),
        ]
    )()


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    outputs = {name: write(tmp_path_factory.mktemp("clean") / name) for name in FORMATS}
    for name, output in outputs.items():
        is_zarr = output.is_dir()
        found = xr.open_zarr(output).fused.fillna(0) if is_zarr else scenes.read(output)
        assert np.array_equal(found, image_for(name))
    return {name: contents(output) for name, output in outputs.items()}


@pytest.fixture
def made(monkeypatch):
    """The parts that are computed."""
    indices, store = [], run._Store.__call__

    def spy(self, block, block_id):
        indices.append(block_id[1:])
        return store(self, block, block_id)

    monkeypatch.setattr(run._Store, "__call__", spy)
    return indices


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_stopped_and_damaged_runs_end_as_clean_ones(seed, clean, tmp_path):
    chance, name = random.Random(seed), list(FORMATS)[seed % len(FORMATS)]
    for _ in range(chance.randint(1, 2)):
        root = interrupt(tmp_path / name, chance.choice([None, chance.randint(1, 12)]))
        files = sorted(path for path in root.rglob("*") if path.is_file())
        staged = [path for path in files if path.name == "image.tif"]
        for path in sorted({*chance.sample(files, min(len(files), 4)), *staged}):
            damage(path, chance)
    assert contents(write(tmp_path / name)) == clean[name]
    assert not root.exists()


def without_checksums(root):
    """The workspace as version 1 had it."""
    manifest = json.loads((root / "manifest.json").read_text())
    del manifest["checksum"]
    (root / "manifest.json").write_text(json.dumps({**manifest, "version": 1}))
    for part in root.glob("run-*/*.part"):
        content = part.read_bytes()
        part.write_bytes(content[:-12] if content.startswith(b"II+") else b"done")


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", FORMATS)
def test_only_the_damaged_part_is_made_again(name, version, clean, tmp_path, made):
    root = interrupt(tmp_path / name)
    if version == 1:
        without_checksums(root)
    path, start = {
        "raw.tif": ("image.tif", 65536 + 2 * 256 * 256 * 4),
        "store.zarr": ("image.zarr/fused/1.0.1", 8192),
        "cube.zarr": ("image.zarr/fused/1.1.0.1", 8192),
    }.get(name, ("0-0-1.part", 8192))
    overwrite(next(root.glob(f"run-*/{path}")), start, bytes(4096))
    made.clear()
    assert contents(write(tmp_path / name)) == clean[name]
    # Without a checksum, the empty part cannot be told from a lost one.
    assert [index for index in made if version == 2 or index != (0, 0)] == [(0, 1)]


def test_a_part_in_the_place_of_another_is_not_trusted(clean, tmp_path):
    (folder,) = interrupt(tmp_path / "deflate.tif").glob("run-*")
    shutil.copy(folder / "0-0-0.part", folder / "0-0-1.part")
    assert contents(write(tmp_path / "deflate.tif")) == clean["deflate.tif"]


def test_a_manifest_that_still_parses_is_checked(clean, tmp_path):
    manifest = interrupt(tmp_path / "raw.tif") / "manifest.json"
    manifest.write_text(manifest.read_text().replace("uint16", "uint17"))
    with pytest.warns(tf.TiledFusionWarning, match="manifest.json is damaged"):
        assert contents(write(tmp_path / "raw.tif")) == clean["raw.tif"]


def test_a_part_that_is_lost_during_the_run_is_made_again(clean, tmp_path, monkeypatch, made):
    finish_part = Workspace.finish_part

    def lose_the_first(workspace, index, *arguments):
        finish_part(workspace, index, *arguments)
        if len(made) == 1:
            os.truncate(workspace.part(index), 100)

    monkeypatch.setattr(Workspace, "finish_part", lose_the_first)
    assert contents(write(tmp_path / "deflate.tif")) == clean["deflate.tif"]
    assert len(made) == PARTS + 1


@pytest.mark.parametrize("victim", ["pixels", "checksum"])
def test_a_raw_part_that_is_stored_wrongly_is_made_again(victim, clean, tmp_path, monkeypatch):
    finish_part, finished = Workspace.finish_part, []

    def spoil_the_last(workspace, index, *arguments):
        finish_part(workspace, index, *arguments)
        finished.append(index)
        if index == (1, 2) and finished.count(index) == 1:
            path = workspace.folder / "image.tif" if victim == "pixels" else workspace.part(index)
            overwrite(path, path.stat().st_size - 4, b"lost")

    monkeypatch.setattr(Workspace, "finish_part", spoil_the_last)
    assert contents(write(tmp_path / "raw.tif")) == clean["raw.tif"]
    assert finished[PARTS:] == [(1, 2)]


@pytest.mark.parametrize("is_last", [False, True])
def test_a_checked_raw_part_that_is_changed_later_is_made_again(
    is_last, clean, tmp_path, monkeypatch
):
    store, stored = RawGeoTiff.store, []

    def store_and_spoil_the_first(sink, index, pixels):
        store(sink, index, pixels)
        stored.append(index)
        if len(stored) == (PARTS if is_last else 2):
            path = sink.workspace.folder / "image.tif"
            status, (offset, *_) = path.stat(), next(sink.blocks(stored[0]))
            overwrite(path, status.st_size + offset, b"lost")
            os.utime(path, (status.st_atime, status.st_mtime + 1))  # as if a second had passed

    monkeypatch.setattr(RawGeoTiff, "store", store_and_spoil_the_first)
    assert contents(write(tmp_path / "raw.tif")) == clean["raw.tif"]
    assert stored[PARTS:] == stored[:1]


@pytest.mark.parametrize("is_on_workers", [False, True])
def test_raw_parts_are_read_back_once(is_on_workers, clean, tmp_path, monkeypatch):
    """A worker's at the end, since its machine may have crashed meanwhile; others at once."""
    store, read, events = RawGeoTiff.store, RawGeoTiff.read, []

    def watched_store(sink, *arguments):
        events.append("store")
        store(as_on_a_worker(sink) if is_on_workers else sink, *arguments)

    monkeypatch.setattr(RawGeoTiff, "store", watched_store)
    monkeypatch.setattr(RawGeoTiff, "read", lambda *given: events.append("read") or read(*given))
    assert contents(write(tmp_path / "raw.tif")) == clean["raw.tif"]
    at_the_end = ["store"] * PARTS + ["read"] * PARTS
    assert events == (at_the_end if is_on_workers else ["store", "read"] * PARTS)


@pytest.mark.parametrize("name", ["raw.tif", "deflate.tif", "cog.tif"])
def test_an_output_that_is_cut_short_is_not_complete(name, clean, tmp_path):
    (tmp_path / name).write_bytes(clean[name][:-10])
    assert contents(write(tmp_path / name)) == clean[name]


@pytest.mark.parametrize("name", FORMATS)
def test_data_is_synced_before_it_is_named_and_the_name_after(name, tmp_path, monkeypatch):
    output, synced = tmp_path / name, set()
    monkeypatch.setattr(os, "fsync", lambda fd: synced.add((os.fstat(fd).st_ino, output.exists())))
    write(output)
    assert {(path.stat().st_ino, False) for path in (output, *output.rglob("*"))} <= synced
    assert (tmp_path.stat().st_ino, True) in synced


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="the system has no posix_fadvise")
def test_each_raw_part_starts_for_the_disk_as_it_is_written(tmp_path, monkeypatch):
    sent = []
    monkeypatch.setattr(os, "posix_fadvise", lambda _, start, size, __: sent.append((start, size)))
    write(tmp_path / "raw.tif")
    assert sent == [(0, 0)] * PARTS  # the whole file, so that earlier parts leave the cache


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="the system has no posix_fadvise")
def test_a_worker_sends_off_only_its_own_raw_blocks(tmp_path, monkeypatch):
    sent, store = [], RawGeoTiff.store
    monkeypatch.setattr(RawGeoTiff, "store", lambda sink, *part: store(as_on_a_worker(sink), *part))
    monkeypatch.setattr(os, "posix_fadvise", lambda _, start, size, __: sent.append((start, size)))
    with rasterio.open(write(tmp_path / "raw.tif")) as file:
        blocks = [
            tuple(
                int(file.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", bidx=1))
                for item in ("OFFSET", "SIZE")
            )
            for (row, column), _ in file.block_windows()
        ]
    assert sorted(sent) == sorted(blocks)


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="the system has no posix_fadvise")
def test_a_joined_file_leaves_the_cache_once_it_is_synced(tmp_path, monkeypatch):
    events = []
    monkeypatch.setattr(os, "fsync", lambda _: events.append("sync"))
    monkeypatch.setattr(
        os, "posix_fadvise", lambda _, start, size, __: events.append((start, size))
    )
    monkeypatch.setattr(tiledfusion.files, "_SYNC_EVERY", 1000)
    tiledfusion.files.write_syncing(tmp_path / "file", [b"a" * 1000, b"b"])
    assert events == ["sync", (0, 1000)]
    assert (tmp_path / "file").read_bytes() == b"a" * 1000 + b"b"


def test_raw_blocks_are_written_where_the_system_takes_no_advice(clean, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(os, "posix_fadvise", refuse, raising=False)
    assert contents(write(tmp_path / "raw.tif")) == clean["raw.tif"]
    (tmp_path / "raw.tif").unlink()
    monkeypatch.delattr(os, "posix_fadvise")
    assert contents(write(tmp_path / "raw.tif")) == clean["raw.tif"]


def test_a_dead_join_does_not_count_against_the_free_space(clean, tmp_path, monkeypatch):
    (dead,) = interrupt(tmp_path / "deflate.tif").glob("run-*/image.tif")
    monkeypatch.setattr(
        shutil, "disk_usage", lambda _: SimpleNamespace(free=0 if dead.exists() else 10**9)
    )
    assert contents(write(tmp_path / "deflate.tif")) == clean["deflate.tif"]


def test_a_join_that_fills_the_disk_gives_the_room_back(tmp_path, monkeypatch):
    def fill(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(JoinedGeoTiff, "_read_blocks", fill)
    with pytest.raises(tf.RunError, match="No space left"):
        write(tmp_path / "deflate.tif")
    assert [path.suffix for path in tmp_path.glob("*/run-*/*")] == [".part"] * PARTS


@pytest.mark.parametrize("name", ["raw.tif", "deflate.tif"])
def test_a_failed_gdal_write_gives_its_own_cause(name, tmp_path, monkeypatch):
    write_empty = Encoding.write_empty

    def fail(encoding, image, path):
        if Path(path).is_relative_to(tmp_path):
            raise rasterio.RasterioIOError("Write failed.") from ValueError("Tag too long")
        write_empty(encoding, image, path)

    monkeypatch.setattr(Encoding, "write_empty", fail)
    with pytest.raises(tf.RunError, match="Tag too long"):
        write(tmp_path / name)


def test_a_sync_that_fails_during_the_join_fails_the_run(tmp_path, monkeypatch):
    sync, failed = tiledfusion.files.sync, []

    def fail_once(path):
        if path.name == "image.tif" and not failed:
            failed.append(path)
            raise OSError(errno.EIO, "Input/output error")
        sync(path)

    monkeypatch.setattr(tiledfusion.files, "_SYNC_EVERY", 1000)
    monkeypatch.setattr(tiledfusion.files, "sync", fail_once)
    with pytest.raises(tf.RunError, match="Input/output error"):
        write(tmp_path / "cog.tif")
    assert not (tmp_path / "cog.tif").exists()
    assert not failed[0].exists()
