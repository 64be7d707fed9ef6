import numpy as np
import pytest

from psp_control.experiments.figures.drawing import own_style
from psp_control.experiments.figures.plots import convergence_figure, flight_figure, png_bytes
from psp_control.experiments.report import frequency_figure
from psp_control.simulation.plants.flight import fly
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem


@pytest.mark.slow
@pytest.mark.parametrize(
    "scores", [[], [None], [0.0, 0.0], [None, 1e300, 1e12, 50, -990, -995, -996]]
)
def test_convergence_keeps_every_usable_score_in_view(scores):
    history = [
        {"seconds": i, "flights": 10 * i, "score": s, "size": i} for i, s in enumerate(scores)
    ]
    figure = convergence_figure(history)
    assert png_bytes(figure).startswith(b"\x89PNG")
    usable = [score for score in scores if score is not None and score < 1e300]
    low, high = figure.axes[0].get_ylim()
    assert list(figure.axes[0].lines[0].get_ydata()) == usable
    assert all(low < score < high for score in usable)


def test_a_flight_has_a_panel_for_each_control_and_state_and_a_wrap_is_no_jump():
    problem = load_problem("lunar-descent")
    figure = flight_figure(problem, fly(problem, read_law(problem, "0.1 - 0.01*t")))
    titles = [axes.get_title(loc="right") for axes in figure.axes]
    assert titles == ["beta (rad)", "h (m)", "u (m/s)", "v (m/s)", "phi (rad)", "m (kg)"]
    assert np.nanmax(abs(np.diff(figure.axes[0].lines[0].get_ydata()))) == pytest.approx(0.005)


def test_a_phase_that_leads_is_drawn_within_the_axes_and_with_no_false_jump():
    # Two zeros at the origin lead by 180 degrees, and five lags take that to -270.
    w = np.geomspace(0.01, 100, 400)
    loop = 30 * (1j * w) ** 2 / (1 + 1j * w) ** 5
    line = frequency_figure._Line("loop", "-", w, loop[None], None)
    with own_style():
        phases = frequency_figure._figure(load_problem("lunar-vertical"), [line]).axes[1]
    drawn, (low, high) = phases.lines[0].get_ydata(), phases.get_ylim()
    assert low < np.nanmin(drawn) and np.nanmax(drawn) <= high and np.isnan(drawn).sum() == 1
    assert np.nanmax(abs(np.diff(drawn))) < 5
    assert np.nanmax(abs(np.sin(np.radians(drawn - 180 + 5 * np.degrees(np.arctan(w))) / 2))) < 1e-9
