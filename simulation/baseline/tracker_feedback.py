"""LQR gains on the law's own inputs, for the plant as it is at one instant of its reference."""

import itertools
import warnings
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from psp_control.psp.formula.nodes import Formula, Name
from psp_control.simulation.baseline.lqg_parts import Gains, lqg_feedbacks
from psp_control.simulation.baseline.lqr_memory import Extension, structures_for
from psp_control.simulation.baseline.lqr_model import Anchor, LinearModel
from psp_control.simulation.structure.course import Course
from psp_control.simulation.structure.frame import turning
from psp_control.simulation.structure.reference_motion import Motion
from psp_control.simulation.structure.structure import structure_of
from psp_control.simulation.structure.symmetry import Mirror

_EFFORTS = (1.0, 0.3, 0.1, 0.01, 3.0, 10.0, 100.0)  # times the cost's own weight on the controls
_INTEGRAL_WEIGHTS = (0.1, 10.0)
_FILTER = 2.0  # periods, for a derivative
_PLACES = 7  # along the reference, among which the most typical is found
_PUSHES, _ANY_ERROR = 0.1, 1e-4  # variances at the start, beside 1 for an error that is judged
_NEGLIGIBLE_GAIN = 1e-4  # of a control's largest, with the inputs in their sizes


def frozen_models(course: Course, motion: Motion) -> list[LinearModel]:
    """At the most typical instant, and then at the least. Empty if no input reads a state."""
    problem, plant, sizes = course.problem, structure_of(course.problem), course.sizes
    inputs = _errors_first(course, motion)
    moving = course.moving(list(inputs.values()))
    places = np.linspace(0, len(motion.times) - 1, _PLACES + 2)[1:-1].astype(int)
    times, points = motion.times[places], motion.points[:, places]
    turns = turning(problem, course.errors, times, points, sizes, moving, motion.parameters)
    models = []
    for time, point, turn in zip(times, points.T, turns, strict=True):
        anchor = Anchor(point, sizes, course.judged, moving, inputs, plant.lagged_rates, time, turn)
        with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
            models.append(LinearModel(problem, anchor))
    most = max((len(model.inputs) for model in models), default=0)
    if not (models := [model for model in models if len(model.inputs) == most > 0]):
        return []
    strengths = np.array([[np.linalg.norm(m.a), *np.linalg.norm(m.b, axis=0)] for m in models])
    apart = abs(np.log(strengths + 1e-300) - np.median(np.log(strengths + 1e-300), axis=0)).sum(1)
    return [models[k] for k in dict.fromkeys([int(apart.argmin()), int(apart.argmax())])]


def _errors_first(course: Course, motion: Motion) -> dict[str, Formula]:
    """Of two inputs that tell the same, the one that is 0 on the reference is to be fed back."""
    given = course.problem.inputs
    inputs = course.plant.function(given.values(), parameters=motion.parameters)
    jacobians = inputs.jacobians(motion.points, motion.times, course.sizes)[..., ~course.frozen]
    with np.errstate(all="ignore"):
        spans = np.median(np.linalg.norm(jacobians, axis=2), axis=0)
        off = abs(inputs(motion.points, motion.times)).mean(axis=1) / spans
    shares = dict(zip(given, np.round(off, 3), strict=True))
    return {
        name: given[name]
        for name in sorted(filter(lambda n: shares[n] < np.inf, given), key=shares.__getitem__)
    }


def feedbacks_for(
    model: LinearModel,
    memory: int,
    period: float,
    mirrors: list[Mirror],
    asked: Mapping[str, float],
) -> list[Gains]:
    """From gentle to hard, and with integrals, derivatives and LQG as far as `memory` allows."""
    # What the feed-forward misses acts on the plant as a command does.
    judged, pushes = (
        model.outputs[model.regulated],
        model.b / (np.linalg.norm(model.b, axis=0) + 1e-300),
    )
    model.starts = (
        judged.T @ judged + _PUSHES * pushes @ pushes.T + _ANY_ERROR * np.eye(len(model.a))
    )
    found, time_constant = [], float(f"{_FILTER * period:.2g}")
    for structure in structures_for(model, memory):
        extension, guesses = Extension(model, structure, period), list[np.ndarray]()
        terms = extension.terms([*map(Name, model.inputs)], time_constant)
        integrals = _INTEGRAL_WEIGHTS if structure.integrals or model.has_integrators else (1.0,)
        for integral, effort in itertools.product(integrals, _EFFORTS):
            # SciPy raises these where there is no stabilising solution.
            with suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a badly conditioned design is checked later
                weights = model.weights(effort, integral, 0.0, ())
                gains = extension.gains(weights, integral, time_constant, guesses[-2:])
                if gains is not None:
                    guesses.append(gains)
                    felt = abs(gains) > _NEGLIGIBLE_GAIN * abs(gains).max(axis=1, keepdims=True)
                    rows = felt * gains * model.control_sizes[:, None] / extension.sizes
                    own = [dict(zip(terms, row, strict=True)) for row in rows.tolist()]
                    found.append(_symmetric(own, mirrors))
    observers = next(lqg_feedbacks(model, [*map(Name, model.inputs)], memory, period, asked), [])
    return found + [_symmetric(gains, mirrors) for gains in observers]


def _symmetric(gains: Gains, mirrors: list[Mirror]) -> Gains:
    """Without the gains that suit only the side on which the model was frozen."""
    return [
        {
            term: gain
            for term, gain in row.items()
            if all(m.allows(term, [*m.controls.values()][control]) for m in mirrors)
        }
        for control, row in enumerate(gains)
    ]
