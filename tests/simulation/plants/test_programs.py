"""A program flies as its formulas do when they are written out."""

import numpy as np
import pytest

from psp_control.psp.formula.parser import parse
from psp_control.psp.formula.program import Program
from psp_control.simulation.plants.flight import compile_law, fly, scorer_for
from psp_control.simulation.plants.simulator import Flights
from psp_control.simulation.problem.laws import make_law
from psp_control.simulation.problem.loading import load_problem


@pytest.mark.parametrize(
    ("name", "lines", "constants"),
    [
        ("lunar-descent", ["v/(u + 50)", "A^2", "0.3*A + B^3 - 0.2 + 0.1*B"], [50, 0.3, 0.2, 0.1]),
        ("lunar-descent", ["lag(v, 5)", "1e-5*integral(A)", "B - 0.01*A + B"], [5, 1e-5, 0.01]),
        ("lunar-two-phase", ["0.001*v", "A + 0.1", "B - A", "2*B"], [0.001, 0.1, 2]),
    ],
)
def test_terms_share_their_constants_and_change_no_flight(name, lines, constants):
    problem = load_problem(name)
    law = make_law(problem, Program(("A", "B"), tuple(map(parse, lines))))
    plain = make_law(problem, law.formulas)
    assert law.size < plain.size and list(law.lines)[:2] == ["A", "B"]
    codes = compile_law(scorer_for(problem), law)
    assert np.concatenate([code.constants for code in codes]).tolist() == constants
    assert fly(problem, law).state == pytest.approx(fly(problem, plain).state, rel=1e-12)


@pytest.mark.parametrize("text", ["2 + 1e-5*lag(h, 3)", "2 + 1e-5*h"])
def test_a_term_with_memory_that_no_command_reads_changes_nothing(text):
    simulator = scorer_for(load_problem("lunar-descent")).simulator
    command = parse(text)
    idle = Program(("A",), (parse("2*lag(v, 5)"), command))
    ends = []
    for program in (idle, Program.of([command])):
        code = simulator.compile(program)
        ends.append(simulator.run(code, code[0].constants[None], Flights(), False)[0].end)
    assert ends[0] == pytest.approx(ends[1], nan_ok=True)
