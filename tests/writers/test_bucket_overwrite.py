"""An overwrite in a bucket that fails leaves the old output whole, or the new one resumable."""

import hashlib
import itertools
import re

import numpy as np
import pytest
from support import scenes
from support.outputs import in_bucket, on_disk

import tiledfusion as tf
from tiledfusion.storage import lease, services
from tiledfusion.storage.retries import StoreError
from tiledfusion.writers import run

pytestmark = pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning")

PIXELS = np.arange(1, 65, dtype="uint8").reshape(1, 8, 8)
OLD, NEW = scenes.labelled(PIXELS), scenes.labelled(PIXELS * 2)
# A store's coordinates and attributes are written together with its chunks, which stand for them.
ALIKE = re.compile(r"/(band|x|y|spatial_ref)/|\.zattrs$")


class Steps:
    """Fails one of the requests that change a bucket. A failed read stops a run between two."""

    def __init__(self, monkeypatch):
        self.fail(None)
        call = services.S3._call

        def call_or_fail(method, address, **arguments):
            is_alike = method in ("put_object", "copy_object") and ALIKE.search(address.key)
            is_step = not method.startswith(("head", "list")) and not is_alike
            if is_step and next(self._numbers) == self._failing:
                self.has_failed = True
                self._is_down = True
            if self._is_down:
                self._is_down = method == "delete_objects"  # or single requests would stand in
                raise StoreError("it was made to fail")
            return call(method, address, **arguments)

        monkeypatch.setattr(services.S3, "_call", staticmethod(call_or_fail))

    def fail(self, number):
        self._failing, self._numbers = number, itertools.count()
        self.has_failed = self._is_down = False


def restore(bucket, objects):
    listing = bucket.client.list_objects_v2(Bucket=bucket.name).get("Contents", [])
    checksums = {entry["Key"]: entry["ETag"].strip('"') for entry in listing}
    if others := [{"Key": key} for key in checksums.keys() - objects.keys()]:
        bucket.client.delete_objects(Bucket=bucket.name, Delete={"Objects": others})
    for key, content in objects.items():
        if checksums.get(key) != hashlib.md5(content).hexdigest():
            bucket.put(key, content)


@pytest.mark.parametrize(
    ("old_format", "new_format"),
    [("gtiff", "gtiff"), ("zarr", "cog"), ("png", "png"), ("zarr", "zarr")],
)
def test_each_step_fails_in_turn(old_format, new_format, bucket, tmp_path, monkeypatch):
    name = {"gtiff": "out.tif", "png": "out.png"}.get(new_format, "out")
    old = on_disk(tf.write(OLD, tmp_path / name, format=old_format))
    old.setdefault(f"{name}.aux.xml", b"<PAMDataset/>")
    new = on_disk(tf.write(NEW, tmp_path / name, format=new_format, overwrite=True))
    monkeypatch.setattr(lease, "LAPSE", 0)
    monkeypatch.setattr(services.base, "_LARGEST_WHOLE", 0)
    steps, outcomes = Steps(monkeypatch), set()

    def write(**options):
        tf.write(NEW, bucket.url(name), format=new_format, **options)

    def published():
        return {key: bucket.get(key) for key in bucket.keys() if ".partial/" not in key}  # noqa: SIM118

    for step in itertools.count():
        restore(bucket, old)
        steps.fail(step)
        try:
            write(overwrite=True)
        except tf.TiledFusionError as error:
            assert "made to fail" in str(error)
        else:
            assert in_bucket(bucket) == new
        if not steps.has_failed:
            break
        steps.fail(None)
        if (found := published()) in (old, new):
            outcomes.add("old" if found == old else "new")
            continue
        outcomes.add("resumed")
        with monkeypatch.context() as patch:
            patch.setattr(run._Store, "__call__", lambda *_, **__: pytest.fail("a tile was lost"))
            try:
                write(resume=True)
            except tf.InputError as error:  # the old image is still there
                assert "--overwrite" in str(error)
                write(resume=True, overwrite=True)
        assert in_bucket(bucket) == new, step
    assert outcomes == {"old", "resumed", "new"}
