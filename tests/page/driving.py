"""A real browser on the page, for the tests, the benchmark and the manual's picture."""

import base64
import contextlib
import os
import shutil
import threading

from playwright.sync_api import sync_playwright

from rtdjax.cli.page.server import Page

_DROP = """async ([name, content]) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([Uint8Array.from(atob(content), (letter) => letter.charCodeAt(0))], name));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
}"""

# Playwright's own waiting looks only twice a second, which would blur the benchmark.
_UNTIL = """(selector) => new Promise((resolve, reject) => {
  const look = () => (document.querySelector(selector) ? resolve() : setTimeout(look, 10));
  setTimeout(() => reject(new Error(`Waited too long for ${selector}`)), 180000);
  look();
})"""


def chromium():
    names = ("chromium", "chromium-browser", "google-chrome", "microsoft-edge")
    return os.environ.get("RTDJAX_BROWSER") or next(filter(None, map(shutil.which, names)), None)


@contextlib.contextmanager
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium())


@contextlib.contextmanager
def served(file=None):
    page = Page(file and str(file))
    thread = threading.Thread(target=page.serve)
    thread.start()
    try:
        yield page
    finally:
        page.close()
        thread.join()


class User:
    """`faults` collects the page's own errors, and any request to another address."""

    def __init__(self, browser, address, width=1366, height=768, **options):
        viewport, permissions = {"width": width, "height": height}, ["clipboard-read", "clipboard-write"]
        self.tab = browser.new_context(viewport=viewport, permissions=permissions, **options).new_page()
        self.tab.set_default_timeout(180_000)
        self.faults = []
        self.tab.on("pageerror", lambda error: self.faults.append(str(error)))
        self.tab.on("request", lambda asked: asked.url.startswith(address) or self.faults.append(asked.url))
        self.tab.goto(address)
        self.settle()

    def settle(self):
        self.tab.evaluate(_UNTIL, "body[aria-busy=false]")

    def drop(self, path):
        self.tab.evaluate(_DROP, [path.name, base64.b64encode(path.read_bytes()).decode()])
        self.settle()

    def type(self, label, text):
        field = self.tab.get_by_label(label, exact=True)
        field.fill(text)
        field.press("Tab")
        self.settle()

    def press(self, name):
        self.tab.get_by_role("button", name=name, exact=True).click()
        self.settle()

    def place(self, share):
        """The point so far along a log that is shown whole."""
        box = self.tab.locator("#surface").bounding_box()
        return box["x"] + box["width"] * (share + 0.02) / 1.04, box["y"] + box["height"] / 2

    def drag(self, first, last):
        self.tab.mouse.move(*self.place(first))
        self.tab.mouse.down()
        self.tab.mouse.move(*self.place(last), steps=4)
        self.tab.mouse.up()
        self.settle()

    def fit(self):
        self.press("Fit")
        self.wait_for_fit()

    def wait_for_fit(self):
        self.tab.evaluate(_UNTIL, "#progress[hidden]")
        self.settle()

    def text(self, selector):
        return self.tab.locator(selector).inner_text()

    def figure(self, name, within="#verdict"):
        return self.text(f"{within} .tile:has-text('{name}') strong")

    def copy(self, kind):
        self.press(kind)
        self.tab.locator("#copy").click()
        return self.tab.evaluate("navigator.clipboard.readText()")

    def save(self, name, folder):
        with self.tab.expect_download() as download:
            self.press(name)
        download.value.save_as(path := folder / download.value.suggested_filename)
        return path
