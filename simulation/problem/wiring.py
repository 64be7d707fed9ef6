"""Put a stepped plant in the place of a problem's equations, by matching their names."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.formula.evaluate import evaluate
from psp_control.psp.formula.nodes import Call, Const, Formula, Name, call, names
from psp_control.simulation.problem.delays import delays_in
from psp_control.simulation.problem.model import Condition, Problem, State
from psp_control.simulation.problem.plant import REWARD, Plant, Variable, Wiring
from psp_control.simulation.problem.timing import check_timing

_LEAST_TIMEOUT, _SLOWER = 5.0, 50.0  # seconds, and times the slowest call so far, that mean a hang


def wired(problem: Problem, plant: Plant) -> Problem:
    """The same task, whose states are now what the plant reports."""
    return _Wirer(problem, plant).problem()


class _Wirer:
    def __init__(self, problem: Problem, plant: Plant) -> None:
        self.old, self.plant, self.notes = problem, plant, list[str]()
        if len(problem.phases) > 1:
            self.refuse("phases", "a stepped plant flies one phase. Give it a file without phases.")
        self.phase = problem.phases[0]
        if not problem.period:
            self.refuse("law.period", "a stepped plant needs a sampled law. Set this above 0.")
        if self.phase.event is None and self.phase.end_time is None:
            self.refuse("end", "a stepped plant needs end.time or end.when. Give one.")
        self.outputs = self._outputs()
        self.hidden = set(problem.state_names) - set(self.outputs)
        self.reported = {
            problem.definitions[name]: Name(name)
            for name in self.outputs
            if name in problem.definitions
        }

    def refuse(self, key: str, cause: str) -> NoReturn:
        raise InputError(f"{self.old.source}: {key}: with {self.plant.source.label}, {cause}")

    def find(self, name: str, *roles: str) -> Variable | None:
        """By [plant.variables], by its own name, or by the last part of one such as `mass.s`."""
        among = [own for own in self.plant.variables if own.role in roles]
        if (wanted := self.old.plant.variables.get(name)) is not None:
            if wanted not in (known := [own.name for own in self.plant.variables]):
                mend = suggest(wanted, known)
                self.refuse(f"plant.variables.{name}", f"there is no '{wanted}'. {mend}")
            return next((own for own in among if own.name == wanted), None)
        for spelt in (lambda v: v.name, lambda v: v.identifier, lambda v: v.name.split(".")[-1]):
            if len(found := [own for own in among if spelt(own) == name]) == 1:
                return found[0]
        return None

    def _outputs(self) -> dict[str, Variable]:
        old, observed = self.old, self.plant.listed("output")
        found = {name: own for name in old.state_names if (own := self.find(name, "output"))}
        missing = set(old.state_names) - set(found)
        for name, formula in old.definitions.items():
            if missing.intersection(names(formula)) and (own := self.find(name, "output")):
                found[name] = own
        if missing and not self.plant.is_fmu and not set(observed) <= set(found.values()):
            found = {name: own for name, own in found.items() if not own.listed}
            found |= zip(self._in_order(observed), observed, strict=False)
        if not old.has_equations:
            for name in [name for name in old.state_names if name not in found]:
                self.refuse("plant.outputs", self._lacks(name, "output"))
        return {name: found[name] for name in [*old.state_names, *old.definitions] if name in found}

    def _in_order(self, observed: Sequence[Variable]) -> list[str]:
        """An observation holds the states or else the law's inputs, whichever starts more alike."""
        old, start = self.old, self.old.start()
        states = {name: Name(name) for name in old.state_names if name != REWARD}
        inputs = {name: formula for name, formula in old.inputs.items() if name != "t"}
        fitting = [own for own in (states, inputs) if len(own) == len(observed)]

        def distance(formulas: Mapping[str, Formula]) -> float:
            pairs = zip(formulas.values(), observed, strict=True)
            return float(np.nansum([abs(evaluate(f, start) - own.start) for f, own in pairs]))

        if not old.has_equations and len(states) != len(observed):
            cause = f"the observation has {len(observed)} numbers, and this names {len(states)}."
            self.refuse("plant.outputs", f"{cause} Name each, in order.")
        return list(min(fitting, key=distance, default={}) if old.has_equations else states)

    def _lacks(self, name: str, role: str) -> str:
        known = [own.identifier for own in self.plant.variables if own.role == role]
        if self.plant.is_fmu or role != "output":
            mend = f'{suggest(name, known)} Or write {name} = "ITS NAME" under [plant.variables].'
        else:
            count = len(self.plant.listed("output"))
            mend = (
                f"Its observation has {count} numbers. Let those be the states or the law's "
                f"inputs, in order, or give '{name}' in its info."
            )
        return f"there is no {role} '{name}'. {mend}"

    def rewritten(self, formula: Formula) -> Formula:
        if formula in self.reported:
            return self.reported[formula]
        if not isinstance(formula, Call):
            return formula
        return call(formula.op, *map(self.rewritten, formula.args))

    def readable(self, key: str, formula: Formula) -> Formula:
        formula = self.rewritten(formula)
        for name in self.hidden.intersection(names(formula)):
            self.refuse(key, self._lacks(name, "output"))
        if delays_in([formula]):
            self.refuse(key, "a delay belongs inside the plant. Remove it here.")
        return formula

    def _conditions(self, table: str, conditions: Iterable[Condition]) -> tuple[Condition, ...]:
        return tuple(
            replace(c, formula=self.readable(f"{table}.{c.name}", c.formula)) for c in conditions
        )

    def _cost(self) -> tuple[Formula, Formula | None]:
        final, running = self.old.final_cost, self.old.running_cost
        read = {name for f in (final, running) if f for name in names(self.rewritten(f))}
        if (unread := sorted(self.hidden & read)) and (reward := self.find(REWARD, "output")):
            self.outputs[REWARD] = reward
            self.notes.append(f"The plant does not report {unread[0]}, so the cost is -reward.")
            return call("neg", Name(REWARD)), None
        return self.readable("cost", final), running and self.readable("cost", running)

    def _inputs(self) -> Iterable[tuple[Variable, Formula]]:
        old, controls, actions = self.old, self.old.control_names, self.plant.listed("input")
        found = {name: self.find(name, "input") for name in controls}
        if not (self.plant.is_fmu or all(found.values())):
            actions = actions or [Variable(name, "input") for name in controls]
            found = dict(zip(controls, actions, strict=False))
        if not self.plant.is_fmu and len(actions) != len(controls):
            self.refuse("controls", f"the action has {len(actions)} numbers. Give each a control.")
        for name, own in found.items():
            yield own or self.refuse(f"controls.{name}", self._lacks(name, "input")), Name(name)
        noisy = {spread.name for spread in old.disturbances.noise if spread.active}
        for name in [*old.definitions, *old.parameters] if self.plant.is_fmu else ():
            formula = old.definitions.get(name) or old.varying.get(name, Name(name))
            own = self.find(name, "input", "parameter")
            if own and (own.role == "input" or (own.settable and noisy & set(names(formula)))):
                yield own, self.readable(name, formula)

    def _settings(self) -> Iterable[tuple[Variable, Formula]]:
        """A simulator in Python gets them all, as the options of its reset."""
        old, dispersed = self.old, {spread.name for spread in self.old.disturbances.dispersion}
        for name in old.parameters:
            own = self.find(name, "parameter") if self.plant.is_fmu else Variable(name, "parameter")
            yield from [(own, old.varying.get(name, Name(name)))] if own else []
        for name, own in self.outputs.items():
            if name in old.state_names and (old.has_equations or name in dispersed):
                if not self.plant.is_fmu:
                    yield Variable(name, "parameter"), Name(name)
                elif start := own if own.settable else self._state_behind(own):
                    yield start, Name(name)

    def _state_behind(self, output: Variable) -> Variable | None:
        """OpenModelica keeps a state that is an output under a longer name."""
        states = (own for own in self.plant.variables if own.settable and not own.listed)
        return next((own for own in states if own.name.endswith(f"Alias_{output.name}")), None)

    def _step(self) -> float | None:
        """An FMU takes any, and a simulator without a `dt` takes one for each sample."""
        old, own = self.old, self.plant.step
        if self.plant.is_fmu:
            return old.step
        periods = {"law.period": old.period, "disturbances.period": old.disturbances.period}
        for key, period in periods.items():
            count = period / (own or old.period)
            if not math.isclose(count, max(round(count), 1), rel_tol=1e-6):
                step = f"{own or old.period:g}"
                self.refuse(key, f"a step lasts {step}. Make this a whole multiple of that.")
        return old.period / round(old.period / (own or old.period))

    def problem(self) -> Problem:
        old, phase, (final, running) = self.old, self.phase, self._cost()
        known = {state.name: state for state in old.states if old.has_equations}
        states = [
            known.get(name) or State(name, Const(own.start), old.units.get(name, own.unit), None)
            for name, own in self.outputs.items()
        ]
        phase = replace(
            phase,
            rates=(Const(0.0),) * len(states),
            nexts={},
            event=phase.event and self.readable("end.when", phase.event),
            targets=self._conditions("targets", phase.targets),
            constraints=self._conditions("constraints", phase.constraints),
        )
        definitions = {n: self.rewritten(f) for n, f in old.definitions.items()}
        costs = {name for formula in (final, running) if formula for name in names(formula)}
        wiring = Wiring(
            self.plant,
            tuple(self.outputs.values()),
            tuple(self._inputs()),
            tuple(self._settings()),
            episodic=not self.plant.is_fmu and REWARD in costs,
            timeout=old.plant.timeout or max(_LEAST_TIMEOUT, _SLOWER * self.plant.slowest),
            notes=tuple(self.notes),
        )
        new = replace(
            old,
            states=tuple(replace(state, discrete=False) for state in states),
            phases=(phase,),
            definitions={
                name: formula
                for name, formula in definitions.items()
                if name not in self.outputs
                and self.hidden.isdisjoint(names(formula))
                and not delays_in([formula])
            },
            inputs={name: self.readable("law.inputs", f) for name, f in old.inputs.items()},
            units={state.name: state.unit for state in states if state.unit} | dict(old.units),
            final_cost=final,
            running_cost=running,
            plot=replace(old.plot, path=(), show=()) if self.hidden else old.plot,
            step=self._step(),
            disturbances=replace(old.disturbances, of_the_plant=not self.plant.is_fmu),
            method="rk4",
            wiring=wiring,
        )
        check_timing(new)
        return new
