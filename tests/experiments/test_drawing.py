import os
import subprocess
import sys

import matplotlib
import pytest

from psp_control.experiments.figures.plots import convergence_figure, png_bytes
from psp_control.experiments.report.typeset import typeset
from psp_control.psp.formula.parser import parse
from psp_control.psp.law import Control, Law

USERS_SETTINGS = {
    "text.usetex": True,
    "font.size": 30,
    "axes.facecolor": "black",
    "savefig.bbox": "tight",
    "svg.fonttype": "none",
}


def pictures():
    history = [{"flights": n, "score": 1 / n, "size": n} for n in (1, 2, 3)]
    law = Law({"x": ""}, (Control("u"),), (parse("x/2"),))
    return png_bytes(convergence_figure(history)), typeset(law)[0].svg


@pytest.mark.slow
def test_figures_neither_follow_nor_change_the_users_settings():
    plain = pictures()
    with matplotlib.rc_context(USERS_SETTINGS):
        before = matplotlib.rcParams.copy()
        assert pictures() == plain
        changed = [k for k in before if k != "backend" and before[k] != matplotlib.rcParams[k]]
    assert changed == []


@pytest.mark.parametrize(
    ("backend", "check"),
    [
        ("module://matplotlib_inline.backend_inline", "psp_control.validate"),
        ("svg", "assert matplotlib.get_backend() == os.environ['MPLBACKEND'] == 'svg'"),
    ],
)
@pytest.mark.slow
def test_an_absent_backend_does_no_harm_and_a_present_one_is_kept(backend, check):
    script = f"import os, psp_control.experiments.figures.plots, matplotlib; {check}"
    environment = {**os.environ, "MPLBACKEND": backend}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
