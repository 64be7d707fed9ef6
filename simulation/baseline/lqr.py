"""The linear-quadratic regulator of a task that regulates, as a law.

The weights are the cost's own curvature. Where the cost leaves a control or an integrator out, or
its design misses the targets, a few weights are tried and disturbed flights choose among them.
A law that may have memory also feeds back integrals and filtered derivatives of its inputs.
Where those are not the whole state, LQG designs compete with these.
With several cases, each has its own design, and the gains are scheduled between them.
"""

from contextlib import suppress

from psp_control.psp.errors import InputError
from psp_control.psp.law import Law
from psp_control.simulation.baseline.lqr_designer import RANK, Designer, Flown, Weights
from psp_control.simulation.baseline.lqr_memory import structures_for
from psp_control.simulation.baseline.lqr_relay import relays_from
from psp_control.simulation.problem.derived import kept_by_the_problem
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.structure.structure import structure_of

# Powers of ten, on the weight of the controls.
_FAMILY_EFFORTS = (2.0, 1.0, 0.0, -1.0, -2.0)  # beside the chosen one
_RELAY_EFFORTS = (2.0, 0.0, -2.0)
_OBSERVERS = 4
_WORTH_A_STATE = 0.01  # of the cost, or of the flights: what more memory has to gain


def lqr_law(problem: Problem, memory: int | None = None) -> Law:
    """With at most `memory` states, or as many as the problem allows.

    Raises `InputError`, with the reason, where no such law fits the problem.
    """
    if structure_of(problem).has_levels:
        return _relays(problem, memory)[0]
    return _chosen(_best_of_each(problem, memory)).law


def lqr_family(problem: Problem, memory: int | None = None) -> list[Law]:
    """Stabilising designs from gentle to aggressive, with `lqr_law` among them, if there is one.

    The best of each other structure follows: P, PI, PD, PID or LQG.
    """
    try:
        if structure_of(problem).has_levels:
            return _relays(problem, memory)
        designs = _best_of_each(problem, memory)
    except InputError:
        return []
    family = []
    if designers := _designers(problem, memory):
        plain = _chosen(designs[: len(designers)])
        designer = designers[designs.index(plain)]
        family = designer.tried([plain.weights.raised("effort", by) for by in _FAMILY_EFFORTS])
    family += designs
    return list({str(candidate.law): candidate.law for candidate in family}.values())


def local_lqr_laws(problem: Problem) -> list[Law]:
    """Without memory or flights: the design with the cost's own weights, then a gentler one."""
    try:
        designer = _designer(problem)
    except InputError:
        return []
    return designer.by_weights([Weights(), Weights(effort=1.0)])


def _relays(problem: Problem, memory: int | None) -> list[Law]:
    """The best few, for controls that have levels."""
    designer, allowed = _designer(problem), problem.memory if memory is None else memory
    linear = designer.by_weights([Weights(effort=effort) for effort in _RELAY_EFFORTS])
    if not linear:
        raise designer.refusal("no linear feedback was found that stabilises it")
    resting = designer.regulation.controls
    laws = [relay for law in linear for relay in relays_from(problem, law, resting, allowed)]
    flown = sorted((designer.flown(Weights(), law) for law in laws), key=RANK)
    return [candidate.law for candidate in flown[: len(_FAMILY_EFFORTS)]]


def _best_of_each(problem: Problem, memory: int | None) -> list[Flown]:
    """Of each structure, the simplest first, and then the best few of LQG."""
    plain, found = _designer(problem), [own.best() for own in _designers(problem, memory)]
    observers = plain.observers(_allowed(problem, memory))[:_OBSERVERS]
    return [*found, *sorted(observers, key=lambda own: own.law.memory)] or [plain.best()]


def _allowed(problem: Problem, memory: int | None) -> int:
    return (problem.memory if memory is None else memory) if problem.period else 0


def _designers(problem: Problem, memory: int | None) -> list[Designer]:
    """One for each structure that can stabilise the plant, the simplest first."""
    plain, found = _designer(problem), []
    for structure in structures_for(plain.model, _allowed(problem, memory)):
        with suppress(InputError):
            plain.with_structure(structure).best()
            found.append(plain.with_structure(structure))
    # Without an integral, only a constant that has overfitted the file could hold a later load.
    integrating = [designer for designer in found if designer.integrates]
    return integrating if integrating and plain.model.is_loaded else found


def _chosen(designs: list[Flown]) -> Flown:
    old = designs[0]
    for new in designs[1:]:
        cheaper = new.cost < old.cost - _WORTH_A_STATE * abs(old.cost)
        better = new.success > old.success + _WORTH_A_STATE or (
            new.success >= old.success and cheaper
        )
        if new.shortfall < old.shortfall or (new.shortfall == old.shortfall and better):
            old = new
    return old


_designer = kept_by_the_problem(Designer)
