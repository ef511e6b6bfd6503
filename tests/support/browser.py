"""Opening a page in headless Chromium, and noting all that it asks for or complains of."""

import shutil
from contextlib import contextmanager
from dataclasses import dataclass, field

import pytest
from playwright.sync_api import Page, sync_playwright

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def chromium():
    """The browser on PATH. The test is skipped when there is none."""
    program = shutil.which("chromium")
    if program is None:
        pytest.skip("there is no chromium on PATH to open the page in")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        try:
            yield browser
        finally:
            browser.close()


def kept_within(page, address):
    """Stop the page's requests to any other address. They are noted in the list returned."""
    stopped = []

    def stop(route):
        stopped.append(route.request.url)
        route.abort()

    page.route(lambda url: not url.startswith(address), stop)
    return stopped


@dataclass
class Visit:
    page: Page
    requests: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    def overflow(self):
        """How many pixels the page could be scrolled sideways."""
        return self.page.evaluate(
            "document.documentElement.scrollWidth - document.documentElement.clientWidth"
        )

    def clipped_labels(self):
        """The texts that stick out of their charts."""
        return self.page.evaluate(
            """[...document.querySelectorAll("svg text")].filter(text => {
                const own = text.getBoundingClientRect()
                const chart = text.ownerSVGElement.getBoundingClientRect()
                return own.left < chart.left - 1 || own.right > chart.right + 1
            }).map(text => text.textContent)"""
        )


@contextmanager
def visit(browser, address, width=1200):
    page = browser.new_page(viewport={"width": width, "height": 900})
    seen = Visit(page)
    page.on("request", lambda request: seen.requests.append(request.url))
    page.on("pageerror", lambda error: seen.errors.append(str(error)))
    page.on("console", lambda said: said.type == "error" and seen.errors.append(said.text))
    try:
        page.goto(address)
        yield seen
    finally:
        page.close()
