"""Small problems written in place, flown by the kernel and by SciPy."""

from psp_control.simulation.plants.flight import fly
from psp_control.simulation.plants.reflight.flight import refly
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import problem_from_text


def plant(text, **overrides):
    return problem_from_text("format = 1\n" + text, "plant.toml", overrides)


def both_flights(problem, law):
    law = read_law(problem, law)
    flight = fly(problem, law)
    return flight, refly(problem, law, flight)
