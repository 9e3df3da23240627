"""A batch's list as spreadsheets save it."""

import pytest

import tiledfusion as tf
from tiledfusion.jobs.batch.scene_list import names_in_list

NORTH, SOUTH, PAIR = ["orders/north"], ["orders/Sète, south"], ["a/pan.tif", "a/ms.tif"]
pytestmark = pytest.mark.filterwarnings("error::tiledfusion.TiledFusionWarning")


@pytest.fixture
def listed(tmp_path):
    for name in (*NORTH, *SOUTH, *PAIR):
        (tmp_path / name).mkdir(parents=True)

    def read(text, name="scenes.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        rows = names_in_list(str(tmp_path / name))
        return [[path.removeprefix(f"{tmp_path}/") for path in row] for row in rows]

    return read


@pytest.mark.parametrize(
    "text",
    [
        'orders/north,\n"orders/Sète, south",\na/pan.tif,a/ms.tif\n',
        "orders/north\norders/Sète, south\na/pan.tif, a/ms.tif",
        "Pan;MS\r\n;\r\norders/north;\r\norders/Sète, south;\r\na/pan.tif;a/ms.tif\r\n",
        "sep=;\norders\\north\norders\\Sète, south\na\\pan.tif;a\\ms.tif",
        "orders\norders/north\norders/Sète, south\n# wanted too\na/pan.tif\ta/ms.tif",
        'id,path,ms,note\n1,orders/north,,~5 km\n2,"orders/Sète, south",,"two\nlines"\n'
        "3,a/pan.tif,a/ms.tif,01/02/2024",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_forms_of_a_table(listed, text, encoding):
    assert listed(text, encoding=encoding) == [NORTH, SOUTH, PAIR]


def test_a_mistyped_path_is_no_heading_and_no_note(listed):
    assert listed("orders/nroth\norders/north\nwest") == [["orders/nroth"], NORTH, ["west"]]
    assert listed("a/pan.tif\ta/ms.tif\tnir.tif", "scenes.TSV") == [[*PAIR, "nir.tif"]]


def test_an_unknown_heading_is_named(listed):
    with pytest.warns(tf.TiledFusionWarning, match="'Pfad' names no file"):
        assert listed("Pfad;Datum\norders/north;1.2.2024") == [NORTH]


def test_a_scene_that_is_commented_out_is_named(listed):
    with pytest.warns(tf.TiledFusionWarning, match="'#7' begins with #"):
        assert listed("#7,a/pan.tif\n8,orders/north") == [NORTH]


def test_addresses(listed):
    pair = ["https://example.org/pan?sig=1", "s3://bucket/ms.tif"]
    assert listed(f"pan;ms\n{pair[0]};{pair[1]}") == [pair]


@pytest.mark.parametrize("heading", ["MS,Pan", "ms,path"])
def test_headings_tell_the_pan_and_a_total_is_no_scene(listed, heading):
    assert listed(f"{heading}\na/ms.tif,a/pan.tif\nTotal,1") == [PAIR]
