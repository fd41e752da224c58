"""The owner's page, in real Chromium and over plain HTTP, beside the sandbox that `up` runs."""

import asyncio
import html
import json
import logging
import re
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from datetime import timedelta
from urllib.parse import urlsplit

import httpx
import pytest
from playwright.async_api import expect
from starlette.responses import HTMLResponse

from tests.support.browser import browsing, fits, press
from tests.support.desk import desk_in
from tests.support.fork_server import start_python
from tests.support.sandbox import sandbox_in
from tests.support.world import eventually
from validator.operations import revoke
from validator.owner import approvals, budgets, funds, status
from validator.owner.page import guard, serve_page, views
from validator.owner.session import now_of
from validator.owner.terms import Changes
from validator.sandbox.hosting import hosted
from validator.wallet import ApprovalDeclined, ApprovalPending, Key, ValidatorClient

TRICK = "<img src=x onerror=alert(1)>\n\u202eApproved by you " + "W" * 200
LIMITS = {"per_payment": "5", "daily": "20", "lasting": "7d", "approve_over": "3"}


@pytest.fixture
async def sandbox(tmp_path):
    async with sandbox_in(tmp_path) as sandbox:
        yield sandbox


async def add(owner, name="ada", fund="50"):
    await budgets.add(owner, await budgets.plan_new(owner, name, Changes(**LIMITS), fund=fund))


async def state_of(owner, name="ada"):
    return await status.status_of(owner, owner.home.agent(name))


async def pay(owner, amount, reason=None, name="ada", to=None):
    """As the agent does. Returns the reason for a refusal, or else the payment's state."""
    agent, shop = owner.home.agent(name), owner.home.names().get("shop").party
    units = (await state_of(owner, name)).terms.units("amount", amount)
    async with owner.wallet_of(agent) as (api, wallet):
        until = now_of(await api.registry()) + timedelta(minutes=20)
        mandate = await api.prepare(agent.mandate(), to or shop, units, until, reason=reason)
        payment = await wallet.pay(to or shop, units, mandate, expires_at=until)
        await funds.deliver(payment, None)
        return (payment.reason or payment.state).partition(":")[0]


async def ask(owner, amount, reason=None):
    with pytest.raises(ApprovalPending):
        await pay(owner, amount, reason)


async def test_an_owner_adds_an_agent_approves_by_keyboard_and_removes_it_on_a_phone(sandbox):
    owner = sandbox.owner

    async def click(name):
        assert await fits(page), page.url
        async with page.expect_navigation():
            await page.locator("a, button").get_by_text(name, exact=True).first.click()

    async with browsing(url := sandbox.page_url, 360) as page:
        main = page.locator("main")
        await expect(page.locator("header")).to_contain_text("The money is not real")
        await press(page, "Add an agent")
        await page.get_by_label("Name", exact=True).focus()
        for typed in "ada", "50", "five", "20", "3":
            await page.keyboard.insert_text(typed)
            await page.keyboard.press("Tab")
        await press(page, "Review")
        await expect(page.get_by_label("Most for one payment")).to_be_focused()
        await expect(page.locator(".wrong")).to_contain_text("is not an amount")
        await page.get_by_label("Most for one payment").fill("5")
        await press(page, "Review")
        await expect(main).to_contain_text(re.compile(r"up to 5.00 \w+ at a time, and up to 20.00"))
        assert owner.home.agents() == []
        await click("Sign and add")
        settings = json.loads(await page.locator("pre").inner_text())
        assert str(owner.home.agent("ada").path) in settings["mcpServers"]["ada"]["args"]
        await click("Done")

        # Payments and requests arrive by themselves, and the focus stays where it was.
        await page.get_by_role("button", name="Pause").focus()
        await pay(owner, "2")
        assert await pay(owner, "6") == "per_transaction_exceeded"
        await ask(owner, "4", TRICK)
        await expect(page.locator(".payments li")).to_contain_text(
            [re.compile(r"6.00.*Refused.*over the limit for one", re.S), re.compile("2.00.* shop")]
        )
        await expect(page.locator(".what")).to_have_text(re.compile(r"ada asks to pay 4.00 .*shop"))
        await expect(page.locator("figure")).to_contain_text("the agent's own words")
        await expect(page.locator("blockquote")).to_have_text(ascii(TRICK)[1:-1])
        await expect(page.get_by_role("button", name="Pause")).to_be_focused()
        await expect(page.locator(".figures")).to_contain_text(re.compile(r"18.00 \w+ of 20.00"))
        await expect(page.get_by_role("img", name="bar chart")).to_be_visible()
        assert await fits(page)

        # A key that was meant for one request never answers the one that takes its place.
        await page.get_by_role("button", name="Approve").focus()
        await ask(owner, "4.50")
        await approvals.decline(owner, (await approvals.waiting(owner))[0].id)
        await expect(page.locator(".what")).to_have_text(re.compile("4.50"))
        await expect(page.get_by_role("button", name="Approve")).not_to_be_focused()
        await expect(page.get_by_role("button", name="Approve")).to_be_enabled()
        await press(page, "Approve")
        assert await pay(owner, "4.50") in ("certified", "settled")

        await click("Add funds")
        await page.get_by_label("Amount").fill("10")
        await ask(owner, "3.50")
        await expect(page.locator("header")).to_contain_text("1 waiting for you")
        await expect(page.get_by_label("Amount")).to_be_focused()
        await click("Review")
        await page.get_by_role("button", name="Send 10.00").dblclick()
        await expect(page.locator(".figures")).to_contain_text("53.50")
        await click("Decline")
        with pytest.raises(ApprovalDeclined):
            await pay(owner, "3.50")

        await click("Change limits")
        await page.get_by_label("Most for one payment").fill("1")
        for name in "Review", "Go back", "Review", "Sign the new limits":
            await click(name)
        assert await pay(owner, "2") == "per_transaction_exceeded"
        await click("Pause")
        assert (await state_of(owner)).state == "paused"

        # Even a site that had learnt the address could not use it from the owner's browser.
        forged = f'<form method="post" action="{url}resume"><button name="name" value="ada">'
        async with hosted(HTMLResponse(forged)) as other_site:
            await page.goto(other_site)
            await page.get_by_role("button").click()
            await expect(page.locator("body")).to_contain_text("sent from another site")
        assert await page.context.cookies() == []
        await page.goto(url)
        await click("Resume")
        assert (await state_of(owner)).state == "active"

        for name in "ada", "Remove this agent", "Review", "Remove for good":
            await click(name)
        await expect(main).to_contain_text(re.compile(r"Removed ada. Its 53.50 \w+ came home"))
        sandbox.daemon.cancel()
        await expect(page.get_by_role("alert")).to_contain_text("does not answer")


def client_of(url):
    return httpx.AsyncClient(base_url=url, trust_env=False, follow_redirects=True, timeout=60)


@asynccontextmanager
async def http_to(owner):
    async with serve_page(owner, 0) as url, client_of(url) as http:
        yield http


def text_of(response):
    return " ".join(html.unescape(re.sub("<[^>]*>", "", response.text)).split())


async def test_nothing_is_shown_or_done_without_the_secret(sandbox, caplog, monkeypatch):
    await add(owner := sandbox.owner)
    caplog.set_level(logging.INFO)
    caplog.set_level(logging.WARNING, "httpx")  # That is this test's own client.
    async with http_to(owner) as http, serve_page(owner, 0) as other:
        url, ada = urlsplit(str(http.base_url)), {"name": "ada"}
        root, secret = f"http://{url.netloc}", url.path.strip("/")
        wrong = "", "/", "/agent?name=ada", "/static/page.js", "/é/", f"/{secret[:-1]}/", "//"
        refused = [
            await http.request(method, root + path, data=ada)
            for path in (*wrong, f"/{secret}x/pause", f"{urlsplit(other).path}pause")
            for method in ("GET", "POST")
        ]
        for host in "rebound.example", f"rebound.example:{url.port}", "127.0.0.1:1":
            refused.append(await http.get("", headers={"Host": host}))
        assert len({(each.status_code, each.text) for each in refused}) == 1
        for header in (
            {"Origin": sandbox.shop_url},
            {"Origin": "null"},
            {"Sec-Fetch-Site": "same-site"},
            {"Sec-Fetch-Site": "cross-site"},
        ):
            refused.append(await http.post("pause", data=ada, headers=header))
        assert {each.status_code for each in refused} == {403}

        shown = [await http.get(root + f"/{secret}"), await http.get("agent", params=ada)]
        assert all("ada" in text_of(each) for each in shown)
        for each in *refused, *shown:
            assert secret not in each.text and "set-cookie" not in each.headers
            assert "frame-ancestors 'none'" in each.headers["content-security-policy"]
            assert each.headers["referrer-policy"] == "no-referrer"

        review = await http.post("fund", data=ada | {"amount": "1"})
        for path in "pause?name=ada", "remove?name=ada", review.url:
            await http.get(path)
        big = await http.post("pause", data=ada | {"more": "x" * guard.MAX_FORM_BYTES})
        assert big.status_code == 413
        monkeypatch.setattr(guard, "READ_SECONDS", 0.01)
        reader, writer = await asyncio.open_connection(url.hostname, url.port)
        head = f"POST /{secret}/pause HTTP/1.1\r\nHost: {url.netloc}\r\nContent-Length: 9\r\n\r\n"
        writer.write(f"{head}name=ada".encode())
        assert b" 408 " in await reader.read()
        writer.close()
        with pytest.raises(OSError, match="Choose another port"):
            await serve_page(owner, url.port).__aenter__()

    found = await state_of(owner)
    assert (found.state, found.terms.decimal(found.balance)[:3]) == ("active", "50.")
    assert secret not in caplog.text
    files = (each for each in owner.home.path.rglob("*") if each.is_file())
    # Read by another process, since closing a database's file would end this one's locks on it.
    search = await asyncio.create_subprocess_exec("grep", "-qFe", secret, *files)
    assert await search.wait() == 1


async def test_what_is_confirmed_is_what_was_shown_and_is_done_once(sandbox, monkeypatch, tmp_path):
    owner, ada = sandbox.owner, {"name": "ada"}
    new = ada | LIMITS | {"payees": "shop", "fund": "50"}
    async with http_to(owner) as http:
        for field, value, words in (
            ("name", "../Ada", "cannot be a name"),
            ("daily", "0", "It must be more than zero"),
            ("fund", "-1", "is not an amount"),
            ("lasting", "", "Choose how long it lasts"),
            ("payees", "nobody", "No payee is named nobody"),
            ("allow", "ftp://shop", "http"),
        ):
            answer = await http.post("add", data=new | {field: value})
            assert re.search(f'name="{field}"[^>]*aria-invalid', answer.text), text_of(answer)
            assert words in text_of(answer) and not re.search("--[a-z]|`", text_of(answer))

        first, second = [await http.post("add", data=new | {"daily": e}) for e in ("20", "30")]
        assert "Added ada" in text_of(await http.post(first.url, data={"daily": "999"}))
        assert "named ada already" in text_of(await http.post(second.url))
        terms = (await state_of(owner)).terms
        assert terms.daily == terms.units("", "20")

        review = await http.post("fund", data=ada | {"amount": "7"})
        answers = await asyncio.gather(*(http.post(review.url) for _ in range(3)))
        assert all("Sent 7.00" in text_of(e) for e in (*answers, await http.post(review.url)))
        assert (await state_of(owner)).balance == terms.units("", "57")
        assert (await http.post("confirm?id=forgotten")).status_code == 410

        monkeypatch.chdir(tmp_path)
        await http.post((await http.post("install", data=ada | {"client": "claude-code"})).url)
        assert "ada" in json.loads((tmp_path / ".mcp.json").read_text())["mcpServers"]

        monkeypatch.setattr(views, "PAYMENTS_PER_PAGE", 1)
        await pay(owner, "1")
        await pay(owner, "2", to=await owner.ledger.allocate_party("shop"))
        newest = await http.get("agent?name=ada&span=30d")
        assert re.search(r"unnamed payee shop::.* not allowed this payee", text_of(newest))
        older = await http.get(html.unescape(re.search('id="older" href="(.*?)"', newest.text)[1]))
        assert re.search(r"Payments 1.00 \w+ to shop ", text_of(older))

        await revoke.revoke(sandbox.runtime, [(await state_of(owner)).did], permanent=False)
        assert "only they can undo" in text_of(await http.post("resume", data=ada))
        await revoke.resume(sandbox.runtime, [(await state_of(owner)).did])
        gone = await http.post("decide", data={"id": "0" * 64, "answer": "approve"})
        assert "None of your agents has that request. Your agents" in text_of(gone)

        # A form for an agent that has been removed does nothing to a new one of its name.
        stale = await http.post("fund", data=ada | {"amount": "7"})
        review = await http.post("remove", data=ada | {"to": "shop"})
        assert "Its funds go to shop" in text_of(review)
        await http.post(review.url)
        await add(owner, fund=None)
        assert "has been removed since" in text_of(await http.post(stale.url))

        await add(owner, "bob")
        (owner.home.agent("ada").originals / "grant.json").write_text("{")
        assert re.search(r"ada Pause.*grant.json.*bob Active", text_of(await http.get("")))
        monkeypatch.setattr(views, "ANSWER_SECONDS", 0)
        assert "does not answer" in text_of(await http.get(""))

    monkeypatch.undo()
    async with ValidatorClient(owner.validator, key := Key.generate()) as api:
        stranger = replace(owner, key=key, api=api, home=type(owner.home)(tmp_path))
        async with http_to(stranger) as http:
            told = text_of(await http.get(""))
    assert f"Your DID is {key.did}" in told and "not real" not in told


async def test_the_command_serves_an_owner_whose_coins_are_in_a_wallet(
    coins, tmp_path, monkeypatch
):
    coins.configure(instruments=[coins.instrument() | {"ticker": "CC"}])
    shop, wallet, ada = await coins.person(), await coins.person(preapproved=False), {"name": "ada"}
    async with desk_in(coins, tmp_path, monkeypatch) as desk, AsyncExitStack() as stack:
        command = await start_python("-m", "validator", "page", stdout=asyncio.subprocess.PIPE)
        stack.callback(lambda: command.returncode is None and command.kill())
        url = (await command.stdout.readline()).decode().strip()
        http = await stack.enter_async_context(client_of(url))

        async def confirm(page, form):
            return text_of(await http.post((await http.post(page, data=ada | form)).url))

        told = await confirm("add", LIMITS | {"payees": shop.party, "fund": "50"})
        party = desk.home.agent("ada").record().party
        assert f"send 50.00 Amulet to {party}" in told and "not real" not in told
        await coins.top_up(party, 50)
        await eventually(desk.balance)
        assert "say where they go" in text_of(await http.post("remove", data=ada))
        assert "Accept them in your wallet" in await confirm("remove", {"to": wallet.party})
        assert "Being removed" in text_of(await http.get(""))
        [offer] = await eventually(wallet.under_way)
        await wallet.accept(offer.contract_id)
        await coins.has(wallet, 50)
        assert "Removed ada" in await confirm("remove", {"to": wallet.party})
        command.terminate()
        assert await command.wait() == 0
