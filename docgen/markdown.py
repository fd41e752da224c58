"""The pieces of Markdown that the generated pages share."""

import re
import textwrap
from collections.abc import Iterable, Sequence

UNDESCRIBED = re.compile(r"<undescribed:(\S+)>")


def described(name: str, text: str | None) -> str:
    """The text, or a mark by which every missing description can be reported at once."""
    return text if text and text.strip() else f"<undescribed:{name}>"


def code(*names: object) -> str:
    return ", ".join(f"`{name}`" for name in names)


def one_line(text: str) -> str:
    """Outside code spans, `<` and `*` are escaped, and the path of a page becomes a link."""
    parts = re.split(r"(`[^`]*`|<undescribed:\S+>|\*\*S\*\*)", " ".join(text.split()))
    parts[::2] = (_link_pages(re.sub(r"([<*])", r"\\\1", part)) for part in parts[::2])
    return "".join(parts)


def _link_pages(text: str) -> str:
    def link(page: re.Match[str]) -> str:
        folder = "" if page[1] == "reference" else f"../{page[1]}/"
        return f"[{page[2]}]({folder}{page[2]})"

    return re.sub(r"docs/([\w-]+)/([\w-]+\.md)", link, text)


def wrap(line: str, first: str = "", rest: str = "") -> str:
    wrapper = textwrap.TextWrapper(100, first, rest, break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(line)


def prose(text: str) -> str:
    return join(wrap(one_line(paragraph)) for paragraph in re.split(r"\n\s*\n", text))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    cells = [[one_line(cell).replace("|", r"\|") for cell in row] for row in rows]
    lines = [header, ["---"] * len(header), *cells] if cells else []
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def join(blocks: Iterable[str]) -> str:
    return "\n\n".join(filter(None, blocks))
