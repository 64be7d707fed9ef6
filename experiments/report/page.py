"""Fill the report's template. The page embeds all it shows, and has no script."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from importlib import metadata
from pathlib import Path

from psp_control.experiments.figures import plots
from psp_control.experiments.figures.drawing import Figure
from psp_control.experiments.montecarlo.tally import SAMPLE
from psp_control.experiments.proof.figure import stored_figure
from psp_control.experiments.report import (
    analysis_figures,
    analysis_tables,
    figures,
    references,
    tables,
)
from psp_control.experiments.report.along_figure import along_figure
from psp_control.experiments.report.band_figure import band_figure
from psp_control.experiments.report.command_map import command_map
from psp_control.experiments.report.frequency_figure import frequency_figure
from psp_control.experiments.report.path_figure import path_figure
from psp_control.experiments.report.requirements import RELIABLE, requirements_of
from psp_control.experiments.report.study import Study, Trial
from psp_control.experiments.report.templates import render_html
from psp_control.experiments.report.typeset import typeset
from psp_control.experiments.report.verdict import judge
from psp_control.psp.version import VERSION
from psp_control.simulation.plants.reflight.constraints import TOLERANCE


def draw_figures(studies: Sequence[Study]) -> tuple[dict[str, Figure], dict[int, str]]:
    """The laws' figures by name, and what each certificate proves, by the law's number on the page.

    The names of a law's figures end in that number.
    """
    drawn, claims, laws = {}, {}, 0

    def keep(name: str, figure: Figure | None) -> None:
        if figure is not None:
            drawn[name] = figure

    for study in studies:
        for trial in study.trials:
            laws += 1
            free = trial.law.parameters  # the definitions that are drawn may read them
            flown = replace(study.problem, parameters={**study.problem.parameters, **free})
            keep(f"flight-{laws}", plots.flight_figure(flown, trial.flight, study.optimum))
            keep(f"path-{laws}", path_figure(flown, trial.flight, study.optimum))
            if trial.monte_carlo:
                best = [study.optimum.cost] if study.optimum else []
                keep(
                    f"scatter-{laws}",
                    figures.scatter_figure(study.problem, trial.monte_carlo, best),
                )
            keep(f"band-{laws}", band_figure(flown, trial.band))
            analysis = trial.analysis
            keep(f"map-{laws}", command_map(analysis, study.seed))
            equilibrium = analysis.soundness.equilibrium
            keep(
                f"poles-{laws}",
                analysis_figures.poles_figure(flown, equilibrium, study.lqr_equilibrium),
            )
            keep(f"along-{laws}", along_figure(analysis.soundness))
            keep(f"frequency-{laws}", frequency_figure(analysis.soundness))
            keep(f"stress-{laws}", analysis_figures.stress_figure(analysis.found_stress))
            if trial.run:
                if trial.law.controls:  # parameters have no size to set against their score
                    keep(f"front-{laws}", figures.front_figure(trial.run, trial.law))
                keep(f"convergence-{laws}", plots.convergence_figure(trial.run.history))
                if proved := stored_figure(trial.run.folder, study.problem, trial.law):
                    keep(f"region-{laws}", proved[0])
                    claims[laws] = proved[1]
    return drawn, claims


def comparison_figures(studies: Sequence[Study]) -> dict[str, Figure]:
    return {
        f"comparison-{number}": figures.comparison_figure(study)
        for number, study in enumerate(studies, 1)
        if study.sweep
    }


def png_files(drawn: dict[str, Figure]) -> dict[str, bytes]:
    return {f"{name}.png": plots.png_bytes(figure) for name, figure in drawn.items()}


def render_page(studies: Sequence[Study], images: dict[str, bytes], claims: dict[int, str]) -> str:
    libraries = {name: metadata.version(name) for name in ("numpy", "numba", "scipy", "casadi")}
    trials = [trial for study in studies for trial in study.trials]
    return render_html(
        Path(__file__).with_name("report.html.j2"),
        studies=studies,
        numbers={trial.name: number for number, trial in enumerate(trials, 1)},
        images=images,
        claims=claims,
        judge=judge,
        requirements_of=requirements_of,
        typeset=typeset,
        tables=tables,
        analysis_tables=analysis_tables,
        references=references,
        replay=_replay,
        reliable=RELIABLE,
        tolerance=TOLERANCE,
        sample=SAMPLE,
        most_points=figures.MOST_POINTS,
        versions={"psp-control": VERSION, **libraries},
    )


def _replay(study: Study, trial: Trial) -> str:
    """The command that flies the worst disturbed flight again."""
    assert trial.monte_carlo is not None
    problem, run, result = study.problem, trial.run, trial.monte_carlo
    words = ["psp", "simulate", str(run.folder) if run else problem.source]
    if run is None:
        words += [word for pair in trial.law.lines.items() for word in ("--law", "=".join(pair))]
    elif trial.law.text != run.law.text:
        words += ["--size", str(trial.law.size)]
    for pair in problem.overrides.items():
        words += ["--set", "=".join(pair)]
    if len(problem.cases) == 1:
        words += ["--case", problem.case]
    return shlex.join([*words, "--seed", str(result.seed), "--flight", str(result.worst[0].flight)])
