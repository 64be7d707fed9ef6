"""The search's quick margins, where the dispersed parameters are too many for every corner."""

import itertools

import numpy as np
import pytest

from psp_control.simulation.analysis.operating_points import OperatingPoints
from psp_control.simulation.baseline.lqr_schedule import meeting
from tests.regulators import closed, plant

PERIOD, SPREAD = 0.5, 0.25
GAINS, LAGS = np.array([[7, 3], [3.3, 7]]), np.array([[1.8, 1], [1.1, 1.7]])
PATH = """
parameters.k{i}{j} = {gain}
parameters.T{i}{j} = {lag}
states.x{i}{j} = {{ initial = 1, rate = "(k{i}{j}*delay(u{j}, {period}) - x{i}{j})/T{i}{j}" }}
disturbances.dispersion.k{i}{j} = {{ relative = {spread} }}
disturbances.dispersion.T{i}{j} = {{ relative = {spread} }}
"""
TASK = f"""
definitions.y0 = "x00 + x01"
definitions.y1 = "x10 + x11"
controls.u0 = {{ min = -5, max = 5 }}
controls.u1 = {{ min = -5, max = 5 }}
end.time = 20
targets.y0 = {{ value = 0, tolerance = 0.05 }}
targets.y1 = {{ value = 0, tolerance = 0.05 }}
cost.running = "y0^2 + y1^2"
law = {{ inputs = ["y0", "y1"], period = {PERIOD} }}
"""
LAW = "u0 = -0.17*y0 - 0.16*y1; u1 = 0.07*y0 - 0.13*y1"


def coupled():
    shared = {"period": PERIOD, "spread": SPREAD}
    paths = [
        PATH.format(i=i, j=j, gain=GAINS[i, j], lag=LAGS[i, j], **shared)
        for i, j in np.ndindex(2, 2)
    ]
    return closed(plant("".join(paths) + TASK), LAW)


def sensitivity_peaks(law):
    """By control, over all 256 corners, from the sampled lags in closed form."""
    feedback = np.array([law(y0=a, y1=b) for a, b in np.eye(2)]).T
    levels = 1 + SPREAD * np.array(list(itertools.product((-1, 1), repeat=8))).reshape(-1, 2, 2, 2)
    gains, poles = GAINS * levels[:, 0], np.exp(-PERIOD / (LAGS * levels[:, 1]))
    z = np.exp(1j * np.linspace(0, np.pi, 400))[:, None, None, None]
    sensitivity = np.linalg.inv(np.eye(2) - feedback @ (gains * (1 - poles) / (z - poles) / z))
    return abs(np.diagonal(sensitivity, axis1=2, axis2=3)).max(axis=(0, 1))


def test_a_law_is_judged_at_its_own_worst_corners():
    problem, law = coupled()
    found = OperatingPoints(problem).shortfalls(law.program, {"sensitivity_peak": 2.0})
    figures, _ = found.figures(np.array([law.program.constants]))
    assert figures.sensitivity_peak[0].max(axis=0) == pytest.approx(sensitivity_peaks(law), 0.01)


def test_tuning_meets_a_margin_at_every_corner():
    problem, law = coupled()
    tuned, shortfall = meeting(OperatingPoints(problem), law, {"sensitivity_peak": 1.5})
    assert sensitivity_peaks(tuned).max() <= 1.5 < sensitivity_peaks(law).max()
    assert shortfall == 0
