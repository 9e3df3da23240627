"""What `make_fixtures.py` recorded from each release."""

import json
from pathlib import Path

import pytest

FIRST, SECOND = RELEASES = "ea80f8b", "12b590f"


def folder_of(release):
    return Path(__file__).parent / "released" / release


def read_json(release, name):
    return json.loads((folder_of(release) / name).read_text("utf-8"))


def interface_of(release):
    return read_json(release, "interface.json")


def released(section):
    """Test cases: each name in this section of each release's interface, with its description."""
    return [
        pytest.param(name, description, id=f"{release}-{name}")
        for release in RELEASES
        for name, description in interface_of(release)[section].items()
    ]


each_release = pytest.mark.parametrize("release", RELEASES)
