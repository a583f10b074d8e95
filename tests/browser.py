"""Opening a page in Chromium, where any error, dialog or request fails the test."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@contextmanager
def opened(file, width=1200):
    if not (program := shutil.which("chromium")):
        verdict = pytest.fail if os.environ.get("CI") else pytest.skip
        verdict("Chromium is not installed. `.ci/run` installs Debian's.")
    faults, address = [], file.as_uri()

    def requested(request):
        if request.url != address and not request.url.startswith(("data:", "blob:")):
            faults.append(request.url)

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=QUIET)
        page = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
        page.on("console", lambda line: line.type in ("error", "warning") and faults.append(line))
        for event in ("pageerror", "dialog"):
            page.on(event, lambda fault: faults.append(fault))
        page.on("request", requested)
        page.goto(address)
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        browser.close()
    assert not faults
