"""The one parser for formulas. It builds a tree and never executes the text."""

import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import reduce

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.formula.cursor import USE_A_POINT, WRITE_WHERE, Cursor
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.functions import DEFINITIONS
from psp_control.psp.formula.memory import MEMORY_OPERATORS
from psp_control.psp.formula.nodes import (
    COMPARISONS,
    DELAY,
    FUNCTIONS,
    Call,
    Const,
    Formula,
    Name,
    call,
    depth,
)
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.tables import Table
from psp_control.psp.formula.tokens import Token, plain

MAX_LENGTH = 20_000  # characters
MAX_NESTING = 64  # brackets, signs and powers inside each other
MAX_DEPTH = 200  # levels of the tree, well inside Python's recursion limit
_MAX_PRINTED_LENGTH = 30 * MAX_LENGTH  # a name of one letter may have become a number of 26
_MAX_PRINTED_NESTING = 2 * MAX_NESTING + 8  # a^b^c is printed as a^(b^c), and k^2 as (-3)^2
# Format 1 was released with these reserved, and the list must never grow: files may use any other
# word as a name. Such a word is a function only where it is called.
RESERVED = frozenset(
    {"sin", "cos", "tan", "asin", "acos", "atan", "atan2", "exp", "log", "sqrt"}
    | {"abs", "sign", "floor", "tanh", "min", "max", "pi", "π"}
)

_OTHER_SPELLINGS = {
    **dict.fromkeys(
        ("if", "If", "IF", "iif", "ifelse", "if_else", "Piecewise", "piecewise"), WRITE_WHERE
    ),
    "ln": "Write log(x).",
    "pow": "Write x^y.",
    **dict.fromkeys(("sat", "saturate", "clamp"), "Write clip(x, low, high)."),
    DELAY: "A law cannot delay. Name delay(x, T) under [definitions], and list it in law.inputs.",
    "sgn": "Write sign(x).",
    "log10": "Write log(x)/log(10).",
}


def parse(
    text: str, known: Collection[str] | None = None, tables: Mapping[str, Table] | None = None
) -> Formula:
    """Read a formula. With `known`, any other name is an error.

    With `tables`, even none, it is a plant's formula, which may call them and `delay`.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"the formula has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Name its parts under [definitions]."
        )
    return _Parser(plain(text), known, tables=tables).whole()


def parse_printed(text: str, known: Collection[str] | None = None) -> Formula:
    """Read a stored formula: whatever `to_text` made of one that was accepted.

    Printing adds brackets and spaces, and parameters have become numbers, so the limits of `parse`
    may not hold. They do hold for a text that somebody has edited.
    """
    if len(text) <= _MAX_PRINTED_LENGTH:
        with suppress(InputError, RecursionError):
            formula = _Parser(text, known, printed=True).whole()
            if to_text(formula) == text:
                return formula
    return parse(text, known)


class _Parser(Cursor):
    def __init__(
        self,
        text: str,
        known: Collection[str] | None,
        printed: bool = False,
        tables: Mapping[str, Table] | None = None,
    ) -> None:
        super().__init__(text)
        self.tables = tables
        self.known = known
        self.printed = printed
        self.nesting = 0
        self.values: dict[int, float] = {}  # by id, of the parts that hold numbers only

    def whole(self) -> Formula:
        if self.next.kind == "end":
            raise InputError("the formula is empty. Write a number or a formula, such as 2*x.")
        first, formula = self.next, self.either()
        if self.next.kind != "end":
            self.unexpected()
        self.need_number(formula, first)
        return formula

    def apply(self, op: str, *args: Formula) -> Formula:
        for arg in args[{"where": 1, "and": 2, "or": 2, "not": 1}.get(op, 0) :]:
            self.need_number(arg, self.tokens[self.position - 1])
        node = call(op, *args)
        if depth(node) > MAX_DEPTH:
            self.fail(f"more than {MAX_DEPTH} operations are chained", "Group them in brackets.")
        if op in MEMORY_OPERATORS and not isinstance(op, Table):
            return node
        numbers = [a if isinstance(a, Const) else self.values.get(id(a)) for a in args]
        if isinstance(node, Call) and None not in numbers and not self.printed:
            value = float(evaluate(call(op, *[n for n in numbers if n is not None]), {}))
            if not math.isfinite(value):
                self.fail(f"the numbers before this point give {value}", "Keep them finite.")
            self.values[id(node)] = value
        return node

    def either(self) -> Formula:
        """A number or a condition. Every bracket passes here, so it keeps the stack shallow."""
        groups: list[list[Formula]] = [[]]  # joined by `and` within, and by `or` between
        while True:
            negations = self.take_negations()
            first, sides, signs = self.next, [self.sum()], []
            while sign := self.take(*COMPARISONS):
                signs.append(sign)
                sides.append(self.sum())
            # As in mathematics, a < x < b means a < x and x < b.
            links = [self.apply(sign, *sides[i : i + 2]) for i, sign in enumerate(signs)]
            node = self.from_the_right("and", links or sides)
            # After a value these words can be no names, so files may use them as names too.
            word = self.next.text if self.next.text in ("and", "or") else None
            if negations or word or groups != [[]]:
                self.need_condition(node, first)
            for _ in range(negations):
                node = self.apply("not", node)
            groups[-1].append(node)
            if word is None:
                return self.from_the_right("or", [self.from_the_right("and", g) for g in groups])
            self.position += 1
            groups += [[]] * (word == "or")

    def from_the_right(self, word: str, conditions: list[Formula]) -> Formula:
        return reduce(lambda rest, first: self.apply(word, first, rest), reversed(conditions))

    def take_negations(self) -> int:
        start = self.position
        while self.is_not():
            self.position += 1
        return self.position - start

    def is_not(self) -> bool:
        """Whether the word `not` comes next, and is neither a name nor a table of the file."""
        if self.next.text != "not":
            return False
        after = self.tokens[self.position + 1]
        if after.text in ("+", "-"):
            return self.known is not None and "not" not in self.known
        if after.text == "(":
            return "not" not in (self.tables or ())
        return after.kind in ("name", "number")

    def sum(self) -> Formula:
        node = self.product()
        while op := self.take("+", "-"):
            node = self.apply(op, node, self.product())
        return node

    def product(self) -> Formula:
        node = self.signed()
        while op := self.take("*", "/"):
            node = self.apply(op, node, self.signed())
        return node

    def signed(self) -> Formula:
        self.nesting += 1
        if self.nesting > (_MAX_PRINTED_NESTING if self.printed else MAX_NESTING):
            self.fail(f"the nesting passes {MAX_NESTING} levels", "Flatten the formula.")
        if sign := self.take("+", "-"):
            node = self.signed() if sign == "+" else self.apply("neg", self.signed())
        else:
            node = self.atom()
            if self.take("^", "**"):
                node = self.apply("^", node, self.signed())
        self.nesting -= 1
        return node

    def atom(self) -> Formula:
        token = self.next
        if self.take("("):
            node = self.either()
            self.close()
            return node
        if token.kind == "other":
            self.unexpected()
        if token.text == "/" and self.text[token.start - 1 : token.start] == "/":
            self.fail("'//' is not allowed", "Write floor(a/b). A comment starts with #.")
        if token.kind not in ("number", "name"):
            self.fail("a value is missing", "Put a number, a name or a bracket there.")
        self.position += 1
        if token.kind == "name":
            return self.function(token) if self.take("(") else self.name(token)
        if math.isinf(float(token.text)):
            self.fail("the number is too large", "The limit is 1.8e308.", token)
        return Const(float(token.text))

    def name(self, token: Token) -> Formula:
        if token.text in ("pi", "π"):
            return Const(math.pi)
        unknown = self.known is not None and token.text not in self.known
        if token.text in RESERVED or (unknown and token.text in (*FUNCTIONS, "where")):
            self.fail(f"{token.text} is a function", f"Write {token.text}(...).", token)
        if unknown and token.text in (self.tables or ()):
            self.fail(f"{token.text} is a table", f"Write {token.text}(...).", token)
        if self.known is not None and unknown:
            special = {"e": "Write exp(x).", "if": WRITE_WHERE}
            mend = special.get(token.text) or suggest(token.text, [*self.known, "pi"])
            self.fail(f"unknown name '{token.text}'", mend, token)
        return Name(token.text)

    def function(self, token: Token) -> Formula:
        name = token.text
        if self.tables is not None and (name == DELAY or name in self.tables):
            return self.plant_function(token, self.tables.get(name))
        if name in MEMORY_OPERATORS:
            return self.memory_operator(token)
        if name == "where":
            return self.where(token)
        if name not in FUNCTIONS:
            self.fail(f"unknown function '{name}'", self.instead_of(name), token)
        args = self.arguments()
        if len(args) != FUNCTIONS[name]:
            mend = f"Write {name}({DEFINITIONS[name].arguments})."
            if name in (self.known or ()):
                mend += f" To multiply, write {name}*(...)."
            if re.search(r"\d,\d", self.text[token.start : self.next.start]):
                mend += f" {USE_A_POINT}"
            self.fail(f"{name} takes {FUNCTIONS[name]} argument(s), not {len(args)},", mend, token)
        if (
            name == "wrap" and self.tables is not None
        ):  # the form in which a plant's angles are known
            return self.apply("atan2", self.apply("sin", *args), self.apply("cos", *args))
        return self.apply(name, *args)

    def arguments(self) -> list[Formula]:
        args = [self.either()]
        while self.take(","):
            args.append(self.either())
        self.close()
        return args

    def where(self, token: Token) -> Formula:
        first, args = self.next, self.arguments()
        if len(args) != 3:
            multiply = " To multiply, write where*(...)." * ("where" in (self.known or ()))
            self.fail(f"where takes 3 arguments, not {len(args)},", WRITE_WHERE + multiply, token)
        return self.apply("where", self.need_condition(args[0], first), *args[1:])

    def memory_operator(self, token: Token) -> Formula:
        name = token.text
        multiply = f" To multiply, write {name}*(...)." * (name in (self.known or ()))
        if self.tables is not None:
            mend = "A plant remembers by its states: add one under [states]."
            self.fail(f"only a law can call {name}", mend + multiply, token)
        args, (numbers, optional, _) = self.arguments(), MEMORY_OPERATORS[name]
        if len(args) != 1 + len(numbers) and not (optional and len(args) == 1):
            mend = f"Write {f'{name}(x) or ' * optional}{name}({', '.join(['x', *numbers])})"
            mend += ", T being a time." if "T" in numbers else "."
            wanted = "1 or " * optional + str(1 + len(numbers))
            self.fail(
                f"{name} takes {wanted} argument(s), not {len(args)},", mend + multiply, token
            )
        return self.apply(name, *args)

    def plant_function(self, token: Token, table: Table | None) -> Formula:
        args, name = self.arguments(), token.text
        if table is None and len(args) not in (2, 3):
            mend = "Write delay(x, T) or delay(x, T, before)."
            if name in (self.known or ()):
                mend += " To multiply, write delay*(...)."
            self.fail(f"delay takes 2 or 3 arguments, not {len(args)},", mend, token)
        if table is not None and len(args) != len(table.axes):
            cause = f"the table {name} takes {len(table.axes)} argument(s), not {len(args)},"
            self.fail(cause, "Give one for each axis.", token)
        return self.apply(table or DELAY, *args)

    def instead_of(self, name: str) -> str:
        """What to write for a call of something that is no function."""
        if name != "pi" and name not in (self.known or ()):
            others = MEMORY_OPERATORS if self.tables is None else self.tables
            return _OTHER_SPELLINGS.get(name) or suggest(name, [*FUNCTIONS, "where", *others])
        ahead = [token.text for token in self.tokens[self.position : self.position + 2]]
        if name != "pi" and ahead == ["t", "-"]:
            return f"For {name} as it was a time T ago, write delay({name}, T)."
        if name != "pi" and ahead == ["t", ")"]:
            return f"For its present value, write {name} alone. To multiply, write {name}*t."
        return f"To multiply, write {name}*(...)."
