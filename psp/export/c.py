"""A law as C99: a source, its header, and a program that checks them on the user's target."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from psp_control.psp.errors import InputError
from psp_control.psp.export.expression import SWITCHES, Dialect
from psp_control.psp.export.identifiers import identifiers, in_ascii, is_free_in_c
from psp_control.psp.export.listing import Envelope, code_values
from psp_control.psp.export.start import start_scales
from psp_control.psp.export.templates import render
from psp_control.psp.export.tunable import with_tunable_constants
from psp_control.psp.formula.functions import DEFINITIONS
from psp_control.psp.formula.nodes import Name
from psp_control.psp.formula.recurrence import STATE
from psp_control.psp.law import Law

DEFAULT_STEM = "control_law"
_MACROS = ("where", "and", "or")  # so that only what counts is evaluated
_DAMPING, _DAMPING_IN_FLOAT = 1e-6, 1e-3  # of the bumpless start; above the rounding of its slopes
_LONGEST_PREFIX = 30  # characters


class CFiles:
    """The files of one law, which agree on its names.

    A law with memory gets STEM_state, STEM_reset, STEM_start and STEM_step, and any other a
    function for each control. A `tunable` one takes its constants from a STEM_constants.
    A `prefix` takes the place of the stem, and goes before those functions too.
    """

    def __init__(
        self,
        law: Law,
        notes: Sequence[str] = (),
        single: bool = False,
        stem: str = DEFAULT_STEM,
        prefix: str | None = None,
        envelope: Envelope | None = None,
        tunable: bool = False,
    ) -> None:
        self.constants: dict[str, float] = {}
        if tunable:
            law, self.constants = with_tunable_constants(law)
        self.law, self.stem = law, stem if prefix is None else prefix
        start = in_ascii(stem) if prefix is None else prefix
        own = [f"{start}_{word}" for word in ("state", "reset", "start", "step") if law.memory]
        own += [f"{start}_{word}" for word in ("constants", "defaults") if self.constants]
        dialect = _dialect(single)
        values = code_values(
            law,
            notes,
            dialect,
            lambda n: is_free_in_c(n) and n not in own,
            envelope,
            self.constants,
        )
        controls, terms = values["controls"], [term.target for term in values["terms"]]
        taken = {*own, *values["inputs"], *terms, *(control["name"] for control in controls)}

        def symbol(wanted: str) -> str:
            (name,) = identifiers([wanted], lambda n: n not in taken and is_free_in_c(n)).values()
            taken.add(name)
            return name

        for control in controls:
            prefixed = f"{prefix}_{in_ascii(control['original'])}"
            control["symbol"] = control["name"] if prefix is None else symbol(prefixed)
        # Two nameless files of plain functions may be linked together, as their controls differ.
        nameless = start == DEFAULT_STEM and prefix is None and controls and not law.memory
        real = "float" if single else "double"
        given = [f"const {start}_constants *psp_constants"] * bool(self.constants)
        given += [f"{real} {name}" for name in values["inputs"]]
        passed = ["psp_constants"] * bool(self.constants) + values["inputs"]
        self.values: dict[str, Any] = values | {
            "given": "".join(f"{argument}, " for argument in given),
            "passed": "".join(f"{argument}, " for argument in passed),
            "defaults": [dialect.number(value) for value in self.constants.values()],
            "formulas": [f"{name} = {text}" for name, text in law.lines.items()],
            "start": self._start(dialect, single, envelope or {}) if law.memory else None,
            "real": real,
            "f": "f" if single else "",
            "arguments": ", ".join(f"{real} {name}" for name in values["inputs"]),
            "prefix": start,
            "in_envelope": symbol(f"{controls[0]['name'] if nameless else start}_in_envelope"),
        }

    def _start(self, dialect: Dialect, single: bool, envelope: Envelope) -> dict[str, Any]:
        sizes, ranges = start_scales(self.law, envelope, self.constants)
        controls = [Name(control.name) for control in self.law.controls]
        kept = self.law.recurrence.meanings.items()
        return {
            "scales": [dialect.number(float(f"{x:.3g}")) for x in (*sizes, *ranges)],
            "lasts": [
                (n.removeprefix(STATE), controls.index(f)) for n, f in kept if isinstance(f, Name)
            ],
            "damping": dialect.number(_DAMPING_IN_FLOAT if single else _DAMPING),
            "infinity": dialect.number(math.inf),
        }

    def source(self) -> str:
        """One text that compiles alone, without the header."""
        return render("source.c.j2", **self.values)

    def header(self) -> str:
        guard = f"PSP_{re.sub('[^A-Z0-9]', '_', self.stem.upper())}_H"
        return render("header.h.j2", guard=guard, **self.values)

    def check(self, vectors: Mapping[str, np.ndarray]) -> str:
        """A `main` that compares the compiled law with `sample_vectors`."""
        rows = {name: [list(map(_double, row)) for row in table] for name, table in vectors.items()}
        return render("check.c.j2", rows=rows, spans=self._spans(), **self.values)

    def sequence_check(self, samples: np.ndarray) -> str:
        """A `main` that compares the compiled law with `sample_sequences`."""
        rows = [list(map(_double, row)) for row in samples]
        return render("sequence_check.c.j2", rows=rows, spans=self._spans(), **self.values)

    def _spans(self) -> dict[str, str]:
        return {c.name: _double(c.high - c.low if c.wrap else 0.0) for c in self.law.controls}


def read_prefix(text: str) -> str:
    """Without the _ that joins it to a name."""
    prefix = text.removesuffix("_")
    if not is_free_in_c(f"{prefix}_step") or len(prefix) > _LONGEST_PREFIX:
        raise InputError(
            f"--prefix {text[:60]!r}: give an ASCII letter and then letters, digits or _, at most "
            f"{_LONGEST_PREFIX} in all, such as roll. The start psp_ is taken."
        )
    return prefix


def _dialect(single: bool) -> Dialect:
    spelt = {op: function.c or op for op, function in DEFINITIONS.items()} | {"^": "pow"}
    functions = {
        op: name + "f" * (single and not name.startswith("psp_")) for op, name in spelt.items()
    }
    functions |= {op: name.upper() if op in _MACROS else name for op, name in SWITCHES.items()}
    largest = float(np.finfo(np.float32 if single else np.float64).max)
    return Dialect(_float if single else _double, functions, {}, "psp_state->", largest)


def _double(value: float) -> str:
    return repr(float(value)).replace("inf", "HUGE_VAL")


def _float(value: float) -> str:
    if math.isinf(value):
        return "HUGE_VALF" if value > 0 else "-HUGE_VALF"
    if abs(value) > float(np.finfo(np.float32).max):
        raise InputError(f"--single: the law's number {value:g} is too large for a float.")
    return f"{np.float32(value)!s}f"
