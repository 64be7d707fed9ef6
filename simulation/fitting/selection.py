"""Choose the simplest linear model that predicts held-out rows about as well as any."""

from collections.abc import Iterator, Sequence

import numpy as np

from psp_control.simulation.fitting.channels import (
    INTEGRATOR,
    LAG,
    LAGGED_INTEGRATOR,
    NOTHING,
    PAIR,
    SHAPES,
    OutputModel,
    Shape,
)
from psp_control.simulation.fitting.estimation import starts_to_try
from psp_control.simulation.fitting.log import Log
from psp_control.simulation.fitting.projection import Output, Trial
from psp_control.simulation.fitting.responses import Premises, Responses

_AS_WELL = 1.025  # times the least error for each parameter, or more if residuals are correlated
_WORTH_A_PREMISE = 0.85  # a later one must leave at most this share of the error
_HOPELESS = 3.0  # times the least error on the fitted rows; such a trial is not judged further


class Selection:
    """A channel from each input to each output."""

    def __init__(self, logs: Sequence[Log]) -> None:
        self._outputs, self._trials = list[Output](), list[Trial]()
        for premises in _beginnings(logs):
            self._try(logs, premises)
        if any(len(np.unique(own)) > 2 for own in self._outputs[0].responses.inputs.T):
            self._try(logs, self.premises._replace(bent=True))
        inputs = logs[0].inputs.shape[1]
        for output in range(len(self._outputs)):
            for number in _turns(inputs):
                self._choose(output, number, SHAPES)

    @property
    def premises(self) -> Premises:
        return self._outputs[0].responses.premises

    @property
    def models(self) -> list[OutputModel]:
        return list(map(Output.model, self._outputs, self._trials))

    def simplify(self, output: int, number: int) -> bool:
        """Choose again among the smaller shapes, if this channel has more than one pole."""
        own = self._trials[output].shapes[number]
        if own.order > 1:
            self._choose(output, number, [shape for shape in SHAPES if 0 < shape.size < own.size])
        return own.order > 1

    def _try(self, logs: Sequence[Log], premises: Premises) -> None:
        responses = Responses(logs, premises)
        outputs = [Output(responses, j) for j in range(logs[0].outputs.shape[1])]
        trials = [_first_trial(own, self._trials[j : j + 1]) for j, own in enumerate(outputs)]
        pairs = zip(trials, self._trials, strict=False)
        shares = [
            max(new.held_out_error / old.held_out_error, new.doubted_error / old.doubted_error)
            for new, old in pairs
        ]
        if not shares or np.prod(shares) < _WORTH_A_PREMISE:
            self._outputs, self._trials = outputs, trials

    def _choose(self, number: int, input: int, shapes: Sequence[Shape]) -> None:
        output, trial = self._outputs[number], self._trials[number]
        trials = _judged(output, [output.with_shape(trial, input, shape) for shape in shapes])
        trials += [trial] * (trial.shapes[input] in shapes)
        self._trials[number] = _simplest(trials)


def _turns(inputs: int) -> list[int]:
    """The inputs choose in turn. Those that chose before the others had do so again."""
    return [*range(inputs), *range(inputs - 1)]


def _simplest(trials: Sequence[Trial]) -> Trial:
    def is_needless(own: Trial) -> bool:
        """A smaller one fits as well, so any gain on held-out rows is luck."""
        smaller = (other for other in trials if other.size < own.size)
        bar = own.doubted_error
        return any(s.doubted_error <= bar * _AS_WELL ** (own.size - s.size) for s in smaller)

    trials = [own for own in trials if not is_needless(own)]
    best = min(trials, key=lambda own: own.held_out_error)

    def is_as_good(own: Trial) -> bool:
        allowed = max(_AS_WELL, best.price) ** max(best.size - own.size, 1)
        return own.held_out_error <= allowed * best.held_out_error

    return min(filter(is_as_good, trials), key=lambda own: (own.size, own.held_out_error))


def _beginnings(logs: Sequence[Log]) -> Iterator[Premises]:
    """The plant rested at its first inputs, or was switched on from 0, or was already moving."""
    first = logs[0].inputs[0]
    for running in starts_to_try(logs):
        rested = [log for log, own in zip(logs, running, strict=True) if not own]
        if all((log.inputs[0] == first).all() for log in rested):
            yield Premises(running, first)
        if any(log.inputs[0].any() for log in rested):
            yield Premises(running, 0 * first)


def _first_trial(output: Output, earlier: Sequence[Trial]) -> Trial:
    """With one shape for all the inputs. One that was found under other premises is a start too."""
    trials, inputs = list(map(output.fitted, earlier)), output.responses.inputs.shape[1]
    for shape in (LAG, INTEGRATOR, PAIR, LAGGED_INTEGRATOR):
        trial = Trial((NOTHING,) * inputs, (np.empty(0),) * inputs)
        for number in _turns(inputs):
            trial = output.with_shape(trial, number, shape)
        trials.append(trial)
    return _simplest(_judged(output, trials))


def _judged(output: Output, trials: Sequence[Trial]) -> list[Trial]:
    """Those that could be chosen."""
    least = min(trial.error for trial in trials)
    return [output.judged(own) for own in trials if own.error < _HOPELESS * least * own.price**2]
