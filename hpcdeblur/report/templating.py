"""Filling the HTML templates. Whatever is put into one is escaped."""

from typing import Any

import jinja2

from hpcdeblur.report.digits import number


def fill(template: str, /, **content: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hpcdeblur.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    return environment.get_template(template).render(content)
