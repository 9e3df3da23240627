"""A comparison as one self-contained page, and as a table. Names from files stay text in both."""

import base64
import csv
import io
import json
import math
from collections.abc import Mapping
from html import escape
from importlib import resources
from string import Template
from typing import Any

from tiledfusion.quality.comparison import Comparison, Outcome
from tiledfusion.quality.pictures import DIFFERENCE_COLOURS

# Each column's heading, whether more is better, and its format.
_COLUMNS = {
    "seconds": ("Time (s)", False, ".2f"),
    "rmse": ("RMSE", False, ".4g"),
    "ergas": ("ERGAS", False, ".3f"),
    "sam": ("SAM (°)", False, ".3f"),
    "uiqi": ("UIQI", True, ".4f"),
    "q2n": ("Q2n", True, ".4f"),
    "d_lambda": ("D_λ", False, ".4f"),
    "d_s": ("D_s", False, ".4f"),
    "qnr": ("QNR", True, ".4f"),
    "hqnr": ("HQNR", True, ".4f"),
    "halo": ("Halo", False, ".3f"),
    "colour_noise": ("Colour noise", False, ".1f"),
    "drift": ("Drift (%)", False, ".2f"),
    "black": ("Black (%)", False, ".2f"),
    "smear": ("Smear (%)", False, ".1f"),
}


def finite_or_none(scores: Mapping[str, float]) -> dict[str, float | None]:
    """The scores with None for NaN and infinity, which JSON cannot hold."""
    return {key: value if math.isfinite(value) else None for key, value in scores.items()}


def _rows(comparison: Comparison) -> list[dict[str, Any]]:
    return [
        {"method": outcome.method.name, **finite_or_none(outcome.scores)}
        for outcome in comparison.outcomes
    ]


def as_json(comparison: Comparison, facts: Mapping[str, str]) -> str:
    """The table as JSON: the facts about the inputs, then each method's scores."""
    return json.dumps({"version": 1, **facts, "methods": _rows(comparison)}, indent=2) + "\n"


def _spreadsheet_safe(text: str) -> str:
    """Quote a cell that a spreadsheet would otherwise run as a formula."""
    looks_like_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in "\t\r"
    return "'" + text if looks_like_formula else text


def as_csv(comparison: Comparison, facts: Mapping[str, str]) -> str:
    """The table as CSV: a row for each method, with the facts repeated in every row."""
    safe_facts = {key: _spreadsheet_safe(text) for key, text in facts.items()}
    rows = [{**row, **safe_facts} for row in _rows(comparison)]
    out = io.StringIO()
    writer = csv.DictWriter(out, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return out.getvalue()


def _data_url(picture: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(picture).decode()


def _best_values(outcomes: list[Outcome]) -> dict[str, float]:
    best = {}
    for key, (_, higher_is_better, _) in _COLUMNS.items():
        values = [outcome.scores[key] for outcome in outcomes]
        choose = max if higher_is_better else min
        best[key] = choose(filter(math.isfinite, values), default=math.nan)
    return best


def _cell(value: float, best: float, form: str) -> str:
    if not math.isfinite(value):
        return '<td data-value="">–</td>'
    text = format(value, form)
    is_best = text == format(best, form)  # as printed, so that equal numbers look alike
    css_class = "best" if is_best else ""
    return f'<td data-value="{value}" class="{css_class}">{text}</td>'


def _table_row(outcome: Outcome, best: Mapping[str, float]) -> str:
    name = escape(outcome.method.name)
    cells = "".join(
        _cell(outcome.scores[key], best[key], form) for key, (_, _, form) in _COLUMNS.items()
    )
    return f'<tr><th data-value="{name}"><a href="#{name}">{name}</a></th>{cells}</tr>'


def _overview(comparison: Comparison, picture: bytes, caption: str) -> str:
    height, width = comparison.shape
    marks = "".join(
        f'<span class="mark" style="top: {rows.start / height:.2%}; '
        f"left: {columns.start / width:.2%}; height: {(rows.stop - rows.start) / height:.2%}; "
        f'width: {(columns.stop - columns.start) / width:.2%}"><b>{number}</b></span>'
        for number, (rows, columns) in enumerate(comparison.squares, 1)
    )
    return (
        '<figure><div class="overview">'
        f'<img alt="Overview" src="{_data_url(picture)}">{marks}</div>'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _sliders(comparison: Comparison) -> str:
    """The page's script fills them from the sections, so that each picture is stored once."""
    return "\n".join(
        f'<figure><div class="slider"><img class="right" alt=""><img class="left" alt="">'
        f'<input type="range" value="50" aria-label="The divide in close-up {number}"></div>'
        f"<figcaption>{number}: from row {rows.start}, column {columns.start} of the window"
        "</figcaption></figure>"
        for number, (rows, columns) in enumerate(comparison.squares, 1)
    )


def _section(name: str, summary: str, close_ups: list[bytes], difference: bytes = b"") -> str:
    name = escape(name)
    pictures = "".join(
        f'<img class="close-up" alt="{name}, close-up {number}" src="{_data_url(picture)}">'
        for number, picture in enumerate(close_ups, 1)
    )
    if difference:
        pictures += (
            f'<img class="difference" alt="{name}, difference" src="{_data_url(difference)}">'
        )
    return (
        f'<section id="{name}"><h3>{name} <small>{escape(summary)}</small></h3>'
        f'<div class="pictures">{pictures}</div></section>'
    )


def _options(names: list[str], selected: str) -> str:
    return "".join(
        f"<option{' selected' * (name == selected)}>{escape(name)}</option>" for name in names
    )


def as_html(comparison: Comparison, facts: Mapping[str, str], calibration: str) -> str:
    """The page, with its pictures embedded. `calibration` is shown as text."""
    outcomes, pan, ms = comparison.outcomes, comparison.pan, comparison.ms
    best = _best_values(outcomes)
    names = [*(outcome.method.name for outcome in outcomes), "MS", "Pan"]
    sections = [
        _section("Pan", "The input.", pan.close_ups),
        _section("MS", "The input, interpolated.", ms.close_ups),
        *(
            _section(
                outcome.method.name, outcome.method.summary, outcome.close_ups, outcome.difference
            )
            for outcome in outcomes
        ),
    ]
    shown_bands = f"The MS: bands {', '.join(comparison.shown_bands)} as red, green and blue"
    template = Template(
        resources.files("tiledfusion.quality").joinpath("report.html").read_text("utf-8")
    )
    return template.substitute(
        facts="".join(
            f"<dt>{escape(key)}</dt><dd>{escape(text)}</dd>" for key, text in facts.items()
        ),
        calibration=escape(calibration),
        truth="the reference"
        if comparison.has_reference
        else "the MS, after reducing both inputs by the ratio (Wald's protocol)",
        limit=f"{comparison.difference_limit:.4g}",
        difference_colours=", ".join(f"rgb{colour}" for colour in DIFFERENCE_COLOURS),
        headings="".join(
            f'<th data-first="{-1 if higher_is_better else 1}">'
            f"<button>{heading} {'↑' if higher_is_better else '↓'}</button></th>"
            for heading, higher_is_better, _ in _COLUMNS.values()
        ),
        rows="\n".join(_table_row(outcome, best) for outcome in outcomes),
        overviews=_overview(comparison, ms.overview, shown_bands)
        + _overview(comparison, pan.overview, "The pan"),
        left_options=_options(names, names[0]),
        right_options=_options(names, names[1]),
        sliders=_sliders(comparison),
        sections="\n".join(sections),
    )
