"""Puts the sections together and writes the page."""

import functools
from importlib import resources
from pathlib import Path

import jinja2
from markupsafe import Markup

from bigeval.data.store.files import durable_file
from bigeval.report.animals import Animals
from bigeval.report.connectedness import connectedness_section
from bigeval.report.convergence import computing_section, data_section
from bigeval.report.index import index_section
from bigeval.report.opening import build_opening
from bigeval.report.run import Run
from bigeval.report.trends import trends_section, validation_section
from bigeval.report.variances import variances_section
from bigeval.summary import Summary


def write_report(folder: Path, summary: Summary) -> None:
    """Write report.html beside the tables that the summary lists."""
    run = Run(folder, summary)
    animals = Animals(run)
    sections = [
        data_section(run, animals.inbreeding),
        animals.section(),
        trends_section(run),
        variances_section(run),
        validation_section(run),
        connectedness_section(run),
        index_section(run),
        computing_section(run),
    ]
    page = _template().render(summary=summary, opening=build_opening(run), sections=list(filter(None, sections)))
    with durable_file(str(folder / "report.html")) as file:
        file.write(page.encode(errors="backslashreplace"))


@functools.cache
def _template() -> jinja2.Template:
    files = resources.files(__package__)
    source, style = (files.joinpath(name).read_text("utf-8") for name in ("page.html", "page.css"))
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(source, {"style": Markup(style)})
