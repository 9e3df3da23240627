"""Whole runs from a bucket to a bucket, through failing requests and killed processes."""

import json
import signal
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from distributed import Client
from support import processes, products, scenes
from support.forks import forked
from support.outputs import in_bucket

import tiledfusion as tf
from tiledfusion.storage import lease

pytestmark = pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning")

NAMES = {"cog": "out.tif", "zarr": "out.zarr"}
OPTIONS = {"method": "glp", "tile": 256, **scenes.KNOWN}
FLAGS = ("--method", "glp", "--tile", 256, *scenes.KNOWN_FLAGS, "--quiet")
# Kills the first process that is about to make a request of one kind, for a key with some text.
DYING = """
import os, signal
from tiledfusion.storage import services

services.base._LARGEST_WHOLE = 0  # so that a small file is a multipart upload too
call = services.S3._call

def call_or_die(method, address, **arguments):
    if method == {method!r} and {text!r} in address.key and not os.path.exists({mark!r}):
        open({mark!r}, "w").close()
        os.kill(os.getpid(), signal.SIGKILL)
    return call(method, address, **arguments)

services.S3._call = staticmethod(call_or_die)
"""
LAST_STEP = {"cog": ("upload_part", "out.tif"), "zarr": ("copy_object", "fused/2.")}


def dying(method, text, mark):
    return DYING.format(method=method, text=text, mark=str(mark))


@dataclass
class Order:
    folder: Path
    expected: np.ndarray


@pytest.fixture(scope="module")
def order(tmp_path_factory):
    """The Giza bundle, or on a bare clone a generated one."""
    work, folder = tmp_path_factory.mktemp("order"), scenes.DATA / "giza-bundle"
    if not folder.is_dir():
        folder = work / "delivery"
        pan, ms = (np.tile(image, (1, 3, 3)) for image in scenes.counts(192))
        products.dimap(folder, pan, ms, ms_corner=(0, 0))
    output = tf.fuse(folder, output=work / "local.tif", quiet=True, **OPTIONS)
    return Order(folder, scenes.read(output))


def check_result(bucket, kind, order, tmp_path):
    """The local pixels, and nothing beside them."""
    found = in_bucket(bucket, "results/")
    assert {key.partition("/")[0] for key in found} == {NAMES[kind]}
    assert not [key for key in found if "unfinished" in key]
    for key, content in found.items():
        (tmp_path / key).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / key).write_bytes(content)
    assert np.array_equal(scenes.read(tmp_path / NAMES[kind]), order.expected)


def arguments_for(bucket, kind, order):
    output = bucket.url(f"results/{NAMES[kind]}")
    return "fuse", bucket.upload(order.folder), "-o", output, "--format", kind, *FLAGS


@pytest.mark.parametrize("kind", NAMES)
def test_a_tenth_of_the_requests_fail(kind, order, bucket, command, tmp_path):
    arguments = arguments_for(bucket, kind, order)
    bucket.proxy.fail(0.1)
    command(*arguments)
    assert sum(bool(entry["fault"]) for entry in bucket.proxy.log) > 3
    check_result(bucket, kind, order, tmp_path)


@pytest.mark.parametrize("kind", NAMES)
def test_the_client_is_killed_in_the_join(kind, order, bucket, command, tmp_path, monkeypatch):
    arguments = arguments_for(bucket, kind, order)
    script = dying(*LAST_STEP[kind], tmp_path / "killed")
    with forked("tiledfusion", *arguments, before=script) as run:
        assert run.wait() == -signal.SIGKILL, run.err
    assert bool(bucket.unfinished_uploads()) == (kind == "cog")
    whole = ("out.tif", "out.zarr/.zgroup", "out.zarr/.zmetadata", "out.zarr/fused/.zarray")
    assert not {f"results/{name}" for name in whole} & set(bucket.keys())

    monkeypatch.setattr(lease, "LAPSE", 0)
    bucket.proxy.reset()
    command(*arguments, "--resume")
    assert not [e for e in bucket.proxy.log if e["method"] == "PUT" and e["path"].endswith(".part")]
    check_result(bucket, kind, order, tmp_path)


def test_a_worker_is_killed_in_a_tile_and_another_in_the_join(order, bucket, tmp_path, command):
    file = tmp_path / "scheduler.json"

    with ExitStack() as stack:
        stack.enter_context(processes.scheduler(file))
        workers = [stack.enter_context(processes.worker(file)) for _ in range(4)]
        with Client(scheduler_file=str(file)) as client:
            client.wait_for_workers(len(workers), timeout=240)
            for method, text in (("put_object", "/0-1-0.part"), *LAST_STEP.values()):
                client.run(exec, dying(method, text, tmp_path / f"killed-at-{method}"), {})
        for kind in NAMES:
            command(*arguments_for(bucket, kind, order), "--scheduler", file)
            check_result(bucket, kind, order, tmp_path)
            bucket.client.delete_object(Bucket=bucket.name, Key="results/out.tif")
        assert [worker.poll() for worker in workers].count(-signal.SIGKILL) == 3


def test_a_batch_writes_into_a_bucket_and_skips_what_is_there(bucket, command, tmp_path):
    products.dimap(tmp_path / "delivery", *scenes.counts(), ms_corner=(0, 0))
    arguments = ("batch", tmp_path / "delivery", "-o", bucket.url(), *FLAGS)
    for status in ("done", "skipped"):
        command(*arguments)
        at_top = {key: content for key, content in in_bucket(bucket).items() if "/" not in key}
        found = {Path(key).suffix: content for key, content in at_top.items()}
        assert sorted(found) == [".html", ".json", ".tif"]
        assert [scene["status"] for scene in json.loads(found[".json"])["scenes"]] == [status]
