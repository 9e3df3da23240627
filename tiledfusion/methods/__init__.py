"""The fusion methods, and their registry."""

import importlib
from collections import UserDict
from collections.abc import Mapping
from typing import Any

from tiledfusion.errors import InputError
from tiledfusion.methods.base import Method


class _Registry(UserDict):
    """Classes by name. One given as "module.Class" is imported when it is asked for."""

    def __getitem__(self, name: str) -> type[Method]:
        if not isinstance(entry := self.data[name], str):
            return entry
        module, kind = entry.split(".")
        return getattr(importlib.import_module(f"{__name__}.{module}"), kind)


METHODS = _Registry(
    {
        "nlvd-robust": "nlvd_robust.NlvdRobust",
        "guided": "guided.Guided",
        "nlvd": "nlvd.Nlvd",
        "nlv": "coupled.Nlv",
        "pxs": "coupled.Pxs",
        "lbf": "ratio.Lbf",
        "brovey": "ratio.Brovey",
        "bth": "bth.Bth",
        "pca": "substitution.Pca",
        "gsa": "substitution.Gsa",
        "bdsd": "substitution.Bdsd",
        "pracs": "pracs.Pracs",
        "hpf": "multiresolution.Hpf",
        "sfim": "multiresolution.Sfim",
        "lmvm": "multiresolution.Lmvm",
        "atwt": "multiresolution.Atwt",
        "awlp": "multiresolution.Awlp",
        "glp": "multiresolution.Glp",
        "cubic": "ratio.Cubic",
    }
)


def find_method(name: str, parameters: Mapping[str, Any], band_count: int | None) -> Method:
    """The method of this name, in any letter case, with its parameters checked and set."""
    if not isinstance(name, str) or name.lower() not in METHODS:
        raise InputError(f"There is no method {name!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[name.lower()].configured(parameters, band_count)
