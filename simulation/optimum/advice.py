"""Say why no optimum was found, and what to try that the user has not tried already."""

from collections.abc import Sequence

from psp_control.simulation.optimum.nlp.program import INFEASIBLE, UNBOUNDED, NoSolution
from psp_control.simulation.problem.model import Problem


def why_no_start_converged(problem: Problem, failures: Sequence[NoSolution]) -> str:
    if any(str(failure) == UNBOUNDED for failure in failures):
        return f"no optimum found: {UNBOUNDED}."
    if not failures:
        return f"no optimum found: every trial flight blows up. Try {_a_guess(problem)}."
    # A start that ran out of iterations tells less than one that came to a dead end.
    telling = [failure for failure in failures if str(failure).startswith(INFEASIBLE)]
    nearest = min(telling or failures, key=lambda failure: failure.violation)
    found = f"no optimum found from {len(failures)} starts: {nearest}."
    has_goal = any(phase.targets or phase.event for phase in problem.phases)
    if str(nearest).startswith(INFEASIBLE) and has_goal:
        goal = "targets" if any(phase.targets for phase in problem.phases) else "event in end.when"
        check = f"the controls are strong enough to reach the {goal} within the time"
    elif str(nearest).startswith(INFEASIBLE) and any(p.constraints for p in problem.phases):
        check = "the constraints hold at the start, and that the controls can keep them"
    else:
        check = "the rates stay finite and have no jumps"
    return f"{found} Check that {check}, or try {_a_guess(problem)}."


def _a_guess(problem: Problem) -> str:
    guess = problem.guess
    which = "another" if guess.controls or guess.time is not None else "a"
    return f"{which} [guess], a --law that flies it, or more --starts"
