import pickle
import sys

import pytest
from support import s3

import tiledfusion as tf
from tiledfusion.storage import retries, stores
from tiledfusion.storage.address import Address
from tiledfusion.storage.retries import Denied, NotFound, StoreError, request


def fetch(url):
    address = Address.parse(url)
    return request(address, lambda system: system.cat_file(address.path, start=0, end=7))


def test_an_address_holds_no_credentials():
    address = Address.parse("https://me:secret@host/a%20b/c.zip?sig=secret")
    assert b"secret" not in pickle.dumps(address)
    assert str(address.with_name("d e.tif")) == "https://host/a%20b/d%20e.tif"
    assert str(Address.parse("gcs://bucket/") / "a b") == "gs://bucket/a b"
    with pytest.raises(tf.InputError, match="Give s3://bucket/a without a login"):
        Address.parse("s3://key:secret@bucket/a")


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.setenv("AWS_PROFILE", "not-yet-used")
    with pytest.raises(tf.InputError, match=r"s3fs.*pip install \"tiledfusion\[cloud\]\""):
        stores.file_system(Address("s3", "bucket"))


@pytest.mark.parametrize("fault", [429, 500, 503, "drop", "cut"])
def test_passing_faults_are_retried(bucket, fault):
    url = bucket.put("a", b"content")
    bucket.proxy.fail(0.5, [fault])
    assert [fetch(url) for _ in range(4)] == [b"content"] * 4
    assert any(entry["fault"] for entry in bucket.proxy.log)
    assert {entry["signer"] for entry in bucket.proxy.log} == {s3.KEY_ID}


@pytest.mark.parametrize(("status", "kind"), [(403, Denied), (404, NotFound), (500, StoreError)])
def test_a_lasting_fault_is_named(bucket, status, kind):
    bucket.proxy.fail(1, [status])
    with pytest.raises(kind, match=str(status)):
        fetch(bucket.url("a"))
    assert len(bucket.proxy.log) == (len(retries.DELAYS) + 1 if status == 500 else 1)
