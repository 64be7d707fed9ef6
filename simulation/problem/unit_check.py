"""Find the formulas of a problem whose units disagree. Nothing is refused or converted."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.functions import DEFINITIONS
from psp_control.psp.formula.nodes import COMPARISONS, DELAY, Call, Const, Formula, Name, names
from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.tokens import split_comparisons
from psp_control.simulation.problem import schema
from psp_control.simulation.problem.loading import with_settings
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.problem.scope import Scope
from psp_control.simulation.problem.toml_file import read_tables
from psp_control.simulation.problem.units import Unit, read_unit

_LONGEST_EXCERPT = 60  # characters
_UNITS = {"+": "shared", "-": "shared", "neg": "kept", DELAY: "kept"}
_UNITS |= {name: function.units for name, function in DEFINITIONS.items()}
_RADIAN, _TIME = Unit({"rad": 1}), {"[time]": 1}


def unit_warnings(problem: Problem) -> list[str]:
    """Raises `MissingExtra` if there are units to check, and Pint is not installed."""
    declared = {name: read_unit(label) for name, label in problem.units.items()}
    if not any(declared.values()):
        return []
    file = _File(problem)
    time = (problem.time_unit and read_unit(problem.time_unit)) or _time_unit(file, declared)
    return _Check(file, declared, time).warnings()


class _Claim(NamedTuple):
    """That a formula has the same unit as another, or as its rate."""

    key: str
    formula: Formula
    like: Formula
    is_rate: bool = False


class _File:
    """The formulas as they were typed, since a definition's own unit is lost in writing it out."""

    def __init__(self, problem: Problem) -> None:
        file = read_tables(problem.text, problem.source, schema.ProblemFile, schema.FORMAT)
        file, settings = with_settings(file, problem.overrides, problem.source)
        self.tables = Scope(file, problem.source, settings).tables
        values = {name: problem.overrides.get(name, p.value) for name, p in file.parameters.items()}
        self.named = {
            **{n: (f"parameters.{n}", self.parse(text)) for n, text in values.items() if text},
            **{n: (f"definitions.{n}", self.parse(d.formula)) for n, d in file.definitions.items()},
        }
        self.claims = list(self._claims(file))
        self.costs = {f"cost.{key}": self.parse(text) for key, text in file.cost or () if text}

    def parse(self, text: str) -> Formula:
        return parse(text, tables=self.tables)

    def _claims(self, file: schema.ProblemFile) -> Iterator[_Claim]:
        for name, state in file.states.items():
            for key, text in (("rate", state.rate), ("next", state.next)):
                if text is not None:
                    formula = self.parse(text)
                    yield _Claim(f"states.{name}.{key}", formula, Name(name), key == "rate")
            yield _Claim(f"states.{name}.initial", self.parse(state.initial), Name(name))
        for name, text in file.disturbances.resolution.items():
            yield _Claim(f"disturbances.resolution.{name}", self.parse(text), Name(name))
        yield from self._task("", file)
        for number, phase in enumerate(file.phases, 1):
            prefix = f"phases.{number}."
            yield from self._task(prefix, phase)
            for table, texts in (("rates", phase.rates), ("initial", phase.initial)):
                for name, text in texts.items():
                    key = f"{prefix}{table}.{name}"
                    yield _Claim(key, self.parse(text), Name(name), table == "rates")

    def _task(self, prefix: str, task: schema.ProblemFile | schema.Phase) -> Iterator[_Claim]:
        for table in ("controls", "targets", "constraints"):
            for name, entry in getattr(task, table).items():
                key, own = f"{prefix}{table}.{name}", getattr(entry, "formula", None)
                subject = self.parse(own or name)
                yield _Claim(key, subject, Const(0.0))
                for limit in ("value", "min", "max", "tolerance"):
                    if text := getattr(entry, limit, None):
                        yield _Claim(f"{key}.{limit}", self.parse(text), subject)
        if task.end and task.end.when:
            left, right = map(self.parse, split_comparisons(task.end.when)[::2])
            yield _Claim(f"{prefix}end.when", left, right)
        for key in ("time", "max_time"):
            if text := getattr(task.end, key, None):
                yield _Claim(f"{prefix}end.{key}", self.parse(text), Name("t"))


class _Check:
    def __init__(self, file: _File, declared: Mapping[str, Unit | None], time: Unit | None) -> None:
        self.file, self.declared, self.time = file, declared, time
        self.units: dict[str, Unit | None] = {"t": time}
        self.found: dict[str, str] = {}  # the key of each message's first place

    def warnings(self) -> list[str]:
        for key, formula, like, is_rate in self.file.claims:
            unit, wanted, other = self.of(formula, key), self.of(like, key), _excerpt(like)
            if is_rate:
                wanted = wanted / self.time if wanted and self.time else None
                other = f"the rate of {other}"
            self.compare(key, (_excerpt(formula), unit), (other, wanted))
        for key, formula in self.file.costs.items():
            self.weighed(formula, key)
        for name in self.file.named:
            self.named(name)
        return [f"{key}: {message}" for message, key in self.found.items()]

    def weighed(self, cost: Formula, key: str) -> None:
        """A cost adds unlike terms on purpose, so only what is inside each is judged."""
        if isinstance(cost, Call) and cost.op in ("+", "-", "*", "/", "neg"):
            for arg in cost.args:
                self.weighed(arg, key)
        elif isinstance(cost, Name) and cost.name in self.file.named:
            if cost.name not in self.units and cost.name not in self.declared:
                own_key, formula = self.file.named[cost.name]
                self.units[cost.name] = None
                self.weighed(formula, own_key)
        else:
            self.of(cost, key)

    def named(self, name: str) -> Unit | None:
        pending = [name]
        while pending:  # without recursion, as definitions may form a long chain
            last = pending.pop()
            if last in self.units:
                continue
            key, formula = self.file.named.get(last, ("", Const(0.0)))
            if unread := [read for read in names(formula) if read not in self.units]:
                pending += [last, *unread]
                continue
            derived = self.of(formula, key) if names(formula) else None
            self.compare(key, (_excerpt(formula), derived), (last, self.declared.get(last)))
            self.units[last] = self.declared.get(last, derived)
        return self.units[name]

    def of(self, node: Formula, key: str) -> Unit | None:
        """None if it is unknown."""
        if isinstance(node, Name):
            return self.named(node.name)
        if isinstance(node, Const):
            return Unit(numbers=abs(node.value)) if node.value else None
        op, units = node.op, [self.of(arg, key) for arg in node.args]
        first = units[0]
        if op in ("sin", "cos", "tan") and first and _is_degrees(first):
            message = f"{op} takes radians, but {_excerpt(node.args[0])} is in degrees."
            self.found.setdefault(f"{message} Multiply it by pi/180.", key)
        if op == "where":
            return self.shared(node.args[1:], units[1:], key)
        if op in COMPARISONS:
            self.shared(node.args, units, key)
        if op == DELAY:
            self.compare(key, (_excerpt(node.args[1]), units[1]), ("t", self.time))
        rule = _UNITS.get(op, "")
        shared = self.shared(node.args, units, key) if rule.endswith("shared") else None
        if rule.startswith(("angle", "pure")):
            return Unit() if rule == "pure" else _RADIAN
        if rule in ("shared", "kept"):
            return shared if rule == "shared" else first
        try:
            unit = _product(node, units)
        except ArithmeticError:
            return None
        return unit if unit and 1e-100 < unit.scale * (unit.numbers or 1) < 1e100 else None

    def shared(self, args: Sequence[Formula], units: list[Unit | None], key: str) -> Unit | None:
        terms = [(_excerpt(arg), unit) for arg, unit in zip(args, units, strict=True)]
        pairs = [(a, b) for i, a in enumerate(terms) for b in terms[i + 1 :]]
        if not all(self.compare(key, *pair) for pair in pairs):
            return None  # so that one mistake gives one warning
        return next((u for u in units if u and u.powers and u.numbers is None), None)

    def compare(self, key: str, one: tuple[str, Unit | None], two: tuple[str, Unit | None]) -> bool:
        """A term in which no name brings a unit is as free as a bare number."""
        (first, a), (second, b) = one, two
        if a and b and a.powers and b.powers and (cause := a.disagreement(b)):
            self.found.setdefault(f"{first} is in {a}, but {second} is in {b}: {cause}.", key)
            return False
        return True


def _product(node: Call, units: Sequence[Unit | None]) -> Unit | None:
    first, last = units[0], units[-1]
    if first is None or last is None:
        return None
    if node.op in ("*", "/"):
        return first * last if node.op == "*" else first / last
    if node.op == "^" and not names(node.args[1]):
        return first ** float(evaluate(node.args[1], {}))
    return first**0.5 if _UNITS.get(node.op) == "root" else None


def _is_degrees(unit: Unit) -> bool:
    in_degrees = not unit.dimensions and math.isclose(unit.scale, math.pi / 180)
    return in_degrees and unit.disagreement(_RADIAN) is not None


def _time_unit(file: _File, declared: Mapping[str, Unit | None]) -> Unit:
    """If the file states none. Of those that its units name, the one that fits most rates."""
    symbols = Counter(symbol for unit in declared.values() if unit for symbol in unit.powers)
    named = [read_unit(symbol) for symbol, _ in symbols.most_common()] + [read_unit("s")]
    times = [replace(unit, numbers=None) for unit in named if unit and unit.dimensions == _TIME]
    return min(times, key=lambda time: len(_Check(file, declared, time).warnings()))


def _excerpt(formula: Formula) -> str:
    text = to_text(formula)
    return text if len(text) <= _LONGEST_EXCERPT else f"{text[:_LONGEST_EXCERPT]}..."
