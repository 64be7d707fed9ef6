"""Analyse a law as a control engineer would. docs/method/analysis.md gives the methods."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from psp_control.experiments.analysis import strain
from psp_control.experiments.analysis.soundness import Soundness, soundness
from psp_control.experiments.analysis.stepped import SteppedAnalysis, stepped_analysis
from psp_control.experiments.montecarlo.run import check_sampling
from psp_control.experiments.parallel.plants import hosted
from psp_control.experiments.parallel.workers import workers
from psp_control.experiments.storage.subject import Target, load_subject
from psp_control.psp.errors import PspError
from psp_control.psp.formula.printer import to_text
from psp_control.psp.law import Law
from psp_control.simulation.analysis.actuators import (
    Demand,
    Optimum,
)
from psp_control.simulation.analysis.stress import Stress, stress_of
from psp_control.simulation.analysis.table_ranges import beyond_tables
from psp_control.simulation.analysis.to_control import loop_as_system
from psp_control.simulation.checks.actuators import actuators_summary
from psp_control.simulation.checks.check import Check
from psp_control.simulation.plants.stepped.sources import PlantName
from psp_control.simulation.problem.laws import LawText
from psp_control.simulation.problem.loading import Overrides
from psp_control.simulation.problem.model import Problem


@dataclass(frozen=True, repr=False)
class Analysis:
    """Each key of `summary()` is also an attribute, though `law` is the `Law` itself."""

    problem: Problem
    law: Law
    soundness: Soundness
    found_stress: Stress
    beyond_tables: list[str]

    @property
    def demands(self) -> dict[str, Demand]:
        return self.soundness.demands

    @cached_property
    def findings(self) -> list[Check]:
        return [
            *self.soundness.checks(),
            strain.stress_check(self.problem, self.found_stress),
            *[Check("Tables", "measured", text) for text in self.beyond_tables],
        ]

    def summary(self) -> dict[str, Any]:
        proof = self.soundness.proof
        part = proof.in_envelope.part
        return {
            "law": self.law.text,
            "program": self.law.lines,
            **self.soundness.summary(),
            "part": part and to_text(part),
            "reached": {name: list(ends) for name, ends in proof.envelope.reached.items()},
            "jumps": [
                {
                    "part": to_text(jump.part),
                    "where": jump.where,
                    "cause": jump.cause,
                    "size": jump.size,
                    "chatters": any(jump.part == found.part for found in self.soundness.chatters),
                }
                for jump in self.soundness.jumps
            ],
            "stress": strain.stress_summary(self.found_stress),
            "actuators": actuators_summary(self.demands, self.soundness.optimum_sweeps),
            "checks": [check.summary() for check in self.findings],
        }

    def loop(self, control: str | None = None) -> Any:
        """The loop at its equilibrium as a `StateSpace` of python-control, for Bode and Nyquist.

        It is broken at `control`, with any others closed. `feedback(loop)` closes it again.
        """
        return loop_as_system(self.problem, self.law, control)

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_") or key not in (summary := self.summary()):
            raise AttributeError(f"An analysis has no attribute {key!r}")
        return summary[key]

    def __repr__(self) -> str:
        return "\n".join(f"{c.title} ({c.status}): {c.text}" for c in self.findings)


def analyze(
    target: Target,
    law: Law | LawText | None = None,
    *,
    overrides: Overrides | None = None,
    size: int | None = None,
    seed: int = 0,
    case: str | None = None,
    say: Callable[[str], None] | None = None,
    plant: PlantName | None = None,
) -> Analysis | SteppedAnalysis:
    """Find whether a law is finite, stable and gentle, and where it breaks.

    Parameters
    ----------
    target
        A `Run`, the path of a run folder or of an exported JSON law, or a problem with `law`.
    law
        A `Law`, a formula, a line for each term and control, or a system of python-control.
    overrides
        Values of parameters, requirements or the period, by name.
    size
        Take the run's best law of at most this many nodes.
    seed
        The same seed gives the same result.
    case
        Take only this one of the problem's cases.
    say
        Called with a line of text as each case's turn comes.
    plant
        A simulator to fly in place of any equations: `gym:ID`, `FILE.py:CLASS`, an FMU's path, or a
        function that makes an object with Gymnasium's `reset` and `step`.

    Returns
    -------
    Analysis
        Printed, it lists its findings. `summary()` has the poles and the margins.

    Examples
    --------
    >>> cart = psp.new_problem("cart.toml")
    >>> psp.analyze(cart, "-x - 1/v").finite
    'refuted'
    """
    check_sampling(1, seed, None)
    subject = load_subject(target, law, overrides, size, case=case, plant=plant)
    if subject.problem.wiring:
        with hosted(subject.problem):
            return stepped_analysis(subject.problem, subject.law, seed)
    return analysis_of(
        subject.problem, subject.law, seed, partial(_optimum, subject.problem), say=say
    )


def analysis_of(
    problem: Problem,
    law: Law,
    seed: int,
    optimum: Callable[[], Optimum | None],
    jobs: int | None = None,
    say: Callable[[str], None] | None = None,
) -> Analysis:
    """`optimum` is called only if there is a large sweep to compare with it."""
    sound = soundness(problem, law, seed, optimum)
    for number, (name, case) in enumerate(sound.cases.items(), 1):
        if say and len(sound.cases) > 1:
            say(f"Case {number} of {len(sound.cases)}: {name}")
            _ = case.worst, case.unsettled, case.hold  # which it keeps
    with workers(jobs, threads=True) as spread:
        stress = stress_of(problem, law, seed, spread)
    return Analysis(problem, law, sound, stress, beyond_tables(problem, law))


def _optimum(problem: Problem) -> Optimum | None:
    from psp_control.experiments.optimum.run import optimum_of  # slow, and seldom needed

    try:
        return optimum_of(problem)
    except PspError:
        return None
