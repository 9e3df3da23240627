"""Uploads and listings, against S3's server and, for the other services, fsspec's memory."""

import gc
import io
import random

import pytest
from fsspec.implementations.memory import MemoryFileSystem
from fsspec.spec import AbstractBufferedFile

from tiledfusion.storage import retries, services
from tiledfusion.storage.address import Address
from tiledfusion.storage.retries import StoreError

MIB = 1 << 20
CONTENT = random.Random(0).randbytes(MIB) * 9


def upload(address, size=9 * MIB, when_ready=lambda: None):
    address = Address.parse(address)
    pieces = (CONTENT[start : start + 999_999] for start in range(0, len(CONTENT), 999_999))
    services.service_of(address).upload(address, pieces, size, when_ready)


def refuse():
    raise KeyboardInterrupt


@pytest.mark.parametrize("size", [1, 80_000 * MIB, 80_000 * MIB + 1, 5 << 40])
def test_parts_keep_to_the_limits_of_all_services(size):
    part = services.base.part_size(size)
    assert 5 * MIB <= part <= 4000 * MIB
    assert part % (256 << 10) == 0
    assert part * 10_000 >= size


def test_an_upload_whose_last_answer_is_lost_has_succeeded(bucket, monkeypatch):
    call = services.S3._call

    def lose(method, address, **arguments):
        answer = call(method, address, **arguments)
        if method == "complete_multipart_upload":
            raise retries.NotFound("no such upload")
        return answer

    monkeypatch.setattr(services.S3, "_call", staticmethod(lose))
    for _ in range(2):  # the second replaces the same bytes
        upload(bucket.url("out"))
    assert bucket.get("out") == CONTENT


def test_a_failed_upload_leaves_the_old_object_and_nothing_else(bucket):
    address = bucket.put("out", bytes(len(CONTENT)))
    with pytest.raises(KeyboardInterrupt):
        upload(address, when_ready=refuse)
    with pytest.raises(StoreError, match="planned"):
        upload(address, len(CONTENT) + 1)
    bucket.proxy.fail(1, [500], "^POST .*uploadId")
    with pytest.raises(StoreError, match="500"):
        upload(address)
    assert not any(bucket.get("out"))
    assert not bucket.unfinished_uploads()


def test_only_the_objects_own_uploads_are_aborted(bucket):
    for key in ("out", "out", "out2"):
        bucket.client.create_multipart_upload(Bucket=bucket.name, Key=key)
    services.S3().abort_uploads(Address.parse(bucket.url("out")))
    assert [upload["Key"] for upload in bucket.unfinished_uploads()] == ["out2"]


def test_listings_and_removals_go_page_by_page(bucket, monkeypatch):
    call, names = services.S3._call, [f"{number}/x" for number in range(5)]

    def in_small_pages(method, address, **arguments):
        return call(method, address, **arguments, **{"MaxKeys": 2} if "list" in method else {})

    monkeypatch.setattr(services.S3, "_call", staticmethod(in_small_pages))
    monkeypatch.setattr(services.s3, "_DELETIONS_A_REQUEST", 2)
    for key in (*(f"a/{name}" for name in names), "ab"):
        bucket.put(key, b"")
    service, folder = services.S3(), Address.parse(bucket.url("a"))
    assert list(service.objects_under(folder)) == names
    assert list(service.names_in(folder)) == list("01234")
    assert not service.objects_under(folder, is_deep=False)
    assert list(service.objects_under(folder.parent, is_deep=False)) == ["ab"]
    service.remove([folder / name for name in names])
    assert bucket.keys() == ["ab"]


class _Upload(AbstractBufferedFile):
    """As gcsfs's and adlfs's files, it commits when it is closed or collected."""

    def _initiate_upload(self):
        self.sent = io.BytesIO()

    def _upload_chunk(self, final=False):
        self.sent.write(self.buffer.getvalue())
        if final:
            self.fs.store[self.path] = self.sent.getvalue()


@pytest.mark.slow
def test_a_buffered_upload_is_committed_only_when_whole(monkeypatch):
    system = MemoryFileSystem(skip_instance_cache=True)
    system.store = {}
    system.open = lambda path, mode, block_size: _Upload(system, path, mode, block_size)
    monkeypatch.setattr(retries, "file_system", lambda _: system)
    with pytest.raises(KeyboardInterrupt):
        upload("gs://bucket/out", when_ready=refuse)
    gc.collect()
    assert not system.store
    upload("gs://bucket/out")
    assert system.store == {"bucket/out": CONTENT}
