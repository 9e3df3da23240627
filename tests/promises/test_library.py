"""Python code that was written for a release still runs."""

import dataclasses

import numpy as np
import pytest

import tiledfusion as tf
from tiledfusion.methods import METHODS, base, find_method
from tiledfusion.methods.base import Method, lowpass_reach, parameter

from .interface import members_of, parameters_of
from .release import FIRST, SECOND, each_release, folder_of, interface_of, released

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def assert_accepts_released_calls(current, recorded):
    by_name = {entry["name"]: entry for entry in current}
    for position, old in enumerate(recorded):
        assert old["name"] in by_name
        new = by_name.pop(old["name"])
        if old["kind"] in POSITIONAL:
            assert (current[position]["name"], new["kind"]) == (old["name"], old["kind"])
        # The default method may improve. The released one stays available by its name.
        if old["default"] is not None and old["name"] == "method":
            assert new["default"] is not None
        elif old["default"] is not None:
            assert new["default"] == old["default"], old["name"]
    for added in by_name.values():
        assert added["default"] is not None or added["kind"] in VARIADIC, added["name"]


@each_release
def test_public_names_remain(release):
    assert set(interface_of(release)["names"]) <= set(tf.__all__)
    assert all(callable(getattr(tf, name)) for name in interface_of(release)["names"])


@pytest.mark.parametrize(("name", "parameters"), released("functions"))
def test_functions_accept_the_released_calls(name, parameters):
    assert_accepts_released_calls(parameters_of(getattr(tf, name)), parameters)


@pytest.mark.parametrize(("name", "parameters"), interface_of(SECOND)["method_helpers"].items())
def test_what_a_users_method_is_written_with_remains(name, parameters):
    helper = getattr(base, name)
    if parameters is not None:
        assert_accepts_released_calls(parameters_of(helper), parameters)


@pytest.mark.parametrize(("name", "parents"), released("exceptions"))
def test_errors_are_caught_by_the_same_clauses(name, parents):
    assert set(parents) <= {parent.__name__ for parent in getattr(tf, name).__mro__}


@pytest.mark.parametrize("cls", [tf.Calibration, Method])
@each_release
def test_classes_keep_their_members(release, cls):
    current, members = members_of(cls), interface_of(release)["classes"][cls.__name__]
    assert members.keys() <= current.keys()
    for name, parameters in members.items():
        if parameters is not None:
            assert_accepts_released_calls(current[name], parameters)


def test_a_calibration_is_built_from_the_same_positional_fields():
    names = [field.name for field in dataclasses.fields(tf.Calibration)]
    assert names[:6] == ["bands", "mean_square", "peak", "shape", "nodes", "sites"]
    assert names[6:9] == ["repeat", "saturation", "colours"]


@pytest.mark.parametrize(("name", "defaults"), released("methods"))
def test_methods_take_the_released_parameters_as_text(name, defaults):
    texts = {key: "auto" if value is None else str(value) for key, value in defaults.items()}
    method = find_method(name, texts, 4)
    assert method.name == name
    for key, value in defaults.items():
        assert value is None or method.parameters[key] == value


@dataclasses.dataclass(frozen=True)
class Unsharp(Method):
    """The example in the release's docs/methods.md."""

    name = "unsharp"
    summary = "Adds the detail that the band's blur removes from the pan."
    gain: float = parameter(1.0, "the detail's strength")

    def reach(self, ratio, sigma):
        return lowpass_reach(ratio, sigma)

    def fuse(self, tile, fitted):
        for band, upsampled in zip(tile.bands, tile.upsampled, strict=True):
            yield upsampled + self.gain * (tile.pan - tile.lowpass(band))


@dataclasses.dataclass(frozen=True)
class PanMean(Method):
    """Uses the two hooks that the same page names."""

    name = "pan-mean"
    summary = "Every pixel is the pan's mean."
    couples_bands = True

    def fit(self, sample):
        return np.mean([tile.pan.mean() for tile in sample])

    def fuse(self, tile, fitted):
        return [np.full_like(tile.pan, fitted) for _ in tile.bands]


def fused_by(inputs, method, **options):
    calibration = tf.Calibration.load(folder_of(FIRST) / "calibration.json")
    pan, ms = tf.open_scene(*inputs)
    return tf.pansharpen(pan, ms, method, calibration=calibration, **options).to_numpy()


def test_a_users_method_runs_in_tiles_with_its_parameter(monkeypatch, inputs):
    monkeypatch.setitem(METHODS, "unsharp", Unsharp)
    cubic = fused_by(inputs, "cubic", dtype="float32")
    detail = fused_by(inputs, "unsharp", dtype="float32") - cubic
    halved = fused_by(inputs, "unsharp", dtype="float32", gain=0.5, tile=48) - cubic
    assert detail.std() > 20
    np.testing.assert_allclose(halved, detail / 2, atol=0.01)


def test_a_users_method_gets_what_it_fitted(monkeypatch, inputs):
    monkeypatch.setitem(METHODS, "pan-mean", PanMean)
    pan, _ = tf.open_scene(*inputs)
    np.testing.assert_allclose(fused_by(inputs, "pan-mean", tile=48), float(pan.mean()), atol=1)
