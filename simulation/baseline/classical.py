"""The classical design that fits a problem: LQR, with any feed-forward, or guidance."""

from psp_control.psp.errors import InputError
from psp_control.psp.law import Law
from psp_control.simulation.baseline.linear_tangent import LinearTangent, linear_tangent
from psp_control.simulation.baseline.lqr import lqr_law
from psp_control.simulation.baseline.tracker import tracking_baseline
from psp_control.simulation.baseline.zem_zev import zem_zev_law
from psp_control.simulation.plants.opening import with_plant
from psp_control.simulation.plants.stepped.sources import PlantName
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.course import course_of
from psp_control.simulation.structure.regulation import regulation_of, why_not


def classical_baseline(problem: Problem) -> Law | LinearTangent:
    """Raises `InputError`, with the reason, if none fits."""
    problem.require_equations("the classical baseline")
    if not problem.law_controls:
        raise InputError(f"{problem.source}: there is no control, and so no classical law.")
    if course := course_of(problem):
        return tracking_baseline(course).law
    if regulation_of(problem) is not None:
        return lqr_law(problem)
    refusals = []
    for guidance in (linear_tangent, zem_zev_law):
        try:
            return guidance(problem)
        except InputError as refusal:
            refusals.append(str(refusal))
    reason = f"the task does not regulate, since {why_not(problem)}"
    raise InputError("\n".join([*refusals, f"LQR does not apply either: {reason}."]))


def baseline_on(problem: Problem, plant: PlantName | None) -> tuple[Problem, Law | LinearTangent]:
    """Designed on the problem's equations, to be flown on any other `plant`."""
    pilot = classical_baseline(problem)
    if plant and not isinstance(pilot, Law):
        raise InputError("Linear-tangent guidance flies only its own model. Leave out --plant.")
    return with_plant(problem, plant), pilot
