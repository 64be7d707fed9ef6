"""Fill in the templates that lie beside this file."""

import re
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2

_WIDTH = 88  # columns


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        comment=_comment, remark=_remark, folded=_folded, bracketed=_bracketed
    )
    return environment.get_template(template).render(values)


def _comment(notes: Iterable[str], prefix: str) -> str:
    """Comment lines that no text can break out of, in any of the languages."""
    lines = []
    for note in notes:
        lines += textwrap.wrap(_harmless(note), _WIDTH, subsequent_indent="    ") or [""]
    return "\n".join(f"{prefix} {line}".rstrip() for line in lines)


def _remark(note: str) -> str:
    """The same for the end of a line of code."""
    return textwrap.shorten(_harmless(note), _WIDTH, placeholder=" ...")


def _harmless(note: str) -> str:
    text = "".join(c if c.isprintable() else " " for c in note).replace("\\", "/")
    return re.sub(r"(\*(?=/)|/(?=\*)|\?(?=\?)|\^(?=\^))", r"\1 ", text)  # ??/ is C, ^^M is TeX


def _folded(code: str, line_break: str) -> str:
    """Break a long formula before a + or a -."""
    first, *terms = re.split(" (?=[-+] )", code)
    lines = [first]
    for term in terms:
        if len(lines[-1]) + len(term) < _WIDTH - 8:
            lines[-1] += f" {term}"
        else:
            lines.append(term)
    return line_break.join(lines)


def _bracketed(code: str, always: bool = False) -> str:
    """Python needs brackets around several lines."""
    return f"({code})" if always or "\n" in code else code
