"""Opening a page in Chromium, where any error, dialog or request fails the test."""

import os
import re
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@contextmanager
def chromium():
    if not (program := shutil.which("chromium")):
        verdict = pytest.fail if os.environ.get("CI") else pytest.skip
        verdict("Chromium is not installed. `.ci/run` installs Debian's.")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=QUIET)
        yield browser
        browser.close()


@contextmanager
def tab(browser, address, width=1200, expected="$^"):
    """`expected` matches the errors that a test brings about."""
    faults = []

    def requested(request):
        own = request.url == address or (address.endswith("/") and request.url.startswith(address))
        if not (own or request.url.startswith(("data:", "blob:"))):
            faults.append(request.url)

    def logged(line):
        if line.type in ("error", "warning") and not re.search(expected, line.text):
            faults.append(line)

    size, offline = {"width": width, "height": 900}, address.startswith("file:")
    page = browser.new_page(viewport=size, offline=offline)
    page.on("console", logged)
    for event in ("pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.on("request", requested)
    page.goto(address)
    yield page
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.close()
    assert not faults


@contextmanager
def opened(file, width=1200):
    with chromium() as browser, tab(browser, file.as_uri(), width) as page:
        yield page
