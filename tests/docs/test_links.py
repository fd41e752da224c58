"""Every link in the manual leads somewhere, and every page can be reached."""

import re

import pytest

from tests.support.manual import PAGES, ROOT, read


def links_in(page):
    text = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)
    return re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text)


def anchors_in(file):
    headings = re.findall(r"^#+ (.*)", file.read_text(errors="replace"), re.M)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    def is_broken(file, anchor):
        target = page.parent / (file or page.name)
        return not target.exists() or (anchor and anchor not in anchors_in(target))

    assert [link for link in links_in(page) if is_broken(*link)] == []


def test_the_index_lists_every_page():
    index = ROOT / "docs/index.md"
    listed = {(index.parent / file).resolve() for file, _ in links_in(index)}
    assert {page for page in PAGES if page.parent != ROOT} - listed == {index}


def test_the_code_names_only_pages_that_exist():
    folders = "validator", "resolvers", "examples", "canton-config", "daml"
    kinds = ".py", ".toml", ".js", ".html", ".yml", ".daml", ".conf"
    files = (each for folder in folders for each in (ROOT / folder).rglob("*"))
    own = (each for each in files if each.suffix in kinds and "node_modules" not in each.parts)
    named = {page for each in own for page in re.findall(r"docs/[\w/-]+\.md", each.read_text())}
    assert named and [page for page in named if not (ROOT / page).exists()] == []


def test_the_architecture_names_real_paths():
    paths = re.findall(r"`((?:validator/|resolvers|daml).*?)`", read("concepts/architecture"))
    assert paths and [path for path in paths if not (ROOT / path).exists()] == []
