"""A vendor is one module and one entry in the list."""

from dataclasses import replace

import numpy as np
import pytest

import tiledfusion as tf
from tiledfusion.errors import InputError
from tiledfusion.readers.vendors.orders import ImageKind, Listing
from tiledfusion.readers.vendors.registry import VENDORS
from tiledfusion.readers.vendors.vendor import Vendor, file_by_file
from tiledfusion.scene.labelling.acquisition import Facts, with_facts


def is_toy(file):
    return file.basename.endswith(".toy")


def list_toy(file):
    """A .toy file names the pan and then the MS."""

    def listing(kind, name):
        def opener():
            image = file.require(name).open_image()
            return replace(image, bands=with_facts(image.bands, Facts(family="Toy")))

        return Listing(str(file), kind, file.basename, "Toy", opener=opener)

    return list(map(listing, (ImageKind.PAN, ImageKind.MS), file.read().decode().splitlines()))


TOY = Vendor(
    family="Toy",
    products=("ToySat",),
    metadata_name="TOY",
    suffixes=(".toy",),
    claims=is_toy,
    list_file=list_toy,
    list_delivery=file_by_file(is_toy, list_toy),
    keys={"gain": "TOY_GAIN"},
)


@pytest.fixture
def order(files, tmp_path):
    folder = tmp_path / "order"
    folder.mkdir()
    for file in files:
        (folder / file.name).write_bytes(file.read_bytes())
    (folder / "scene.toy").write_text("\n".join(file.name for file in files))
    VENDORS.append(TOY)
    yield folder
    VENDORS.remove(TOY)


@pytest.mark.parametrize("given", ["", "scene.toy"])
def test_it_opens_by_its_folder_and_by_its_metadata(given, order, files):
    for toy, plain in zip(tf.open_scene(order / given), tf.open_scene(*files), strict=True):
        np.testing.assert_array_equal(toy, plain)


def test_messages_speak_of_it(order):
    with pytest.raises(InputError, match=r"the Toy metadata .* does not give TOY_GAIN"):
        tf.to_units(tf.open_scene(order)[1], "radiance")
    (order / "scene.toy").unlink()
    with pytest.raises(InputError, match=r"Landsat or ToySat delivery: .* MTL or TOY file"):
        tf.open_scene(order)
