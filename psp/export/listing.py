"""A law spelt in one language, piece by piece, for that language's template to arrange."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from psp_control.psp.export.expression import Dialect
from psp_control.psp.export.identifiers import identifiers
from psp_control.psp.formula.memory import operators_in, state_count
from psp_control.psp.formula.nodes import (
    Const,
    Formula,
    Name,
    names,
    parts,
    unfolded,
    without_clip,
    without_wrap,
)
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.program import Program
from psp_control.psp.formula.recurrence import STARTED, STATE, STEP, Recurrence, lower
from psp_control.psp.law import Control, Law

Envelope = Mapping[str, tuple[float, float]]  # the range in which each input was checked


class Assignment(NamedTuple):
    target: str
    formula: str
    is_constant: bool  # it reads no name


def code_values(
    law: Law,
    notes: Sequence[str],
    dialect: Dialect,
    is_free: Callable[[str], bool],
    envelope: Envelope | None = None,
    constants: Collection[str] = (),
) -> dict[str, Any]:
    """What every template of code needs. Memory is lowered if the dialect keeps state.

    Those of the inputs that are `constants` are members of C's struct of them.
    """
    listing = _Listing(law, dialect, is_free, constants)
    spelt, program = listing.spelt, listing.program
    renamed = [f"{name} is {new}" for name, new in listing.own.items() if new != name]
    formulas = [*program.lines, *listing.updates.values()]
    read = {name for formula in formulas for name in names(formula)}
    used = {part.op for part in parts(formulas)}
    return {
        "notes": [*notes, f"In this code, {', '.join(renamed)}."] if renamed else notes,
        "constants": [listing.own[name] for name in constants],
        "inputs": [spelt[name] for name in listing.inputs],
        "unread": [spelt[name] for name in listing.inputs if name not in read],
        "used": used,
        "terms": listing.terms(program),
        "controls": [listing.control(number) for number in range(len(law.controls))],
        "clips": any(not control.thresholds for control in law.controls),
        "wraps": any(control.wrap for control in law.controls),
        "memory": listing.memory(),
        "envelope": bool(envelope and listing.inputs),
        "limits": listing.limits(envelope) if envelope else [],
        "in_envelope": listing.in_envelope,
    }


class _Listing:
    def __init__(
        self, law: Law, dialect: Dialect, is_free: Callable[[str], bool], constants: Collection[str]
    ) -> None:
        self.law, self.dialect = law, dialect
        controls = [control.name for control in law.controls]
        self.own = identifiers([*law.inputs, *controls, *law.program.terms], is_free)
        (self.in_envelope,) = identifiers(
            ["in_envelope"], lambda name: name not in self.own.values()
        ).values()
        self.spelt, program = dict(self.own), law.program
        self.inputs = [name for name in law.inputs if name not in constants]
        self.spelt |= {name: f"psp_constants->{self.own[name]}" for name in constants}
        self.updates: dict[str, Formula] = {}
        if law.memory and dialect.state_prefix:
            self.recurrence = recurrence = _with_named_gains(law)
            self.updates = {name: _written_out(f) for name, f in recurrence.updates.items()}
            commands = map(Name, recurrence.commands)
            program = Program(tuple(recurrence.steps), (*recurrence.steps.values(), *commands))
            self._spell_memory()
        self.program = program.mapped(_written_out)

    def _spell_memory(self) -> None:
        """A step that holds a term has the term's name."""
        recurrence = self.recurrence
        own = [name.removeprefix(STEP) for name in recurrence.steps if name.startswith(STEP)]
        plain = identifiers(own, str.isascii)
        self.spelt |= {STEP + name: f"psp_{new}" for name, new in plain.items()}
        self.spelt |= {step: self.own[term] for term, step in recurrence.terms.items()}
        for name in recurrence.updates:
            self.spelt[name] = self.dialect.state_prefix + name.removeprefix(STATE)

    def assignment(self, name: str, formula: Formula) -> Assignment:
        text = self.dialect.write(formula, self.spelt)
        return Assignment(self.spelt[name], text, not names(formula))

    def terms(self, program: Program) -> list[Assignment]:
        return [self.assignment(*pair) for pair in zip(program.terms, program.lines, strict=False)]

    def control(self, number: int) -> dict[str, Any]:
        control, command = self.law.controls[number], self.program.commands[number]
        terms = self.program.terms
        alone = Program(terms, (*self.program.lines[: len(terms)], command)).without_unused()
        return {
            "name": self.spelt[control.name],
            "original": control.name,
            "terms": self.terms(alone),
            "command": self.dialect.write(command, self.spelt),
            "unread": [self.spelt[name] for name in self.inputs if name not in alone.reads],
            **self._limit(control, number),
        }

    def _limit(self, control: Control, number: int) -> dict[str, Any]:
        """The function that limits a command, and what follows the command in a call of it."""
        spell = self.dialect.number
        if not control.thresholds:
            return {
                "limit": "psp_wrap" if control.wrap else "psp_clip",
                "bounds": f", {spell(control.low)}, {spell(control.high)}",
                "steps": [],
            }
        steps = zip(control.thresholds, control.levels[1:], strict=True)
        return {
            "limit": f"psp_nearest_level_{number + 1}",
            "bounds": "",
            "lowest": spell(control.levels[0]),
            "steps": [(spell(threshold), spell(level)) for threshold, level in steps],
        }

    def memory(self) -> dict[str, Any] | None:
        if not self.updates:
            return None
        meanings = {
            name: f"the last {kept.name}" if isinstance(kept, Name) else to_text(kept)
            for name, kept in self.recurrence.meanings.items()
        } | {STARTED: "1 after the first sample"}
        return {
            "states": [(name.removeprefix(STATE), meanings[name]) for name in self.updates],
            "updates": [self.assignment(*pair) for pair in self.updates.items()],
        }

    def limits(self, envelope: Envelope) -> list[tuple[str, str, str]]:
        """The low end, the identifier and the high end of each input that the law reads."""
        most, spell = self.dialect.largest, self.dialect.number
        found = []
        for name in [name for name in self.law.inputs_read if name in self.inputs]:
            low, high = (min(max(end, -most), most) for end in envelope[name])
            found.append((spell(low), self.spelt[name], spell(high)))
        return found


def _written_out(formula: Formula) -> Formula:
    return without_clip(without_wrap(formula))


def _with_named_gains(law: Law) -> Recurrence:
    """The law's recurrence, with a first step for each term that is a number.

    A time constant stays a number, since its filter's coefficient is worked out beforehand.
    """
    program = law.program
    times = {n for op in operators_in(program.lines) for arg in op.args[1:] for n in names(arg)}
    lines = dict(zip(program.terms, program.lines, strict=False))
    gains = {name: f for name, f in lines.items() if isinstance(f, Const) and name not in times}
    others = {name: line for name, line in lines.items() if name not in gains}
    rest = Program(tuple(others), (*others.values(), *program.commands))
    formulas, terms = rest.written_out(), rest.term_formulas()
    timeless = any(names(arg) for op in operators_in(formulas) for arg in unfolded(op).args[1:])
    if timeless or state_count(formulas, law.lasts) != law.memory:
        return law.recurrence
    found = lower(formulas, law.controls, Const(law.period), law.inputs, terms=terms)
    return replace(found, steps={**gains, **found.steps})
