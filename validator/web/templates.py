"""HTML templates in which every value is escaped, and loses its control characters."""

import jinja2
from markupsafe import Markup

from validator.text import printable


def templates_in(package: str) -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader(package),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
    )
