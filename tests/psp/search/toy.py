"""Toy objectives for the parts of the search: curves to fit, with no simulator."""

import numpy as np

from psp_control.psp.search.candidate import Candidate
from psp_control.psp.search.constraints import Constraints
from psp_control.psp.search.evaluator import Evaluator
from psp_control.psp.search.objective import Cases
from psp_control.psp.search.plan import Plan
from psp_control.psp.search.tasks.function_objective import FunctionObjective
from psp_control.psp.search.terms import LETTERS
from psp_control.psp.search.variation.parent import Parent

X, Z = np.random.default_rng(0).uniform(0, 4, (2, 40))
CASES = Cases(0, 1)


def fitting(curve):
    """The objective of fitting `curve(x, z)`, with both inputs from 0 to 4."""
    ranges = {"x": (0, 4), "z": (0, 4)}
    return FunctionObjective(lambda law: law(X, Z) - curve(X, Z), ranges, {"y": (-50, 50)})


def plan_for(max_size=20, functions=None, seed=0):
    limits = Constraints(max_size, functions and frozenset(functions), term_names=LETTERS)
    return Plan("tuned", seed, limits, 1)


def context_for(objective, **options):
    return plan_for(**options).context(Evaluator(objective), 0, 0)


def law(*lines):
    """Terms as "A = ...", and then the formulas."""
    terms = [line.split(" = ") for line in lines if " = " in line]
    texts = [text for _, text in terms] + [line for line in lines if " = " not in line]
    return Candidate.from_texts(texts, (), [name for name, _ in terms])


def parent_of(text, curve, **options):
    objective = fitting(curve)
    return Parent(context_for(objective, **options), law(text), objective.envelope, CASES, 0.01)


def merit(context, candidate):
    return context.evaluator.measure(candidate, CASES).means[0]
