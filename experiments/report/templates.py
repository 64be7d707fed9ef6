"""Fill in an HTML template. All that it is given is escaped."""

import base64
from pathlib import Path
from typing import Any

import jinja2


def render_html(template: Path, **values: Any) -> str:
    """It may use the style and the parts that lie beside this file."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, Path(__file__).parent]),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    return environment.get_template(template.name).render(values)
