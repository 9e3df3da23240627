"""What a comparison means, in plain words. A method with a visible fault wins nothing."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

from tiledfusion.fusion.pansharpen import DEFAULT_METHOD
from tiledfusion.methods.ratio import Cubic
from tiledfusion.quality.columns import CLASSICAL, COLUMNS
from tiledfusion.quality.comparison import Comparison, Outcome
from tiledfusion.quality.faults import VisibleFault, faults_in


@dataclass(frozen=True)
class JudgedMethod:
    outcome: Outcome
    faults: list[VisibleFault]
    remark: str = ""  # why it is not judged

    @classmethod
    def of(cls, outcome: Outcome) -> "JudgedMethod":
        if isinstance(outcome.method, Cubic):  # its halo is blur, and not ringing
            return cls(outcome, [], "not sharpened")
        faults = faults_in(outcome.scores, outcome.excused)
        is_measured = faults or math.isfinite(outcome.scores["halo"])
        return cls(outcome, faults, "" if is_measured else "not judged")

    @property
    def name(self) -> str:
        return self.outcome.method.name

    @property
    def is_sound(self) -> bool:
        return not self.faults and not self.remark

    @property
    def flags(self) -> list[str]:
        return [self.remark] if self.remark else [fault.name for fault in self.faults]

    @property
    def link(self) -> str:
        return f'<a href="#{escape(self.name)}">{escape(self.name)}</a>'


def judged(comparison: Comparison) -> list[JudgedMethod]:
    """The sound methods, then those with faults, then the others."""
    methods = (JudgedMethod.of(outcome) for outcome in comparison.outcomes)
    return sorted(methods, key=lambda method: (bool(method.remark), bool(method.faults)))


def best_of(methods: Iterable[JudgedMethod], key: str) -> JudgedMethod | None:
    """By one figure. None if no method has it."""
    scored = [method for method in methods if math.isfinite(method.outcome.scores[key])]
    choose = max if COLUMNS[key].higher_is_better else min
    return choose(scored, key=lambda method: method.outcome.scores[key], default=None)


def advised(methods: list[JudgedMethod]) -> JudgedMethod | None:
    """The default if it is sound, and else the sound method with the least error."""
    sound = [method for method in methods if method.is_sound]
    defaults = (method for method in sound if method.name == DEFAULT_METHOD)
    return next(defaults, None) or best_of(sound, "ergas") or next(iter(sound), None)


def _listed(words: list[str], last_joint: str) -> str:
    return f" {last_joint} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _advice(methods: list[JudgedMethod]) -> str:
    choice = advised(methods)
    if choice is None:
        text = "<strong>No method here is known to be free of faults.</strong> "
        if not any(method.faults for method in methods):
            text += "Compare methods that sharpen, on a larger --window with some detail."
        elif all(method.name != DEFAULT_METHOD for method in methods):
            text += f"Add the default, {DEFAULT_METHOD}, to --methods."
        else:
            text += "Choose by the close-ups, and check that the pan and the MS belong together."
        return f'<p class="note warning">{text}</p>'
    sound = [method for method in methods if method.is_sound]
    text = f"<strong>Start with {choice.link}.</strong> No fault was found in it"
    if others := [method.link for method in sound if method is not choice]:
        text += f", nor in {_listed(others, 'or')}"
        if least := best_of(sound, "ergas"):
            text += f". Of these, {least.link} has the least error, by ERGAS"
    return f'<p class="note good">{text}.</p>'


def _warning(methods: list[JudgedMethod]) -> str:
    flagged = [method for method in methods if method.faults]
    if not flagged:
        return ""
    items = ""
    for method in flagged:
        scores = method.outcome.scores
        evidence = [fault.evidence.format(scores[fault.key]) for fault in method.faults]
        items += f"<li><strong>{method.link}</strong>: {_listed(evidence, 'and')}.</li>"
    lesson = "The classical indices, RMSE to HQNR, miss these faults."
    sharpening = [method for method in methods if not method.remark]
    leaders = [best_of(sharpening, key) for key in CLASSICAL]
    leads = [sum(leader is method for leader in leaders) for method in flagged]
    if max(leads) and len(sharpening) > 1:
        leader = flagged[leads.index(max(leads))]
        lesson += f" In spite of them, {leader.link} leads in {max(leads)} of the {len(CLASSICAL)}."
    opening = "Avoid these on this scene." if advised(methods) else "These faults were found."
    return (
        f'<div class="note bad"><p><strong>{opening}</strong></p>'
        f"<ul>{items}</ul><p>{lesson}</p></div>"
    )


def reading(methods: list[JudgedMethod]) -> str:
    """The page's opening, as HTML."""
    return _advice(methods) + _warning(methods)
