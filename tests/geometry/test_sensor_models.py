"""RPCs, GCPs and pixel-unit transforms place the MS, and reach the output."""

import numpy as np
import pytest
import rasterio
import rioxarray
from affine import Affine
from rasterio import warp
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from support import scenes
from support.scenes import KNOWN, KNOWN_FLAGS, counts, read, save

import tiledfusion as tf
from tiledfusion.scene import rectification
from tiledfusion.scene.pair import Scene

NOWHERE = {"crs": None, "transform": None}


def north_up(side, rows_down=0.0, lean=0.0, height=0.0, height_range=1000.0, parallax=0.0):
    """`lean` is in rows a column, and `parallax` in half-sides for each `height_range`."""

    def terms(*leading):
        return [*leading, *[0.0] * (20 - len(leading))]

    centre = (side - 1) / 2
    return RPC(
        **{"line_off": centre + rows_down, "samp_off": centre},
        **{"line_scale": side / 2, "samp_scale": side / 2},
        **{"lat_off": 43.6, "long_off": 1.4, "lat_scale": 0.001, "long_scale": 0.001},
        **{"height_off": height, "height_scale": height_range},
        line_num_coeff=terms(0.0, lean, -1.0, parallax),
        samp_num_coeff=terms(0.0, 1.0),
        line_den_coeff=terms(1.0),
        samp_den_coeff=terms(1.0),
    )


def corner_points(side, ratio, corner=(0, 0), crs=scenes.CRS):
    place = scenes.transform(ratio, corner)
    points = []
    for row, column in [(0, 0), (0, side), (side, 0), (side, side)]:
        x, y = place.c + place.a * column, place.f + place.e * row
        (x,), (y,) = warp.transform(scenes.CRS, crs, [x], [y])
        points.append(GroundControlPoint(row, column, x, y))
    return {"gcps": points, "crs": crs, "transform": None}


def offset(*paths):
    """Of the MS's corner, in pan pixels."""
    axes = Scene.of(*tf.open_scene(*paths)).layout.axes
    return pytest.approx([axis.origin - (axis.ratio - 1) / 2 for axis in axes], abs=0.02)


@pytest.fixture
def with_gcps(tmp_path):
    """The MS starts 32 pan pixels down and 16 across."""
    pan, ms = counts()
    return (
        save(tmp_path / "gcps/pan.tif", pan[:, :96, :96], **corner_points(96, 1)),
        save(tmp_path / "gcps/ms.tif", ms[:, 8:, 4:28], **corner_points(24, 4, (32, 16))),
    )


def test_gcps_fuse_as_the_same_transforms_do(with_gcps, tmp_path, fuse):
    mapped = scenes.save_pair(tmp_path / "map", *map(read, with_gcps), corner=(32, 16))
    assert np.array_equal(fuse(*with_gcps, *KNOWN_FLAGS), fuse(*mapped, *KNOWN_FLAGS))


@pytest.mark.parametrize("options", [(), ("--format", "cog"), ("--compress", "none")])
def test_gcps_reach_a_window_of_the_output(options, with_gcps, fuse, out):
    fuse(*with_gcps, *KNOWN_FLAGS, "--window", "20,40,50,50", *options)
    with rasterio.open(out) as file:
        points, crs = file.gcps
        assert crs == scenes.CRS and len(points) == 4 and file.transform.is_identity
    assert rasterio.transform.from_gcps(points).almost_equals(scenes.transform(1, (20, 40)), 1e-4)


def test_gcps_follow_slices(with_gcps, out):
    pan, ms = tf.open_scene(*with_gcps)
    pan, ms = pan[:, 8:, 4:], ms[:, 2:, 1:]
    assert [axis.origin for axis in Scene.of(pan, ms).layout.axes] == [33.5, 17.5]
    tf.write(tf.pansharpen(pan, ms, "gsa", **KNOWN)[:, 30:, 20:], out)
    with rasterio.open(out) as file:
        place = rasterio.transform.from_gcps(file.gcps[0])
    assert place.almost_equals(scenes.transform(1, (38, 24)), 1e-4)


def test_gcps_that_rioxarray_read(with_gcps):
    scene = Scene.of(*map(rioxarray.open_rasterio, with_gcps))
    assert [axis.origin for axis in scene.layout.axes] == [33.5, 17.5]


def test_gcps_in_degrees_against_a_mapped_pan(with_gcps):
    pan, ms = with_gcps
    save(pan, read(pan))
    save(ms, read(ms), **corner_points(24, 4, (32, 16), "EPSG:4326"))
    assert offset(pan, ms) == [32, 16]


def test_rpcs_outdo_world_files_in_pixels(tmp_path, fuse, out):
    paths = []
    for name, pixels, step, down in zip(("pan", "ms"), counts(), (1, 4), (0, 1.25), strict=True):
        rpcs = north_up(128 // step, down)
        paths.append(save(tmp_path / f"{name}.tif", pixels, rpcs=rpcs, **NOWHERE))
        (tmp_path / f"{name}.tfw").write_text(f"{step}\n0\n0\n-{step}\n1\n-1\n")
    assert offset(*paths) == [-5, 0]
    assert Scene.of(*map(rioxarray.open_rasterio, paths)).layout.axes[0].origin == -3.5
    fuse(*paths, *KNOWN_FLAGS)
    with rasterio.open(out) as file:
        assert file.transform.is_identity and file.rpcs.line_off == 63.5


def pair_with_rpcs(folder, is_mapped=False):
    return [
        save(
            folder / name, pixels, step, rpcs=north_up(128 // step), **{} if is_mapped else NOWHERE
        )
        for name, pixels, step in zip(("pan.tif", "ms.tif"), counts(), (1, 4), strict=True)
    ]


def test_a_mapped_file_with_rpcs_keeps_its_grid_through_rioxarray(tmp_path, out):
    images = map(rioxarray.open_rasterio, pair_with_rpcs(tmp_path, is_mapped=True))
    fused = tf.pansharpen(*images, "cubic", **KNOWN)
    with rasterio.open(tf.write(fused[:, 40:, 20:], out)) as file:
        assert (file.crs, file.transform) == (scenes.CRS, scenes.transform(1, (40, 20)))
        assert (file.rpcs.line_off, file.rpcs.samp_off) == (23.5, 43.5)


@pytest.mark.parametrize("change", [lambda image: image, lambda image: image * 2])
def test_a_slice_of_rioxarray_is_placed_right_or_refused(change, tmp_path, out):
    part = change(rioxarray.open_rasterio(pair_with_rpcs(tmp_path)[0])[:, 40:, 20:])
    if "x" not in part.coords:  # a recent rioxarray
        with pytest.raises(tf.InputError, match="open_scene"):
            tf.write(part, out)
        return
    with rasterio.open(tf.write(part, out)) as file:
        assert file.rpcs.line_off == 23.5 if "source" in part.encoding else file.rpcs is None


def test_a_slice_of_rioxarray_with_gcps_is_refused(with_gcps, out):
    with pytest.raises(tf.InputError, match=r"was sliced.*open_scene"):
        tf.write(rioxarray.open_rasterio(with_gcps[0])[:, 40:], out)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_rioxarray_writes_no_stale_rpcs_with_a_slice(tmp_path, out):
    paths = pair_with_rpcs(tmp_path)
    for pan, ms in tf.open_scene(*paths), map(rioxarray.open_rasterio, paths):
        tf.pansharpen(pan, ms, "cubic", **KNOWN)[:, 40:, 20:].rio.to_raster(out)
        with rasterio.open(out) as file:
            assert file.rpcs is None


def test_an_origin_in_pixels_is_kept(tmp_path, fuse, out):
    pan, ms = counts()
    origin = Affine.translation(0.5, 0.5)
    paths = (
        save(tmp_path / "pan.tif", pan, crs=None, transform=origin),
        save(tmp_path / "ms.tif", ms, crs=None, transform=Affine(4, 0, 1, 0, 4, 2)),
    )
    assert offset(*paths) == [1.5, 0.5]
    fuse(*paths, *KNOWN_FLAGS)
    with rasterio.open(out) as file:
        assert file.transform == origin


@pytest.mark.parametrize("stock", [(0, 1000), (0, 5000), (4000, 4500)])
@pytest.mark.parametrize("stock_is_the_pans", [True, False])
def test_rpcs_are_compared_at_the_grounds_height(stock, stock_is_the_pans, tmp_path):
    terrain = {"height": 2000, "parallax": 0.03}
    other = {"height": stock[0], "height_range": stock[1]}
    models = (other, terrain) if stock_is_the_pans else (terrain, other)
    paths = [
        save(tmp_path / f"{side}.tif", pixels, rpcs=north_up(side, **model), **NOWHERE)
        for pixels, side, model in zip(counts(), (128, 32), models, strict=True)
    ]
    assert offset(*paths) == [0, 0]


def ramp(rows_down=0.0, lean=0.0):
    """A band of 64 × 64 whose value is 1000 + 10 for each pan row of the ground that it sees."""
    rows, columns = np.indices((1, 64, 64))[1:]
    pan_rows = 4 * (rows - rows_down - lean * (columns - 31.5)) + 1.5
    return np.rint(1000 + 10 * pan_rows).astype("uint16")


def enlarged(*paths):
    with pytest.warns(tf.TiledFusionWarning, match="resampled to follow"):
        return tf.pansharpen(*tf.open_scene(*paths), "cubic", **KNOWN)


@pytest.fixture
def sensor_pan(tmp_path):
    pixels = np.full((1, 256, 256), 500, "uint16")
    return save(tmp_path / "pan.tif", pixels, rpcs=north_up(256), **NOWHERE)


def rows_off(image):
    """The most that a fused ramp is misplaced, in pan pixels."""
    error = (image.to_numpy() - 1000) / 10 - np.arange(256)[:, None]
    return np.abs(error[:, 40:-40, 8:-8]).max()


@pytest.mark.parametrize("chunk", [24, 512])
def test_leaning_rpcs_are_followed(chunk, sensor_pan, tmp_path, out, monkeypatch):
    monkeypatch.setattr(rectification, "_CHUNK", chunk)
    ms = save(tmp_path / "ms.tif", ramp(lean=0.04), rpcs=north_up(64, lean=0.04), **NOWHERE)
    fused = enlarged(sensor_pan, ms)
    assert rows_off(fused) < 0.25  # of 5
    assert read(tf.write(fused, out)).dtype == "uint16"


def test_each_band_file_is_placed_by_its_rpcs(sensor_pan, tmp_path):
    blue, infrared = (
        save(tmp_path / f"{name}.tif", ramp(down), rpcs=north_up(64, down), **NOWHERE)
        for name, down in [("b", 0), ("n", 5.5)]
    )
    fused = enlarged(sensor_pan, blue, infrared)
    assert rows_off(fused) < 0.25  # of 22
    assert np.isfinite(fused[0]).all() and np.isnan(fused[1, -8:]).all()
    assert np.array_equal(enlarged(sensor_pan, infrared, blue)[::-1], fused, equal_nan=True)

    pan, ms = tf.open_scene(sensor_pan, blue, infrared)
    assert Scene.of(pan, ms.sel(band="n")[2:]).layout.axes[0].origin == 1.5 - 22 + 8
