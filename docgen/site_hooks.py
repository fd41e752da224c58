"""MkDocs calls these, so that pages which are written as plain Markdown also make a site."""

import posixpath
import re
from pathlib import Path
from typing import Any

_LINK = re.compile(r"\[([^]\n]+)\]\(([^)#:]+)(?:#[^)]*)?\)")


def on_config(config: Any) -> None:
    """The navigation is the index: each of its sections, with the first link of each row."""
    _, *sections = re.split(r"^## ", Path(config.docs_dir, "index.md").read_text(), flags=re.M)
    config.nav = [{"Home": "index.md"}]
    for section in sections:
        title, *lines = section.splitlines()
        links = (_LINK.match(line.removeprefix("| ")) for line in lines)
        config.nav.append({title: [{link[1]: link[2]} for link in links if link]})


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """The site has no source files, so a link to one becomes its path in the repository."""

    def rewrite(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(page.file.src_uri), link[2]))
        path = target.removeprefix("../")
        if path == target:
            return link[0]
        return link[1] if path in link[1] else f"{link[1]} (`{path}`)"

    return _LINK.sub(rewrite, markdown)
