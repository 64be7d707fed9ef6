"""Validate a law on a stepped plant: its evidence, its verdict and its page."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from psp_control.experiments.analysis.stepped import SteppedAnalysis, stepped_analysis
from psp_control.experiments.figures import plots
from psp_control.experiments.montecarlo.run import MonteCarlo, monte_carlo
from psp_control.experiments.parallel.plants import hosted
from psp_control.experiments.report import analysis_tables, figures, tables
from psp_control.experiments.report.frequency_figure import measured_figure
from psp_control.experiments.report.parting import (
    Parting,
    overlay_figure,
    parting_check,
    parting_of,
)
from psp_control.experiments.report.requirements import Requirement, margin_row, success_of
from psp_control.experiments.report.study import Sampling
from psp_control.experiments.report.templates import render_html
from psp_control.experiments.report.typeset import typeset
from psp_control.experiments.report.verdict import Verdict, flight_checks, headline_of, verdict_of
from psp_control.experiments.storage.law_file import problem_hash
from psp_control.experiments.storage.run_folder import Run
from psp_control.experiments.storage.subject import Subject
from psp_control.psp.law import Law
from psp_control.psp.version import VERSION
from psp_control.simulation.checks.check import Check
from psp_control.simulation.plants.flight import Flight, fly
from psp_control.simulation.plants.opening import without_plant
from psp_control.simulation.problem.model import Problem

_NEEDS_EQUATIONS = Check(
    "Optimum and proof",
    "not tested",
    "The optimum, the poles and the proof of a region need the plant's equations as formulas.",
)


@dataclass(frozen=True)
class SteppedTrial:
    name: str
    problem: Problem
    law: Law
    run: Run | None
    flight: Flight
    other_cases: Sequence[Flight]
    monte_carlo: MonteCarlo | None
    analysis: SteppedAnalysis
    parting: Parting | None = None  # where the problem has equations of its own

    @cached_property
    def verdict(self) -> Verdict:
        others = [*self.analysis.findings, _NEEDS_EQUATIONS]
        if self.parting:
            others.insert(0, parting_check(self.parting, self.flight, self.monte_carlo))
        flown = flight_checks(self.problem, self)
        return verdict_of(self.problem, self, flown, others, headline_of(self))

    @property
    def requirements(self) -> list[Requirement]:
        rows = list(map(margin_row, self.analysis.evidence.requirements))
        return rows + [success_of(self.problem, self)] * bool(self.problem.requirements.success)

    def summary(self) -> dict[str, Any]:
        assert self.problem.wiring is not None
        return {
            "name": self.name,
            "problem": self.problem.name,
            "plant": self.problem.wiring.plant.source.label,
            "sha256": problem_hash(self.problem),
            "law": self.law.text,
            "program": self.law.lines,
            "size": self.law.size,
            "verdict": self.verdict.status,
            "headline": self.verdict.headline,
            "checks": [check._asdict() for check in self.verdict.checks],
            "requirements": [row._asdict() for row in self.requirements],
            "flight": self.flight.summary(),
            **dict.fromkeys(("optimum", "bound", "reflight")),
            "model": self.parting and self.parting.summary(),
            "analysis": self.analysis.summary(),
            "monte_carlo": self.monte_carlo and self.monte_carlo.summary(),
        }


def stepped_trial(
    name: str, subject: Subject, sampling: Sampling, progress: Callable[[str], None]
) -> SteppedTrial:
    problem, law, (runs, seed, jobs) = subject.problem, subject.law, sampling
    with hosted(problem, jobs):
        progress(f"Flying {name}")
        flight, *others = (fly(problem, law, None, k) for k in range(max(1, len(problem.cases))))
        runs = runs if problem.disturbances.random else len(problem.cases)
        sampled = monte_carlo(problem, law, runs, seed, jobs) if problem.varies else None
        progress("Measuring its margins")
        analysis = stepped_analysis(problem, law, seed)
    trial = SteppedTrial(name, problem, law, subject.run, flight, others, sampled, analysis)
    if not problem.has_equations:
        return trial
    return replace(trial, parting=parting_of(without_plant(problem), problem, law, flight, sampled))


def stepped_page(trials: Sequence[SteppedTrial]) -> tuple[dict[str, bytes], str]:
    """The images by file name, and the page."""
    images: dict[str, bytes] = {}
    for number, own in enumerate(trials, 1):
        problem, flight, parting = own.problem, own.flight, own.parting
        drawn = {
            "flight": overlay_figure(problem, flight, parting)
            if parting
            else plots.flight_figure(problem, flight),
            "scatter": own.monte_carlo and figures.scatter_figure(problem, own.monte_carlo),
            "frequency": measured_figure(own.analysis.evidence),
            "convergence": own.run and plots.convergence_figure(own.run.history),
        }
        images |= {
            f"{k}-{number}.png": plots.png_bytes(found) for k, found in drawn.items() if found
        }
    page = render_html(
        Path(__file__).with_name("stepped.html.j2"),
        trials=trials,
        images=images,
        typeset=typeset,
        tables=tables,
        analysis_tables=analysis_tables,
        version=VERSION,
    )
    return images, page
