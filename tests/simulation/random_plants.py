"""Random small plants and laws, to compare the kernel's successes with SciPy's.

The coefficients are parameters, so each family compiles once for each kind of end and law.
For a longer run than the suite's: python -m tests.simulation.random_plants 2000
"""

import sys
from collections import Counter

import numpy as np

from psp_control.simulation.plants.flight import fly
from psp_control.simulation.plants.reflight.flight import refly
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import problem_from_text

FAMILIES = {
    "polynomial": ("a*x + b*x^2 + c*x^3 + v", "d*v + u"),  # blows up in finite time
    "linear": ("v", "10*a*x + 3*b*v + u"),  # unstable, often swinging
    "stiff": ("a*x + v", "-exp(4 + 2*b)*(v - u - c*x)"),  # beyond RK4's stability, often
    "pole": ("v + u", "a/(x - b) + d*v"),
}
ENDS = {
    "nearest": "end.max_time = 2\ntargets.x = { value = 'goal', tolerance = 0.01 }",
    "event": "end = { when = 'x <= goal', max_time = 2 }\ntargets.v = { min = -20, max = 20 }",
    "fixed": "end.time = 2\ntargets.x = { min = 'goal' }",
}
KINDS = [(family, end, period) for family in FAMILIES for end in ENDS for period in (0.05, 0)]
_LAWS = ("{}*x + {}*v + {}", "{}*tanh({}*x) + {}*t", "{}*x*v + {}*sin({}*t)")
_SWITCHING = "{}*sign(x + {}*v + {})"  # sampled only: SciPy cannot follow a sliding mode


def random_case(kind, seed):
    (family, end, period), rng = kind, np.random.default_rng(seed)
    numbers = dict(zip(("a", "b", "c", "d", "goal"), rng.normal(0, 1.5, 5), strict=True))
    numbers["start"] = numbers["goal"] + rng.uniform(0.1, 2)
    text = f"""
    format = 1
    parameters = {{ {", ".join(f"{name} = {value}" for name, value in numbers.items())} }}
    states.x = {{ initial = "start", rate = "{FAMILIES[family][0]}" }}
    states.v = {{ initial = 0, rate = "{FAMILIES[family][1]}" }}
    controls.u = {{ min = -5, max = 5 }}
    constraints.v = {{ min = -1e4 }}
    cost.final = "t"
    law.period = {period}
    {ENDS[end]}
    """
    if not period:
        text += "simulation.step = 0.005"
    problem = problem_from_text(text, f"{family}.toml")
    shape = rng.choice([*_LAWS, _SWITCHING] if period else _LAWS)
    return problem, read_law(problem, shape.format(*(f"({k:.4f})" for k in rng.normal(0, 2, 3))))


def verdict(kind, seed):
    """The kernel's reason for failing, or "success", or how SciPy contradicts that."""
    problem, law = random_case(kind, seed)
    flight = fly(problem, law)
    if not flight.success:
        return flight.failure
    again = refly(problem, law, flight)
    return "success" if again.success else f"FALSE SUCCESS of {kind}, {seed}: {again.failure}"


if __name__ == "__main__":
    cases = range(int(sys.argv[1]))
    for found, count in Counter(verdict(KINDS[n % len(KINDS)], n) for n in cases).most_common():
        print(count, found)
