"""Read a user's list of the functions that a law may use."""

import re
from collections.abc import Sequence

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.formula.nodes import FUNCTIONS
from psp_control.psp.formula.tokens import plain

LINEAR = "linear"  # sums and constant gains are always allowed, so this word adds nothing to them


def read_functions(given: str | Sequence[str]) -> tuple[str, ...]:
    """From words such as "+ - * tanh", with or without commas."""
    text = plain(given if isinstance(given, str) else " ".join(map(str, given)))
    words = re.findall(r"\w+|[^\s,]", text.replace("**", "^"))
    known = ["+", "-", "*", "/", "^", *FUNCTIONS, LINEAR]
    if not words:
        raise InputError(f'empty. Name some, such as "+ - * tanh", or "{LINEAR}".')
    for word in words:
        if word not in known:
            raise InputError(f"'{word}' is no function. {suggest(word, known)}")
    return tuple(dict.fromkeys(words))
