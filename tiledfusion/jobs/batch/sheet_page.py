"""The contact sheet as HTML: a card for each scene of a batch's reports. Names stay text."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple
from urllib.parse import quote

from tiledfusion.mapping.alignment.record import alignment_lines
from tiledfusion.pages import frame

SIGNATURE = frame.signature("sheet")
_MOST_SHARDS_NAMED = 10

# Each kind of scene's label and tone, in the order of the page.
_KINDS = {
    "check": ("to check", "warning"),
    "failed": ("failed", "bad"),
    "unjudged": ("not judged", "plain"),  # as in the reports of earlier releases
    "ok": ("ok", "good"),
}


class _SceneFigure(NamedTuple):
    label: str
    form: str
    higher_is_worse: bool


_FIGURES = {
    "fit": _SceneFigure("Best fit", "{:.2f}", False),
    "shift": _SceneFigure("Largest shift", "{:.1f} px", True),
    "valid": _SceneFigure("Valid", "{:.0f}%", False),
    "saturated": _SceneFigure("Saturated", "{:.1f}%", True),
    "cloud": _SceneFigure("Cloud", "{:.0f}%", True),
    "residual": _SceneFigure("Residual", "{:.2f} m", True),
    "seconds": _SceneFigure("Time", "{:.1f} s", True),
}


def _figures(scene: Mapping[str, Any], quality: Mapping[str, Any]) -> dict[str, float]:
    """Those that are known."""
    bands = quality.get("bands") or []
    shifts = (math.hypot(*band["shift"]) for band in bands if band["shift"] is not None)
    figures = {
        "fit": max((band["fit"] for band in bands if band["fit"] is not None), default=None),
        "shift": max(shifts, default=None),
        **{key: quality.get(f"{key}_percent") for key in ("valid", "saturated", "cloud")},
        "residual": (quality.get("alignment") or {}).get("residual"),
        "seconds": None if scene["status"] == "failed" else scene.get("seconds"),
    }
    return {key: float(value) for key, value in figures.items() if value is not None}


def _picture(path: str | None, css_class: str, caption: str) -> str:
    if not path:
        return ""
    address = "./" + quote(path, errors="surrogateescape")  # the bytes of the file's name
    return (
        f'<figure><a href="{address}"><img class="{css_class}" loading="lazy" src="{address}" '
        f'alt="{caption}"></a><figcaption>{caption}</figcaption></figure>'
    )


def _items(texts: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in texts)}</ul>" if texts else ""


def _details(scene: Mapping[str, Any], quality: Mapping[str, Any]) -> list[str]:
    lines = [f"Input: {name}" for name in scene["inputs"]]
    if scene["status"] != "failed":
        lines.append(f"Output: {scene['output']}")
    for band in quality.get("bands") or []:
        fit = "unknown" if band["fit"] is None else f"{band['fit']:.2f}"
        shift = ", ".join(f"{part:+.2f}" for part in band["shift"] or []) or "unknown"
        lines.append(f"Band {band['name']}: fit {fit}; shift {shift}")
    if alignment := " ".join(map(str.strip, alignment_lines(scene.get("alignment")))):
        lines.append(alignment[0].upper() + alignment[1:])
    return lines


def _content(scene: Mapping[str, Any], quality: Mapping[str, Any], figures: dict) -> str:
    pictures = _picture(scene.get("preview"), "preview", "Whole scene")
    pictures += _picture(scene.get("close_up"), "close-up", "Close-up, full resolution")
    numbers = "".join(
        f"<div><dt>{_FIGURES[key].label}</dt><dd>{_FIGURES[key].form.format(value)}</dd></div>"
        for key, value in figures.items()
    )
    error = scene.get("error") or ""  # with --strict, it repeats the reasons
    reasons = [reason for reason in quality.get("reasons") or [] if reason not in error]
    notices = [notice for notice in scene.get("notices") or [] if notice not in reasons]
    parts = [
        frame.note(error, "bad") if error else "",
        *map(frame.note, reasons),
        f'<div class="pair">{pictures}</div>' if pictures else "",
        f'<dl class="figures">{numbers}</dl>' if numbers else "",
        _items(notices),
        f"<details><summary>Details</summary>{_items(_details(scene, quality))}</details>",
    ]
    return "".join(parts)


@dataclass(frozen=True)
class SceneCard:
    name: str
    kind: str  # a key of _KINDS
    html: str

    @classmethod
    def of(cls, scene: Mapping[str, Any], earlier_report: str | None) -> "SceneCard":
        """From an entry of a report's `scenes`. `earlier_report` names one of another run."""
        name, status, quality = scene["name"], scene["status"], scene.get("quality") or {}
        kind = "failed" if status == "failed" else quality.get("verdict") or "unjudged"
        label, tone = _KINDS[kind]
        figures, date = _figures(scene, quality), scene.get("date") or ""
        sort_values = {
            "kind": kind,
            "rank": list(_KINDS).index(kind),
            "date": date,
            **{key: figures.get(key, "") for key in _FIGURES},
        }
        facts = [
            date[:16].replace("T", " ") or "No date",  # to the minute
            "" if status == "failed" else status,
            f"from another run's {earlier_report}" if earlier_report else "",
        ]
        data = "".join(f' data-{key}="{escape(str(value))}"' for key, value in sort_values.items())
        html = (
            f'<article class="scene {tone}"{data}>'
            f"<header><h2>{escape(name)}</h2>{frame.badge(label, tone)}</header>"
            f'<p class="hint">{escape(" · ".join(filter(None, facts)))}</p>'
            f"{_content(scene, quality, figures)}</article>"
        )
        return cls(name, kind, html)


def _choice(kind: str, label: str, tone: str) -> str:
    """The one for all scenes has no kind, and is chosen at first."""
    return (
        f'<label class="{tone}"><input type="radio" name="kind" value="{kind}"'
        f"{'' if kind else ' checked'}>{label}</label>"
    )


def _orders() -> str:
    """A figure sorts the worst first."""
    return (
        '<option value="rank">Verdict</option><option value="name" data-text>Name</option>'
        '<option value="date" data-text>Date</option>'
    ) + "".join(
        f'<option value="{key}"{" data-descending" * each.higher_is_worse}>{each.label}</option>'
        for key, each in _FIGURES.items()
    )


def _notes(problems: Sequence[str], missing_shards: Sequence[int]) -> str:
    notes = [f"This page lacks the scenes of {problem}" for problem in problems]
    if missing_shards:
        named = ", ".join(map(str, missing_shards[:_MOST_SHARDS_NAMED]))
        more = len(missing_shards) - _MOST_SHARDS_NAMED
        notes.append(
            f"Shards that have not reported yet: {named}{f' and {more} more' * (more > 0)}."
        )
    return "".join(map(frame.note, notes))


def as_html(
    cards: Sequence[SceneCard], problems: Sequence[str], missing_shards: Sequence[int]
) -> str:
    """`problems` each name a report that is left out, and say why."""
    cards = sorted(cards, key=lambda card: (list(_KINDS).index(card.kind), card.name))
    counts = Counter(card.kind for card in cards)
    labels = {kind: f"{count} {_KINDS[kind][0]}" for kind, count in counts.items()}
    total = f"{len(cards)} scene{'s' * (len(cards) != 1)}"
    return frame.page(
        "sheet",
        "Contact sheet",
        summary=f"{total}: {', '.join(labels.values())}." if cards else "No scenes.",
        notes=_notes(problems, missing_shards),
        kinds=_choice("", "All", "plain")
        + "".join(_choice(kind, label, _KINDS[kind][1]) for kind, label in labels.items()),
        orders=_orders(),
        scenes="\n".join(card.html for card in cards),
    )
