"""Counts the packed and the scalar float instructions in the hot kernels' assembly."""

import re
from typing import Any

import numba

from benchmarks.harness import Setting, table
from tiledfusion.kernels import blur, compiler, filters
from tiledfusion.kernels.sampling import displacing
from tiledfusion.kernels.solving import (
    chebyshev,
    colour,
    multipliers,
    prior,
    relaxation,
    smoothing,
    weights,
)

_HOT = [
    smoothing.nonlocal_step,
    chebyshev.chebyshev_step,
    prior.follow_pan,
    blur.blur,
    filters.filter_down,
    filters.filter_across,
    displacing.resample,
    weights.nonlocal_weights,
    relaxation.sweep,
    multipliers.update_multipliers,
    colour.colour_step,
]
_ARITHMETIC = r"^\s*v?(?:add|sub|mul|div|sqrt|min|max|fn?m(?:add|sub)\d+)"  # x86's


def _assembly(kernel: Any) -> str:
    """Compiled afresh, since numba keeps no assembly for cached code."""
    compiled = numba.njit([kernel.signature], **compiler.OPTIONS)(kernel.__wrapped__)
    return compiled.inspect_asm(compiled.signatures[0])


def run(setting: Setting) -> None:
    rows = []
    for kernel in _HOT:
        text = _assembly(kernel)
        counts = (len(re.findall(_ARITHMETIC + kind, text, re.M)) for kind in ("ps", "s[sd]"))
        widest = next((name for name in ("zmm", "ymm", "xmm") if name in text), "not x86")
        rows.append([f"`{kernel.__name__}`", *counts, widest])
    table(["kernel", "packed", "scalar", "widest registers"], rows)
