"""Pages in a real browser."""

import shutil
from contextlib import contextmanager

import pytest

PHONE = {"viewport": {"width": 400, "height": 700}, "has_touch": True, "is_mobile": True}


@contextmanager
def chromium():
    if not shutil.which("chromium"):
        pytest.skip("chromium is not installed")
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-quic"]
        )
        yield browser
        browser.close()


@contextmanager
def opened(browser, page, **settings):
    """A tab, which must meet no error or dialog, and ask for nothing outside the page's folder."""
    with browser.new_context(**settings) as context:
        tab, events = context.new_page(), []
        for event in ("pageerror", "dialog", "request"):
            tab.on(event, lambda each: events.append(str(getattr(each, "url", each))))
        tab.goto(page.as_uri())
        yield tab
    assert [event for event in events if not event.startswith(page.parent.as_uri())] == []


def swipe(tab, start, step, steps=8):
    """Moves a finger, with the events that a touch screen sends."""
    session = tab.context.new_cdp_session(tab)
    for number in range(steps + 1):
        point = {"x": start[0] + number * step[0], "y": start[1] + number * step[1]}
        kind = "touchMove" if number else "touchStart"
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def fits_its_window(tab):
    return tab.evaluate("document.documentElement.scrollWidth") <= tab.viewport_size["width"]
