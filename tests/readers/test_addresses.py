"""Remote and archived files: their versions, their secrets, and why they cannot be read."""

import os
import traceback
import zipfile

import dask
import numpy as np
import pytest
from support import scenes
from support.server import serving

import tiledfusion as tf
from tiledfusion.readers.gdal_io.names import address_in, leads_to, made_absolute, paths_on_disk
from tiledfusion.redaction import redacted
from tiledfusion.storage import retries
from tiledfusion.storage.address import Address

FAST = ("--method", "brovey", *scenes.KNOWN_FLAGS)


@pytest.fixture
def host(tmp_path):
    with serving(tmp_path) as host:
        yield host


def zipped(archive, files):
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        for file in files:
            packed.write(file, file.name)


@pytest.mark.parametrize(
    ("text", "public"),
    [
        ("Cannot read https://h/a.tif?sig=x/y.z&b=1: no.", "Cannot read https://h/a.tif: no."),
        ("pan (https://me:p@ss@h/a.tif?t=1).", "pan (https://h/a.tif)."),
        ("/vsizip/{/vsicurl/http://h/a.zip?t=1}/b.tif", "/vsizip/{/vsicurl/http://h/a.zip}/b.tif"),
        ("/vsicurl?a=1&url=http%3A%2F%2Fh%2Fa.tif%3Ft%3D1&cookie=2", "/vsicurl/http://h/a.tif"),
        ("/home/https:/h/out.tif?t=1 exists", "/home/https:/h/out.tif exists"),
        ("PG:host=h password='a b' table=t", "PG:host=h password= table=t"),
        ("/data/a@b/what?.tif: is it whole? Ask.", "/data/a@b/what?.tif: is it whole? Ask."),
    ],
)
def test_redaction(text, public):
    assert redacted(text) == public


@pytest.mark.parametrize(
    ("name", "address"),
    [
        ("s3://bucket/a.tif", "/vsis3/bucket/a.tif"),
        ("https://h/a.tif?t=1", "/vsicurl/https://h/a.tif?t=1"),
        ("/vsizip//vsicurl/http://h/a.zip/b/c.tif", "/vsicurl/http://h/a.zip"),
        ("/vsizip/{/vsicurl/http://h/a.zip?t=1}/c.tif", "/vsicurl/http://h/a.zip?t=1"),
        ("zip+https://h/a.zip!c.tif", "/vsicurl/https://h/a.zip"),
        ('NETCDF:"/vsis3/bucket/a.nc":red', "/vsis3/bucket/a.nc"),
        ("/vsizip/a.zip/c.tif", None),
    ],
)
def test_the_address_in_a_name(name, address):
    assert address_in(name) == address


@pytest.mark.parametrize("form", ["/vsizip/@/b", "/vsizip/{@}/b", 'HDF5:"@":b', "vrt://@?bands=1"])
def test_a_file_inside_a_name_is_made_absolute(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.zip").touch()
    absolute = form.replace("@", str(tmp_path / "a.zip"))
    assert made_absolute(form.replace("@", "a.zip")) == made_absolute(absolute) == absolute


def test_a_relative_archive_is_found_from_another_folder(files, tmp_path, monkeypatch):
    zipped(tmp_path / "in.zip", files)
    monkeypatch.chdir(tmp_path)
    pan, _ = tf.open_scene("/vsizip/in.zip/pan.tif", "zip://in.zip!ms.tif")
    monkeypatch.chdir(tmp_path.parent)
    assert np.array_equal(pan, scenes.read(files[0]))


@pytest.mark.parametrize("form", ["/vsizip/{folder}/in.zip/", "http://{host}/etag/"])
def test_a_replaced_file_gives_its_new_pixels(form, host, tmp_path):
    prefix = form.format(folder=tmp_path, host=host)
    for gain in (1, 2):
        pan, ms = (gain * image for image in scenes.counts())
        zipped(tmp_path / "in.zip", scenes.save_pair(tmp_path, pan, ms))
        with dask.config.set(scheduler="sync"):
            assert np.array_equal(tf.open_scene(prefix + "pan.tif", prefix + "ms.tif")[0], pan)


def test_no_secret_is_written_or_shown(host, tmp_path, command, out):
    pan, ms = scenes.counts()
    scenes.save(tmp_path / "pan.tif", pan)
    scenes.save(tmp_path / "red.tif", ms[:1], 4)
    scenes.save(tmp_path / "nir.tif", ms[3:], 4)
    links = [
        f"http://me:SECRET@{host}/signed/{name}.tif?sig=good/SECRET.SECRET"
        for name in ("pan", "red", "nir")
    ]
    saved = tmp_path / "calibration.json"
    fused = command("fuse", *links, *FAST, "-o", out, "--save-calibration", saved)
    facts = command("info", *links, *FAST, "--json")
    swapped = command("info", links[1], links[0], status=2)
    assert [band.name for band in tf.Calibration.load(saved).bands] == ["red", "nir"]
    assert f"http://{host}/signed/pan.tif" in facts.out
    assert "SECRET" not in f"{fused}{facts}{swapped}{saved.read_text()}{out.read_bytes()}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("signed/pan.tif", "refuses access"),
        ("etag/absent.tif", "no file of that name"),
        ("500/pan.tif", "failing or busy"),
        ("etag/cut.tif", "truncated"),
    ],
)
@pytest.mark.parametrize("is_relayed", [True, False])
def test_each_failure_gives_its_own_cause(
    path, cause, is_relayed, host, files, tmp_path, monkeypatch
):
    monkeypatch.setattr(retries, "DELAYS", [0])
    if not is_relayed:
        monkeypatch.setenv("GDAL_HTTP_HEADERS", "X-Only: for GDAL")
        monkeypatch.setenv("GDAL_HTTP_MAX_RETRY", "0")
    (tmp_path / "cut.tif").write_bytes(files[0].read_bytes()[:3000])
    link = f"http://{host}/{path}?sig=a/SECRET"
    with pytest.raises(tf.InputError, match=cause) as failure:
        tf.open_scene(link, files[1])
    assert ("damaged" in str(failure.value)) == (cause == "truncated")
    assert "SECRET" not in "".join(traceback.format_exception(failure.value))


@pytest.mark.parametrize(
    ("path", "has_key", "cause"),
    [
        ("etag/pan.tif", False, "No access key"),
        ("403/pan.tif", True, "refuses access"),
        ("etag/absent.tif", True, "no file of that name"),
    ],
)
def test_a_buckets_failures(path, has_key, cause, host, files, tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_S3_ENDPOINT": host,
        "AWS_HTTPS": "NO",
        "AWS_VIRTUAL_HOSTING": "FALSE",
        # Without a key GDAL looks in these places.
        "AWS_CONFIG_FILE": str(tmp_path / "absent"),
        "CPL_AWS_CREDENTIALS_FILE": str(tmp_path / "absent"),
        "AWS_EC2_METADATA_DISABLED": "true",
        "CPL_AWS_EC2_API_ROOT_URL": f"http://{host}/404",
    }
    if has_key:
        settings |= {"AWS_ACCESS_KEY_ID": "made-up", "AWS_SECRET_ACCESS_KEY": "made-up"}
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(tf.InputError, match=cause):
        tf.open_scene(f"/vsis3/{path}", files[1])


@pytest.mark.parametrize("system", ["s3", "az", "adls", "oss", "swift", "s3_streaming"])
def test_a_remote_name_is_not_taken_for_a_local_file(system, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.zip").touch()
    assert address_in(f"/vsizip/vsi{system}/a.zip/b.tif") == f"/vsi{system}/a.zip"
    assert not list(paths_on_disk(f"/vsizip/vsi{system}/a.zip/b.tif"))
    assert not list(paths_on_disk(f"/vsi{system}/a.zip"))
    assert {path.name for path in paths_on_disk("/vsizip/a.zip/b.tif")} == {"a.zip"}


@pytest.mark.parametrize(
    "form", ["s3://b/{}", "/vsizip//vsis3/b/{}/c.tif", "https://b.host/{}?t=1"]
)
def test_an_object_is_known_by_each_spelling(form):
    assert leads_to(form.format("a.zip"), Address.parse("s3://b/a.zip"))
    assert not leads_to(form.format("a.zip2"), Address.parse("s3://b/a.zip"))
