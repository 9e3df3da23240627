"""What we use of rasterio and GDAL beyond rasterio's public interface still works as we expect."""

import pytest
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError, CPLE_OpenFailedError
from rasterio._path import _parse_path

from tiledfusion.readers.gdal_io import libgdal


def test_rasterio_spells_its_schemes_for_gdal():
    assert _parse_path("s3://bucket/a.tif").as_vsi() == "/vsis3/bucket/a.tif"


def test_gdals_own_errors_are_caught(tmp_path):
    with pytest.raises(libgdal.GDAL_ERRORS):
        rasterio.shutil.copy(tmp_path / "absent.tif", tmp_path / "copy.tif")


def test_the_text_of_gdals_error_can_be_replaced():
    error = CPLE_OpenFailedError(3, 4, "before")
    assert isinstance(error, CPLE_BaseError)
    assert error.errmsg == "before"
    error.errmsg = "after"
    assert str(error) == "after"


def test_the_library_is_rasterios_own_and_has_every_function():
    """`gdal` finds it through `rasterio._base`, and looks up each function that we call."""
    assert libgdal.gdal().GDALVersionInfo(b"RELEASE_NAME").decode() == rasterio.__gdal_version__
