"""Write the manual's gallery from finished runs of the suite.

python -m psp_control.experiments.benchmarks.gallery docs/gallery.md runs/benchmark-suite
"""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from psp_control.experiments.benchmarks.suite import FORMAT, textbook_for
from psp_control.experiments.figures.drawing import Figure, image_bytes, own_style
from psp_control.experiments.figures.plots import BLUE, GREY, panel_grid
from psp_control.experiments.storage.run_folder import load_run
from psp_control.psp.errors import InputError
from psp_control.psp.law import Law
from psp_control.psp.storage import read_json, write_atomically
from psp_control.simulation.plants.flight import fly
from psp_control.simulation.problem.loading import builtin_names, load_problem
from psp_control.simulation.problem.model import Problem

_EXAMPLES = Path("examples")
_PANELS, _DOTS_PER_INCH = 3, 70
_HEAD = """# Gallery

What `psp evolve` gives for each example, with default settings and seed 0, beside the textbook's
law where there is one. Success and cost are over the same 10,000 flights that no search saw, or of
the one flight where nothing is disturbed. Each picture shows the first of those flights.
[Results](results.md) has the other seeds and the machine.

`experiments/benchmarks/gallery.py` writes this page from the runs of `psp benchmark suite`.
"""


def write_gallery(page: Path, suites: Sequence[Path]) -> None:
    pictures = page.with_suffix("")
    pictures.mkdir(exist_ok=True)
    sources = {name: name for name in builtin_names()}
    sources |= {path.stem: str(path) for path in sorted(_EXAMPLES.glob("*.toml"))}
    sections = [_HEAD]
    for name, source in sources.items():
        finished = [suite for suite in suites if (suite / f"{name}.0.trial.json").exists()]
        for suite in finished[:1]:
            problem, law = load_problem(source), load_run(suite / f"{name}.0").law
            trial = read_json(suite / f"{name}.0.trial.json", FORMAT)
            laws = {"evolved": law, **_textbook(problem)}
            picture = image_bytes(_figure(problem, laws), "png", dpi=_DOTS_PER_INCH)
            write_atomically(pictures / f"{name}.png", picture)
            sections.append(_section(name, problem, laws, trial, f"{pictures.name}/{name}.png"))
    write_atomically(page, "\n".join(sections))


def _textbook(problem: Problem) -> dict[str, Law]:
    try:
        found = textbook_for(problem)
    except InputError:
        return {}
    return {"textbook": found} if isinstance(found, Law) else {}


def _section(
    name: str, problem: Problem, laws: Mapping[str, Law], trial: Mapping[str, Any], picture: str
) -> str:
    lines = [f"## {name}", "", *([f"{problem.description}.", ""] if problem.description else [])]
    for (title, law), prefix in zip(laws.items(), ("", "classical_"), strict=False):
        rate, cost = trial[f"{prefix}success_rate"], trial[f"{prefix}cost"]
        costs = "" if cost is None else f", and costs {cost:.5g}"
        lines += [
            f"The {title} law has {law.size} nodes, succeeds in {100 * rate:.4g} %{costs}:",
            "",
        ]
        lines += [*(f"    {line}" for line in str(law).splitlines()), ""]
    lines += [] if trial["sound"] else ["The evolved law is **not sound**.", ""]
    return "\n".join([*lines, f"![A flight of {name}]({picture})", ""])


@own_style()
def _figure(problem: Problem, laws: Mapping[str, Law]) -> Figure:
    """A control, and the first things that the task is about."""
    known = {*problem.state_names, *problem.definitions}
    aims = [target.name for target in problem.phases[-1].targets if target.name in known]
    names = list(dict.fromkeys([*problem.control_names[:1], *aims, *problem.state_names]))[:_PANELS]
    figure, panels = panel_grid(len(names))
    for (title, law), colour in reversed(list(zip(laws.items(), (BLUE, GREY), strict=False))):
        flown = problem.with_definitions(fly(problem, law, 0).trajectory, names)
        for name, axes in zip(names, panels, strict=True):
            axes.plot(flown["t"], flown[name], color=colour, label=title)
            axes.set(title=problem.label(name), xlabel=problem.label("t"))
    panels[-1].legend()
    return figure


if __name__ == "__main__":
    write_gallery(Path(sys.argv[1]), [Path(folder) for folder in sys.argv[2:]])
