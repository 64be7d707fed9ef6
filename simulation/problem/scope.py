"""The names of a problem file: what each means, and which formulas may read it."""

import graphlib
import math
from collections.abc import Collection, Mapping
from typing import NoReturn

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import (
    DELAY,
    FUNCTIONS,
    Formula,
    Name,
    depth,
    names,
    size,
    substitute,
)
from psp_control.psp.formula.parser import MAX_DEPTH, RESERVED, parse
from psp_control.psp.formula.tokens import is_name
from psp_control.simulation.problem import schema
from psp_control.simulation.problem.delays import delays_in
from psp_control.simulation.problem.model import FreeParameter
from psp_control.simulation.problem.tables import build_tables

MAX_NODES = 20_000  # of one formula, with its definitions written out
MAX_TOTAL_NODES = 200_000
MAX_NAMES = 2_000

CONSTANT = ("parameter",)
OBSERVABLE = ("parameter", "state", "time")
ANYTHING = (*OBSERVABLE, "control")


class Scope:
    """Resolves parameters and definitions, and then reads the file's other formulas."""

    def __init__(
        self, file: schema.ProblemFile, source: str, overrides: Mapping[str, str], case: str = ""
    ):
        self.source, self._case = source, case
        # A fault that shows in the first case is most likely in all of them.
        self._place = f"in case {case}, " if case in list(file.cases)[1:] else ""
        self.kinds = {"t": "time"}
        self.values: dict[str, float] = {}
        self.free: list[FreeParameter] = []
        self.written_out: dict[str, Formula] = {}
        self.nodes_read = 0
        # The parameters that some case sets, and those that follow from them.
        self.by_case = {name for values in file.cases.values() for name in values} - set(overrides)
        for kind, table in (
            ("parameter", file.parameters),
            ("definition", file.definitions),
            ("state", file.states),
            ("control", file.controls),
        ):
            for name in table:
                self._declare(name, kind)
        for name in file.tables:
            if not is_name(name) or name in (*RESERVED, *FUNCTIONS, DELAY, *self.kinds):
                self.fail(f"tables.{name}", "needs a name of its own, of letters, digits and _.")
        self.tables = build_tables(file.tables, source)
        self._noisy, self._has_phases = set(file.disturbances.noise), len(file.phases) > 1
        disturbed = {*file.disturbances.noise, *file.disturbances.dispersion}
        self._resolve_parameters(file.parameters, file.cases.get(case, {}), overrides, disturbed)
        self._resolve_definitions(file.definitions)

    def fail(self, key: str, message: str) -> NoReturn:
        place = "" if key.startswith("cases.") else self._place
        raise InputError(f"{self.source}: {key}: {place}{message}")

    def require(self, key: str, name: str, known: Collection[str], what: str) -> None:
        if name not in known:
            self.fail(key, f"'{name}' is not {what}. {suggest(name, known)}")

    def formula(self, key: str, text: str, may_read: tuple[str, ...]) -> Formula:
        formula = self._write_out(key, self._parse(key, text))
        if may_read == CONSTANT and delays_in([formula]):
            self.fail(key, "this is fixed before the flight, so it cannot hold a delay.")
        self._check_delays(key, formula)
        for name in names(formula):
            if self.kinds[name] not in may_read:
                self.fail(
                    key,
                    f"this depends on the {self.kinds[name]} '{name}', "
                    f"but may only read: {', '.join(may_read)}.",
                )
        return formula

    def number(self, key: str, text: str) -> float:
        formula = self.formula(key, text, CONSTANT)
        for parameter in self.free:
            if parameter.name in names(formula):
                self.fail(key, f"this must be fixed, but reads the free '{parameter.name}'.")
        return self.value(key, formula)

    def positive(self, key: str, text: str, or_zero: bool = False) -> float:
        value = self.number(key, text)
        if value < 0 or (value == 0 and not or_zero):
            self.fail(key, f"must be {'0 or more' if or_zero else 'above 0'}, not {value:g}.")
        return value

    def optional_positive(self, key: str, text: str | None, or_zero: bool = False) -> float | None:
        return None if text is None else self.positive(key, text, or_zero)

    def bounds(self, key: str, low: str | None, high: str | None) -> tuple[float, float]:
        least = -math.inf if low in (None, "-inf") else self.number(f"{key}.min", str(low))
        most = math.inf if high in (None, "inf") else self.number(f"{key}.max", str(high))
        if least > most:
            self.fail(key, f"min ({least:g}) is above max ({most:g}). Swap them.")
        return least, most

    def value(self, key: str, formula: Formula) -> float:
        value = float(evaluate(formula, self.values))
        if not math.isfinite(value):
            self.fail(key, f"this comes to {value}. Look for a division by 0 or a negative root.")
        return value

    def _declare(self, name: str, kind: str) -> None:
        key = f"{kind}s.{name}"
        if len(self.kinds) > MAX_NAMES:
            self.fail(key, f"the file declares more than {MAX_NAMES:,} names.")
        if not is_name(name):
            self.fail(key, "a name is a letter or _, then letters, digits or _. Rename it.")
        if name in RESERVED or name in self.kinds:
            meaning = f"the {self.kinds[name]}" if name in self.kinds else "the built-in"
            self.fail(key, f"this name is taken by {meaning} '{name}'. Rename it.")
        self.kinds[name] = kind

    def _parse(self, key: str, text: str) -> Formula:
        if text in ("nan", "inf", "-inf") and text not in self.kinds:
            self.fail(key, f"must be a finite number, not {text}.")
        try:
            formula = parse(text, self.kinds, self.tables)
        except InputError as error:
            self.fail(key, str(error))
        self._count(key, size(formula))
        return formula

    def _check_delays(self, key: str, formula: Formula) -> None:
        for node in delays_in([formula]):
            _, time, *before = node.args
            if self._has_phases:
                self.fail(
                    key, "a delay needs a problem of one phase. Use a lag as a state instead."
                )
            for name in names(time):
                if self.kinds[name] != "parameter" or name in self._noisy:
                    cause = "the noisy" if name in self._noisy else f"the {self.kinds[name]}"
                    self.fail(
                        key, f"a delay's time is fixed in a flight, but reads {cause} '{name}'."
                    )
            if delays_in([time]) or self.value(key, time) < 0:
                self.fail(key, "a delay's time must be a formula of parameters, and 0 or more.")
            for name in [name for given in before for name in names(given)]:
                if self.kinds[name] != "parameter":
                    self.fail(
                        key, f"a delay's value before the start reads parameters, not '{name}'."
                    )

    def _count(self, key: str, nodes: int) -> None:
        self.nodes_read += nodes
        if self.nodes_read > MAX_TOTAL_NODES:
            self.fail(key, f"the file's formulas pass the limit of {MAX_TOTAL_NODES:,} nodes.")

    def _write_out(self, key: str, formula: Formula) -> Formula:
        typed, formula = size(formula), substitute(formula, self.written_out)
        if size(formula) > MAX_NODES or depth(formula) > MAX_DEPTH:
            self.fail(
                key,
                f"with its definitions written out, this passes the limit of {MAX_NODES:,} nodes "
                f"or {MAX_DEPTH} levels. Simplify the definitions that it reads.",
            )
        self._count(key, size(formula) - typed)
        return formula

    def _in_order(self, table: str, reads: Mapping[str, list[str]]) -> list[str]:
        graph = {name: [n for n in used if n in reads] for name, used in reads.items()}
        try:
            return list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            self.fail(
                f"{table}.{circle[0]}",
                f"circular definition: {' -> '.join(circle)}. Write one without the others.",
            )

    def _resolve_parameters(
        self,
        table: Mapping[str, schema.Parameter],
        of_case: Mapping[str, str],
        overrides: Mapping[str, str],
        varying: set[str],
    ) -> None:
        entries, keys = dict(table), {name: f"parameters.{name}" for name in table}
        for name, text in of_case.items():
            key = f"cases.{self._case}.{name}"
            self.require(key, name, table, "a parameter")
            if table[name].value is None:
                self.fail(key, f"'{name}' is free, and has one value for all cases. Remove this.")
            entries[name], keys[name] = schema.Parameter(value=text), key
        for name, text in overrides.items():
            self.require(f"--set {name}", name, table, "a parameter")
            entries[name], keys[name] = schema.Parameter(value=text), f"--set {name}"
        reads = {
            name: [
                used
                for text in (entry.value, entry.min, entry.max, entry.guess)
                if text is not None
                for used in names(self._parse(keys[name], text))
            ]
            for name, entry in entries.items()
        }
        for name in self._in_order("parameters", reads):
            key, entry = keys[name], entries[name]
            for used in reads[name]:
                if self.kinds[used] != "parameter":
                    self.fail(key, f"'{used}' is no parameter. Move '{name}' to [definitions].")
            if self.by_case.intersection(reads[name]):
                self.by_case.add(name)
            if entry.value is None:
                self._resolve_free(key, name, entry)
                varying.add(name)
                continue
            if (entry.min, entry.max, entry.guess) != (None, None, None):
                self.fail(key, "give either a value, or min and max for a free parameter.")
            formula = self.formula(key, entry.value, CONSTANT)
            self.values[name] = self.value(key, formula)
            if varying.intersection(names(formula)):
                if name in of_case and name not in overrides:
                    self.fail(key, "this reads a free or disturbed parameter. Give a number.")
                if name in varying:
                    self.fail(key, "it and a parameter that it reads both vary. Keep one fixed.")
                self.written_out[name] = formula
        self.values = {name: self.values[name] for name in table}

    def _resolve_free(self, key: str, name: str, entry: schema.Parameter) -> None:
        low, high = self.bounds(key, entry.min, entry.max)
        if not 0 < high - low < math.inf:
            self.fail(key, "give a value, or for a free parameter a min and a larger max.")
        guess = self.number(f"{key}.guess", entry.guess) if entry.guess else (low + high) / 2
        if not low <= guess <= high:
            self.fail(f"{key}.guess", f"{guess:g} is outside [{low:g}, {high:g}].")
        self.values[name] = guess
        self.free.append(FreeParameter(name, low, high))

    def _resolve_definitions(self, table: Mapping[str, schema.Definition]) -> None:
        parsed = {name: self._parse(f"definitions.{name}", table[name].formula) for name in table}
        for name in self._in_order("definitions", {n: names(f) for n, f in parsed.items()}):
            self.written_out[name] = self._write_out(f"definitions.{name}", parsed[name])
            self._check_delays(f"definitions.{name}", self.written_out[name])

    def meaning(self, name: str) -> Formula:
        return self.written_out.get(name, Name(name))
