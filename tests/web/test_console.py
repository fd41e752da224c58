"""The console, in real Chromium and over plain HTTP, beside a running daemon."""

import asyncio
import html
import json
import re
from contextlib import AsyncExitStack
from datetime import timedelta
from functools import partial

import httpx
import pytest
from playwright.async_api import expect
from starlette.responses import HTMLResponse

from tests.support.browser import browsing, fits, press
from tests.support.stores import on_both
from tests.support.world import HOSTILE, OPERATOR_TOKEN
from validator.audit.cases import check_case
from validator.sandbox.hosting import hosted
from validator.store import history
from validator.web.console import pages


async def type_login(page):
    await expect(page.get_by_label("Your name")).to_be_focused()
    await page.keyboard.type("Dana")
    await page.keyboard.press("Tab")
    await page.keyboard.insert_text(OPERATOR_TOKEN)
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("heading", level=1)).to_have_text("The certifier is well")


async def test_an_operator_watches_a_verdict_arrive_opens_it_and_revokes_by_keyboard(world):
    agent, shop = await world.agent(purpose=HOSTILE), await world.shop()
    async with world.serving(), browsing(world.url, 1200) as page:
        await type_login(page)
        assert await agent.buy(shop, 1999) == "settled"
        row = page.locator(".verdicts tbody tr").first
        await expect(row).to_contain_text(re.compile(r"certified\s+19.99 USDX.*settled", re.S))

        await press(page, r"\d{4}-\d\d-\d\d")
        check = page.locator(".checks tr", has_text="per_transaction_exceeded")
        await expect(check).to_contain_text(re.compile(r"§6.*19.99 USDX.*50.00 USDX", re.S))
        await expect(page.locator(".facts")).to_contain_text(ascii(HOSTILE)[1:-1])
        await press(page, agent.key.did)
        await expect(page.locator(".mandate").first).to_contain_text("80.01 USDX remaining")

        await press(page, "Revoke$")
        assert await agent.buy(shop, 1) == "settled"  # It is not confirmed yet.
        await press(page, "Revoke for good")
        assert await agent.buy(shop, 2) == "revoked"
        await expect(row).to_contain_text(re.compile(r"rejected\s+revoked\s+0.02 USDX"))
        await press(page, "Changes")
        await expect(page.locator("tbody tr").first).to_contain_text("Dana, at the console")


async def test_a_phone_fits_every_page_and_another_site_cannot_use_its_login(world):
    agent, shop = await world.agent(purpose="W" * 300), await world.shop()
    async with AsyncExitStack() as daemon:
        await daemon.enter_async_context(world.serving())
        page = await world._stack.enter_async_context(browsing(world.url, 360))
        assert await agent.buy(shop, 5001) == "per_transaction_exceeded"
        await type_login(page)
        for link in "text=Verdicts", ".time a", ".facts a", "text=Suspend":
            assert await fits(page), page.url
            await page.locator(link).first.click()
            await page.wait_for_load_state()

        # Even with the form's token, from a port of this host, to which the cookie is sent.
        form = await page.locator("main form").evaluate("form => form.outerHTML")
        forged, confirm = form.replace('action="', f'action="{world.url}'), page.url
        async with hosted(HTMLResponse(forged)) as other_site:
            await page.goto(other_site)
            await page.get_by_role("button").click()
            await expect(page.locator("main")).to_contain_text("sent from another site")
        assert await agent.buy(shop, 1) == "settled"

        await page.goto(confirm)
        await page.get_by_role("button", name="Suspend").click()
        await expect(page.locator("h1")).to_contain_text("suspended")
        assert await agent.buy(shop, 1) == "revoked"
        for link in "Changes", "Agents", "Overview":
            await page.get_by_role("link", name=link).click()
            await page.wait_for_load_state()
            assert await fits(page), page.url
        await daemon.aclose()
        await expect(page.get_by_role("alert")).to_contain_text("out of date")


@pytest.fixture
async def http(world):
    async with httpx.AsyncClient(base_url=f"{world.url}/console/", trust_env=False) as client:
        yield client


async def log_in(http, **form):
    return await http.post("login", data={"name": "Dana", "token": OPERATOR_TOKEN} | form)


async def test_nothing_is_shown_or_done_without_a_login_and_its_forms_token(world, http):
    agent, shop = await world.agent(), await world.shop()
    suspend = {"action": "suspend", "subject": agent.key.did, "agent": agent.key.did}
    async with world.serving():
        for route in pages.router.routes:
            assert (await http.get(route.path[1:])).status_code == 401, route.path
        assert (await http.post("confirm", params=suspend)).status_code == 401
        assert (await log_in(http, token="wrong")).status_code == 401
        assert (await http.get("static/console.css")).is_success  # It listens for a disconnect.

        entered = await log_in(http, target="https://elsewhere.invalid/console/")
        assert entered.headers["location"] == "/console/"
        assert "HttpOnly" in entered.headers["set-cookie"]
        token = {"form_token": re.search('form_token" value="(.*?)"', (await http.get("")).text)[1]}
        for form, headers in ({}, {}), (token, {"origin": "http://elsewhere.invalid"}):
            refused = await http.post("confirm", params=suspend, data=form, headers=headers)
            assert refused.status_code == 403
        assert await agent.buy(shop, 1) == "settled"

        cookies = dict(http.cookies)
        await http.post("logout", data=token)
        http.cookies.update(cookies)
        assert (await http.get("")).status_code == 401


async def test_without_an_operators_token_the_console_is_closed(world, http):
    del world._tables["api"]["operator_token"]
    world.configure()
    async with world.serving():
        refused = await log_in(http, token="")
    assert refused.status_code == 401 and "api.operator_token" in refused.text


async def amounts_found(world, http, **query):
    found, page = [], await http.get("verdicts", params=query, follow_redirects=True)
    while True:
        assert page.is_success, page.text
        found += re.findall(r'"number">([\d.]+) USDX', page.text)
        if not (older := re.search(r'href="([^"]*)">Older', page.text)):
            return found
        page = await http.get(world.url + html.unescape(older[1]))


@on_both
async def test_verdicts_are_searched_filtered_and_paged(world, http, monkeypatch):
    monkeypatch.setattr(pages, "_PAGE", 2)
    agent, other, shop = await asyncio.gather(world.agent(), world.agent(), world.shop())

    amounts = partial(amounts_found, world, http)
    async with world.serving():
        for payer, amount in (agent, 1), (agent, 5001), (other, 2), (agent, 3):
            await (payment := await payer.pay(shop, amount)).verdict()
        await log_in(http)
        assert await amounts() == ["0.03", "0.02", "50.01", "0.01"]
        assert await amounts(q=agent.key.did, show="certified") == ["0.03", "0.01"]
        assert await amounts(q=other.party) == ["0.02"]
        assert await amounts(show="rejected") == ["50.01"]
        assert await amounts(show="nonce_replayed") == await amounts(q="did:x:' OR 1 --") == []
        by_id = await http.get("verdicts", params={"q": payment.id}, follow_redirects=True)
        assert "Transfer of 0.03 USDX" in by_id.text
        assert not check_case((await http.get("case", params={"id": payment.id})).text).reason
        for span in "1h", "30d":
            assert "3 certified and 1 rejected" in (await http.get(f"?span={span}")).text
        found = (await http.get("agents", params={"q": other.key.did[-20:]})).text
        assert other.key.did in found and agent.key.did not in found
        statuses = [await http.get(bad) for bad in ("payment?id=ab", "agent?did=%00", "?span=9y")]
        assert [each.status_code for each in statuses] == [404, 400, 400]


@on_both
async def test_names_are_shown_and_searched_with_payees_and_dates(world, http, monkeypatch):
    monkeypatch.setattr(pages, "_PAGE", 2)
    monkeypatch.setattr(history, "SCANNED_PER_PAGE", 3)
    agent, shop, slow = await world.agent(), await world.shop(), await world.shop(preapproved=False)
    amounts, file = partial(amounts_found, world, http), world.folder / "names.json"
    world.configure(names_file=str(file), registry={"merchants": {"shop": shop.party}})
    async with world.serving():
        for amount in 5001, 1, 2, 3, 4:
            await world.recorded(await agent.pay(shop, amount))
        await (await agent.pay(slow, 9)).verdict()  # It stays open.
        await log_in(http)
        file.write_text(json.dumps({"ada": {"did": agent.key.did}, "shop": {"party": slow.party}}))
        for page in "", "verdicts", "agents", "changes", f"agent?did={agent.key.did}":
            assert '"name">ada<' in (await http.get(page)).text, page
        assert agent.key.did in (await http.get("agents?q=ada")).text

        bought, today = ["0.04", "0.03", "0.02", "0.01", "50.01"], world.now().date()
        assert await amounts(payee="shop") == await amounts(q="Shop") == bought
        assert await amounts(payee=slow.key.did, q="ada") == ["0.09"]
        assert await amounts(payee=shop.party, q=slow.party) == []
        assert await amounts(payee=shop.party + "0") == []
        # A page looks at few payments, and leads on to the rest.
        assert "search further back" in (await http.get("verdicts?payee=shop&show=rejected")).text
        assert await amounts(payee="shop", show="rejected") == ["50.01"]
        day = timedelta(days=1)
        for query, found in ({"payee": "shop"}, bought), ({"q": "ada"}, ["0.09", *bought]):
            assert await amounts(**query, since=today - day, until=today) == found
            assert await amounts(**query, since=today + day, until="") == []
            assert await amounts(**query, until=today - 2 * day) == []
        bad = "q=bob", "payee=bob", "since=soon", "since=2026-01-02&until=2026-01-01"
        assert [(await http.get(f"verdicts?{q}")).status_code for q in bad] == [404, 404, 400, 400]

        file.write_text("{")
        page = (await http.get("verdicts")).text
        assert '"name">ada<' in page and "Correct the names file" in page
        file.write_text(json.dumps({"bob": {"did": agent.key.did}}))
        page = (await http.get("verdicts")).text
        assert '"name">bob<' in page and '"name">shop<' in page and "names file" not in page
