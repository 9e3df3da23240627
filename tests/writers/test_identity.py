"""Resuming notices a change in any file that is read, or in any label that is written."""

import os
import zipfile
from contextlib import suppress

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
from support import products, scenes
from support.server import serving

import tiledfusion as tf
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff

OPTIONS = {"method": "brovey", **scenes.KNOWN}
FLAGS = ("--method", "brovey", *scenes.KNOWN_FLAGS)


@pytest.fixture
def host(tmp_path):
    with serving(tmp_path) as host:
        yield host


@pytest.fixture(params=["fuse", "write"])
def run(request, out):
    def run(*inputs):
        if request.param == "fuse":
            tf.fuse(*inputs, output=out, resume=True, **OPTIONS)
        else:
            tf.write(tf.pansharpen(*tf.open_scene(*inputs), **OPTIONS), out, resume=True)

    return run


def interrupt(run, *arguments, **options):
    """Stop a run when its tiles are stored."""

    def stop(*_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(JoinedGeoTiff, "finish", stop)
        run(*arguments, **options)


def change_last_pixel(path):
    """The size and the first bytes stay the same."""
    content, status = path.read_bytes(), path.stat()
    path.write_bytes(content[:-2] + bytes([content[-2] ^ 1]) + content[-1:])
    os.utime(path, (status.st_atime, status.st_mtime + 5))


def vrt_of(source, path):
    rasterio.shutil.copy(str(source), path, driver="VRT")
    return path


def nested_vrt(source, folder):
    inner = vrt_of(source, folder / "inner.vrt")
    outer = folder / "outer.vrt"
    outer.write_text(inner.read_text().replace(source.name, inner.name))
    return outer


@pytest.mark.parametrize(
    "way", ["etag", "time", "zip", "remote zip", "nested vrt", "remote source"]
)
def test_a_changed_image_is_noticed(way, run, host, files, tmp_path):
    pan, ms = files
    archive = tmp_path / "in.zip"

    def pack():
        with zipfile.ZipFile(archive, "w") as packed:
            packed.write(pan, pan.name)

    pack()
    name = {
        "zip": lambda: f"/vsizip/{archive}/pan.tif",
        "remote zip": lambda: f"/vsizip//vsicurl/http://{host}/etag/in.zip/pan.tif",
        "nested vrt": lambda: nested_vrt(pan, tmp_path),
        "remote source": lambda: vrt_of(f"/vsicurl/http://{host}/etag/pan.tif", tmp_path / "a.vrt"),
    }.get(way, lambda: f"http://{host}/{way}/pan.tif")()
    interrupt(run, name, ms)
    change_last_pixel(pan)
    pack()
    with pytest.raises(tf.InputError, match=r"inputs.* changed"):
        run(name, ms)


def test_a_link_signed_again_resumes(run, host, files, out):
    def links(number):
        return [f"http://{host}/signed/{file.name}?sig=good/SECRET{number}" for file in files]

    interrupt(run, *links(1))
    stored = [path for path in out.with_name("out.tif.partial").rglob("*") if path.is_file()]
    assert stored and not any(b"SECRET" in path.read_bytes() for path in stored)
    run(*links(2))
    with pytest.warns(tf.TiledFusionWarning, match="complete already"):
        run(*links(3))
    expected = tf.pansharpen(*tf.open_scene(*files), dtype="uint16", **OPTIONS)
    assert np.array_equal(scenes.read(out), expected)


def test_a_server_that_tells_no_version_gets_a_notice(host, files):
    with pytest.warns(tf.TiledFusionWarning, match="no ETag or time"):
        tf.open_scene(f"http://{host}/bare/pan.tif", files[1])


@pytest.mark.parametrize(
    ("make", "ratio", "pattern"),
    [
        (products.dimap, 4, "RPC_*"),
        (products.dimap, 4, "DIM_*"),
        (products.maxar, 4, "*.TIL"),
        (products.maxar, 4, "*.IMD"),
        (products.landsat, 2, "*MTL.txt"),
    ],
)
def test_changed_metadata_is_noticed(make, ratio, pattern, run, tmp_path):
    folder = tmp_path / "order"
    make(folder, *scenes.counts(ratio=ratio))
    interrupt(run, folder)
    file = next(folder.rglob(pattern))
    file.write_bytes(file.read_bytes() + b"\n")
    with pytest.raises(tf.InputError, match="input files changed"):
        run(folder)


def test_an_output_in_the_deliverys_folder_is_no_change(tmp_path, command):
    products.dimap(tmp_path / "order", *scenes.counts())
    arguments = ("fuse", tmp_path / "order", "-o", tmp_path / "order/out.tif", "--resume", *FLAGS)
    command(*arguments)
    assert "complete already" in command(*arguments).err
    products.edit(tmp_path / "order", "RPC_*", "<LINE_OFF>", "<LINE_OFF> ")
    assert "exists" in command(*arguments, status=2).err


@pytest.mark.parametrize(
    "relabel",
    [
        lambda image: image.rio.write_crs("EPSG:32601"),
        lambda image: image.assign_coords(x=image.x + 10),
        lambda image: image.assign_coords(band=list("abcd")),
        lambda image: image.assign_coords(scale=("band", [2.0] * 4)),
        lambda image: image.assign_attrs(licence="CC-BY"),
    ],
)
@pytest.mark.parametrize("is_finished", [False, True])
def test_a_changed_label_is_noticed(relabel, is_finished, files, out):
    image = tf.open_scene(*files)[1]
    if is_finished:
        tf.write(image, out)
    else:
        interrupt(tf.write, image, out)
    with pytest.raises(tf.InputError, match="exists" if is_finished else "labels changed"):
        tf.write(relabel(image), out, resume=True)


def test_a_changed_label_of_a_date_is_noticed(files, tmp_path):
    cube = tf.open_scene(*files)[1].expand_dims(time=np.array(["2020", "2021"], "datetime64[ns]"))
    store = tmp_path / "cube.zarr"
    tf.write(cube.assign_coords(cloud=("time", [1, 2])), store)
    with pytest.raises(tf.InputError, match="exists"):
        tf.write(cube.assign_coords(cloud=("time", [1, 3])), store, resume=True)


def test_the_source_of_a_vrt_that_rioxarray_opened_is_noticed(files, tmp_path, out):
    vrt = nested_vrt(files[0], tmp_path)
    interrupt(tf.write, rioxarray.open_rasterio(vrt, chunks=True), out)
    change_last_pixel(files[0])
    with pytest.raises(tf.InputError, match="changed"):
        tf.write(rioxarray.open_rasterio(vrt, chunks=True), out, resume=True)
