"""The generated pages match the code, and the code describes all that they list."""

import pytest

from docgen import settings
from docgen.pages import BEGIN, END, FOLDER, PAGES, PageError, regenerate
from resolvers.settings import Section
from validator import wallet
from validator.rules import Reason
from validator.rules.conditions import CONDITIONS
from validator.web import agents


class Bare(Section):
    bare: int = 1


async def bare() -> None:
    pass


@pytest.mark.parametrize("name", PAGES)
def test_a_generated_page_is_fresh(name):
    page = (FOLDER / name).read_text(encoding="utf-8")
    is_fresh = regenerate(name, page) == page
    assert is_fresh, f"docs/reference/{name} is stale: run `make reference`"


def test_whatever_lacks_a_description_is_named(monkeypatch):
    monkeypatch.setattr(settings, "Settings", Bare)
    monkeypatch.setattr(wallet, "sign", bare)
    monkeypatch.delitem(CONDITIONS, Reason.REVOKED)
    monkeypatch.setattr(agents, "router", type(agents.router)(tags=["owners"]))
    agents.router.get("/bare")(bare)
    lacking = {"settings": "bare", "python-api": "sign", "reasons": "revoked", "http-api": "/bare"}
    for page, name in lacking.items():
        with pytest.raises(PageError, match=f"`make reference`: (GET:)?{name}$"):
            regenerate(f"{page}.md", BEGIN + END)


def test_only_the_text_between_the_markers_is_replaced():
    page = regenerate("reasons.md", f"Before\n{BEGIN}\nSTALE\n{END}\nAfter\n")
    assert page.startswith("Before\n") and page.endswith("\nAfter\n") and "STALE" not in page
    with pytest.raises(PageError, match="needs the line"):
        regenerate("reasons.md", f"{END}\n{BEGIN}\n")
