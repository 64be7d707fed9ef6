"""A fit without equations: choose a linear model, and write a task for it."""

from collections.abc import Sequence

import numpy as np
import tomli_w

from psp_control.experiments.fit.request import (
    Found,
    Request,
    idle_inputs,
    listed_headings,
    read_logs,
)
from psp_control.psp.errors import InputError
from psp_control.simulation.fitting.assessment import assessed
from psp_control.simulation.fitting.estimation import Model, refined
from psp_control.simulation.fitting.linear_file import LinearFile
from psp_control.simulation.fitting.linear_plant import LinearPlant, Names
from psp_control.simulation.fitting.log import Log, working_copies
from psp_control.simulation.fitting.reading import (
    headings_for,
    source_of,
)
from psp_control.simulation.fitting.selection import Selection
from psp_control.simulation.problem.loading import problem_from_text

_MOST_SIGNALS = 4  # inputs, and outputs; the states of their channels have to fit a problem


def fit_without_equations(
    request: Request, inputs: Sequence[tuple[str, str]], outputs: Sequence[tuple[str, str]]
) -> Found:
    """Each input and output is a name, which may be empty, and a column."""
    first, taken, units = request.logs[0], Names(), {}
    if not (0 < len(inputs) <= _MOST_SIGNALS and 0 < len(outputs) <= _MOST_SIGNALS):
        raise InputError(
            f"{source_of(first)}: give --input COLUMN and --output COLUMN, up to {_MOST_SIGNALS} "
            f"of each, or a problem file before the log. {listed_headings(first)}"
        )
    headings = iter(headings_for(first, [column for _, column in (*inputs, *outputs)]))

    def by_name(given: Sequence[tuple[str, str]], letter: str) -> dict[str, str]:
        found = {}
        for number, (name, column) in enumerate(given, 1):
            heading = next(headings)
            name = taken.new(name or heading.name, letter + str(number) * (len(given) > 1))
            found[name], units[name] = column, heading.unit
        return found

    found = read_logs(request, by_name(inputs, "u"), by_name(outputs, "y"), units)
    found.faults = idle_inputs(found.logs, found.inputs)
    if not found.faults:
        _identify(found)
    return found


def _identify(found: Found) -> None:
    """Refine the chosen model by its equations. A channel in doubt gives way to a simpler one."""
    logs, tests = found.logs, found.tests
    selection, simplified = Selection(working_copies(logs)), True
    while simplified:
        plant = LinearPlant(found.inputs, found.outputs, selection.models, selection.premises.rest)
        found.faults = _unexplained(plant, logs)
        if not all(own.channels for own in plant.models):
            return
        problem = problem_from_text(tomli_w.dumps(plant.to_refine(logs)), logs[0].source)
        guess = np.array([problem.parameters[p.name] for p in problem.free])
        model = Model(problem, [problem.definitions[name] for name in found.outputs])
        estimate = refined(model, logs, selection.premises.running, guess)
        drifting = list(filter(plant.integrates, range(len(found.outputs))))
        found.assessment = result = assessed(estimate, found.outputs, tests, drifting)
        doubted = set(result.at_limits).union(*result.undetermined)
        details = [
            plant.name(key, *at) for at, own in plant.channels.items() for key in own.details
        ]
        doubted |= {name for name in details if result.spreads[name] > abs(result.values[name])}
        places = [own for own in plant.channels if doubted.intersection(plant.parameters([own]))]
        simplified = any([selection.simplify(*place) for place in places])  # noqa: C419
    plant = plant.with_values(result.values)
    found.parameters = {name: result.values[name] for name in plant.parameters(plant.channels)}
    found.models = {
        output: {found.inputs[k]: channel.description for k, channel in own.channels.items()}
        for output, own in zip(found.outputs, plant.models, strict=True)
    }
    found.faults += result.faults(plant.parameters(plant.main_channels(logs)))
    found.notes += [own for own in result.faults(found.parameters) if own not in found.faults]
    found.text = LinearFile(plant, logs, result, found.units).text()


def _unexplained(plant: LinearPlant, logs: Sequence[Log]) -> list[str]:
    moves, acting = np.vstack([log.inputs for log in logs]).T, {k for _, k in plant.channels}
    return [
        f"The input {name} hardly moves, or has no effect that the log shows. It stays between "
        f"{own.min():g} and {own.max():g}. Log a larger or longer step of it."
        for k, (name, own) in enumerate(zip(plant.inputs, moves, strict=True))
        if k not in acting
    ] + [
        f"No model of low order predicts {name} from the inputs. Check the columns, and look for "
        "a disturbance or feedback during the test."
        for name, own in zip(plant.outputs, plant.models, strict=True)
        if not own.channels
    ]
