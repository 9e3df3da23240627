"""A comparison as one self-contained page. Names from files stay text."""

import base64
import math
from collections.abc import Mapping, Sequence
from html import escape

from tiledfusion.pages import frame
from tiledfusion.quality.columns import ARTEFACTS, CLASSICAL, COLUMNS, FigureColumn
from tiledfusion.quality.comparison import Comparison
from tiledfusion.quality.faults import EXCUSES
from tiledfusion.quality.pictures import DIFFERENCE_COLOURS
from tiledfusion.quality.reading import JudgedMethod, advised, best_of, judged, reading


def _data_url(picture: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(picture).decode()


def _badges(method: JudgedMethod) -> str:
    tone = "bad" if method.faults else "plain"
    return "".join(f" {frame.badge(flag, tone)}" for flag in method.flags)


def _heading(column: FigureColumn) -> str:
    mark, way = (" data-higher", "higher") if column.higher_is_better else ("", "lower")
    return (
        f'<th scope="col"{mark} title="{escape(column.meaning)}">'
        f"<button>{column.heading}<small>{way}<br>is better</small></button></th>"
    )


def _cell(method: JudgedMethod, key: str, best: JudgedMethod | None) -> str:
    value, form = method.outcome.scores[key], COLUMNS[key].form
    if not math.isfinite(value):
        return '<td data-value="">–</td>'
    text, css_class = format(value, form), ""
    if any(fault.key == key for fault in method.faults):
        css_class = "fault bad"
    # Compared as printed, so that equal numbers look alike.
    elif method.is_sound and best and text == format(best.outcome.scores[key], form):
        css_class = "best good"
    return f'<td data-value="{value}" class="{css_class}">{text}</td>'


def _table_rows(methods: list[JudgedMethod]) -> str:
    sound = [method for method in methods if method.is_sound]
    best = {key: best_of(sound, key) for key in COLUMNS}
    return "\n".join(
        f'<tr class="{"" if method.is_sound else "flagged"}">'
        f'<th scope="row" data-value="{escape(method.name)}">{method.link}{_badges(method)}</th>'
        f"{''.join(_cell(method, key, best.get(key)) for key in COLUMNS)}</tr>"
        for method in methods
    )


def _glossary(columns: Mapping[str, FigureColumn]) -> str:
    return frame.definitions((column.heading, column.meaning) for column in columns.values())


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
        '<figure><div class="sides"><span class="left"></span><span class="right"></span></div>'
        '<div class="slider"><img class="right" alt=""><img class="left" alt="">'
        f'<input type="range" value="50" aria-label="The divide in close-up {number}"></div>'
        f"<figcaption>Close-up {number}, from row {rows.start}, column {columns.start} of the "
        "window</figcaption></figure>"
        for number, (rows, columns) in enumerate(comparison.squares, 1)
    )


def _figure(css_class: str, picture: bytes, caption: str, legend: str = "") -> str:
    return (
        f'<figure><img class="{css_class}" alt="{escape(caption)}" src="{_data_url(picture)}">'
        f"<figcaption>{escape(caption)}{legend}</figcaption></figure>"
    )


def _difference(method: JudgedMethod, comparison: Comparison) -> str:
    """Each has its own legend: one that stayed in view would cover the headings."""
    limit = f"{comparison.difference_limit:.4g}"
    colours = ", ".join(f"rgb{colour}" for colour in DIFFERENCE_COLOURS)
    legend = (
        f'<span class="legend">−{limit}<span class="scale" '
        f'style="background: linear-gradient(to right, {colours})"></span>+{limit}</span>'
    )
    caption = f"{method.name} minus the truth, in {comparison.unit}"
    return _figure("difference", method.outcome.difference, caption, legend)


def _section(
    name: str, summary: str, close_ups: list[bytes], badges: str = "", difference: str = ""
) -> str:
    pictures = "".join(
        _figure("close-up", picture, f"{name}, close-up {number}")
        for number, picture in enumerate(close_ups, 1)
    )
    return (
        f'<section id="{escape(name)}"><h3>{escape(name)}{badges}<small>{escape(summary)}</small>'
        f'</h3><div class="pictures">{pictures}{difference}</div></section>'
    )


def _sections(methods: list[JudgedMethod], comparison: Comparison) -> str:
    sections = [
        _section("Pan", "The input.", comparison.pan.close_ups),
        _section("MS", "The input, interpolated.", comparison.ms.close_ups),
    ]
    for method in methods:
        outcome, difference = method.outcome, _difference(method, comparison)
        summary = outcome.method.summary
        sections += [_section(method.name, summary, outcome.close_ups, _badges(method), difference)]
    return "\n".join(sections)


def _first_sides(methods: list[JudgedMethod]) -> tuple[str, str]:
    """The advised method, beside one whose faults the reader should see."""
    left = advised(methods) or methods[0]
    others = [method for method in methods if method is not left]
    right = max(others, key=lambda method: len(method.faults), default=None)
    return left.name, right.name if right else "MS"


def _options(methods: list[JudgedMethod], selected: str) -> str:
    flags = {method.name: ", ".join(method.flags) for method in methods} | {"MS": "", "Pan": ""}
    return "".join(
        f'<option value="{escape(name)}"{" selected" * (name == selected)}>'
        f"{escape(f'{name} ({flag})' if flag else name)}</option>"
        for name, flag in flags.items()
    )


def as_html(
    comparison: Comparison, facts: Mapping[str, str], calibration: str, notes: Sequence[str] = ()
) -> str:
    """The page, with its pictures embedded. `calibration` and `notes` are shown as text."""
    methods = judged(comparison)
    left, right = _first_sides(methods)
    excused = {key for method in methods if not method.remark for key in method.outcome.excused}
    excuses = [EXCUSES[key] for key in sorted(excused)]
    shown_bands = f"The MS: bands {', '.join(comparison.shown_bands)} as red, green and blue"
    return frame.page(
        "comparison",
        "Pansharpening methods compared",
        reading=reading(methods),
        notes="".join(map(frame.note, [*notes, *excuses])),
        facts=frame.definitions(facts.items()),
        calibration=escape(calibration),
        truth="the reference"
        if comparison.has_reference
        else "the MS itself, after both inputs are reduced by their ratio (Wald's protocol)",
        headings="".join(map(_heading, COLUMNS.values())),
        rows=_table_rows(methods),
        artefacts=_glossary(ARTEFACTS),
        classical=_glossary(CLASSICAL),
        overviews=_overview(comparison, comparison.ms.overview, shown_bands)
        + _overview(comparison, comparison.pan.overview, "The pan"),
        left_options=_options(methods, left),
        right_options=_options(methods, right),
        sliders=_sliders(comparison),
        sections=_sections(methods, comparison),
    )
