"""Check a problem: read it, say how it was understood, and fly it once."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from psp_control.experiments.storage.subject import load_subject, open_problem
from psp_control.psp.extras import MissingExtra
from psp_control.psp.formula.nodes import Const, Formula, names, substitute
from psp_control.psp.formula.printer import to_text
from psp_control.psp.formula.tables import Table, lookups_in
from psp_control.psp.law import Law
from psp_control.simulation.analysis.table_ranges import beyond_tables
from psp_control.simulation.checks.estimate import check_requirements
from psp_control.simulation.plants.flight import Flight, fly, scorer_for
from psp_control.simulation.plants.stepped.sources import PlantName
from psp_control.simulation.problem.csv_table import CsvTable
from psp_control.simulation.problem.laws import LawText, make_law, needs_plant
from psp_control.simulation.problem.loading import Overrides, Tables
from psp_control.simulation.problem.model import SPREAD_KINDS, Condition, Phase, Problem, middle
from psp_control.simulation.problem.tables import files_as_read
from psp_control.simulation.problem.unit_check import unit_warnings
from psp_control.simulation.structure.regulation import (
    equilibrium_not_found,
    regulation_of,
    why_not,
)
from psp_control.simulation.structure.tracking import (
    ends_at_rest,
    reference_parameters,
    tracking_of,
)


@dataclass(frozen=True)
class Check:
    problem: Problem = field(repr=False)
    step: float  # of the integration
    warnings: list[str]  # about what is allowed but probably not meant
    law: Law
    flight: Flight
    unchecked: str | None = None  # why the units were not checked

    def summary(self) -> dict[str, Any]:
        """The model with its definitions written out, and the flight."""
        problem, start = self.problem, self.problem.start()
        return {
            "name": problem.name,
            "parameters": dict(problem.parameters),
            "cases": {name: dict(values) for name, values in problem.cases.items()},
            "requirements": problem.requirements.asked,
            "time_unit": problem.time_unit or None,
            "free": {p.name: {"min": p.low, "max": p.high} for p in problem.free},
            "start": {name: start[name] for name in problem.state_names},
            "phases": [_phase(phase, problem) for phase in problem.phases],
            "final_cost": to_text(problem.final_cost),
            "running_cost": _text(problem.running_cost),
            "inputs": list(problem.inputs),
            "assumed_inputs": {name: list(read) for name, read in problem.assumed_inputs.items()},
            "period": problem.period,
            "envelope": {n: {"min": r[0], "max": r[1]} for n, r in problem.envelope.items()},
            "task": _task(problem),
            "plant": _plant(problem),
            "step": self.step,
            "method": self.flight.method,
            "tables": _tables(problem),
            "disturbances": {
                kind: [vars(s) for s in getattr(problem.disturbances, kind) if s.active]
                for kind in SPREAD_KINDS
            },
            "resolution": problem.disturbances.quantised,
            "warnings": self.warnings,
            "unchecked": self.unchecked,
            "law": self.law.text,
            "program": self.law.lines,
            "flight": self.flight.summary(),
        }


def check(
    problem: str | Path | Tables | Problem,
    *,
    law: Law | LawText | None = None,
    overrides: Overrides | None = None,
    case: str | None = None,
    plant: PlantName | None = None,
) -> Check:
    """Validate a problem, and fly it once.

    Parameters
    ----------
    problem
        A built-in name, a problem file, a dictionary of its tables, or a loaded problem.
    law
        By default, each control follows the file's guess, or else rests in mid-range.
    overrides
        Values of parameters, requirements or the period, by name.
    case
        Take only this one of the problem's cases.
    plant
        A simulator to fly in place of any equations: `gym:ID`, `FILE.py:CLASS`, an FMU's path, or a
        function that makes an object with Gymnasium's `reset` and `step`.

    Returns
    -------
    Check
        Its `summary()` shows the model as it was understood, with any warnings.

    Raises
    ------
    InputError
        If the problem has a fault.

    Examples
    --------
    >>> psp.check(psp.new_problem("cart.toml")).summary()["warnings"]
    []
    """
    problem = open_problem(problem, overrides, case, plant)
    check_requirements(problem)
    flown = load_subject(problem, law).law if law else _trial_law(problem)
    flight, warnings = fly(problem, flown), _warnings(problem) + beyond_tables(problem, flown)
    unchecked = None
    try:
        warnings += problem.wiring.notes if problem.wiring else unit_warnings(problem)
    except MissingExtra as error:
        unchecked = str(error)
    return Check(problem, flight.step, warnings, flown, flight, unchecked)


def _trial_law(problem: Problem) -> Law:
    guesses = {n: f for n, f in problem.guess.controls.items() if not needs_plant(f)}
    formulas = [
        substitute(guesses.get(control.name, Const(middle(control))), problem.numbers)
        for phase in problem.phases
        for control in phase.controls
    ]
    return make_law(problem, formulas)


def _warnings(problem: Problem) -> list[str]:
    rates = [rate for phase in problem.phases for rate in (*phase.rates, *phase.nexts.values())]
    driving = {name for rate in rates for name in names(rate)}
    found = [
        f"controls.{name}: no rate reads it, so it cannot move the system."
        for name in problem.control_names
        if name not in driving and not problem.wiring
    ]
    sizes = scorer_for(problem).simulator.half_ranges
    found += [
        f"controls.{control.name}: unbounded, so the search takes {size:.2g} as its typical size. "
        "Give min and max if that is far off."
        for control, size in zip(problem.phases[0].controls, sizes, strict=False)
        if math.isinf(control.high - control.low)
    ]
    if problem.period > problem.max_time / 10:
        found.append("law.period: the law is sampled fewer than 10 times in a flight.")
    found += [
        f"law.inputs: {name} reads the dispersed {' and '.join(read)}, so a law that uses {name} "
        f"needs the true {' and '.join(read)} on board. Unless a sensor gives {name}, define it "
        "with nominal numbers instead."
        for name, read in problem.assumed_inputs.items()
    ]
    if tracking := tracking_of(problem):
        if not (reference_parameters(problem, tracking) or problem.cases):
            found.append(
                "parameters: none shapes the reference, so laws are trained on this one alone. "
                "Give its size and pace as parameters."
            )
    elif equilibrium_not_found(problem):
        found.append(
            f"end.hold: stability cannot be checked, since {why_not(problem)}. "
            "If the task is not to come to rest, set hold = false."
        )
    elif problem.phases[-1].hold and not problem.wiring and regulation_of(problem) is None:
        found.append(f"end.hold: this has no effect, since {why_not(problem)}.")
    return found


def _task(problem: Problem) -> dict[str, Any]:
    regulation, tracking = regulation_of(problem), tracking_of(problem)
    follows: dict[str, Any] = {"tracks": tracking is not None, "reference": None}
    if tracking:
        follows["reference"] = {
            "description": tracking.moves_with,
            "moves_with": list(tracking.drivers),
            "errors": list(map(to_text, tracking.errors)),
        }
    if regulation is None or not ends_at_rest(problem):
        cause = why_not(problem) or "its reference is still moving at the end"
        return {"regulates": False, "why_not": cause, "rest": None, **follows}
    rest = {
        "state": dict(zip(problem.state_names, regulation.state.tolist(), strict=True)),
        "controls": dict(zip(problem.control_names, regulation.controls.tolist(), strict=True)),
    }
    return {"regulates": True, "why_not": None, "rest": rest, **follows}


def _plant(problem: Problem) -> dict[str, Any] | None:
    """A stepped plant's own names, by the file's."""
    if (wiring := problem.wiring) is None:
        return None
    outputs = zip(problem.state_names, wiring.outputs, strict=True)
    return {
        "source": wiring.plant.source.label,
        "outputs": {name: own.name for name, own in outputs},
        "inputs": {own.name: to_text(formula) for own, formula in wiring.inputs},
        "settings": {own.name: to_text(formula) for own, formula in wiring.settings},
    }


def _tables(problem: Problem) -> dict[str, Any]:
    files = files_as_read(problem.text, Path(problem.source))
    return {
        str(table): {
            "method": table.method,
            "axes": [axis.tolist() for axis in table.axes],
            "file": _file(*files[str(table)]) if str(table) in files else None,
        }
        for lookup in lookups_in(problem.formulas)
        if isinstance(table := lookup.op, Table)
    }


def _file(name: str, table: CsvTable) -> dict[str, Any]:
    return {
        "name": name,
        "layout": "grid" if table.is_grid else "list",
        "lines": list(table.lines),
        "columns": [{"column": k, "heading": heading} for k, heading in table.columns.items()],
        "skipped": [{"line": k, "text": text} for k, text in table.skipped.items()],
        "dashes_read_as_zero": table.zeros,
    }


def _phase(phase: Phase, problem: Problem) -> dict[str, Any]:
    return {
        "name": phase.name,
        "rates": dict(zip(problem.state_names, map(to_text, phase.rates), strict=True)),
        "next": {name: to_text(formula) for name, formula in phase.nexts.items()},
        "initial": {name: to_text(formula) for name, formula in phase.jumps.items()},
        "controls": {
            c.name: {"min": c.low, "max": c.high, "wrap": c.wrap, "levels": list(c.levels)}
            for c in phase.controls
        },
        "event": _text(phase.event),
        "end_time": _text(phase.end_time),
        "max_time": phase.max_time,
        "targets": {c.name: _condition(c) for c in phase.targets},
        "constraints": {c.name: _condition(c) | _window(c) for c in phase.constraints},
    }


def _condition(condition: Condition) -> dict[str, Any]:
    return {
        "formula": to_text(condition.formula),
        "min": condition.low,
        "max": condition.high,
        "tolerance": condition.tolerance,
    }


def _window(constraint: Condition) -> dict[str, float]:
    edges = {"after": constraint.after, "before": constraint.before}
    return {key: time for key, time in edges.items() if math.isfinite(time)}


def _text(formula: Formula | None) -> str | None:
    return None if formula is None else to_text(formula)
