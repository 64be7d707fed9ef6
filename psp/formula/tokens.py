"""Split a formula's text into tokens, reading typographic signs as their plain twins."""

import re
import unicodedata
from typing import NamedTuple

_PLAIN_SIGNS = str.maketrans(
    {
        **dict.fromkeys("−–‐‑", "-"),
        **dict.fromkeys("×·⋅∗", "*"),
        **dict.fromkeys("÷∕", "/"),
        **dict.fromkeys("\u200b\ufeff", " "),
        "≤": "<=",
        "≥": ">=",
    }
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[<>]=?|[-+*/^(),])|(?P<other>[=!~]=|&&|\|\||\S)"
)


class Token(NamedTuple):
    kind: str  # number, name, sign, other or end
    text: str
    start: int


def plain(text: str) -> str:
    """One spelling for what looks alike: − and -, x² and x^2, the micro sign and Greek mu."""
    if text.isascii():
        return text
    text = unicodedata.normalize("NFKC", _SUPERSCRIPT.sub(lambda m: f"^({m[0]})", text))
    return text.translate(_PLAIN_SIGNS)


def is_name(text: str) -> bool:
    match = _TOKEN.fullmatch(text)
    return match is not None and match.lastgroup == "name"


def tokenize(text: str) -> list[Token]:
    found = [Token(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(text)]
    return [*found, Token("end", "", len(text))]


def split_comparisons(text: str) -> list[str]:
    """The sides of the comparisons outside all brackets, with their signs between them."""
    text, pieces, start, level = plain(text), [], 0, 0
    for token in tokenize(text):
        level += (token.text == "(") - (token.text == ")")
        if level <= 0 and token.text.startswith(("<", ">")):
            pieces += [text[start : token.start], token.text]
            start = token.start + len(token.text)
    return [*pieces, text[start:]]
