"""What a search is given to start from and to keep to: a guess, a form, and limits on the law."""

import math
from collections.abc import Mapping

from psp_control.experiments.storage.settings import Settings
from psp_control.psp.errors import InputError
from psp_control.psp.formula.form import Form, is_slot
from psp_control.psp.formula.memory import state_count
from psp_control.psp.formula.program import Program
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.constraints import Constraints
from psp_control.psp.search.terms import LETTERS
from psp_control.simulation.problem.laws import read_form, read_law
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.search.objective import FlightObjective
from psp_control.simulation.search.textbook import candidate_of, taken_names

# Nodes for each control: a full linear law has one for its offset and four for each input.
_NODES_FOR_AN_INPUT, _NODES_BEYOND_LINEAR, _FEWEST_INPUTS = 4, 15, 3
_NODES_FOR_A_STATE = 6  # such as + 2*derivative(x, 0.1)
_LONG_FOR_ONE, _LONG_FOR_EACH = 60, 35  # controls, where length is no concern
_BEYOND_THEORY = 1.35  # times the nodes of a tracker's baseline, or of the bare first sketch
_FOR_A_STEPPED_PLANT = 40  # nodes at least, since nothing tells how much its law needs
_PAPER_NODES = 150  # for each control; its tokens limit a law before this does
_SLOWEST_FILTER = 0.25  # of the flight, at first


def guess_of(problem: Problem, settings: Settings) -> Candidate | None:
    if not (settings.guess or settings.guess_parameters):
        return None
    law = read_law(
        problem, settings.guess or {}, settings.guess_parameters, "--guess", printed=True
    )
    return candidate_of(problem, law)


def form_of(problem: Problem, settings: Settings) -> Form | None:
    source = "--form" if settings.form else f"{problem.source}: law.form"
    texts = settings.form or problem.form
    if not texts or (settings.loop == "open" and not settings.form):
        return None
    return read_form(problem, texts, source)


def inputs_for(problem: Problem, settings: Settings, given: Mapping[str, Program]) -> list[str]:
    """The problem's own, and whatever else the programs that were `given` by an option read."""
    inputs = ["t"] if settings.loop == "open" else list(problem.inputs)
    controls = [control.name for control in problem.law_controls]
    for option, program in given.items():
        read = [name for name in program.reads if not is_slot(name)]
        extra = [name for name in read if name not in (*inputs, *controls)]
        if extra and settings.loop == "open":
            raise InputError(
                f"{option}: an open-loop law reads t alone, and this one reads {extra[0]}. "
                "Leave out --loop open."
            )
        inputs += extra
    return inputs


def constraints_for(
    problem: Problem, settings: Settings, inputs: int, given: Mapping[str, Program]
) -> Constraints:
    """A guess or a form widens the default limits to its own size and memory."""
    controls = tuple(control.name for control in problem.law_controls)
    memory = _memory(
        problem, settings, [state_count(p.written_out(), controls) for p in given.values()]
    )
    sizes = {option: program.size for option, program in given.items()}
    functions = settings.functions or problem.search.functions
    usual = len(controls) * _for_one_control(inputs)
    if memory:
        usual += _NODES_FOR_A_STATE * max(0, memory + inputs - _FEWEST_INPUTS)
    if settings.least_cost:
        usual = max(usual, _LONG_FOR_ONE, _LONG_FOR_EACH * len(controls))
    if settings.method == "paper":
        usual, functions = _PAPER_NODES * len(controls), None
    if "--form" in sizes:
        usual = max(usual, sizes["--form"] + _NODES_BEYOND_LINEAR)
    max_size = settings.max_size or problem.search.max_size or max([usual, *sizes.values()])
    needs = {f"the {option.lstrip('-')} has": nodes for option, nodes in sizes.items()}
    for who, least in (needs or {"any law for this problem has at least": len(controls)}).items():
        if least > max_size:
            raise InputError(f"--max-size: {who} {least} nodes. Allow at least that many.")
    constraints = Constraints(
        max_size,
        frozenset(functions) if functions else None,
        memory,
        (problem.period, max(problem.period, _SLOWEST_FILTER * problem.max_time)),
        controls if memory else (),
        term_names=tuple(name for name in LETTERS if name not in taken_names(problem)),
    )
    guessed = given["--guess"].lines if "--guess" in given else ()
    if "--form" not in given and (used := constraints.forbidden_in(guessed)):
        raise InputError(
            f"--guess: it uses {used}, which is not among the functions. Add it there."
        )
    return constraints


def fitted_to(theory: FlightObjective, limits: Constraints, may_shrink: bool) -> Constraints:
    """The default limit on size, once the designs and the sketches are known.

    Those show how much a law needs, and the controls of a sketch share their terms.
    """
    most, needed = limits.max_size, 0
    if theory.sketches:
        needed = theory.sketches[0].size_with()
    elif theory.tracker:
        needed = theory.starts[0].size
    if needed and may_shrink:
        most = max(_for_one_control(len(theory.inputs)), math.ceil(_BEYOND_THEORY * needed))
    most = max([most, *(start.size for start in theory.starts[:1])])
    most = max(most, _FOR_A_STEPPED_PLANT * theory.dear)
    unknown = theory.textbook_is_local or not (theory.regulates or theory.starts)
    return limits._replace(max_size=most, is_default=True, may_grow=unknown)


def _for_one_control(inputs: int) -> int:
    return 1 + _NODES_FOR_AN_INPUT * max(inputs, _FEWEST_INPUTS) + _NODES_BEYOND_LINEAR


def _memory(problem: Problem, settings: Settings, given: list[int]) -> int:
    if settings.memory is None:
        own = problem.memory if settings.method == "tuned" and settings.loop == "closed" else 0
        return max([own, *given])
    if max(given, default=0) > settings.memory:
        raise InputError(
            f"--memory: the given law has {max(given)} states. Allow at least that many."
        )
    if settings.memory and not problem.period:
        raise InputError(
            f"--memory: {problem.source} has a continuous law. Set law.period above 0."
        )
    return settings.memory
