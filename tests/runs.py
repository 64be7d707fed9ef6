"""A run folder with given laws on its front, as if a search had found them."""

from psp_control.experiments.optimum import run as optimum
from psp_control.experiments.report import study
from psp_control.experiments.storage.run_folder import ScoredLaw, write_result, write_setup
from psp_control.experiments.storage.settings import Settings
from psp_control.psp.errors import PspError
from psp_control.simulation.problem.laws import read_law


def write_run(folder, problem, texts):
    front = [ScoredLaw(read_law(problem, text), 1e4 / len(text)) for text in texts]
    history = [
        {"seconds": i, "flights": i, "score": e.score, "size": e.law.size}
        for i, e in enumerate(front)
    ]
    folder.mkdir()
    write_setup(folder, problem, Settings())
    write_result(folder, front, history, {"law": front[-1].law.text, "parameters": {}})
    return folder


def without_optimum(monkeypatch):
    def fail(problem, **options):
        raise PspError("it did not converge")

    for module in (optimum, study):
        monkeypatch.setattr(module, "optimum_of", fail)
