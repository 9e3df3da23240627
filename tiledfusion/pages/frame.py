"""Joins a page's template, style and script with the shared ones, into one file."""

import re
from collections.abc import Iterable
from html import escape
from importlib import resources
from string import Template


def _file(name: str) -> str:
    return resources.files("tiledfusion.pages").joinpath(name).read_text("utf-8")


def signature(name: str) -> str:
    """The line by which a page that we wrote is known."""
    return f'<meta name="generator" content="tiledfusion {name}">'


def page(name: str, title: str, /, **parts: str) -> str:
    """The page NAME.html, with NAME.css and NAME.js. `parts` are HTML, which fills its blanks."""
    return Template(_file("frame.html")).substitute(
        signature=signature(name),
        title=escape(title),
        style=_file("shared.css") + _file(f"{name}.css"),
        content=Template(_file(f"{name}.html")).substitute(parts),
        script=_file("shared.js") + _file(f"{name}.js"),
    )


def definitions(terms: Iterable[tuple[str, str]]) -> str:
    """A list of terms and their meanings, both given as plain text."""
    items = (f"<dt>{escape(term)}</dt><dd>{escape(text)}</dd>" for term, text in terms)
    return f"<dl>{''.join(items)}</dl>"


def badge(text: str, tone: str) -> str:
    """`tone` is good, warning, bad or plain."""
    return f'<span class="badge {tone}">{escape(text)}</span>'


def note(text: str, tone: str = "warning") -> str:
    """Plain text that must be seen. An option in it is not broken at its hyphens."""
    marked = re.sub(r"(?<!\S)--[a-z-]+", r"<code>\g<0></code>", escape(text))
    return f'<p class="note {tone}">{marked}</p>'
