"""Where, when and under which angles a scene was taken, as `info` gives them."""

from typing import Any

from tiledfusion import mapping
from tiledfusion.errors import InputError
from tiledfusion.jobs.steps.finishing import Finishing
from tiledfusion.scene.labelling.acquisition import facts_of
from tiledfusion.scene.origin import time_taken
from tiledfusion.scene.pair import Scene

_ANGLES = ("sun_elevation", "sun_azimuth", "off_nadir", "incidence", "view_azimuth")


def facts(scene: Scene, finishing: Finishing) -> dict[str, Any]:
    """None is not known. Angles are in degrees."""
    try:
        outline = finishing.footprint()
    except InputError:  # nothing places the scene, which a fusion does not need
        outline = None
    known, taken = facts_of(scene.ms.array), time_taken(scene.ms.array)
    return {
        "footprint": outline,
        "date": taken and taken.strftime("%Y-%m-%dT%H:%M:%SZ"),
        "angles": {name: getattr(known, name) for name in _ANGLES},
    }


def lines(facts: dict[str, Any]) -> list[str]:
    """Only what is known."""
    taken = [f"taken {facts['date']}"] if facts["date"] else []
    for name, angle in facts["angles"].items():
        if angle is not None:
            taken.append(f"{name.replace('_', ' ')} {angle:.1f}°")
    place = (
        [f"footprint: {mapping.describe(facts['footprint']['bbox'])}"] if facts["footprint"] else []
    )
    return place + ([", ".join(taken)] if taken else [])
