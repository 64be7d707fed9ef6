"""The problem file that goes with a stepped plant, and what a shorter file leaves to that."""

import json
import math
from collections.abc import Iterable
from typing import Any

import tomli
import tomli_w

from psp_control.psp.errors import InputError
from psp_control.psp.formula.nodes import FUNCTIONS, unused_name
from psp_control.psp.formula.parser import RESERVED
from psp_control.simulation.problem import schema
from psp_control.simulation.problem.plant import REWARD, Plant, Variable
from psp_control.simulation.problem.timing import default_period
from psp_control.simulation.problem.toml_file import quoted

LONGEST_EPISODE = 10_000  # steps, where a simulator does not say
_USUAL_TIME = 10.0  # where an FMU does not say
_MOST_LISTED = {"output": 49, "input": 12, "parameter": 100}  # within a problem file's limits


def _named(plant: Plant) -> dict[Variable, str]:
    names: dict[Variable, str] = {}
    for role, most in _MOST_LISTED.items():
        if len(listed := plant.listed(role)) > most and not plant.is_fmu:
            what = "observation" if role == "output" else "action"
            raise InputError(
                f"{plant.source.label}: its {what} has {len(listed):,} numbers, and the limit is "
                f"{most}. Wrap it in a class of your own that has fewer."
            )
        for own in listed[:most]:
            names[own] = unused_name(own.identifier, {*RESERVED, *FUNCTIONS, *names.values()})
    return names


def _control(own: Variable) -> str:
    if own.levels:
        return f"{{ levels = {list(own.levels)} }}"
    ends = [
        f"{key} = {x!r}" for key, x in (("min", own.low), ("max", own.high)) if math.isfinite(x)
    ]
    entry = f"{{ {', '.join(ends + [f'unit = {quoted(own.unit)}'] * bool(own.unit))} }}"
    return entry + "  # the plant states no limits: give min and max" * (len(ends) < 2)


def _lines(names: dict[Variable, str], role: str) -> Iterable[str]:
    for own, name in names.items():
        if own.role == role == "input":
            yield f"{name} = {_control(own)}"
        elif own.role == role:
            unit = f", unit = {quoted(own.unit)}" * bool(own.unit)
            yield f"{name} = {{ value = {own.start!r}{unit} }}"


def starter_text(plant: Plant) -> str:
    names = _named(plant)
    outputs = [name for own, name in names.items() if own.role == "output"]
    first = next(iter(outputs), "x")
    lines = ["format = 1", f"name = {quoted(plant.source.stem)}", "", "[plant]"]
    lines += [f"source = {quoted(plant.source.label)}"]
    if plant.is_fmu:
        time = plant.step * plant.steps or _USUAL_TIME
        period = max(plant.step, default_period(time))
        lines += ["# What is read of it. Any of its variables may stand here."]
        lines += [f"outputs = {json.dumps(outputs, ensure_ascii=False)}"]
        squares = " + ".join(f"{name}^2" for name in outputs[:8]) or "1"
        cost = ["# A stand-in. Write what your task has to keep small.", f'running = "{squares}"']
    else:
        period = plant.step or 1.0
        time, cost = period * (plant.steps or LONGEST_EPISODE), [f'final = "-{REWARD}"']
        lines += ["# The observation, in order, under any names. The reward is the sum so far."]
        lines += [f"outputs = {json.dumps([*outputs, REWARD], ensure_ascii=False)}"]
    if renamed := [(name, own.name) for own, name in names.items() if name != own.identifier]:
        lines += ["", "[plant.variables]", *(f"{a} = {quoted(b)}" for a, b in renamed)]
    if parameters := list(_lines(names, "parameter")):
        lines += ["", "[parameters]", *parameters]
    lines += ["", "[controls]", *_lines(names, "input"), "", "[end]", f"time = {time:.12g}"]
    lines += ["", "[targets]", f"# {first} = {{ value = 0, tolerance = 0.05 }}"]
    lines += ["", "[cost]", *cost, "", "[law]", f"period = {period:.12g}"]
    lines += ["# memory = 2  # allows integrals and filters", "", "[disturbances]"]
    lines += [f"# sensor_noise.{first} = {{ absolute = 0.01 }}"]
    for line in parameters[:1]:
        lines += [f"# dispersion.{line.partition(' ')[0]} = {{ relative = 0.1 }}"]
    return "\n".join(lines) + "\n"


def completed(text: str, file: schema.ProblemFile, plant: Plant) -> str:
    """With the outputs, controls, end, period and cost that a file without equations leaves out."""
    given: dict[str, Any] = file.model_dump(exclude_unset=True, exclude_none=True)
    usual, merged = tomli.loads(starter_text(plant)), dict(given)
    for table in ("controls", "end", *["cost"] * (not plant.is_fmu)):
        merged[table] = given.get(table) or usual[table]
    outputs = file.plant.outputs or usual["plant"]["outputs"]
    own = {"outputs": outputs + [REWARD] * (not plant.is_fmu and REWARD not in outputs)}
    merged["plant"] = ({} if file.plant.outputs else usual["plant"]) | given.get("plant", {}) | own
    merged["law"] = (usual["law"] if plant.step or not given.get("end") else {}) | given.get(
        "law", {}
    )
    return text if merged == given else tomli_w.dumps(merged)
