"""Chromium, driven by Playwright. Importing this skips a test module that cannot have it."""

import re
from contextlib import asynccontextmanager

import pytest

from tests.support.needs import program

playwright = pytest.importorskip("playwright.async_api", reason="needs the playwright package")
expect = playwright.expect

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
]
PATIENCE = 90_000


@asynccontextmanager
async def new_page():
    chromium = program("chromium")
    expect.set_options(timeout=PATIENCE)
    async with playwright.async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=chromium, args=FLAGS)
        page = await browser.new_page()
        page.set_default_timeout(PATIENCE)
        yield page
        await browser.close()


async def press(page, name):
    await page.get_by_role("button", name=name, exact=True).click()


async def follow(page, name):
    await page.get_by_role("link", name=name, exact=True).click()


async def open_link(page, url):
    await page.goto(url)
    await press(page, "Sign in")
    await page.wait_for_url(re.compile("/(admin|account)$"))
