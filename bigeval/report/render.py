"""Turns an opening and sections into a page that needs no other file."""

import functools
from collections.abc import Iterable
from importlib import resources

import jinja2
from markupsafe import Markup

from bigeval.report.page import Section
from bigeval.summary import Summary


def render(summary: Summary, opening: dict[str, object], sections: Iterable[Section | None]) -> bytes:
    page = _template().render(summary=summary, opening=opening, sections=list(filter(None, sections)))
    return page.encode(errors="backslashreplace")


@functools.cache
def _template() -> jinja2.Template:
    files = resources.files(__package__)
    source, style = (files.joinpath(name).read_text("utf-8") for name in ("page.html", "page.css"))
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(source, {"style": Markup(style)})
