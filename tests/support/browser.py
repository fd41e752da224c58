"""Real Chromium, and what the tests of pages do in it."""

import re
from contextlib import asynccontextmanager

from playwright.async_api import async_playwright, expect

from tests.support.programs import program

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]

expect.set_options(timeout=30_000)


async def press(page, name):
    """By keyboard alone."""
    for _ in range(40):
        await page.keyboard.press("Tab")
        if re.match(name, await page.evaluate("document.activeElement.innerText") or ""):
            async with page.expect_navigation():
                return await page.keyboard.press("Enter")
    raise AssertionError(f"no Tab reaches {name}")


async def fits(page):
    return await page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@asynccontextmanager
async def browsing(url, width, **options):
    """It must ask no other host, break no policy and meet no script's error."""
    chromium, faults = program("chromium"), []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        page = await browser.new_page(viewport={"width": width, "height": 800}, **options)
        page.on("request", lambda r: r.url.startswith("http://127.0.0.1:") or faults.append(r.url))
        page.on("console", lambda m: "Content Security" in m.text and faults.append(m.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog.message))
        await page.goto(url)
        yield page
        await browser.close()
    assert faults == []
