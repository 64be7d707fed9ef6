"""What an exported file says about its law, in its opening comment."""

import math

import numpy as np

from psp_control.experiments.storage.law_file import problem_hash
from psp_control.experiments.storage.subject import Subject
from psp_control.psp.export.single import in_single_precision
from psp_control.psp.formula.nodes import Const, size, substitute
from psp_control.psp.formula.printer import to_text
from psp_control.psp.law import Control, Law
from psp_control.psp.version import VERSION
from psp_control.simulation.analysis.envelope import Envelope
from psp_control.simulation.checks.singularities import finiteness_check, proof_of
from psp_control.simulation.plants.flight import (
    Flight,
    compile_law,
    outcomes_of,
    run_programs,
    scorer_for,
)
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.model import Problem

_LONGEST_DEFINITION = 60  # nodes


def describe_problem(problem: Problem) -> list[str]:
    notes = [f"A control law for {problem.name}.", *filter(None, [problem.description])]
    if problem.overrides:
        notes.append(f"With {', '.join(f'{n} = {v}' for n, v in problem.overrides.items())}.")
    return [*notes, "", "SHA-256 of the problem's text:", f"  {problem_hash(problem)}"]


def describe(subject: Subject, flight: Flight, envelope: Envelope) -> list[str]:
    problem, law = subject.problem, subject.law
    notes = describe_problem(problem)
    if len(problem.cases) > 1:
        cases = ", ".join(problem.cases)
        notes.append(f"Cases: {cases}. The undisturbed flight is that of {problem.case}.")
    notes += ["Inputs, in order, with their ranges in the undisturbed flight:"]
    notes += [f"  {_input(subject, name, flight.trajectory[name])}" for name in law.inputs]
    notes += _needed_on_board(subject)
    notes += _envelope(subject, envelope)
    notes += ["Controls (NaN if the formula is not finite; the simulator fails such a flight):"]
    notes += [f"  {describe_control(control)}" for control in law.controls]
    if law.parameters:
        notes += ["Free parameters, chosen with the law:"]
        notes += [f"  {name} = {value!r}" for name, value in law.parameters.items()]
    if len(problem.phases) > 1:
        order = ", then ".join(phase.name for phase in problem.phases)
        notes.append(f"Phases: {order}. The caller switches between their controls.")

    notes += describe_sampling(law, problem.time_unit)
    for name, limit in problem.disturbances.rate_limit.items():
        if math.isfinite(limit):
            notes.append(f"The rate limit of {limit:g} on {name} is left to the actuator.")
    for name, step in problem.disturbances.quantised.items():
        notes.append(f"The law was flown with {name} in steps of {step:g}. The sensor rounds it.")
    return [
        *notes,
        "",
        f"Undisturbed flight: {_verdict(flight.failure, flight.cost)}.",
        *describe_origin(subject),
    ]


def describe_sampling(law: Law, time_unit: str = "") -> list[str]:
    unit = f" {time_unit}" if time_unit else ", in the problem's time unit"
    notes = [
        f"Sample period: {law.period!r}{unit}. Hold the controls in between."
        if law.period
        else "Sample period: 0. The law was evaluated continuously."
    ]
    if law.memory:
        notes += ["This law has memory, and is right only at that period:"]
        notes += [f"  {name} = {text}" for name, text in law.lines.items()]
    return notes


def _needed_on_board(subject: Subject) -> list[str]:
    return [
        f"{name} needs the true value of {', '.join(parameters)} on board. That varies from flight "
        "to flight, and the law was scored knowing it exactly."
        for name, parameters in subject.problem.assumed_inputs.items()
        if name in subject.law.program.reads
    ]


def _envelope(subject: Subject, envelope: Envelope) -> list[str]:
    problem, law = subject.problem, subject.law
    ranges = {name: f"{low:.6g} to {high:.6g}" for name, (low, high) in envelope.box.items()}
    ranges |= {n: "any, since it is not read" for n in law.inputs if n not in law.inputs_read}
    return [
        "Envelope, outside which the law is not checked:",
        *[f"  {name}: {text}" for name, text in ranges.items()],
        finiteness_check(proof_of(problem, law, envelope)).text,
    ]


def _input(subject: Subject, name: str, seen: np.ndarray) -> str:
    problem = subject.problem
    text = f"{_with_unit(name, subject.law.inputs[name])}: "
    text += f"{np.fmin.reduce(seen):.6g} to {np.fmax.reduce(seen):.6g}"
    if name not in problem.definitions:
        return text
    if size(problem.definitions[name]) > _LONGEST_DEFINITION:
        return f"{text}; as the problem file defines it"
    varying = (*problem.assumed_inputs.get(name, ()), *problem.scheduling_inputs.get(name, ()))
    given = {**problem.parameters, **subject.law.parameters}
    values = {n: Const(v) for n, v in given.items() if n not in varying}
    return f"{text}; it is {to_text(substitute(problem.definitions[name], values))}"


def describe_control(control: Control) -> str:
    if control.levels:
        levels = ", ".join(f"{level:.9g}" for level in control.levels)
        return f"{_with_unit(control.name, control.unit)}: taken to the nearest of {levels}"
    bounds = f"[{control.low:.9g}, {control.high:.9g}]"
    return f"{_with_unit(control.name, control.unit)}: {control.limiting} {bounds}"


def _with_unit(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def _verdict(failure: str, cost: float) -> str:
    return f"{f'FAILS ({failure})' if failure else 'succeeds'}, with cost {cost:.9g}"


def describe_origin(subject: Subject) -> list[str]:
    origin, measured = subject.origin, subject.origin.validation
    success = "not measured for this law and problem"
    if measured:
        low, high = measured.interval
        success = (
            f"{measured.success_rate:.2%} of {measured.runs} disturbed flights "
            f"(95% interval {low:.2%} to {high:.2%})"
        )
    made = f"Found by psp-control {origin.version} with seed {origin.seed}."
    return [
        f"Success rate: {success}.",
        f"{'Given as a formula, so it has no seed.' if origin.seed is None else made} "
        f"Exported by psp-control {VERSION}.",
    ]


def describe_single_precision(subject: Subject, flight: Flight) -> list[str]:
    """Fly the law again with each of its operations rounded to a float, and compare."""
    problem, law, scorer = subject.problem, subject.law, scorer_for(subject.problem)
    programs = [in_single_precision(program) for program in compile_law(scorer, law)]
    single = outcomes_of(scorer, run_programs(scorer, law, programs, Flights()))
    changes = {"t": single.time[0] - flight.time}
    changes |= {name: values[0] - flight.state[name] for name, values in single.state.items()}
    moved = ", ".join(
        f"{name} by {change:+.2g} {problem.units.get(name, '')}".rstrip()
        for name, change in changes.items()
    )
    verdict = _verdict(single.failure[0], single.cost[0])
    return [
        f"In single precision the undisturbed flight {verdict}.",
        f"Against double precision, its end moves: {moved}.",
    ]
