"""The browsers. Pages are watched for errors, and in Chromium for requests to another host."""

import os
import shutil
from urllib.parse import urlsplit

import pytest

from support.processes import DEADLINE_S

BROWSERS = ["chromium", "chromium-browser", "google-chrome"]
DESKTOP = {"viewport": {"width": 1280, "height": 800}}
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


# Playwright keeps an event loop running, which must be gone before another module's async tests.
@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("AMBUSWARM_BROWSER") or next(
        filter(None, map(shutil.which, BROWSERS)), ""
    )
    if not path:
        pytest.skip("no browser: install chromium, or set AMBUSWARM_BROWSER to one")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=DEADLINE_S * 1000)
    only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[only_loopback])


class Visitor:
    def __init__(self, browser):
        self._browser = browser
        self.contexts = []
        self.problems = []

    def __call__(self, url, *, phone=False, **options):
        context = self._browser.new_context(**(PHONE if phone else DESKTOP), **options)
        self.contexts.append(context)
        context.set_default_timeout(DEADLINE_S * 1000)
        note, home = self.problems.append, urlsplit(url).netloc
        context.on("console", lambda line: line.type in ("error", "warning") and note(line.text))
        context.on("weberror", lambda failure: note(str(failure.error)))
        context.on("dialog", lambda dialog: note(f"a script ran: {dialog.message}"))
        context.on("request", lambda sent: urlsplit(sent.url).netloc != home and note(sent.url))
        page = context.new_page()
        page.goto(url)
        return page

    def problems_but(self, *expected):
        """Closes the pages. For a test that brings a problem about on purpose."""
        while self.contexts:
            self.contexts.pop().close()
        self.problems[:] = [
            text for text in self.problems if not any(part and part in text for part in expected)
        ]
        return self.problems


@pytest.fixture
def visit(browser):
    visitor = Visitor(browser)
    yield visitor
    assert visitor.problems_but(None) == []


@pytest.fixture(params=["firefox", "webkit"])
def other_browser(request):
    """A `DrivenPage`, for the main paths."""
    from support import webdriver

    with getattr(webdriver, request.param)() as page:
        yield page
        assert page.script_errors() == []
