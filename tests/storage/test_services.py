"""Uploads and listings, on each service."""

import random

import pytest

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
    assert service.few_objects_in(folder) == []
    assert service.few_objects_in(folder.parent) == ["ab"]
    service.remove([folder / name for name in names])
    assert bucket.keys() == ["ab"]


def test_an_upload_appears_only_when_whole_through_failing_requests(any_bucket):
    address = any_bucket.put("out", b"old")
    with pytest.raises(KeyboardInterrupt):
        upload(address, when_ready=refuse)
    with pytest.raises(StoreError, match="planned"):
        upload(address, 8 * MIB)
    assert any_bucket.get("out") == b"old"
    any_bucket.proxy.fail(0.5, [503, "drop", "lost"])
    upload(address)
    assert any(entry["fault"] for entry in any_bucket.proxy.log)
    assert any_bucket.get("out") == CONTENT
