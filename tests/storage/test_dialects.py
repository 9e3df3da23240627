"""Servers that lack a request, or want it in another form."""

import datetime
import gzip
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from support import azurite, products, s3, scenes
from support.outputs import in_bucket, on_disk

import tiledfusion as tf
from tiledfusion.storage import reading, retries, stores
from tiledfusion.storage.address import Address
from tiledfusion.storage.retries import StoreError
from tiledfusion.storage.services import base, service_of

IMAGE = scenes.labelled(np.arange(1, 65, dtype="uint8").reshape(1, 8, 8))


def check_overwriting(bucket, name, tmp_path):
    tf.write(IMAGE + 1, bucket.url(f"o/{name}"))
    tf.write(IMAGE, bucket.url(f"o/{name}"), overwrite=True)
    assert in_bucket(bucket, "o/") == on_disk(tf.write(IMAGE, tmp_path / name))


def check_reading(names, local):
    for there, here in zip(tf.open_scene(*names), tf.open_scene(*local), strict=True):
        assert np.array_equal(there, here)


@pytest.mark.parametrize(
    ("status", "requests"),
    [(400, "^POST .*delete"), (501, "^POST .*delete"), (400, "prefix=[^&]+(?<!%2F)(&|$)")],
    ids=["batches need an MD5", "no batches", "only whole folders are listed"],
)
def test_an_s3_server_refuses_a_kind_of_request(status, requests, bucket, tmp_path):
    bucket.proxy.fail(1, [status], requests)
    check_overwriting(bucket, "a.zarr", tmp_path)
    assert any(entry["fault"] for entry in bucket.proxy.log)


def test_uploads_carry_an_md5_and_no_newer_checksum(bucket, monkeypatch):
    monkeypatch.setattr(base, "_LARGEST_WHOLE", 0)
    tf.write(IMAGE, bucket.url("a.tif"))
    uploads = [entry["headers"] for entry in bucket.proxy.log if entry["method"] == "PUT"]
    assert uploads and all("content-md5" in names for names in uploads)
    assert not [name for names in uploads for name in names if "checksum" in name]


@pytest.mark.parametrize(
    ("value", "start"), [("TRUE", "b-1.localhost:1/a"), ("NO", "localhost:1/b-1/a")]
)
def test_virtual_hosting_decides_where_the_bucket_is_named(value, start, bucket, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://localhost:1")
    monkeypatch.setenv("AWS_VIRTUAL_HOSTING", value)
    assert stores.file_system(Address("s3", "b-1")).url("b-1/a").startswith(f"http://{start}?")


@pytest.mark.parametrize("name", ["out.tif", "out.zarr"])
def test_the_documented_permissions_suffice(name, bucket, tmp_path, monkeypatch):
    arn = f"arn:aws:s3:::{bucket.name}"
    on_objects = ["s3:GetObject", "s3:PutObject", "s3:DeleteObject", "s3:AbortMultipartUpload"]
    only_there = {"StringLike": {"s3:prefix": [f"o/{name}*"]}}
    grants = [
        {"Action": on_objects, "Resource": [f"{arn}/o/{name}*"]},
        {"Action": ["s3:ListBucketMultipartUploads"], "Resource": [arn]},
        {"Action": ["s3:ListBucket"], "Resource": [arn], "Condition": only_there},
    ]
    policy = {"Version": "2012-10-17", "Statement": [{"Effect": "Allow", **g} for g in grants]}
    keys = s3.client_of("sts", bucket.proxy.url).assume_role(
        RoleArn="arn:xxx:xxx:xxx:xxxx", RoleSessionName="test", Policy=json.dumps(policy)
    )["Credentials"]
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", keys["AccessKeyId"])
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", keys["SecretAccessKey"])
    monkeypatch.setenv("AWS_SESSION_TOKEN", keys["SessionToken"])
    check_overwriting(bucket, name, tmp_path)
    with pytest.raises(tf.InputError, match="may not be listed"):
        tf.write(IMAGE, bucket.url("elsewhere.tif"))


def test_data_lakes_folders_are_not_taken_for_files(container, tmp_path, monkeypatch):
    with azurite.as_data_lake(container) as connection:
        monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection)
        tf.write(IMAGE + 1, container.url("out"), format="zarr")
        tf.write(IMAGE, container.url("out"), format="zarr", overwrite=True)
        expected = on_disk(tf.write(IMAGE, tmp_path / "out", format="zarr"))
        assert {
            key: content for key, content in in_bucket(container).items() if content
        } == expected
        tf.write(IMAGE, container.url("out"), overwrite=True)
    assert container.keys() == ["out"]


@pytest.mark.parametrize("largest_whole", [0, 1 << 20])
def test_azure_takes_a_sas_and_gets_the_content_type(largest_whole, container, files, monkeypatch):
    from azure.storage.blob import generate_container_sas

    def sign(permission):
        expiry = datetime.datetime.now(datetime.UTC) + datetime.timedelta(hours=1)
        token = generate_container_sas(
            azurite.ACCOUNT, container.name, azurite.KEY, permission=permission, expiry=expiry
        )
        secret = f"SharedAccessSignature={token}"
        connection = azurite.connection_string(container.proxy.port, secret)
        monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection)

    sign("r")
    check_reading(list(map(container.upload, files)), files)
    sign("racwdl")
    monkeypatch.setattr(base, "_LARGEST_WHOLE", largest_whole)
    tf.write(IMAGE, container.url("a.tif"))
    blob = container.client.get_blob_client("a.tif").get_blob_properties()
    assert blob.content_settings.content_type == "image/tiff"


def test_an_objects_version_is_the_one_that_stored_runs_recorded(any_bucket):
    link = reading.Link.parse(any_bucket.put("a", b"content"))
    told = stores.file_system(link.address).info(link.address.path)
    assert tuple(reading.facts_of(link)) == (7, told.get("ETag") or told["etag"], "")


@pytest.mark.parametrize("fault", [503, "cut"])
def test_only_our_own_retries_are_made(fault, any_bucket):
    address = Address.parse(any_bucket.put("a", b"content"))
    any_bucket.proxy.fail(1, [fault])
    with pytest.raises(StoreError):
        service_of(address).read(address, range(7))
    assert len(any_bucket.proxy.log) == len(retries.DELAYS) + 1


def test_opening_a_file_lists_nothing_below_its_folder(any_bucket, files):
    names = list(map(any_bucket.upload, files))
    any_bucket.put("archive/a/b", b"x")
    check_reading(names, files)
    listings = [
        e["path"]
        for e in any_bucket.proxy.log
        if "maxresults" in e["path"].lower() or "list-type" in e["path"]
    ]
    assert listings and all("delimiter=" in path for path in listings)
    assert not [path for path in listings if "prefix=archive" in path]


def test_a_crowded_folder_is_not_listed_to_its_end(google, files, monkeypatch):
    monkeypatch.setattr(base, "NAMES_A_PAGE", 2)
    band = '<PAMRasterBand band="1"><NoDataValue>7</NoDataValue></PAMRasterBand>'
    google.put("pan.tif.aux.xml", f"<PAMDataset>{band}</PAMDataset>".encode())
    assert tf.open_scene(*map(google.upload, files))[0].attrs["_FillValue"] == 7
    assert not [entry for entry in google.proxy.log if "pageToken" in entry["path"]]


def test_metadata_that_is_stored_gzipped(any_bucket, tmp_path):
    products.dimap(tmp_path / "order", *scenes.counts())
    address = any_bucket.upload(tmp_path / "order")
    for file in tmp_path.rglob("*.XML"):
        key = file.relative_to(tmp_path).as_posix()
        any_bucket.put(key, gzip.compress(file.read_bytes()), "gzip")
    check_reading([address], [tmp_path / "order"])
    packed = gzip.compress(b"an archive")
    assert reading.read_whole(any_bucket.put("a.tar.gz", packed, "gzip")) == packed
    with pytest.raises(StoreError, match="damaged"):
        reading.read_whole(any_bucket.put("cut.xml", packed[:-9], "gzip"))


def test_a_public_bucket_of_googles_that_may_not_be_listed(google, files, caplog):
    google.proxy.fail(1, [401], r"/o(\?|/(?!(pan|ms)\.tif(\?|$)))")
    check_reading(list(map(google.upload, files)), files)
    assert not [record for record in caplog.records if record.exc_info]


def test_the_requester_pays_google(google, tmp_path, monkeypatch):
    monkeypatch.setenv("GS_USER_PROJECT", "mine")
    products.dimap(tmp_path / "order", *scenes.counts())
    check_reading([google.upload(tmp_path / "order")], [tmp_path / "order"])
    tf.write(IMAGE, google.url("a.tif"))
    assert all("userProject=mine" in entry["path"] for entry in google.proxy.log)


@contextmanager
def web_server(files, otherwise):
    """Serves `files`, with their headers, by exact path. Any other gets the answer `otherwise`."""

    class Handler(BaseHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def do_GET(self):
            status, headers, body = files.get(self.path, otherwise)
            if status == 206:
                first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
                span = f"bytes {first}-{min(last, len(body) - 1)}/{len(body)}"
                headers, body = {**headers, "Content-Range": span}, body[first : last + 1]
            self.send_response(status)
            for name, value in {**headers, "Content-Length": len(body)}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    "unknown",
    [
        *((status, {}, b"") for status in (204, 400, 405, 501)),
        (200, {"Content-Type": "text/html"}, b"<!DOCTYPE html>" + b" " * 20_000),
        (302, {"Location": "/again"}, b""),
    ],
    ids=lambda answer: str(answer[0]),
)
def test_a_web_servers_way_to_say_that_there_is_no_sidecar(unknown, files, monkeypatch):
    monkeypatch.delenv("CPL_AWS_CREDENTIALS_FILE")  # which leaves the fetching to GDAL
    with web_server({"/pan.tif": (206, {"ETag": "1"}, files[0].read_bytes())}, unknown) as url:
        check_reading([f"{url}/pan.tif", files[1]], files)
        with pytest.raises(tf.InputError, match=r"absent\.tif"):
            tf.open_scene(f"{url}/absent.tif", files[1])


@pytest.mark.parametrize("signed", ["/cdn/a?as=file%3Bname%3Da&Sig=a%2Fb~%7e", "/cdn/a b"])
def test_a_redirect_is_followed_to_the_letter(signed):
    files = {"/a": (302, {"Location": signed}, b""), signed.replace(" ", "%20"): (206, {}, b"it")}
    with web_server(files, (403, {}, b"")) as url:
        assert reading.read_whole(f"{url}/a") == b"it"


@pytest.mark.parametrize("status", [200, 206])
def test_a_gzipped_file_on_the_web(status):
    content = np.random.default_rng(0).bytes(50_000)
    answer = (status, {"Content-Encoding": "gzip"}, gzip.compress(content))
    with web_server({}, answer) as url:
        assert reading.read_whole(f"{url}/a.xml") == content
