"""The parser's place in a text, and what it says when the next token does not fit."""

import textwrap
from typing import NoReturn

from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import Formula, is_condition
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.tokens import Token, tokenize

WRITE_WHERE = "Write where(condition, a, b), as in where(x > 0, a, b)."
_OTHER_SIGNS = {
    "°": "Angles are in radians: write 90*pi/180.",
    "√": "Write sqrt(x).",
    "|": "Write abs(x), or the word 'or' between conditions.",
    "||": "Write the word 'or'.",
    **dict.fromkeys(("&", "&&"), "Write the word 'and'."),
    **dict.fromkeys("!~", "Write the word 'not'."),
    **dict.fromkeys(
        ("=", "==", "!=", "~="), "Compare with <, <=, > or >=, as in abs(a - b) < 0.01."
    ),
    ":": WRITE_WHERE,
    "%": "For a remainder, write a - b*floor(a/b). A comment starts with #.",
}
USE_A_POINT = "For a decimal, use a point: 1.5, not 1,5."


class Cursor:
    def __init__(self, text: str) -> None:
        self.text, self.tokens, self.position = text, tokenize(text), 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self, *signs: str) -> str | None:
        if self.next.kind == "sign" and self.next.text in signs:
            self.position += 1
            return self.tokens[self.position - 1].text
        return None

    def fail(self, cause: str, mend: str, token: Token | None = None) -> NoReturn:
        start = (token or self.next).start
        first, last = max(0, start - 40), start + 40
        excerpt = "..." * (first > 0) + self.text[first:last] + "..." * (last < len(self.text))
        raise InputError(f"{cause} at column {start + 1} of {excerpt!r}. {mend}")

    def close(self) -> None:
        if not self.take(")"):
            self.unexpected()

    def unexpected(self) -> NoReturn:
        token, before = self.next, self.tokens[self.position - 1]
        if token.kind == "end":
            self.fail("a bracket is left open", "Add the missing ')'.")
        if token.text == ")":
            self.fail("a ')' has no '('", "Remove it, or add the '('.")
        if token.text == ",":
            self.fail("a comma stands outside a function's arguments", USE_A_POINT)
        if token.text == "if" or (token.text == "?" and ":" in self.text):
            self.fail(f"formulas have no {token.text!r}", WRITE_WHERE)
        if token.kind == "other":
            mend = _OTHER_SIGNS.get(token.text, "Formulas use + - * / ^ and ( ).")
            self.fail(f"{token.text!r} is not allowed", mend)
        if token.kind == before.kind == "number":
            self.fail("two numbers follow each other", "A number has no spaces and one point.")
        if before.text == "if":
            self.fail("formulas have no 'if'", WRITE_WHERE, before)
        if before.text == "not":
            self.fail("'not' stands outside a condition", WRITE_WHERE, before)
        self.fail("an operator is missing", f"To multiply, write {before.text}*{token.text}.")

    def need_number(self, node: Formula, token: Token) -> None:
        if is_condition(node):
            mend = f"For 1 or 0, write where({textwrap.shorten(to_text(node), 60)}, 1, 0)."
            self.fail("a condition stands where a number should", mend, token)

    def need_condition(self, node: Formula, token: Token) -> Formula:
        if not is_condition(node):
            mend = "Compare it with <, <=, > or >=, as in x > 0."
            self.fail("a number stands where a condition should", mend, token)
        return node
