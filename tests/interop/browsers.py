"""Real headless Chromium, from PATH."""

from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.servers import require

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]

expect.set_options(timeout=20_000)


@contextmanager
def chromium():
    path = require("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_FLAGS)


@contextmanager
def watched_page(browser):
    """A page that must end without a script error or a breach of its security policy."""
    faults = []

    def note(message):
        # Chromium also logs each 4xx answer, which some tests ask for.
        if message.type == "error" and "Failed to load resource" not in message.text:
            faults.append(message.text)

    size = {"width": 1400, "height": 900}
    with browser.new_context(viewport=size, timezone_id="Europe/Paris") as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", note)
        yield page
    assert not faults
