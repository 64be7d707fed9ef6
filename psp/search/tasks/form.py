"""Search within a form. The search sees each slot as an output, and the task sees whole laws."""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psp_control.psp.formula.finiteness import Box
from psp_control.psp.formula.form import PART, Form
from psp_control.psp.formula.memory import MEMORY_OPERATORS, operators_in, wrong_number
from psp_control.psp.formula.nodes import Const, Name, constants_of, names, unfolded
from psp_control.psp.formula.program import Program
from psp_control.psp.formula.sums import with_plain_signs
from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.constraints import Constraints
from psp_control.psp.search.objective import (
    BaseSignal,
    Behaviour,
    Cases,
    Depth,
    Inspection,
    Measurement,
    Mirror,
    Objective,
    Range,
    Samples,
    Scores,
)
from psp_control.psp.search.sampling import sampled, typical
from psp_control.psp.search.sketch import Sketch, Slot

_NUDGE = 1e-6  # of a slot that holds 1, to see what it does to its output
_FITTING_POINTS, _FITTING_REACH = 200, 0.1  # about the targets, as a share of the inputs' sizes
_FITTING_STARTS = 4
_FURTHEST = 4.0  # the factor by which a swarm may move each constant of a start


class FormObjective:
    def __init__(self, task: Objective, form: Form, limits: Constraints) -> None:
        self.task, self.form = task, form
        self.inputs, self.free, self.ranking = task.inputs, task.free, task.ranking
        self.random, self.choosing_cases = task.random, task.choosing_cases
        self.strides, self.spare_rows, self.dear = task.strides, task.spare_rows, task.dear
        own = form.program.size - len(form.slots)
        room = max(limits.max_size - own, len(form.slots))
        # These hold for the slots. The form fixes the lines, so the search adds no terms.
        self.constraints = limits._replace(max_size=room, beside=form.formulas, term_names=())
        self.offered = task.offered
        self.signals: Sequence[BaseSignal] = []
        self.mirrors: Sequence[Mirror] = []
        self.variations = ()
        self.sketches: Sequence[Sketch] = []
        self.owners = [  # for each slot, the task's output that it is in
            next(j for j, formula in enumerate(form.formulas) if slot in names(formula))
            for slot in form.slots
        ]
        self._roles = {  # of the slots that are numbers of an operator
            number: role
            for operator in map(unfolded, operators_in(form.formulas))
            for role, number in zip(
                MEMORY_OPERATORS[operator.op].numbers, operator.args[1:], strict=False
            )
        }
        self.outputs: Sequence[Range] = [self._range(j) for j in range(len(form.slots))]
        self.starts: Sequence[Candidate] = [self.nearest_to(design) for design in task.starts]

    def start_from(self, guess: Candidate) -> None:
        """For constants alone. Descent may stall, so a swarm also tries them far apart."""
        self.starts, self.sketches = [*self.starts, guess], [_about(guess)]

    def refined(self, halvings: int) -> "FormObjective":
        other = copy.copy(self)
        other.task = self.task.refined(halvings)
        return other

    def whole(self, candidate: Candidate) -> Candidate:
        """The law that the slots' contents make."""
        return Candidate(self.form.filled(candidate.lines), candidate.free).mapped(with_plain_signs)

    def nearest_to(self, law: Candidate) -> Candidate:
        """The law itself if it has this form, or else the constants that imitate it best."""
        if (contents := self.form.contents_of(law.program)) is not None:
            return Candidate.of(contents, law.free)
        return Candidate.of([*map(Const, self._fitted(law).tolist())], law.free)

    def prepare(self, program: Program) -> "_Filled":
        return _Filled(self, Candidate(program))

    def inspect(self, candidate: Candidate, depth: Depth, stride: int) -> Inspection:
        whole, period = self.whole(candidate), self.constraints.time_constants[0]
        for operator in map(unfolded, operators_in(whole.program.written_out())):
            if fault := wrong_number(operator, period):
                return Inspection(self.first_envelope(), f"in {operator.op}, {fault}", math.inf)
        return self.task.inspect(whole, depth, stride)

    def guided_by(self, wide: Candidate) -> "FormObjective":
        return self

    def first_samples(self) -> list[Samples]:
        samples = self.task.first_samples()
        return [samples[owner] for owner in self.owners]

    def first_envelope(self) -> Box:
        return self.task.first_envelope()

    def _range(self, place: int) -> Range:
        """A slot's size is what it takes to move its output by half that output's range."""
        slots, owner = self.form.slots, self.owners[place]
        if (role := self._roles.get(Name(slots[place]), "low")) not in ("low", "high"):
            usual = math.prod(self.constraints.time_constants) ** (0.5 if role == "T" else -0.5)
            return Range(usual, usual, evolves=False, positive=True)
        samples, ones = self.task.first_samples()[owner], dict.fromkeys(slots, np.ones(1))
        before, after = (
            sampled(self.form.formulas[owner], {**samples, **ones, slots[place]: np.array([value])})
            for value in (1.0, 1.0 + _NUDGE)
        )
        half = self.task.outputs[owner].half / typical((after - before) / _NUDGE)
        return Range(0.0, half if half > 0 else 1.0, evolves=slots[place].startswith(PART))

    def _fitted(self, law: Candidate) -> np.ndarray:
        """By least squares, at independent points about the targets."""
        from scipy.optimize import least_squares

        rng, seen = np.random.default_rng(0), self.task.first_samples()[0]
        points = {
            s.name: s.target
            + _FITTING_REACH
            * np.nan_to_num(typical(seen[s.name] - s.target), nan=1.0)
            * rng.normal(size=_FITTING_POINTS)
            for s in self.inputs
        }
        points |= dict.fromkeys(self.constraints.controls, np.zeros(_FITTING_POINTS))
        wanted = [sampled(formula, points) for formula in law.program.written_out()]
        halves = np.array([usual.half for usual in self.outputs])

        def errors(scaled: np.ndarray) -> np.ndarray:
            values = points | dict(zip(self.form.slots, scaled * halves, strict=True))
            parts = zip(self.form.formulas, wanted, self.task.outputs, strict=True)
            apart = [(sampled(f, values) - w) / usual.half for f, w, usual in parts]
            return np.arcsinh(np.nan_to_num(np.hstack(apart)))

        firsts = rng.normal(size=(_FITTING_STARTS, len(halves)))
        best = min((least_squares(errors, first) for first in firsts), key=lambda fit: fit.cost)
        # Sampling does not feel a time or a frequency, so those come from the law's own filters.
        known = defaultdict[str, list[float]](list)
        for operator in map(unfolded, operators_in(law.program.written_out())):
            for role, number in zip(
                MEMORY_OPERATORS[operator.op].numbers, operator.args[1:], strict=False
            ):
                known[role] += constants_of(number)
        slots = zip(self.form.slots, self.outputs, best.x * halves, strict=True)
        return np.array(
            [
                min(known[self._roles[Name(slot)]], default=usual.middle)
                if usual.positive
                else value
                for slot, usual, value in slots
            ]
        )


def _about(start: Candidate) -> Sketch:
    values = [constants_of(line)[0] or math.ulp(1.0) for line in start.lines]
    slots = {f"?{j}": Slot(value / _FURTHEST, value * _FURTHEST) for j, value in enumerate(values)}
    return Sketch(Program.of([*map(Name, slots)]), slots)


class _Filled:
    """A `Structure`. It turns a row of the slots' constants into one of the whole law's."""

    def __init__(self, objective: FormObjective, contents: Candidate) -> None:
        self.objective, self.count = objective, len(contents.row())
        # Numbers that no form holds show where each constant lands, and with which sign.
        tags = math.e + np.arange(self.count) / math.pi
        tagged = Candidate(objective.form.filled(contents.with_row(tags).lines))
        self.fixed = tagged.row()
        self.columns, self.sources = np.nonzero(abs(self.fixed)[:, None] == tags)
        self.structure = objective.task.prepare(tagged.program)

    def measure(self, rows: np.ndarray, cases: Cases, watch: bool) -> Measurement:
        found = self.structure.measure(self._whole(rows), cases, watch)
        seen = found.behaviour and _BySlot(
            found.behaviour, self.objective.owners, found.behaviour.values
        )
        return found._replace(behaviour=seen)

    def score(self, rows: np.ndarray, cases: Cases) -> Scores:
        return self.structure.score(self._whole(rows), cases)

    def _whole(self, rows: np.ndarray) -> np.ndarray:
        whole = np.tile(self.fixed, (len(rows), 1))
        whole[:, self.columns] = np.sign(self.fixed[self.columns]) * rows[:, self.sources]
        return np.hstack([whole, rows[:, self.count :]])


@dataclass
class _BySlot:
    """A `Behaviour` with samples for each slot."""

    whole: Behaviour
    owners: list[int]
    values: np.ndarray

    def weights(self) -> np.ndarray:
        return self.whole.weights()

    def samples(self) -> list[Samples]:
        samples = self.whole.samples()
        return [samples[owner] for owner in self.owners]
