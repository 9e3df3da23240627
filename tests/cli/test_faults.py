"""Kills, full disks and unreadable blocks lose no finished work, and leave no false output."""

import json
import signal

import numpy as np
import pytest
import rasterio
from rasterio.errors import RasterioIOError
from support import scenes
from support.forks import forked
from support.processes import finished_parts, wait_until
from support.scenes import read

import tiledfusion as tf
from tiledfusion.fusion.task import Job
from tiledfusion.readers.rasters import pixels

# The process sends itself the signal, so that however busy the machine, it cannot finish first.
SIGNALLING = """
import itertools, os
from tiledfusion.writers.workspace.workspace import Workspace

finish_part, counter = Workspace.finish_part, itertools.count(1)

def finish_and_signal(*arguments, **keywords):
    finish_part(*arguments, **keywords)
    if next(counter) == {parts}:
        os.kill(os.getpid(), {how:d})

Workspace.finish_part = finish_and_signal
"""


@pytest.fixture
def tiles(monkeypatch):
    """Counts the tiles fused in this process, and is interrupted at `tiles.limit`."""

    class Tiles:
        count, limit = 0, None

    fuse = Job.__call__

    def spy(*arguments, **extras):
        if Tiles.count == Tiles.limit:
            raise KeyboardInterrupt
        Tiles.count += 1
        return fuse(*arguments, **extras)

    monkeypatch.setattr(Job, "__call__", spy)
    return Tiles


@pytest.mark.parametrize(
    ("name", "options", "parts", "how"),
    [
        ("out.tif", (), 1, signal.SIGKILL),
        ("out.tif", ("--compress", "none"), 30, signal.SIGKILL),
        ("out.tif", (), 10, signal.SIGINT),
        ("out.tif", ("--format", "cog"), 5, signal.SIGTERM),
        ("out.tif", ("--format", "cog"), 13, signal.SIGKILL),  # while it makes the overviews
        ("out.zarr", (), 5, signal.SIGKILL),
    ],
)
def test_a_killed_run_resumes(name, options, parts, how, long_run, tmp_path, command, tiles):
    output = tmp_path / name
    arguments = ("fuse", *long_run.arguments, "-o", output, "--workers", 1, *options)

    with forked(
        "tiledfusion", *arguments, before=SIGNALLING.format(parts=parts, how=how)
    ) as process:
        assert process.wait() == (-how if how == signal.SIGKILL else 128 + how)
    assert not output.exists()
    kept = len(finished_parts(output))
    assert kept >= min(parts, 12)
    command(*arguments, "--resume")
    assert np.array_equal(read(output), long_run.expected)
    assert tiles.count <= 48 - kept
    assert list(tmp_path.iterdir()) == [output]
    assert "complete already" in command(*arguments, "--resume").err


@pytest.fixture
def interrupted(tmp_path, command, out, tiles):
    """The arguments of a run that stopped after two of its four tiles."""
    files = scenes.save_pair(tmp_path, *(np.tile(x, (1, 2, 2)) for x in scenes.counts(256)))
    arguments = ["fuse", *files, "-o", out, "--tile", 256, "--workers", 1]
    tiles.limit = 2
    assert "--resume" in command(*arguments, status=130).err
    tiles.limit = None
    return arguments


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        ("--param", "mu=9"),
        ("--method", "lbf"),
        ("--sigma", 2),
        ("--bands", 1),
        ("--compress", "lzw"),
        ("--tile", 128),
        ("--nodata", 0),
        (),
    ],
    ids=str,
)
def test_resuming_refuses_other_inputs_or_parameters(change, interrupted, command, out):
    kept = finished_parts(out)
    if not change:
        scenes.save(interrupted[2], read(interrupted[2]) + 1, 4)
    assert "changed since" in command(*interrupted, *change, "--resume", status=2).err
    assert finished_parts(out) == kept != []


def test_the_state_of_an_interrupted_run_has_a_version(interrupted, command, out):
    manifest = out.with_name("out.tif.partial") / "manifest.json"
    record = json.loads(manifest.read_text())
    assert record["version"] == 2
    manifest.write_text(json.dumps({**record, "version": 3}))
    assert "later release" in command(*interrupted, "--resume", status=2).err


def test_resuming_from_python(long_run, out, tiles):
    def fused():
        return tf.pansharpen(*tf.open_scene(*long_run.files), **long_run.options)

    tiles.limit = 30
    with pytest.raises(KeyboardInterrupt):
        tf.write(fused(), out)
    tiles.count, tiles.limit = 0, None
    assert np.array_equal(read(tf.write(fused(), out, resume=True)), long_run.expected)
    assert 0 < tiles.count < 30


def test_a_second_run_at_the_same_output_is_refused(long_run, command, out):
    arguments = ("fuse", *long_run.arguments, "-o", out, "--workers", 1)
    with forked("tiledfusion", *arguments) as first:
        wait_until(lambda: finished_parts(out), first)
        first.send_signal(signal.SIGSTOP)
        assert "Another run is writing" in command(*arguments, status=2).err
        first.send_signal(signal.SIGCONT)
        assert first.wait() == 0
    assert np.array_equal(read(out), long_run.expected)


def test_a_disk_that_fills_keeps_the_older_output_and_the_finished_tiles(
    long_run, command, out, tiles
):
    limit_files = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3 << 20, 3 << 20))"
    out.write_text("older")
    arguments = ("fuse", *long_run.arguments, "-o", out, "--overwrite", "--quiet")
    with forked("tiledfusion", *arguments, before=limit_files) as process:
        assert process.wait() == 1 and f"Cannot write {out}" in process.err
    assert out.read_text() == "older"
    command(*arguments, "--resume")
    assert np.array_equal(read(out), long_run.expected) and tiles.count == 0


def test_an_unreadable_block_is_named(tmp_path, command, out, monkeypatch):
    monkeypatch.setattr(pixels, "_RETRY_DELAYS", (0,))
    pan, ms = scenes.save_pair(tmp_path, *scenes.counts(256), compress="deflate")
    content = bytearray(pan.read_bytes())
    with rasterio.open(pan) as file:
        start = int(file.get_tag_item("BLOCK_OFFSET_0_3", "TIFF", 1))
    content[start : start + 100] = bytes(100)
    pan.write_bytes(content)
    assert f"Cannot read {pan}" in command("fuse", pan, ms, "-o", out, status=1).err
    assert not out.exists()


def test_transient_read_errors_are_retried(files, fuse, monkeypatch):
    expected, read_once, attempts = fuse(*files), pixels.Piece.read_once, set()

    def flaky(self, *arguments):
        if self.path not in attempts:
            attempts.add(self.path)
            raise RasterioIOError("timed out")
        read_once(self, *arguments)

    monkeypatch.setattr(pixels.Piece, "read_once", flaky)
    assert np.array_equal(fuse(*files), expected) and len(attempts) == 2
