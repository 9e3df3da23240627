"""Projecting through RPCs needs no cloud session."""

import numpy as np
import pytest
from rasterio.session import Session
from support import scenes

from tiledfusion.geometry.grid import Grid
from tiledfusion.mapping.ground.sensor_model import Placement


def test_aws_keys_start_no_session(monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.setenv(name, "made-up")
    monkeypatch.setattr(Session, "from_environ", lambda *_, **__: pytest.fail("started boto3"))
    placement = Placement.of(Grid((400, 400), rpcs=scenes.rpcs()))
    centre = placement.to_pixels(np.array([[1.4], [43.6]]), placement.frame, 150)
    assert centre.ravel() == pytest.approx([200, 200])
