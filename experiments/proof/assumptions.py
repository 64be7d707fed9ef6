"""What a problem's own flights have, and its proof leaves out."""

from psp_control.psp.formula.nodes import names
from psp_control.simulation.checks.proof.loop import Loop
from psp_control.simulation.problem.model import Problem, Spread


def not_covered(problem: Problem, loop: Loop) -> dict[str, list[str]]:
    """By kind of disturbance, in words that a name can follow, the names that it acts on."""
    disturbances = problem.disturbances
    # A parameter that only sets the start is covered, as a dispersed state is.
    in_flight = _parameters_read(problem, loop)
    kinds = {
        "the dispersion of": [n for n in _active(disturbances.dispersion) if n in in_flight],
        "the noise on": _active(disturbances.noise),
        "the sensor bias of": _active(disturbances.sensor_bias),
        "the sensor noise on": _active(disturbances.sensor_noise),
        "the sensor resolution of": list(disturbances.quantised),
    }
    return {kind: affected for kind, affected in kinds.items() if affected}


def _active(spreads: tuple[Spread, ...]) -> list[str]:
    return [spread.name for spread in spreads if spread.active]


def _parameters_read(problem: Problem, loop: Loop) -> set[str]:
    end_times = [phase.end_time for phase in problem.phases if phase.end_time is not None]
    formulas = [*problem.formulas, *end_times, *loop.steps.values(), *loop.sampled.values()]
    return {name for formula in formulas for name in names(formula) if name in loop.parameters}
