"""`--gcps` and `--align-to` through the commands: recorded, resumed, in a batch, on a cluster."""

import json

import numpy as np
import pytest
import rasterio
from distributed import Client
from support import control, scenes

import tiledfusion as tf
from tiledfusion.errors import ChangedRun
from tiledfusion.mapping.alignment.measuring import Control
from tiledfusion.writers.formats.joined_geotiff import JoinedGeoTiff

pytestmark = pytest.mark.filterwarnings("ignore::tiledfusion.TiledFusionWarning")

SIZE, ERROR = 256, (12, -8)
QUICK = {"method": "brovey", "shift": "none", "sigma": 1.7, "height": 150}
FLAGS = [word for name, value in QUICK.items() for word in (f"--{name}", value)]


def save_scene(folder, error):
    return [
        scenes.save(
            folder / name,
            pixels,
            crs=None,
            transform=None,
            rpcs=control.displaced(scenes.rpcs(ratio), *np.divide(error, ratio)),
        )
        for name, pixels, ratio in zip(
            ("pan.tif", "ms.tif"), scenes.counts(SIZE), (1, 4), strict=True
        )
    ]


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return save_scene(tmp_path_factory.mktemp("displaced"), ERROR)


@pytest.fixture(scope="module")
def true_map(tmp_path_factory):
    folder = tmp_path_factory.mktemp("true")
    return tf.fuse(*save_scene(folder, (0, 0)), output=folder / "map.tif", **QUICK)


@pytest.fixture
def table(tmp_path):
    return control.save_table(tmp_path / "points.csv", control.points_of(scenes.rpcs(), SIZE))


@pytest.fixture(params=["gcps", "align_to"])
def by(request, table, true_map, tmp_path):
    """The keyword, with a file of the test's own."""
    (reference := tmp_path / "reference.tif").write_bytes(true_map.read_bytes())
    return {request.param: table if request.param == "gcps" else reference}


def flag(by):
    [(name, path)] = by.items()
    return f"--{name.replace('_', '-')}", path


def record_of(path):
    with rasterio.open(path) as file:
        return json.loads(file.tags()["tiledfusion"])["alignment"]


def assert_undoes(record, error=ERROR):
    assert record["pixels"] == pytest.approx([1, 0, -error[1], 0, 1, -error[0]], abs=0.1)


def test_the_map_of_an_area_is_the_true_one(scene, true_map, by, out, command):
    area = ["--like", true_map, "--bbox", "1.3993,43.6,1.3999,43.6006"]
    result = command("fuse", *scene, "-o", out, *flag(by), *area, *FLAGS)
    assert "alignment: moved" in result.err
    assert_undoes(record_of(out))
    with rasterio.open(out) as made, rasterio.open(true_map) as true:
        expected = true.read(window=true.window(*made.bounds)).astype(float)
        assert np.abs(made.read() - expected).mean() < 0.03 * expected.std()


def test_info_has_the_alignment(scene, by, command):
    facts = json.loads(command("info", *scene, *flag(by), *FLAGS, "--json").out)
    assert_undoes(facts["alignment"])
    assert facts["alignment"]["points"] >= 6 and facts["alignment"]["residual"] < 0.1


def test_it_is_measured_once_and_a_changed_source_is_refused(scene, by, out, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    def run(output):
        tf.fuse(*scene, output=output, resume=True, window=(0, 0, 64, 64), **by, **QUICK)

    other = out.with_name("other.tif")
    for output in (out, other):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(JoinedGeoTiff, "finish", stop)
            run(output)
    with monkeypatch.context() as patch:
        patch.setattr(Control, "measured", lambda *_: pytest.fail("It is measured again"))
        run(out)
        run(out)  # which is complete
    assert_undoes(record_of(out))

    if "gcps" in by:
        control.save_table(by["gcps"], control.points_of(scenes.rpcs(), SIZE, heights=160))
    else:
        with rasterio.open(by["align_to"], "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
            file.transform = rasterio.Affine(*np.add(file.transform[:6], [0, 0, 1, 0, 0, 0]))
    with pytest.raises(ChangedRun, match="alignment"):
        run(other)


def test_the_source_is_never_replaced(scene, by):
    [path] = by.values()
    with pytest.raises(tf.InputError, match="input"):
        tf.fuse(*scene, output=path, format="gtiff", overwrite=True, **by, **QUICK)
    with pytest.raises(tf.InputError, match="input"):
        tf.write(tf.orthorectify(scene[0], **by), path, format="gtiff", overwrite=True)


def test_both_are_refused(scene, table, true_map, out):
    with pytest.raises(tf.InputError, match="not both"):
        tf.fuse(*scene, output=out, gcps=table, align_to=true_map)


def test_a_batch_aligns_each_scene(scene, by, tmp_path, command):
    second = save_scene(tmp_path / "second", (-5, 9))
    (listed := tmp_path / "scenes.txt").write_text("{} {}\n{} {}\n".format(*scene, *second))
    batch = ["batch", listed, "-o", tmp_path / "maps", "--window", "0,0,64,64", *FLAGS]
    if "gcps" in by:
        assert "a table for each scene" in command(*batch, *flag(by), status=2).err
        (tables := tmp_path / "tables").mkdir()
        for line in command(*batch, "--dry-run").out.splitlines()[1:3]:
            (tables / f"{line.split()[-1]}.csv").write_bytes(by["gcps"].read_bytes())
        by = {"gcps": tables}
    assert "alignment: moved" in command(*batch, *flag(by)).out
    outcomes = json.loads((tmp_path / "maps/batch.json").read_text())["scenes"]
    for outcome, error in zip(outcomes, (ERROR, (-5, 9)), strict=True):
        assert outcome["alignment"] == record_of(outcome["output"])
        assert_undoes(outcome["alignment"], error)


@pytest.mark.slow
def test_on_a_cluster(scene, by, out):
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "n_workers": 1}
    with Client(**local, dashboard_address="127.0.0.1:0", set_as_default=False) as client:
        tf.fuse(*scene, output=out, scheduler=client, window=(0, 0, 64, 64), **by, **QUICK)
    assert_undoes(record_of(out))


def test_convert_aligns_a_lone_image_and_keeps_it(scene, by, out, command, monkeypatch):
    convert = ["convert", scene[0], "-o", out, "--height", 150, "--resume", *flag(by)]
    assert "alignment: moved" in command(*convert).err
    assert_undoes(record_of(out))
    monkeypatch.setattr(Control, "measured", lambda *_: pytest.fail("It is measured again"))
    assert "complete already" in command(*convert).err
