"""Debian's Chromium, driven by Playwright. It may reach nothing but this machine's loopback."""

from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.servers.process import find_program

DESKTOP = {"width": 1280, "height": 800}
PHONE = {"width": 375, "height": 740}

_PATIENCE = 120_000
_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP rebound.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium():
    """The browser. Raises MissingServerError if it is not installed."""
    program = find_program("chromium", "chromium-browser", package="chromium")
    expect.set_options(timeout=_PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


class Tab:
    """A page in a fresh profile, with its console errors, dialogs and requests on record."""

    def __init__(self, browser, viewport=DESKTOP, **options):
        self._context = browser.new_context(viewport=viewport, **options)
        self._context.set_default_timeout(_PATIENCE)
        self.page = self._context.new_page()
        self.errors, self.requests = [], []
        self.page.on("console", lambda line: line.type == "error" and self.errors.append(line.text))
        self.page.on("pageerror", lambda error: self.errors.append(f"{error} {error.stack}"))
        self.page.on("dialog", self._refuse)
        self.page.on("request", lambda request: self.requests.append(request.url))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._context.close()

    def open(self, url):
        """Return once the view has been drawn."""
        self.page.goto(str(url))
        self.page.wait_for_selector("main :is(h1, .empty):visible")
        return self.page

    def download(self, button):
        """The text of the file that a click saves."""
        with self.page.expect_download() as saved:
            button.click()
        return saved.value.path().read_bytes().decode("utf-8-sig")

    def overflow(self):
        """Pixels by which the page is wider than the window."""
        return self.page.evaluate("document.documentElement.scrollWidth - innerWidth")

    def _refuse(self, dialog):
        self.errors.append(f"a dialog opened: {dialog.message}")
        dialog.dismiss()
