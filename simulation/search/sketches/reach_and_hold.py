"""Sketches for an equilibrium that a linear law can hold but not reach, as in a swing-up.

One law pumps an energy to its value at rest, and damps whatever else the swarm chooses. Near the
equilibrium a gate hands over to the linear law.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import product

import numpy as np

from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Call, Const, Formula, Name, call, names, substitute
from psp_control.psp.formula.simplify import simplify
from psp_control.psp.formula.sums import sum_of, terms_of
from psp_control.psp.search.sketch import Sketch, Slot
from psp_control.simulation.search.sketches.drafting import Draft, total
from psp_control.simulation.search.sketches.energy import Energy
from psp_control.simulation.structure.cloud import Cloud, start_of
from psp_control.simulation.structure.regression import rms

_AT_ITS_PEAK = 1e-3  # of an input's range
_NUDGE = 1e-6
_ROUNDING = 1e-4  # of a control's half range


def _without_rounding(command: Formula, half: float) -> Formula:
    """The linear law has its resting angle to a few digits, and those leave a tiny offset."""
    terms = terms_of(command)
    kept = [
        t for t in terms if not (isinstance(t[1], Const) and abs(t[1].value) < _ROUNDING * half)
    ]
    return sum_of(kept) if 0 < len(kept) < len(terms) else command


class Swing:
    def __init__(
        self,
        cloud: Cloud,
        equilibrium: np.ndarray,
        holding: Sequence[Formula],
        controls: np.ndarray,
        halves: np.ndarray,
    ) -> None:
        """`holding` is the linear law, and `controls` are its commands at rest."""
        self.cloud, self.equilibrium, self.controls, self.halves = (
            cloud,
            equilibrium,
            controls,
            halves,
        )
        self.errors: dict[str, Formula] = {}  # by input: what a linear law can feed back
        self.peaks: list[Formula] = []  # each is 1 at rest, and less elsewhere
        self.turning: dict[str, Formula] = {}  # angles, sines and cosines, as they are at the start
        periodic, start = {}, start_of(cloud.problem)
        for label in cloud.inputs:
            name, values = Name(label), cloud.of(Name(label))
            at_rest = self.at_rest(name)
            error = simplify(call("-", name, at_rest))
            edge = min(values.max() - at_rest, at_rest - values.min())
            given, scale = cloud.inputs[label], cloud.radians.get(label)
            outermost = given.op if isinstance(given, Call) else None
            if scale or outermost in ("sin", "cos"):
                self.turning[label] = Const(float(cloud.of(name, start)))
            if scale:
                angle = call("*", scale, error)
                self.peaks.append(simplify(call("cos", angle)))
                if outermost != "atan2":  # which wraps it already
                    error = simplify(call("/", call("sin", angle), scale))
                periodic[label] = call("+", error, at_rest)
            elif at_rest and abs(edge) < _AT_ITS_PEAK * np.ptp(values):
                self.peaks.append(simplify(call("/", name, at_rest)))
                continue
            self.errors[label] = error
        # An angle may come to its rest after any number of turns.
        self.holding = [
            _without_rounding(simplify(substitute(formula, periodic)), half)
            for formula, half in zip(holding, halves, strict=True)
        ]
        self._linear = holding
        rates = cloud.rates(dict(zip(cloud.problem.control_names, controls, strict=True)), start)
        self.starts_at_rest = bool(
            np.all(abs(rates) * cloud.problem.max_time < _NUDGE * cloud.states.std(axis=1))
        )

    def at_rest(self, formula: Formula) -> float:
        value = float(self.cloud.of(formula, self.equilibrium))
        return 0.0 if abs(value) < 1e-9 * rms(self.cloud.of(formula)) else float(f"{value:.12g}")

    def excess(self, energy: Energy) -> Formula:
        return simplify(call("-", energy.formula, self.at_rest(energy.formula)))

    def sketches(self, energies: Sequence[Energy], taken: Collection[str]) -> Iterator[Sketch]:
        for energy in [own for given in energies for own in self._with_plain_input_gains(given)]:
            for watching, soft in product((False, True) if self.peaks else (True,), (True, False)):
                draft = Draft(taken)
                excess = self.excess(energy)
                # Aiming a little off the top makes up for friction, or for a late gate.
                aim = draft.slot(rms(self.cloud.of(excess)), 0.003, 0.3, True, True)
                excess = draft.term("energy", call("+", excess, aim))
                reaching = [
                    self._reaching(draft, energy, excess, j, soft) for j in range(len(self.halves))
                ]
                holding = [draft.term("hold", f) if watching else f for f in self.holding]
                gate = self._gate(draft, holding if watching else [])
                yield draft.sketch(
                    call("where", gate, *pair) for pair in zip(holding, reaching, strict=True)
                )

    def _with_plain_input_gains(self, energy: Energy) -> list[Energy]:
        """The energy, and a copy whose input gains keep the sign that they have at the start."""
        plain = [
            input_gain._replace(
                parts=[simplify(substitute(p, self.turning)) for p in input_gain.parts]
            )
            for input_gain in energy.input_gains
        ]
        strengths = [
            [rms(self.cloud.of(input_gain.formula)) for input_gain in own]
            for own in (plain, energy.input_gains)
        ]
        usable = plain != energy.input_gains and np.all(strengths[0] >= np.divide(strengths[1], 2))
        return [energy, energy._replace(input_gains=plain)] if usable else [energy]

    def _reaching(
        self, draft: Draft, energy: Energy, excess: Formula, control: int, soft: bool
    ) -> Formula:
        half, addends = self.halves[control], list[Formula]()
        if energy.input_gains[control].parts:
            pump = self._pump(draft, energy, excess, control)
            # A pump with a limit of its own is firm at low speeds, and leaves room for the rest.
            limit = draft.slot(half, 0.3, 3) if soft else half
            addends.append(call("*", limit, call("tanh", pump) if soft else pump))
        for name, error in self.errors.items():
            usual = half / rms(self.cloud.of(error))
            usual = min(usual, self._holding_gain(control, name) or usual)
            addends.append(call("*", draft.slot(usual, 0.05, 5, True, True), error))
        # A plant that hangs still needs a first push, which no speed can give it.
        push = draft.slot(half, 0.001, 0.1, not self.starts_at_rest, True)
        return total([*addends, push, Const(float(self.controls[control]))])

    def _pump(self, draft: Draft, energy: Energy, excess: Formula, control: int) -> Formula:
        """In half ranges. Optional state feedback shifts the phase of the pumping."""
        cloud, input_gain = self.cloud, energy.input_gains[control].formula
        usual, strength = rms(cloud.of(self.excess(energy))), rms(cloud.of(input_gain))
        timing = dict.fromkeys([*names(energy.formula), *self.turning])
        speeds = [self.errors[name] for name in timing if name in self.errors]
        speeds = [speed for speed in speeds if names(speed) != names(input_gain)]
        shifts = [draft.slot(strength / rms(cloud.of(s)), 0.1, 2, True, True) for s in speeds]
        timed = total(
            [input_gain, *(call("*", *pair) for pair in zip(shifts, speeds, strict=True))]
        )
        return call("*", call("*", draft.slot(-1 / (usual * strength), 0.3, 100), excess), timed)

    def _holding_gain(self, control: int, name: str) -> float:
        known, step = (
            self.cloud.values_at(self.equilibrium),
            _NUDGE * rms(self.cloud.of(Name(name))),
        )
        moved, formula = known | {name: known[name] + step}, self._linear[control]
        return abs(float(evaluate(formula, moved) - evaluate(formula, known))) / step

    def _gate(self, draft: Draft, holding: Sequence[Formula]) -> Formula:
        """Near the equilibrium, and if the linear law is given, where it asks for little."""
        tests, count = [], len(self.peaks)
        if count:
            threshold = draft.any_of(Slot(count - 0.6, count - 0.003, by_ratio=False))
            tests.append(call(">", total(self.peaks), threshold))
        for command, at_rest, half in zip(holding, self.controls, self.halves, strict=False):
            asked = call("abs", simplify(call("-", command, float(at_rest))))
            tests.append(call("<", asked, draft.slot(half, 0.5, 20)))
        gate = tests[0]
        for test in tests[1:]:
            gate = call("and", gate, test)
        return gate
